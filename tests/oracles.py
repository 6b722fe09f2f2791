"""Expected values from SciPy and mpmath. Nothing here calls ingrape."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import mpmath
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet
from scipy.sparse.linalg import expm_multiply

SX = np.array([[0, 1], [1, 0]], complex)
SY = np.array([[0, -1j], [1j, 0]])
SZ = np.diag([1, -1]).astype(complex)
LOWER = np.array([[0, 1], [0, 0]], complex)


class Model(NamedTuple):
    """The arguments of `System`, with the master equation written out."""

    hamiltonian: np.ndarray
    drives: tuple = ()
    jumps: tuple = ()
    baths: tuple = ()

    def table(self):
        """The generators that multiply (1, u, n), on column-stacked states."""
        eye = np.eye(len(self.hamiltonian))

        def commutator(h):
            return -1j * (np.kron(eye, h) - np.kron(h.T, eye))

        def dissipator(jumps):
            total = 0 * commutator(eye)
            for jump in jumps:
                loss = jump.conj().T @ jump
                total += np.kron(jump.conj(), jump) - (np.kron(eye, loss) + np.kron(loss.T, eye)) / 2
            return total

        drift = commutator(self.hamiltonian) + dissipator(self.jumps)
        return np.array([drift, *map(commutator, self.drives), *map(dissipator, self.baths)])

    def steady_state(self, u, n, dt):
        """The fixed point of the pulse's channel, or for one segment the kernel of its generator."""
        size = len(self.hamiltonian)
        matrix = self.generators(u, n)[0] if len(dt) == 1 else self.channel(u, n, dt) - np.eye(size**2)
        matrix[0] = np.eye(size).ravel()
        return np.linalg.solve(matrix, np.eye(size**2)[0]).reshape(size, size, order="F")

    def generators(self, u, n):
        return np.tensordot(np.column_stack([np.ones(len(u)), u, n]), self.table(), 1)

    def channel(self, u, n, dt):
        total = np.eye(len(self.hamiltonian) ** 2)
        for generator, step in zip(self.generators(u, n), dt, strict=True):
            total = expm(generator * step) @ total
        return total

    def trajectory(self, u, n, dt, rho):
        states = [np.asarray(rho, complex)]
        for generator, step in zip(self.generators(u, n), dt, strict=True):
            states.append(apply(expm(generator * step), states[-1]))
        return np.array(states)

    def integrated(self, shape, stops, rho):
        """The states at these times, by DOP853. `shape(t)` gives (u, n), and is smooth between the stops."""
        table, states = self.table(), [np.asarray(rho, complex)]
        for start, end in pairwise(stops):
            inside = np.array([start, end]) + 1e-13 * (end - start) * np.array([1, -1]) * len(stops)

            def slope(t, state, inside=inside):
                return np.tensordot(np.r_[1, *shape(np.clip(t, *inside))], table, 1) @ state

            found = solve_ivp(slope, (start, end), states[-1].ravel("F"), "DOP853", rtol=1e-13, atol=1e-14)
            states.append(found.y[:, -1].reshape(states[0].shape, order="F"))
        return np.array(states)

    def replay(self, pulse, rho):
        return self.trajectory(*arrays(pulse), rho)[-1]

    def gradient(self, u, n, dt, rho, observable):
        """The derivatives of Tr ρ(T)O in u, n and dt."""
        states, generators = self.trajectory(u, n, dt, rho), self.generators(u, n)
        costate, rows = observable.ravel("F").conj(), []
        for state, generator, step in zip(states[-2::-1], generators[::-1], dt[::-1], strict=True):
            pairs = [expm_frechet(generator * step, e) for e in (*(step * self.table()[1:]), generator)]
            rows.append([(costate @ change @ state.ravel("F")).real for _, change in pairs])
            costate = costate @ pairs[0][0]
        by_u, by_n, by_dt = np.split(np.array(rows[::-1]), [len(self.drives), -1], 1)
        return by_u, by_n, by_dt[:, 0]


def unitary(hamiltonian, drives, u, dt):
    """The propagator of a Hamiltonian that need not be Hermitian."""
    steps = [
        expm(-1j * t * (hamiltonian + np.tensordot(row, drives, 1))) for row, t in zip(u, dt, strict=True)
    ]
    return reduce(np.matmul, steps[::-1])


def average_fidelity(images, target):
    """Nielsen's formula, for a map that may lose trace. `images(ρ)` is within the gate's own states."""
    size, units = len(target), np.eye(len(target) ** 2).reshape(-1, *target.shape)
    process = sum(np.vdot(target @ unit @ target.conj().T, images(unit)) for unit in units).real / size**2
    return (size * process + np.trace(images(np.eye(size))).real / size) / (size + 1)


def arrays(pulse):
    return tuple(np.asarray(x, float) for x in (pulse.u, pulse.n, pulse.dt))


def apply(superoperator, rho):
    return (superoperator @ np.ravel(rho, "F")).reshape(np.shape(rho), order="F")


def distance(rho, sigma):
    return np.linalg.norm(rho - np.asarray(sigma)) ** 2


def density(r):
    return (np.eye(2) + r[0] * SX + r[1] * SY + r[2] * SZ) / 2


def bloch(rho):
    return np.array([np.trace(rho @ s).real for s in (SX, SY, SZ)])


def qubit(omega=1.0, mu=0.1, gamma=0.01):
    jump = gamma**0.5 * LOWER
    return Model(np.diag([0, omega]), [mu * SX], [jump], [[jump, jump.T]])


def levels(energies, drives, einstein):
    eye = np.eye(len(energies))
    jumps = [(2 * rate) ** 0.5 * np.outer(eye[i], eye[j]) for (i, j), rate in sorted(einstein.items())]
    return Model(np.diag(energies), drives, jumps, [[jump, jump.T] for jump in jumps])


def ladder(size):
    k, a = np.arange(size), 0.1 * np.diag(np.arange(1, size) ** 0.5, 1)
    return Model(np.diag(k - 0.025 * k * (k - 1) / max(1, size / 8)), [a + a.T], [a], [[a, a.T]])


def random_matrix(rng, rows, columns=None):
    return rng.normal(size=(rows, columns or rows, 2)) @ [1, 1j] / rows**0.5


def random_hermitian(rng, size):
    matrix = random_matrix(rng, size)
    return (matrix + matrix.conj().T) / 2


def random_state(rng, size, rank=None):
    factor = random_matrix(rng, size, rank)
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def random_model(rng, size, drives=2, jumps=1, baths=(2, 1)):
    return Model(
        random_hermitian(rng, size),
        [random_hermitian(rng, size) for _ in range(drives)],
        [0.3 * random_matrix(rng, size) for _ in range(jumps)],
        [[0.3 * random_matrix(rng, size) for _ in range(count)] for count in baths],
    )


def random_pulse(rng, model, segments, dt=0.1):
    u, n = rng.normal(size=(segments, len(model.drives))), rng.uniform(size=(segments, len(model.baths)))
    return u, n, dt * rng.uniform(0.5, 1.5, segments)


def slope(function, step=1e-3):
    """The derivative at 0, to sixth order."""
    weights = {1: 45 / 60, 2: -9 / 60, 3: 1 / 60}
    return sum(w * (function(k * step) - function(-k * step)) for k, w in weights.items()) / step


def exact_segment(omega, mu, gamma, u, n, dt, r):
    """The Bloch vector after one segment, and its derivatives in u and n, from 80-digit arithmetic."""
    with mpmath.workdps(80):
        omega, mu, gamma, u, n, dt = (mpmath.mpf(float(x)) for x in (omega, mu, gamma, u, n, dt))

        def final(du, dn):
            c, g = 2 * mu * u * dt + du, gamma * dt * (n + 0.5) + dn
            a = omega * dt
            rows = [[-g, a, 0, 0], [-a, -g, -c, 0], [0, c, -2 * g, gamma * dt], [0, 0, 0, 0]]
            return mpmath.expm(mpmath.matrix(rows)) * mpmath.matrix([*map(float, r), 1])

        step, state = mpmath.mpf(10) ** -30, final(0, 0)
        by_u, by_n = (
            (final(step, 0) - state) * 2 * mu * dt / step,
            (final(0, step) - state) * gamma * dt / step,
        )
        return np.array([[float(vector[k]) for k in range(3)] for vector in (state, by_u, by_n)])


def exact_fidelity(rho_factor, sigma_factor):
    """F(AA†, BB†) is the squared sum of the singular values of A†B."""
    return np.linalg.svd(rho_factor.conj().T @ sigma_factor, compute_uv=False).sum() ** 2


def lowering(size):
    return np.diag(np.arange(1, size) ** 0.5, 1)


def on_spins(count, factors):
    matrices = [sparse.csr_array(factors.get(site, np.eye(2))) for site in range(count)]
    return reduce(lambda left, right: sparse.kron(left, right, "csr"), matrices)


def spin_chain(count):
    """Heisenberg's, whose spectrum is degenerate, with sparse operators."""
    drift = sum(on_spins(count, {k: s, k + 1: s}) for k in range(count - 1) for s in (SX, SY, SZ))
    return Model(drift, [sum(on_spins(count, {k: SX}) for k in range(count)), on_spins(count, {0: SY})])


def transmons(levels, slowing=1.0):
    """Two of them, in nanoseconds, with lifetimes of `slowing` times 50 μs."""
    b1, b2 = np.kron(lowering(levels), np.eye(levels)), np.kron(np.eye(levels), lowering(levels))
    n1, n2 = b1.T @ b1, b2.T @ b2
    energies = 0.28 * n1 - 0.13 * n1 @ n1 + 0.14 * (n2 - n2 @ n2) + 0.005 * (b1.T @ b2 + b2.T @ b1)
    jumps = [jump / (5e4 * slowing) ** 0.5 for jump in (b1, b2, n1 + n2)]
    return Model(2 * np.pi * energies, [(b1 + b1.T) / 2, 0.5j * (b2.T - b2)], jumps)


def random_ket(rng, size):
    return (ket := random_matrix(rng, size, 1)[:, 0]) / np.linalg.norm(ket)


def ket_and_slopes(model, u, dt, ket):
    """A closed system's final ket, and its derivative in each u."""
    drift, *drives = (-1j * sparse.csr_array(h) for h in (model.hamiltonian, *model.drives))
    kets = [np.asarray(ket, complex)]
    for row, step in zip(u, dt, strict=True):
        generator = step * sum((x * drive for x, drive in zip(row, drives, strict=True)), drift)
        if len(ket) <= 100:
            pairs = [expm_frechet(generator.toarray(), step * drive.toarray()) for drive in drives]
            kets = [*(pairs[0][0] @ x for x in kets), *(change @ kets[0] for _, change in pairs)]
            continue
        blocks = [
            sparse.block_array([[generator, step * drive], [None, generator]]).tocsr() for drive in drives
        ]
        changes = [expm_multiply(block, np.r_[0 * kets[0], kets[0]])[: len(ket)] for block in blocks]
        kets = [*expm_multiply(generator, np.transpose(kets)).T, *changes]
    return kets[0], np.reshape(kets[1:], (*np.shape(u), -1))


def infidelity_and_gradient(model, u, dt, ket, target):
    final, slopes = ket_and_slopes(model, u, dt, ket)
    overlap = np.vdot(target, final)
    return 1 - abs(overlap) ** 2, -2 * (overlap.conj() * (slopes @ np.conj(target))).real


def gate_infidelity(model, pulse, gate, subspace):
    size, levels = len(subspace), len(model.hamiltonian)
    kept = [i + levels * j for j in subspace for i in subspace]
    block = model.channel(*pulse)[np.ix_(kept, kept)]
    process = np.vdot(np.kron(gate.conj(), gate), block).real / size**2
    return 1 - (size * process + block[:: size + 1, :: size + 1].sum().real / size) / (size + 1)


def noise_transform(model, u, dt, operator, omega, drive=None):
    """∫exp(iωt)·U†BU dt, by Van Loan's exponential of a block matrix in each segment."""
    size = len(operator)
    total, unitary, time = np.zeros((size, size), complex), np.eye(size), 0.0
    for row, step in zip(u, dt, strict=True):
        hamiltonian = model.hamiltonian + np.tensordot(row, np.array(model.drives), 1)
        coupling = operator * (1 if drive is None else row[drive])
        shifted = hamiltonian - omega * np.eye(size)
        block = expm(step * np.block([[-1j * hamiltonian, coupling], [0 * coupling, -1j * shifted]]))
        earlier, unitary = unitary, block[:size, :size] @ unitary
        total += np.exp(1j * omega * time) * unitary.conj().T @ block[:size, size:] @ earlier
        time += step
    return total


def gate_error(kets):
    """One minus the average fidelity of a unitary with the identity, on the span of these kets."""

    def infidelity(unitary):
        block, size = np.conj(kets) @ unitary @ np.transpose(kets), len(kets)
        return 1 - (np.sum(abs(block) ** 2) + abs(np.trace(block)) ** 2) / (size * (size + 1))

    return infidelity


def state_error(*factors):
    """The mean infidelity that a unitary causes in the states AA†."""
    return lambda unitary: 1 - np.mean([exact_fidelity(factor, unitary @ factor) for factor in factors])


def filter_function(model, u, dt, operator, frequencies, infidelity, drive=None):
    """The curvature of the exact infidelity under the errors that cos ωt and sin ωt cause."""

    def curvature(error):
        size = np.linalg.norm(error, 2)
        steps = np.array([0.02, 0.04, 0.06, 0.08])
        values = [sum(infidelity(expm(1j * s * x * error / (size or 1))) for s in (1, -1)) / 2 for x in steps]
        return np.polyfit(steps**2, values / steps**2, 3)[-1] * size**2

    transforms = (noise_transform(model, u, dt, operator, omega, drive) for omega in frequencies)
    return np.array([curvature((a + a.conj().T) / 2) + curvature((a - a.conj().T) / 2j) for a in transforms])
