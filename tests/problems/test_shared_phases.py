"""Ensembles whose members share their free phases, or get the control through functions of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import SX, SZ, Model
from scipy.optimize import minimize

import ingrape as ig

REST = ig.Pulse([0.0], None, 1.0)


def idle(offset, **options):
    return ig.GateProblem(ig.System(np.diag([0, offset]), [SX]), np.eye(2), free_phases=(2,), **options)


def test_one_correction_cannot_serve_two_detunings():
    members = [idle(0.7), idle(1.3)]
    assert_close(ig.Ensemble(members)(REST), 0, 1e-14)
    assert_close(ig.Ensemble(members, shared_phases=True)(REST), 2 / 3 * np.sin(0.15) ** 2, 1e-14)


@pytest.mark.slow
def test_the_reports_have_the_shared_correction():
    reports = ig.Ensemble([idle(0.7), idle(1.3)], shared_phases=True).report(REST)
    assert_close([1 - report.fidelity for report in reports], 2 / 3 * np.sin(0.15) ** 2, 1e-14)
    assert_close([report.angles for report in reports], -1, 1e-12)


@pytest.mark.slow
def test_nested_members_share_them_and_others_are_left_alone():
    state = ig.Problem(ig.System(0 * SX, [SX]), [1, 0], ig.Infidelity([0.6, 0.8]))
    nested = ig.Ensemble(
        [ig.Ensemble([idle(0.7), idle(1.0)]), ig.Ensemble([idle(1.0), idle(1.3)]), state], shared_phases=True
    )
    assert_close(nested(REST), (2 / 3 * np.sin(0.15) ** 2 + 0.64) / 3, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["infidelity", "distance"])
def test_the_residuals_keep_their_sum_and_their_digits(measure):
    ensemble = ig.Ensemble(
        [idle(1 - 1e-7, measure=measure), idle(1 + 1e-7, measure=measure)], shared_phases=True
    )
    expected = {"infidelity": 2 / 3, "distance": 1}[measure] * np.sin(0.5e-7) ** 2
    assert_close(np.sum(ensemble.residuals(REST) ** 2), expected, 0, 1e-6)


def two_qubits(decay):
    rng = np.random.default_rng(0)
    drift, drive = np.diag([0, 1.0, 2.1, 3.0, 0.4]), 0.3 * oracles.random_hermitian(rng, 5)
    jumps = [decay * oracles.random_matrix(rng, 5)] * bool(decay)
    return [Model(drift + 0.15 * np.diag(rng.normal(size=5)), [drive], jumps) for _ in range(3)]


def least_loss(models, u, weights, power):
    channels = [model.channel(u, u[:, :0], [0.5, 0.5]) for model in models]
    kept = [i + 5 * j for j in range(4) for i in range(4)]

    def losses(angles):
        gate = np.diag(np.exp(1j * np.array([0, angles[1], angles[0], angles[0] + angles[1]])))
        blocks = [channel[np.ix_(kept, kept)] for channel in channels]
        return np.array(
            [1 - (np.vdot(np.kron(gate.conj(), gate), x).real + x[::5, ::5].sum().real) / 20 for x in blocks]
        )

    if power < np.inf:
        mean = lambda angles: np.average(losses(angles) ** power, weights=weights) ** (1 / power)  # noqa: E731
        return minimize(mean, [-2, -1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-15}).fun
    below = {"type": "ineq", "fun": lambda x: x[2] - losses(x)}
    return minimize(lambda x: x[2], [-2, -1, 1], method="SLSQP", constraints=below, tol=1e-15).fun


@pytest.mark.slow
@pytest.mark.parametrize(("power", "decay"), [(1, 0.1), (3, 0), (np.inf, 0)])
def test_the_loss_is_the_least_over_the_phases_and_has_its_gradient(power, decay):
    models, u, weights = two_qubits(decay), np.array([[0.4], [-0.2]]), [1, 2, 4]
    members = [
        ig.GateProblem(ig.System(*x), np.eye(4), subspace=range(4), free_phases=(2, 2)) for x in models
    ]
    ensemble = ig.Ensemble(members, weights, power=power, shared_phases=True)
    value, slope = jax.value_and_grad(lambda x: ensemble(ig.Pulse(u + x, None, 0.5)))(0.0)
    tolerance = 1e-9 if power < np.inf else 1e-5
    assert_close(value, least_loss(models, u, weights, power), 0, tolerance)
    assert_close(
        slope, oracles.slope(lambda x: least_loss(models, u + x, weights, power), 1e-2), 0, 30 * tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize(("power", "optimizer"), [(1, ig.gauss_newton()), (np.inf, None)])
def test_a_solver_finds_the_echo_that_shared_phases_call_for(power, optimizer):
    offsets, guess = (0.9, 1.1), ig.PiecewiseConstant(np.random.default_rng(0).normal(size=8), duration=6.0)
    result = ig.optimize(
        ig.Ensemble(list(map(idle, offsets)), power=power, shared_phases=True), guess, optimizer
    )
    first, second = (Model(np.diag([0, x]), [SX]).channel(*oracles.arrays(result.pulse)) for x in offsets)
    assert result.status is ig.Status.reached_tol
    assert_close(first, second, 1e-4)


def bent(offset):
    """A flux that sets a frequency through its square."""
    return lambda control: ig.controls.Mapped(control, lambda t, u, n: ((u + offset) ** 2, None))


OFFSETS, PLUS = (-0.1, 0.0, 0.2), np.sqrt([0.5, 0.5])
TURN = ig.Problem(
    ig.System(0 * SZ, [SZ / 2]), PLUS, ig.Infidelity(PLUS * [1, -1]), penalties=[ig.penalties.Energy(1e-3)]
)


def exact_terms(u):
    squares = (np.ravel(u)[None] + np.array(OFFSETS)[:, None]) ** 2
    return np.average([np.cos(squares.sum(1) / 2) ** 2, 1e-3 * (squares**2).sum(1)], 1, [1, 2, 1])


def test_each_member_gets_the_control_through_its_function():
    ensemble = ig.Ensemble([TURN] * 3, [1, 2, 1], through=list(map(bent, OFFSETS)))
    control = ig.PiecewiseConstant([1.0, -0.7], duration=2.0)
    terms = ensemble.terms(control)
    assert_close([terms["objective"], terms["energy"]], exact_terms(control.u), 1e-14)
    assert ig.explain(ensemble, control).engines == ("bloch",) * 3


@pytest.mark.slow
def test_a_solver_keeps_the_terms_of_such_an_ensemble():
    ensemble = ig.Ensemble([TURN] * 3, [1, 2, 1], through=list(map(bent, OFFSETS)))
    result = ig.optimize(ensemble, ig.PiecewiseConstant([1.0, -0.7], duration=2.0))
    best = minimize(lambda u: exact_terms(u).sum(), [1.0, -0.7], tol=1e-10)
    assert_close(result.value, best.fun, 1e-10)
    assert_close([result.terms["objective"], result.terms["energy"]], exact_terms(best.x), 1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_members_may_then_differ_in_their_grids_and_have_a_sampling_error():
    plain = ig.Problem(ig.System(0 * SZ, [SZ / 2]), PLUS, ig.Infidelity(PLUS))
    other = ig.Problem(ig.System(0 * SZ, [SX, SZ / 2]), PLUS, ig.Infidelity(PLUS))
    ramp = ig.controls.Spline([0.0, 2.0], duration=1.0, segments=1, envelope=None)
    functions = [bent(0.0), lambda control: ig.Pulse(jnp.array([[0.0, 1.0]] * 2), None, 0.25)]
    ensemble = ig.Ensemble([plain, other], through=functions)
    coarse, true = ((np.sin(angle / 2) ** 2 + np.sin(0.25) ** 2) / 2 for angle in (1, 4 / 3))
    assert_close(ensemble(ramp), coarse, 1e-14)
    assert_close(ensemble.sampling_error(ramp), true - coarse, 1e-10)
    assert_close(ig.optimize(ensemble, ramp, max_steps=0, accuracy=1e-8).value, true, 1e-8)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ig.Ensemble([TURN], shared_phases=True), "same `free_phases`, but the members have none"),
        (lambda: ig.Ensemble([idle(0)], shared_phases="yes"), "must be True or False"),
        (lambda: ig.Ensemble([ig.Ensemble([idle(0)], power=2)], shared_phases=True), "must have the power 1"),
        (lambda: ig.Ensemble([TURN] * 2, through=[bent(0)]), "for each of 2 members, but has 1"),
        (lambda: ig.Ensemble([TURN], through=bent(0)), "must be a list of functions"),
        (lambda: ig.Ensemble([TURN], through=[0.1]), r"`through\[0\]` must be a function"),
        (
            lambda: ig.Ensemble([TURN], through=[lambda pulse: pulse.u])(REST),
            "must return a control or a Pulse",
        ),
        (lambda: ig.Ensemble([ig.Ensemble([TURN], through=[bent(0)])]), "holds an Ensemble with `through`"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
