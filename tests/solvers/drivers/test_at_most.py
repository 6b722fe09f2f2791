"""Limits on terms. A resonant flip depends only on its area, which gives most optima in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import assert_close
from oracles import SX, SZ
from scipy.optimize import brentq, minimize

import ingrape as ig
from ingrape import controls, penalties

slow = pytest.mark.slow
exhaustive = lambda test: slow(pytest.mark.exhaustive(test))  # noqa: E731
U, LIMIT = 0.5 + 0.2 * np.random.default_rng(0).normal(size=8), {"objective": 1e-3}


def area(infidelity):
    return 2 * np.arcsin(np.sqrt(1 - infidelity))


def flip(*costs, strength=1.0):
    return ig.Problem(ig.System(0 * SX, [strength * SX / 2]), [1, 0], ig.Infidelity([0, 1]), penalties=costs)


def shortest(u=U, longest=20.0, second=1.0, weight=1.0):
    steps = ig.PiecewiseConstant(
        u / second, duration=min(5, longest) * second, u_bounds=(-1 / second, 1 / second)
    )
    return flip(penalties.Duration(weight)), controls.FreeDuration(
        steps, bounds=(0.1 * second, longest * second)
    )


def test_the_shortest_flip():
    problem, guess = shortest()
    result = ig.optimize(problem, guess, at_most=LIMIT)
    assert result.status == ig.Status.stationary
    assert result.message == ig.Status.stationary.message
    assert 0 <= result.pulse.duration - area(1e-3) < 1e-5
    assert result.terms["objective"] <= 1e-3
    assert 1 - oracles.Model(0 * SX, [SX / 2]).replay(result.pulse, np.diag([1, 0]))[1, 1].real <= 1e-3
    assert result.value == result.history[-1] == sum(result.terms.values())
    assert result.evaluations < 30


@pytest.mark.parametrize(("second", "weight"), [(1e-12, 1.0), (1e6, 1e-20), (1.0, 1e30)])
def test_units_and_weights_change_no_step(second, weight):
    plain, scaled = (
        ig.optimize(*shortest(**x), at_most=LIMIT) for x in ({}, {"second": second, "weight": weight})
    )
    assert abs(scaled.steps - plain.steps) <= 1
    assert_close(scaled.pulse.duration / second, plain.pulse.duration, 1e-5)


def test_an_infeasible_result_is_the_closest_point_and_says_what_it_misses():
    result = ig.optimize(*shortest(longest=2.5), at_most=LIMIT)
    assert result.status == ig.Status.infeasible
    assert_close(result.terms["objective"], least := np.cos(1.25) ** 2, 1e-12)
    assert (
        f"'objective' is {least:.6g}, which misses its limit of 0.001 by {least - 1e-3:.3g}" in result.message
    )
    assert "looser limits" in result.message


def test_a_run_that_is_cut_short_is_infeasible_or_meets_the_limit():
    results = [ig.optimize(*shortest(), at_most=LIMIT, max_steps=steps) for steps in range(12)]
    for result in results:
        assert (result.status == ig.Status.infeasible) == (result.terms["objective"] > 1e-3)
    assert "Try a larger `max_steps`" in results[1].message
    assert results[1].status == ig.Status.infeasible != results[-1].status


def test_a_guess_of_zeros_is_left():
    assert_close(ig.optimize(*shortest(0 * U), at_most=LIMIT).pulse.duration, area(1e-3), 1e-4)


def test_a_small_gtol_takes_the_place_of_the_default_rule():
    result = ig.optimize(*shortest(), at_most=LIMIT, gtol=1e-12)
    assert 0 <= result.pulse.duration - area(1e-3) < 1e-8


def test_a_checkpoint_resumes_to_the_same_point_and_knows_its_limits(tmp_path):
    options, whole = (
        {"at_most": LIMIT, "checkpoint": tmp_path / "run.npz"},
        ig.optimize(*shortest(), at_most=LIMIT),
    )
    assert ig.optimize(*shortest(), max_steps=2, **options).status == ig.Status.infeasible
    resumed = ig.optimize(*shortest(), **options)
    assert (resumed.value, resumed.evaluations) == (whole.value, whole.evaluations)
    assert_close(resumed.history, whole.history, 0)
    with pytest.raises(ValueError, match="or of other limits"):
        ig.optimize(*shortest(), **options | {"at_most": {"objective": 1.001e-3}})


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"at_most": {"objectve": 1}}, ValueError, "'objectve', which is not a term.*'objective'"),
        ({"at_most": 1e-3}, TypeError, "map the names of terms"),
        ({"at_most": {"objective": np.nan}}, ValueError, "finite"),
        ({"at_most": {"objective": [1, 2]}}, ValueError, "must be one number"),
        ({"at_most": LIMIT, "optimizer": optax.adam(0.1)}, ValueError, "cannot work with optax"),
        ({"at_most": LIMIT, "optimizer": ig.gauss_newton()}, ValueError, "cannot work with gauss_newton"),
    ],
)
def test_bad_limits(options, error, cause):
    with pytest.raises(error, match=cause):
        ig.optimize(*shortest(), **options)


@slow
def test_each_lane_has_its_own_limit_and_the_best_is_a_feasible_one(tmp_path):
    limits, longest = np.array([1e-2, 1e-3, 1e-6, 1e-3]), np.array([9, 9, 9, 2.0])

    def build(longest):
        steps = ig.PiecewiseConstant(U, duration=2.0, u_bounds=(-1, 1))
        return flip(penalties.Duration(1.0)), controls.FreeDuration(steps, bounds=(1, longest))

    options = {"at_most": {"objective": limits}, "checkpoint": tmp_path / "lanes.npz"}
    ig.sweep(build, longest, max_steps=2, **options)
    ig.save(tmp_path / "result.npz", ig.sweep(build, longest, **options))
    results = ig.load(tmp_path / "result.npz")
    assert_close(results.pulse.duration, [*area(limits[:3]), 2], 1e-5)
    assert results.status.tolist() == [*[ig.Status.stationary] * 3, ig.Status.infeasible]
    assert results.best().at_most == {"objective": 1e-2}
    assert "misses its limit of 0.001 by 0.291" in results.lane(3).message
    assert_close(results.history[:, -1], results.value, 0)


class Heat(ig.extend.Penalty):
    def evaluate_term(self, system, pulse, evolved):
        return jnp.sum(pulse.u[:, 0] ** 2 * pulse.dt)


@slow
def test_a_term_of_ones_own_as_the_limit_or_as_the_objective():
    problem, guess = flip(Heat()), ig.PiecewiseConstant(U, duration=4.0)
    assert_close(ig.optimize(problem, guess, at_most={"heat": 1.0}).terms["objective"], np.cos(1) ** 2, 1e-5)
    # A limit that does not bind changes nothing.
    assert ig.optimize(problem, guess, at_most={"heat": 9.0}).terms["objective"] < 1e-12


@exhaustive
def test_limits_on_every_term_and_limits_that_conflict():
    problem, guess = flip(Heat()), ig.PiecewiseConstant(U, duration=4.0)
    assert ig.optimize(problem, guess, at_most={"heat": 2.4, **LIMIT}).status == ig.Status.reached_tol
    result = ig.optimize(problem, guess, at_most={"heat": 1.0, "objective": 0.1})
    # The tighter limit is met, since a share of it is cheaper than a share of the other.
    assert result.status == ig.Status.infeasible
    assert_close([result.terms["heat"], result.terms["objective"]], [area(0.1) ** 2 / 4, 0.1], 1e-4)


@exhaustive
def test_a_slew_limit():
    """With its ends pinned, the fastest flip is the trapezoid that the limits allow."""
    ends = np.r_[0, np.ones(10), 0]
    steps = ig.PiecewiseConstant(0.3 * ends, duration=8.0, u_bounds=(-ends, ends))
    guess = controls.FreeDuration(controls.SlewLimited(steps, rate=0.8))
    result = ig.optimize(flip(penalties.Duration(1.0)), guess, at_most=LIMIT)
    from_an_end = np.minimum(np.arange(12), np.arange(12)[::-1])
    least = brentq(lambda t: np.minimum(1, 0.8 * from_an_end * t / 12).sum() * t / 12 - area(1e-3), 1, 9)
    assert result.status == ig.Status.stationary
    assert_close(result.pulse.duration, least, 1e-4)
    assert abs(np.diff(result.pulse.u[:, 0])).max() <= 0.8 * result.pulse.dt[0] * (1 + 1e-12)


@exhaustive
def test_a_duration_that_falls_into_a_trap_starts_over():
    """Over both detunings a plain π pulse is a local optimum, but only a composite one meets the limit."""
    drives, cost = [SX / 2, oracles.SY / 2], [penalties.Duration(1.0)]
    gates = [ig.GateProblem(ig.System(x * SZ, drives), SX, penalties=cost) for x in (-0.05, 0.05)]
    for seed in (3, 4, 8):
        u = 0.3 * np.random.default_rng(seed).normal(size=(16, 2))
        guess = controls.FreeDuration(
            ig.PiecewiseConstant(u, duration=15.0, u_bounds=(-1, 1)), bounds=(1, 30)
        )
        result = ig.optimize(ig.Ensemble(gates), guess, at_most=LIMIT)
        found = [oracles.unitary(x * SZ, drives, result.pulse.u, result.pulse.dt) for x in (-0.05, 0.05)]
        assert result.status == ig.Status.stationary
        assert_close(np.mean([(4 - abs(np.vdot(SX, each)) ** 2) / 6 for each in found]), 1e-3, 1e-6)
        assert result.pulse.duration < 7 * np.pi / 3  # that of the short CORPSE pulse


@exhaustive
def test_a_slew_limit_on_a_polar_pulse():
    """The phase is free, but the best pulse keeps it constant, and so is the same trapezoid."""
    ends, system = np.r_[0, np.ones(10), 0], ig.System(0 * SX, [SX / 2, oracles.SY / 2])
    polar = controls.Polar(0.3 * ends, np.linspace(0, 1, 12), duration=8.0, amplitude_bounds=(0, ends))
    problem = ig.Problem(system, [1, 0], ig.Infidelity([0, 1]), penalties=[penalties.Duration(1.0)])
    result = ig.optimize(problem, controls.FreeDuration(controls.SlewLimited(polar, rate=0.8)), at_most=LIMIT)
    from_an_end = np.minimum(np.arange(12), np.arange(12)[::-1])
    least = brentq(lambda t: np.minimum(1, 0.8 * from_an_end * t / 12).sum() * t / 12 - area(1e-3), 1, 9)
    assert problem.terms(result.control)["objective"] <= 1e-3
    assert_close(result.pulse.duration, least, 0.01 * least)


@exhaustive
@pytest.mark.parametrize("power", [1, np.inf])
def test_an_ensemble_against_slsqp(power):
    detunings, dt = np.array([-0.1, 0.0, 0.15]), np.full(8, 1.0)
    drives = [SX / 2, oracles.SY / 2]

    def losses(u):
        return np.array(
            [abs(oracles.unitary(x * SZ / 2, drives, u.reshape(8, 2), dt)[0, 0]) ** 2 for x in detunings]
        )

    cost = [penalties.Energy(1.0)]
    members = [
        ig.Problem(ig.System(x * SZ / 2, drives), [1, 0], ig.Infidelity([0, 1]), penalties=cost)
        for x in detunings
    ]
    guess = ig.PiecewiseConstant(np.c_[U, U[::-1] - 0.5], duration=8.0)
    result = ig.optimize(ig.Ensemble(members, power=power), guess, at_most={"objective": 0.01})
    slack = (lambda u: 1 - 100 * losses(u).mean()) if power == 1 else (lambda u: 1 - 100 * losses(u))
    found = np.asarray(result.pulse.u).ravel()
    assert np.all(slack(found) >= 0)
    polished = minimize(
        lambda u: u @ u, found, method="SLSQP", constraints={"type": "ineq", "fun": slack}, tol=1e-10
    )
    assert_close(result.terms["energy"], polished.fun, 0, 1e-3)


@exhaustive
def test_under_jit_and_vmap_and_why_not_under_grad():
    def duration(limit):
        result = ig.optimize(*shortest(longest=3.1), at_most={"objective": limit}, max_steps=100)
        return result.value, (result.pulse.duration, result.status)

    _, (durations, statuses) = jax.jit(jax.vmap(duration))(np.array([1e-2, 1e-3, 1e-5]))
    assert_close(durations, [area(1e-2), area(1e-3), 3.1], 1e-5)
    assert statuses.tolist() == [ig.Status.stationary, ig.Status.stationary, ig.Status.infeasible]
    with pytest.raises(TypeError, match="with `at_most`, the result of `optimize` has no derivative"):
        jax.grad(duration, has_aux=True)(1e-2)


@exhaustive
def test_single_precision_meets_the_number_that_was_given():
    with jax.enable_x64(False):
        for limit in (1e-2, 1e-3, 1e-4):
            problem, guess = shortest(second=1e-9)
            result = ig.optimize(problem, guess, at_most={"objective": limit})
            assert result.status == ig.Status.stationary
            assert (
                max(float(result.terms["objective"]), float(problem.terms(result.control)["objective"]))
                <= limit
            )
            assert_close(result.pulse.duration * 1e9, area(limit), 1e-3)


@exhaustive
def test_a_limit_that_holds_only_for_the_samples_warns_and_an_accuracy_mends_it():
    problem, guess = flip(penalties.Energy(1.0)), controls.Fourier([0.5], duration=5.0, segments=3)
    with pytest.warns(UserWarning, match="in continuous time a term is over twice its limit"):
        ig.optimize(problem, guess, at_most=LIMIT)
    result = ig.optimize(problem, guess, at_most=LIMIT, accuracy=1e-7)
    assert result.status == ig.Status.stationary
    assert_close(result.control.u[0, 0] * 10 / np.pi, area(1e-3), 1e-5)


@exhaustive
def test_a_carrier_does_not_make_the_duration_crawl():
    a, omega, most = oracles.lowering(4), 2 * np.pi * 5, 2 * np.pi * 0.08
    system = ig.System(omega * a.T @ a - np.pi / 4 * a.T @ a.T @ a @ a, [a + a.T])
    problem = ig.GateProblem(
        system, SX, subspace=[0, 1], free_phases=(2,), penalties=[penalties.Duration(1e-4)]
    )
    envelope = ig.PiecewiseConstant(np.tile([np.pi / 10, 0], (10, 1)), duration=10.0, u_bounds=(-most, most))
    mixed = controls.Mapped(
        envelope,
        lambda t, u, n: (u[0] * jnp.cos(omega * t) - u[1] * jnp.sin(omega * t), None),
        oversample=100,
    )
    result = ig.optimize(problem, controls.FreeDuration(mixed, bounds=(2, 10)), at_most={"objective": 1e-5})
    assert result.status == ig.Status.stationary
    assert result.pulse.duration <= 5.6
    assert result.evaluations <= 600
