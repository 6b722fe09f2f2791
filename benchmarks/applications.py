"""The problems that people bring: gates on transmons and spins, cavities, and any two levels."""

from dataclasses import dataclass, field
from functools import reduce
from math import factorial
from typing import Any

import numpy as np
from scipy import sparse

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


@dataclass(frozen=True)
class Application:
    """A value and its gradient. The loss is the infidelity of a `gate` or a `target`, or an `observable`."""

    hamiltonian: Any
    drives: list[Any]
    u: np.ndarray
    """(M, K)."""
    duration: float
    jumps: list[Any] = field(default_factory=list)
    initial: Any = None
    target: Any = None
    gate: Any = None
    subspace: Any = None
    observable: Any = None

    solve = batched = synchronous = False

    @property
    def levels(self) -> int:
        return self.hamiltonian.shape[0]

    @property
    def on_kets(self) -> bool:
        return self.target is not None and not self.jumps

    @property
    def segments(self) -> int:
        return len(self.u)


def lowering(levels: int) -> np.ndarray:
    return np.diag(np.arange(1, levels) ** 0.5, 1)


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def _projector(ket: np.ndarray) -> np.ndarray:
    return np.outer(ket, ket.conj())


def _on_spins(count: int, factors: dict[int, np.ndarray]) -> sparse.csr_array:
    return reduce(
        lambda left, right: sparse.kron(left, right, "csr"),
        [sparse.csr_array(factors.get(site, np.eye(2)), dtype=complex) for site in range(count)],
    )


def _heisenberg(count: int) -> Any:
    return sum(_on_spins(count, {site: s, site + 1: s}) for site in range(count - 1) for s in (X, Y, Z))


def transmons(levels: int = 5, segments: int = 200, open_system: bool = True) -> Application:
    """A CNOT on two transmons, in nanoseconds."""
    b1, b2 = np.kron(lowering(levels), np.eye(levels)), np.kron(np.eye(levels), lowering(levels))
    n1, n2, one = b1.T @ b1, b2.T @ b2, np.eye(levels**2)
    energies = 0.15 * n1 - 0.13 * n1 @ (n1 - one) - 0.14 * n2 @ (n2 - one) + 0.005 * (b1.T @ b2 + b2.T @ b1)
    return Application(
        2 * np.pi * energies,
        [drive for b in (b1, b2) for drive in ((b + b.T) / 2, 0.5j * (b.T - b))],
        0.05 * noise(segments, 4),
        float(segments),
        [b1 / 5e4**0.5, b2 / 5e4**0.5, n1 / 4e4**0.5, n2 / 4e4**0.5] * open_system,
        gate=np.eye(4)[[0, 1, 3, 2]],
        subspace=[0, 1, levels, levels + 1],
    )


def fourier_gate(spins: int = 4) -> Application:
    drives = [_on_spins(spins, {site: s}).toarray() for site in range(spins) for s in (X, Y)]
    gate = np.fft.ifft(np.eye(2**spins), norm="ortho")
    return Application(
        _heisenberg(spins).toarray(),
        drives,
        noise(120, 2 * spins),
        6.0,
        gate=gate,
        subspace=list(range(2**spins)),
    )


def cat_state(levels: int = 30) -> Application:
    """A qubit and a cavity, from the vacuum to an even cat of amplitude 2."""
    a, s = np.kron(np.eye(2), lowering(levels)), np.kron(lowering(2), np.eye(levels))
    cat = np.array([2.0**k / float(factorial(k)) ** 0.5 * (k % 2 == 0) for k in range(levels)])
    return Application(
        2 * np.pi * 0.2385 * a.T @ a @ s @ s.T,
        [4 * (s + s.T), 4j * (s - s.T), 8 * (a + a.T), 8j * (a.T - a)],
        noise(200, 4),
        1.0,
        initial=np.eye(2 * levels)[0],
        target=np.kron([1, 0], cat / np.linalg.norm(cat)),
    )


def ghz_state(spins: int = 10) -> Application:
    total_x, total_y = (sum(_on_spins(spins, {site: s}) for site in range(spins)) for s in (X, Y))
    all_up = np.eye(1, 2**spins)[0]
    return Application(
        _heisenberg(spins),
        [total_x, total_y, _on_spins(spins, {0: Z})],
        noise(100, 3),
        5.0,
        initial=all_up,
        target=(all_up + all_up[::-1]) / 2**0.5,
    )


def transmon_and_cavity() -> tuple[np.ndarray, ...]:
    """The lowering operators of 3 × 20 levels, and their numbers."""
    a, b = np.kron(lowering(3), np.eye(20)), np.kron(np.eye(3), lowering(20))
    return a, b, a.T @ a, b.T @ b


def resonator() -> Application:
    """The reset of a qudit through its cavity, in microseconds. It is Quandary's model AxC."""
    a, b, n, m = transmon_and_cavity()
    return Application(
        -2 * np.pi * (115.28 * n @ (n - np.eye(60)) + 1.176 * n @ m),
        [drive for c in (a, b) for drive in (c + c.T, 1j * (c - c.T))],
        10 * noise(500, 4),
        0.2,
        [a / 80**0.5, b / 0.389**0.5, n / 26**0.5, m / 5**0.5],
        initial=np.eye(60)[40],
        observable=20 * n + m,
    )


def linear_loss(work: Application) -> tuple[np.ndarray, np.ndarray]:
    """Hermitian matrices to start from, and an O for each, so that the loss is 1 − Σ Tr O·ρ(T)."""
    if work.gate is None:
        reward = np.eye(work.levels) - work.observable if work.target is None else _projector(work.target)
        return _projector(work.initial)[None], reward[None]
    size, embedding = len(work.subspace), np.eye(work.levels)[:, work.subspace]
    units = np.eye(size**2).reshape(-1, size, size)
    basis = ((1 + 1j) * units + (1 - 1j) * units.transpose(0, 2, 1)) / 2
    survival = np.trace(basis, axis1=1, axis2=2)[:, None, None] * np.eye(size)
    observables = (work.gate @ basis @ work.gate.conj().T + survival) / (size * (size + 1))
    return embedding @ basis @ embedding.T, embedding @ observables @ embedding.T
