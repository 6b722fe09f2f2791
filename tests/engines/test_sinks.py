"""Population that leaves the model, against the exponential of H − (i/2)·ΣL†L."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close, assert_loss_and_slope
from scipy import sparse
from scipy.linalg import expm

import ingrape as ig

slow, exhaustive = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]
DT = np.array([0.3, 0.5, 0.2])
U = np.array([[0.7], [-0.4], [1.1]])


class Lossy(NamedTuple):
    hamiltonian: np.ndarray
    drives: list
    sinks: list
    jumps: tuple = ()

    def system(self):
        return ig.System(self.hamiltonian, self.drives, self.jumps, sinks=self.sinks)

    def rates(self):
        return sum(sink.conj().T @ sink for sink in self.sinks)

    def propagator(self, u, dt=DT):
        return oracles.unitary(self.hamiltonian - 0.5j * self.rates(), self.drives, u, dt)

    def evolved(self, u, rho, dt=DT):
        eye, model = np.eye(len(rho)), oracles.Model(self.hamiltonian, self.drives, self.jumps)
        loss = (np.kron(eye, self.rates()) + np.kron(self.rates().T, eye)) / 2
        for generator, step in zip(model.generators(u, u[:, :0]), dt, strict=True):
            rho = oracles.apply(expm((generator - loss) * step), rho)
        return rho


def dense(size=3, strength=1.0):
    rng = np.random.default_rng(size)
    hamiltonian, drive = (oracles.random_hermitian(rng, size) for _ in range(2))
    return Lossy(hamiltonian, [drive], [strength * oracles.random_matrix(rng, size) for _ in range(2)])


def banded(size=40):
    """Γ has a part that all levels share, and diagonals that the Hamiltonian lacks."""
    a = oracles.lowering(size) / size**0.5
    return Lossy(a.T @ a, [a + a.T], [0.5 * np.eye(size) + 0.6j * a @ a, 0.3 * a])


def scattered():
    model, order = banded(200), np.random.default_rng(0).permutation(200)
    return jax.tree.map(lambda matrix: matrix[np.ix_(order, order)], model)


def pulse(u, dt=DT):
    return ig.Pulse(u, None, dt)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (dense(), "dense matrix"),
        pytest.param(banded(), "diagonals", marks=slow),
        pytest.param(scattered(), "entries", marks=exhaustive),
        pytest.param(dense(strength=6), "squaring", marks=exhaustive),
        pytest.param(banded()._replace(sinks=[6 * x for x in banded().sinks]), "substeps", marks=exhaustive),
    ],
)
def test_kets_stay_kets(model, method):
    size = len(model.hamiltonian)
    start, target = (x / np.linalg.norm(x) for x in oracles.random_matrix(np.random.default_rng(2), 2, size))
    problem = ig.Problem(model.system(), start, ig.Infidelity(target))
    explained = ig.explain(problem, pulse(U))
    assert explained.engines == ("kets",)
    assert method in explained.text

    def oracle(x):
        return 1 - abs(np.vdot(target, model.propagator(x[:, :1], x[:, 1]) @ start)) ** 2

    assert_loss_and_slope(lambda x: problem(pulse(x[:, :1], x[:, 1])), oracle, np.c_[U, DT])


@pytest.mark.parametrize(
    ("model", "engine", "method"),
    [
        pytest.param(dense(2), "auto", "dense matrix", marks=slow),
        pytest.param(banded(20), "auto", "diagonals", marks=exhaustive),
        pytest.param(dense(24), "auto", "operators", marks=exhaustive),
        pytest.param(dense(strength=6), "auto", "squaring", marks=exhaustive),
        pytest.param(dense(strength=6), "expm", "expm", marks=exhaustive),
    ],
)
def test_sinks_beside_jumps(model, engine, method):
    size = len(model.hamiltonian)
    model = model._replace(jumps=[0.2 * oracles.lowering(size)])
    start, target = (oracles.random_state(np.random.default_rng(seed), size) for seed in (0, 1))
    problem = ig.Problem(model.system(), start, ig.Distance(target), engine=engine)
    assert method in ig.explain(problem, pulse(U)).text

    def oracle(u):
        return oracles.distance(model.evolved(u, start), target)

    assert_loss_and_slope(lambda u: problem(pulse(u)), oracle, U)
    assert_close(np.sum(problem.residuals(pulse(U)) ** 2), oracle(U), 1e-12)


@pytest.mark.parametrize("jumps", [(), pytest.param([1e-9 * np.eye(3)], marks=exhaustive)])
def test_what_is_lost_counts_as_leakage_even_of_a_whole_gate(jumps):
    model, target = dense()._replace(jumps=jumps), np.eye(3)[[1, 2, 0]]
    problem = ig.GateProblem(model.system(), target, penalties=[ig.penalties.Leakage(2.0)])
    gate = model.propagator(U)
    fidelity = oracles.average_fidelity(lambda rho: gate @ rho @ gate.conj().T, target)
    leakage, (terms, report) = (
        1 - np.linalg.norm(gate) ** 2 / 3,
        jax.jit(lambda pulse: (problem.terms(pulse), problem.report(pulse)))(pulse(U)),
    )
    assert_close([terms["objective"], terms["leakage"]], [1 - fidelity, 2 * leakage], 1e-12)
    assert_close([report.fidelity, report.leakage], [fidelity, leakage], 1e-12)


@slow
def test_residuals_hold_what_is_lost():
    model, eye = dense(), np.eye(3)
    system = model.system()
    problems = [ig.GateProblem(system, eye, measure=each) for each in ("infidelity", "distance", "phase")]
    problems += [ig.Problem(system, eye[0], kind(eye[1])) for kind in (ig.Infidelity, ig.Distance)]
    gate = model.propagator(U)
    expected = [
        1 - oracles.average_fidelity(lambda rho: gate @ rho @ gate.conj().T, eye),
        np.linalg.norm(np.kron(gate.conj(), gate) - np.eye(9)) ** 2 / 18,
        1 - np.trace(gate).real / 3,
        1 - abs(gate[1, 0]) ** 2,
        oracles.distance(np.outer(gate[:, 0], gate[:, 0].conj()), np.diag(eye[1])),
    ]
    found = jax.jit(lambda pulse: [(x(pulse), jnp.sum(x.residuals(pulse) ** 2)) for x in problems])(pulse(U))
    assert_close(found, np.c_[expected, expected], 1e-12)


@slow
@pytest.mark.exhaustive
def test_the_derivative_in_a_sinks_own_rate_and_in_a_sweep():
    model = banded()

    def loss(rate):
        system = ig.System(model.hamiltonian, model.drives, sinks=[rate * x for x in model.sinks])
        return ig.Problem(system, np.eye(40)[3], ig.Infidelity(np.eye(40)[4]))

    def oracle(rate):
        return 1 - abs(model._replace(sinks=[rate * x for x in model.sinks]).propagator(U)[4, 3]) ** 2

    assert_loss_and_slope(lambda rate: loss(rate)(pulse(U)), oracle, 0.8)
    guess = ig.PiecewiseConstant(U, times=np.r_[0, DT.cumsum()])
    for concrete in (lambda x: x, float):
        swept = ig.sweep(lambda rate, to=concrete: (loss(to(rate)), guess), [0.0, 0.5, 1.0], max_steps=0)
        assert_close(swept.value, [oracle(rate) for rate in (0, 0.5, 1)], 1e-12)


@slow
@pytest.mark.exhaustive
def test_many_levels_stay_sparse_and_keep_their_phase():
    size = 300
    model = banded(size)
    system = jax.tree.map(sparse.csr_array, model).system()
    assert max(leaf.size for leaf in jax.tree.leaves(system)) < 4 * size
    for engine in ("auto", "expm"):
        kets = ig.trajectory(system, pulse(U), np.eye(size)[200], kets=True, engine=engine)
        assert_close(kets[1:], [model.propagator(U[:k], DT[:k])[:, 200] for k in (1, 2, 3)], 1e-12)


def test_qutip_replays_them_and_closed_drops_them():
    model, start = dense(), np.diag([1.0, 0, 0])
    replay = qutip.mesolve(rho0=qutip.Qobj(start), **ig.to_qutip(model.system(), pulse(U)))
    assert_close(replay.final_state.full(), model.evolved(U, start), 1e-9)
    assert repr(model.system()) == "System(3 levels, 1 drive, 0 controlled baths, 2 sinks)"
    assert not len(ig.GateProblem(model.system(), np.eye(3)).closed().system.sinks)


@slow
@pytest.mark.exhaustive
def test_drawn_noise_keeps_them_and_the_noise_term_does_not():
    model, target = dense(), np.eye(3)
    silent, loud = ([ig.noise.Static(model.drives[0], sigma)] for sigma in (0.0, 0.01))
    problem = ig.GateProblem(model.system(), target, penalties=[ig.penalties.Noise(1, loud)])
    terms = problem.terms(pulse(U))
    assert_close(ig.noise.simulate(problem, pulse(U), silent, 0, samples=1), terms["objective"], 1e-12)
    assert_close(terms["noise"], problem.closed().terms(pulse(U))["noise"], 1e-15)


def test_what_cannot_heed_them_is_refused():
    class Idle(ig.extend.Engine):
        def propagate(self, system, pulse, states, keep_edges):
            return states

    system = dense(2).system()
    for engine in ("bloch", Idle()):
        with pytest.raises(ValueError, match="needs a system without sinks"):
            ig.evolve(system, pulse(U), [1, 0], engine=engine)
    with pytest.raises(ValueError, match=r"`sinks\[0\]`.*shape"):
        ig.System(np.eye(2), sinks=[np.eye(3)])
    with pytest.raises(ValueError, match="loses population, so it has no steady state"):
        ig.steady_state(system, pulse(U))
