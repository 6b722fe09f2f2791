"""Gates on code words and up to local phases, and their reports."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import unitary_group

import ingrape as ig
from ingrape._problems.gates.free_phases import Overlaps, best_angles

CZ = np.diag([1, 1, 1, -1])
CNOT = np.eye(4)[[0, 1, 3, 2]]


def turns(angles, sizes):
    return reduce(np.kron, (np.exp(1j * x * np.arange(size)) for x, size in zip(angles, sizes, strict=True)))


def least(function, count, starts=12):
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (starts, count))
    return min((minimize(function, x, options={"gtol": 1e-9}) for x in points), key=lambda found: found.fun)


class Case:
    """Four code words in five levels."""

    def __init__(self, jumps):
        rng = np.random.default_rng(jumps)
        model = oracles.random_model(rng, 5, jumps=jumps, baths=())
        self.model = model._replace(jumps=[0.2 * jump for jump in model.jumps])
        self.kets, self.u = unitary_group.rvs(5, random_state=1)[:4], rng.normal(size=(4, 2))
        self.system = ig.System(*self.model)

    def pulse(self, change=0.0):
        return ig.Pulse(self.u * (1 + change), None, 0.3)

    def block(self, change=0.0):
        embedding = np.kron(self.kets.conj(), self.kets).T
        return embedding.conj().T @ self.model.channel(*oracles.arrays(self.pulse(change))) @ embedding


def loss_of(block, gate, measure):
    wanted = np.kron(gate.conj(), gate)
    if measure == "distance":
        return oracles.distance(block, wanted) / 32
    return 1 - (np.vdot(wanted, block).real / 4 + block[::5, ::5].sum().real / 4) / 5


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["infidelity", "distance"])
@pytest.mark.parametrize("jumps", [0, 1])
def test_the_loss_on_code_words_is_the_least_over_the_phases_and_has_its_gradient(jumps, measure):
    case = Case(jumps)
    problem = ig.GateProblem(case.system, CNOT, subspace=list(case.kets), free_phases=(2, 2), measure=measure)

    def best(change):
        block = case.block(change)
        return least(lambda x: loss_of(block, turns(x, (2, 2))[:, None] * CNOT, measure), 2, 6)

    value, slope = jax.jit(jax.value_and_grad(lambda x: problem(case.pulse(x))))(0.0)
    assert_close(value, best(0).fun, 1e-12)
    assert_close(slope, oracles.slope(lambda x: best(x).fun), 1e-8)
    report, turned = jax.jit(problem.report)(case.pulse()), turns(best(0).x, (2, 2))
    assert_close(turns(np.asarray(report.angles), (2, 2)), turned, 1e-5)
    assert_close(1 - report.fidelity, loss_of(case.block(), turned[:, None] * CNOT, "infidelity"), 1e-12)
    assert_close(report.leakage, 1 - case.block()[::5, ::5].sum().real / 4, 1e-13)


@pytest.mark.slow
def test_the_second_derivative_and_the_residuals_follow_the_best_phases():
    case = Case(0)
    problem = ig.GateProblem(case.system, CNOT, subspace=case.kets, free_phases=(2, 2))
    slope = jax.jit(jax.grad(lambda x: problem(case.pulse(x))))
    assert_close(jax.jit(jax.grad(slope))(0.0), oracles.slope(slope), 1e-7)
    block = case.block()
    expected = least(lambda x: loss_of(block, turns(x, (2, 2))[:, None] * CNOT, "infidelity"), 2).fun
    assert_close(np.sum(problem.residuals(case.pulse()) ** 2), expected, 1e-12)


@pytest.mark.parametrize(
    "sizes",
    [
        (2, 2),
        (3, 2),
        pytest.param((2, 2, 2), marks=pytest.mark.slow),
        pytest.param((5,), marks=pytest.mark.slow),
    ],
)
def test_the_highest_of_several_peaks_is_found(sizes):
    vectors = oracles.random_matrix(np.random.default_rng(0), 200, np.prod(sizes))
    found = np.asarray(jax.vmap(lambda c: best_angles(Overlaps(c), sizes))(vectors))
    axis = np.linspace(0, 2 * np.pi, int(20_000 ** (1 / len(sizes))))
    grid = np.stack(np.meshgrid(*[axis] * len(sizes)), -1).reshape(-1, len(sizes))
    everywhere = np.exp(-1j * grid @ np.indices(sizes).reshape(len(sizes), -1))
    heights = [abs(turns(x, sizes).conj() @ c) for x, c in zip(found, vectors, strict=True)]
    assert np.all(heights >= abs(everywhere @ vectors.T).max(0) - 1e-12)


def test_any_phases_are_found_and_read_back():
    angles = np.array([[0, 0], [np.pi, np.pi], [np.pi / 2, -np.pi], [3, -1], [-2.2, 0.4]])

    def report(angles):
        phases = jnp.array([0, angles[1], angles[0], angles.sum() + np.pi])
        problem = ig.GateProblem(ig.System(-jnp.diag(phases), [np.eye(4)]), CZ, free_phases=(2, 2))
        return problem.report(ig.Pulse([0.0], None, 1.0))

    found = jax.jit(jax.vmap(report))(angles)
    assert_close(found.fidelity, 1, 1e-14)
    assert_close(np.exp(1j * found.angles), np.exp(1j * angles), 1e-13)
    assert_close(found.phases, 0, 1e-13)


@pytest.mark.slow
def test_a_gate_with_no_overlap_has_a_finite_gradient():
    problem = ig.GateProblem(ig.System(np.zeros((2, 2)), [oracles.SX]), oracles.SX, free_phases=(2,))
    value, slope = jax.value_and_grad(lambda x: problem(ig.Pulse(x[None], None, 1.0)))(jnp.array(0.0))
    assert_close([value, slope], [2 / 3, 0], 1e-15)


def test_a_report_without_free_phases_shows_leakage_and_phase_errors():
    hamiltonian = np.array([[0, 0, 0], [0, 0.3, 0.2], [0, 0.2, 1]])
    report = ig.GateProblem(ig.System(hamiltonian, [np.eye(3)]), np.eye(2), subspace=[0, 1]).report(
        ig.Pulse([0.0], None, 1.0)
    )
    kept = expm(-1j * hamiltonian)[1, 1]
    assert_close([report.leakage, *report.phases], [(1 - abs(kept) ** 2) / 2, 0, np.angle(kept)], 1e-14)
    assert f"Phase errors, in radians: 0.000000, {np.angle(kept):.6f}." in str(report)


def test_the_first_phase_is_zero_however_poor_the_gate():
    system = ig.System(np.zeros((2, 2)), [oracles.SX], [0.1 * oracles.SX])
    assert_close(ig.GateProblem(system, oracles.SX).report(ig.Pulse([0.3], None, 1.0)).phases, [0, 0], 1e-14)


def test_kets_come_as_qutip_gives_them_and_levels_stay_levels():
    system, (_, states) = ig.System(np.diag([0, 1, 2])), qutip.jmat(1, "x").eigenstates()
    expected = [state.full()[:, 0] for state in states[:2]]
    assert_close(ig.GateProblem(system, oracles.SX, subspace=states[:2]).subspace, expected, 1e-15)
    typed = ig.GateProblem(system, oracles.SX, subspace=[[0.7071, 0, 0.7071], [0, 1, 0]]).subspace
    assert_close(typed[0], [0.5**0.5, 0, 0.5**0.5], 1e-15)
    assert ig.GateProblem(system, oracles.SX, subspace=np.array([2, 0])).subspace == (2, 0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"subspace": [[1, 0, 0], [0.6, 0.8, 0]]}, ValueError, "orthonormal"),
        ({"subspace": np.eye(3)[:, :2]}, ValueError, "pass its transpose"),
        ({"subspace": np.eye(4)[:2]}, ValueError, "kets of 3 levels"),
        ({"subspace": qutip.basis(3, 0)}, TypeError, "list of kets"),
        ({"free_phases": (3,)}, ValueError, "size of the subspace, 2"),
        ({"free_phases": True}, TypeError, r"sizes of the parts.*\(2,\)"),
        ({"free_phases": (2,), "target": np.eye(4)}, ValueError, "unitary `target`, or measure='distance'"),
    ],
)
def test_what_makes_no_sense_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        ig.GateProblem(ig.System(np.diag([0, 1, 2])), **{"target": oracles.SX, "subspace": [0, 1]} | options)
