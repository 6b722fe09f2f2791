"""Sampling errors and `accuracy`, against SciPy's DOP853."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import assert_close, first_example, guess
from oracles import SX, SY, SZ

import ingrape as ig
from ingrape import controls, penalties

MODEL = oracles.Model(SZ / 2, [SX])
FLIP = ig.Problem(ig.System(*MODEL), [1, 0], ig.Infidelity([0, 1]))
START = np.array([0.3, 0.1, 0.2])
MISLED = "the loss in continuous time is about .*`accuracy=`.*`Held`"
slow = pytest.mark.slow


def wave(t, p, xp=jnp):
    return p[0] * xp.cos(t + p[1]) + p[2] * xp.sin(2.5 * t)


def coarse(start=START, **options):
    return controls.Parametric(wave, start, duration=10.0, segments=8, **options)


def true_loss(control, function=wave, stops=(0, 10)):
    parameters = np.array(control.parameters)
    return MODEL.integrated(lambda t: [function(t, parameters, np)], stops, np.diag([1, 0]))[-1, 0, 0].real


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="error"):
        return function(*arguments, **options)


def test_a_result_says_how_far_it_is_from_continuous_time():
    with pytest.warns(UserWarning, match=MISLED):
        result = ig.optimize(FLIP, coarse())
    assert result.status is ig.Status.reached_tol
    assert result.sampling_error == pytest.approx(true_loss(result.control), rel=0.05)
    assert result.substeps is None
    assert quietly(ig.optimize, FLIP, coarse(), tol=0.05).sampling_error > 1e-4


def test_a_staircase_has_no_error_and_needs_no_steps():
    plain, asked = (quietly(ig.optimize, first_example(), guess(), accuracy=a) for a in (None, 1e-12))
    assert (plain.sampling_error, asked.sampling_error, asked.substeps) == (0, 0, None)
    assert_close(asked.history, plain.history, 0)
    saturated = controls.Mapped(guess(), lambda t, u, n: (jnp.tanh(u), n))
    for control in (guess()(), saturated, controls.Held(controls.Filtered(guess(), 5.0))):
        assert first_example().sampling_error(control) == 0


@slow
@pytest.mark.parametrize("frequency", [2 * np.pi / 1.25, 60.0])
def test_the_estimate_is_within_a_factor_of_two_however_coarse_the_grid(frequency):
    """At the second frequency every midpoint has one phase, and the third has twelve periods a segment."""
    model = oracles.Model(frequency * SZ / 2, [SX])
    problem = ig.Problem(ig.System(*model), [1, 0], ig.Infidelity([0, 1]))
    control = controls.Parametric(lambda t, p: p * jnp.cos(frequency * t), 0.3, duration=10.0, segments=8)
    truth = model.integrated(lambda t: [0.3 * np.cos(frequency * t)], [0, 10], np.diag([1, 0]))[-1, 0, 0].real
    assert 1 / 1.5 < problem.sampling_error(control) / abs(problem(control) - truth) < 1.5


@slow
@pytest.mark.parametrize("switch", [5.002, 5.3, 5.64])
def test_the_estimate_sees_a_switch_wherever_it_falls(switch):
    def square(t, p, xp=jnp):
        return p[0] * xp.where(t < switch, 1, 0)

    control = controls.Parametric(square, START, duration=10.0, segments=8)
    error = abs(FLIP(control) - true_loss(control, square, (0, switch, 10)))
    assert 0.5 < FLIP.sampling_error(control) / error < 2


@slow
def test_known_terms_count_in_an_ensemble():
    def member(depth):
        system = ig.System([SZ / 2, [SZ, lambda t: depth * jnp.cos(0.7 * t)]], [SX])
        return ig.Problem(system, [1, 0], FLIP.objective)

    steps, model = ig.PiecewiseConstant(np.full(10, 0.3), duration=10.0), oracles.Model(SZ / 2, [SX, SZ])
    result = ig.optimize(ig.Ensemble([member(0.4), member(0.5)]), steps, max_steps=0)
    finals = [
        model.integrated(lambda t, d=d: [0.3, d * np.cos(0.7 * t)], [0, 10], np.diag([1, 0]))[-1]
        for d in (0.4, 0.5)
    ]
    assert result.sampling_error == pytest.approx(
        abs(float(result.value) - np.mean(finals, 0)[0, 0].real), rel=0.05
    )


# With a price on energy the loss has a slope in every error, so coarse steps cannot pass by luck.
PRICED = ig.Problem(FLIP.system, [1, 0], FLIP.objective, penalties=[penalties.Energy(0.2)])


def true_priced(control):
    nodes, weights = np.polynomial.legendre.leggauss(100)
    return true_loss(control) + weights @ wave(5 + 5 * nodes, np.array(control.parameters), np) ** 2


def solve(**options):
    return quietly(ig.optimize, PRICED, coarse(), accuracy=1e-10, **options)


@slow
def test_it_refines_until_the_accuracy_is_met():
    result = solve()
    assert result.status is ig.Status.stationary
    assert result.substeps > 1
    assert abs(result.value - true_priced(result.control)) < 1.5 * result.sampling_error < 1e-10
    assert (len(result.history), result.history[-1]) == (result.steps + 1, result.value)
    again = ig.Problem(
        FLIP.system, [1, 0], FLIP.objective, penalties=PRICED.penalties, substeps=result.substeps
    )
    assert_close(again(result.control), result.value, 1e-14)


@slow
def test_a_run_that_is_cut_short_reports_the_continuous_loss_and_resumes_to_the_same_end(tmp_path):
    whole, file = solve(), tmp_path / "checkpoint.npz"
    for steps in (0, 2, whole.steps - 1):
        part = solve(max_steps=steps, checkpoint=file)
        assert part.status is ig.Status.max_steps
        assert_close(part.value, true_priced(part.control), 1e-10)
    for _ in range(2):
        resumed = solve(checkpoint=file)
        assert_close(resumed.history, whole.history, 0)
        assert (resumed.substeps, resumed.evaluations, resumed.status) == (
            whole.substeps,
            whole.evaluations,
            whole.status,
        )
        assert_close(resumed.control.parameters, whole.control.parameters, 0)


@slow
def test_an_accuracy_below_rounding_is_not_claimed():
    with pytest.warns(UserWarning, match="an accuracy of 1e-20 was not reached"):
        result = ig.optimize(FLIP, coarse(), accuracy=1e-20)
    assert result.status is ig.Status.inaccurate


@slow
@pytest.mark.exhaustive
def test_a_switch_that_keeps_it_from_the_accuracy_is_named():
    system = ig.System([SZ / 2, [SZ, lambda t: jnp.where(t < 1.26, 1.0, 0.0)]], [SX])
    problem = ig.Problem(system, [1, 0], FLIP.objective, penalties=PRICED.penalties)
    with pytest.warns(UserWarning, match="not reached.*jumps at t = 1.26"):
        result = ig.optimize(problem, ig.PiecewiseConstant([0.3] * 4, duration=3.0), accuracy=1e-12)
    assert result.status is ig.Status.inaccurate
    assert result.sampling_error > 1e-12


@slow
def test_each_lane_of_a_sweep_gets_its_own_steps_and_resumes(tmp_path):
    def sweep(**options):
        def build(scale):
            return PRICED, coarse(scale * START, bounds=(-9 * scale, 9 * scale))

        return quietly(ig.sweep, build, np.array([1.0, 0.0, 1.2]), accuracy=1e-8, **options)

    whole, file = sweep(), tmp_path / "checkpoint.npz"
    for lane in map(whole.lane, range(3)):
        assert max(abs(lane.value - true_priced(lane.control)), lane.sampling_error) < 1e-8
    assert whole.substeps[1] == 1 < whole.substeps[0]  # A pulse that is held at 0 has no error.
    for steps in (2, int(whole.steps.max()) - 1):
        sweep(max_steps=steps, checkpoint=file)
    resumed = sweep(checkpoint=file)
    assert_close(resumed.history, whole.history, 1e-14)
    assert_close(resumed.substeps, whole.substeps, 0)


@slow
@pytest.mark.exhaustive
def test_a_lane_does_not_depend_on_its_chunk():
    whole, parts = (
        ig.sweep(
            lambda scale: (PRICED, coarse(scale * START)),
            np.array([1.0, 0.0, 1.2]),
            accuracy=1e-8,
            chunk_size=size,
        )
        for size in (3, 2)
    )
    assert_close(parts.value, whole.value, 1e-12)
    assert_close(parts.substeps, whole.substeps, 0)


@slow
def test_a_sweep_names_its_worst_lane():
    with pytest.warns(UserWarning, match=f"in 2 of 2 lanes, and most in lane ., {MISLED}"):
        results = ig.sweep(lambda scale: (FLIP, coarse(scale * START)), np.array([1.0, 1.2]))
    assert_close(results.sampling_error, [true_loss(results.lane(k).control) for k in (0, 1)], 0, 0.05)


@slow
def test_a_plain_function_is_refined_from_outside():
    final = jax.jit(lambda control: ig.evolve(FLIP.system, control, [1, 0]))
    with pytest.warns(UserWarning, match=MISLED):
        rough = ig.optimize(lambda control: final(control)[0, 0].real, coarse())
    assert rough.sampling_error == pytest.approx(true_loss(rough.control), rel=0.05)
    exact = quietly(
        ig.optimize, lambda c: final(c)[0, 0].real, coarse(), optax.adam(0.01), max_steps=40, accuracy=1e-6
    )
    assert_close(exact.value, true_loss(exact.control), 1e-6)
    assert ig.optimize(lambda control: FLIP(control()), coarse(), max_steps=0).sampling_error is None
    with pytest.raises(ValueError, match="evolves only a Pulse"):
        ig.optimize(lambda control: FLIP(control()), coarse(), accuracy=1e-6)


@slow
def test_a_function_of_the_samples_keeps_its_grid_for_the_estimate():
    cost = [lambda pulse: 1e-3 * jnp.sum((pulse.u[:, 0] - jnp.ones(8)) ** 2)]
    result = ig.optimize(
        ig.Problem(FLIP.system, [1, 0], FLIP.objective, penalties=cost), coarse(), max_steps=0
    )
    assert result.sampling_error == pytest.approx(
        abs(float(result.terms["objective"]) - true_loss(coarse())), rel=0.05
    )


@slow
def test_under_jit_the_error_is_given_and_the_accuracy_refused():
    with pytest.warns(UserWarning, match=MISLED):
        result = jax.block_until_ready(jax.jit(lambda start: ig.optimize(FLIP, coarse(start)))(START))
    assert result.sampling_error == pytest.approx(true_loss(result.control), rel=0.05)
    with pytest.raises(ValueError, match=r"`accuracy` cannot work under `jit`.*`substeps`"):
        jax.jit(lambda start: ig.optimize(FLIP, coarse(start), accuracy=1e-6))(START)


@slow
def test_a_duration_that_outruns_its_carrier_is_named():
    envelope = ig.PiecewiseConstant(np.full((4, 2), 0.02), duration=4.0)
    control = controls.FreeDuration(controls.Carriers(envelope, [[6.0]], oversample=4), bounds=(1, 200))
    problem = ig.Problem(
        ig.System(3 * SZ, [SX / 2, SY / 2]), [1, 0], FLIP.objective, penalties=[penalties.Energy(0.1)]
    )
    with pytest.warns(UserWarning, match="at the duration that was found, the grid has fewer than four"):
        assert 2 * np.pi / 6 / ig.optimize(problem, control).pulse.dt[0] < 4


@slow
def test_limits_that_cut_a_filter_only_at_the_optimum_are_named():
    weak = ig.PiecewiseConstant(np.full(4, 0.01), duration=4.0, u_bounds=(-0.2, 0.2))
    control = quietly(controls.Filtered, weak, transfer=lambda w: (1 + 1.5j * w) / (1 + 1j * w))
    with pytest.warns(UserWarning, match="Use `Line`"):
        ig.optimize(ig.Problem(ig.System(0 * SZ, [SX]), [1, 0], FLIP.objective), control)


@slow
@pytest.mark.exhaustive
def test_an_evaluation_in_shares_is_refined_too():
    """So many members are run by the host, on threads. Their known term is one that Python calls."""
    a = oracles.lowering(3)
    models = [
        oracles.Model(np.diag([0, d, -1.5]), [a + a.T, a.T @ a], [0.1 * a]) for d in np.linspace(0.9, 1.1, 40)
    ]
    systems = [ig.System([h, [drives[1], math.sin]], drives[:1], jumps) for h, drives, jumps, _ in models]
    members = [ig.Problem(system, [1, 0, 0], ig.Infidelity([0, 1, 0])) for system in systems]
    result = quietly(ig.optimize, ig.Ensemble(members), coarse(), accuracy=1e-7, max_steps=60)
    parameters = np.array(result.control.parameters)
    finals = [
        m.integrated(lambda t: [wave(t, parameters, np), np.sin(t)], [0, 10], np.diag([1, 0, 0]))[-1]
        for m in models
    ]
    assert_close(result.value, 1 - np.mean(finals, 0)[1, 1].real, 1e-7)
