import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import START, TARGET, assert_close, first_example, flat, guess, replayed

import ingrape as ig
from ingrape import Status
from ingrape._solvers.methods.method import Verdict
from ingrape._solvers.methods.quasi_newton import QuasiNewton

PLUS = oracles.density([1, 0, 0])


def test_the_default_solves_the_first_example_in_few_steps():
    result = ig.optimize(first_example(), guess(), tol=1e-10)
    assert result.status is Status.reached_tol
    assert result.steps <= 12
    assert replayed(result.pulse) < 1e-10
    assert_close(result.value, replayed(result.control()), 1e-18)
    assert_close(result.history[0], 0.8581752549968984, 1e-14)
    assert len(result.history) == result.steps + 1
    assert np.all(np.diff(result.history) < 0)
    assert repr(result) == f"Result(value={result.value:.6g}, steps={result.steps}, status=reached_tol)"


def test_the_step_limit_is_not_convergence():
    for steps in (0, 3):
        result = ig.optimize(first_example(), guess(), max_steps=steps)
        assert (result.status, result.steps, len(result.history)) == (Status.max_steps, steps, steps + 1)
        assert_close(result.value, replayed(result.pulse), 1e-14)


def test_the_papers_descent_and_its_two_stop_rules():
    result = ig.optimize(first_example(), guess(), ig.adaptive_descent(10.0), tol=1e-8)
    assert (result.status, result.steps) == (Status.reached_tol, 33)
    assert result.value == pytest.approx(3.6187e-9, rel=1e-4)

    def gradient_norm(result):
        observable = 2 * (oracles.qubit().replay(result.pulse, START) - PLUS)
        by_u, by_n, _ = oracles.qubit().gradient(*oracles.arrays(result.pulse), START, observable)
        return np.linalg.norm([by_u, 2 * result.control.w * by_n])

    arguments = first_example(PLUS), guess(), ig.adaptive_descent(1.0)
    result = ig.optimize(*arguments, gtol=5e-3)
    assert result.status is Status.stationary
    assert gradient_norm(result) < 5e-3 < gradient_norm(ig.optimize(*arguments, max_steps=result.steps - 1))


@pytest.mark.parametrize(
    "control",
    [flat(np.sin(np.arange(10)), 0.0), flat(1e-9, 0.0), flat(1e-7, 1.0), flat(0.5, 200.0)],
    ids=["n = 0", "tiny", "tiny u", "large n"],
)
def test_awkward_guesses_are_solved(control):
    assert replayed(ig.optimize(first_example(), control).pulse) < 1e-10


def test_w_equal_to_zero_is_not_a_trap():
    control = ig.PiecewiseConstant(np.ones(10), w=np.zeros(10), duration=5.0)
    assert replayed(ig.optimize(first_example(), control).pulse) < 1e-10


def test_a_guess_at_a_saddle_or_near_it_is_left_and_one_that_nothing_improves_says_so():
    problem, uncoupled = (ig.Problem(ig.Qubit(1.0, mu, 0.0), [1, 0], ig.Distance(START)) for mu in (0.1, 0.0))
    for u in (0.0, 1e-12):
        assert ig.optimize(problem, flat(u, 0.0)).status is Status.reached_tol
    result = ig.optimize(uncoupled, flat(0.0, 0.0))
    assert (result.status, result.steps) == (Status.stationary, 0)
    assert "random guess" in result.status.message


@pytest.mark.parametrize(("omega", "u_unit"), [(3e10, 1.0), (3e10, 3e9), (1e-6, 1e-4)])
def test_units_do_not_matter(omega, u_unit):
    pulse = guess()()
    problem = ig.Problem(ig.Qubit(omega, 0.1 * omega / u_unit, 0.01 * omega), START, ig.Distance(TARGET))
    result = ig.optimize(problem, ig.PiecewiseConstant(pulse.u * u_unit, pulse.n, duration=5 / omega))
    plain = ig.optimize(first_example(), flat(pulse.u[:, 0], pulse.n[:, 0]))
    assert (result.status, result.steps) == (Status.reached_tol, plain.steps)
    assert_close(result.pulse.u / u_unit, plain.pulse.u, 1e-8)


def test_a_bounded_optimum_satisfies_the_kkt_conditions():
    result = ig.optimize(first_example(), flat(0.3, 1.0, u_bounds=(-0.7, 1.1), n_bounds=(0.2, 3)))
    (u, n, dt), model = oracles.arrays(result.pulse), oracles.qubit()
    by_u, by_n, _ = model.gradient(u, n, dt, START, 2 * (model.replay(result.pulse, START) - TARGET))
    assert result.status is Status.stationary
    assert (u.min(), u.max(), n.max()) == (-0.7, 1.1, 3)
    assert_close(np.clip(u - by_u, -0.7, 1.1), u, 1e-7)
    assert_close(np.clip(n - by_n, 0.2, 3), n, 1e-7)


def test_a_minimum_within_rounding_of_the_bounds_is_stationary():
    control = ig.PiecewiseConstant(np.full(3, 1 - 2e-16), duration=1.0, u_bounds=(-1, 1))
    assert ig.optimize(lambda control: 1e3 - control.u.sum(), control).status is Status.stationary


def test_no_status_advises_an_optimiser_or_a_precision_that_may_be_in_use():
    assert not [status for status in Status if "default" in status.message or "float64" in status.message]


class Line(ig.Control):
    x: jax.Array

    def __call__(self):
        return ig.Pulse(self.x, None, 1.0)


@pytest.mark.parametrize(
    "optimizer",
    [None, ig.adaptive_descent(50.0), optax.adam(0.5), optax.lbfgs()],
    ids=["default", "descent", "adam", "lbfgs"],
)
def test_no_optimiser_evaluates_outside_the_bounds(optimizer):
    seen = []

    def loss(control):
        jax.debug.callback(lambda u, n: seen.append(np.append(u, n)), control.u, control.n)
        return jnp.sum((control.u - jnp.array([[5.0], [0.25]])) ** 2) + jnp.sum((control.n + 1) ** 2)

    control = ig.PiecewiseConstant([0.0, 7.0], [1.0, 2.0], duration=1.0, u_bounds=(-1, 1))
    result = ig.optimize(loss, control, optimizer, max_steps=300)
    assert abs(np.array(seen)[:, :2]).max() == 1
    assert np.array(seen)[:, 2:].min() == 0
    assert_close(result.pulse.u[:, 0], [1, 0.25], 1e-4)


def test_the_result_is_the_best_point_and_not_the_last():
    result = ig.optimize(first_example(), guess(), optax.adam(2.0), max_steps=25)
    assert result.history[-1] > 2 * result.value
    assert_close(replayed(result.pulse), result.history.min(), 1e-14)


def test_a_nan_shows_in_the_status_and_keeps_the_best_point():
    result = ig.optimize(lambda line: jnp.sqrt(line.x).sum(), Line(jnp.ones(1)), optax.sgd(1.0))
    assert result.status is Status.nonfinite
    assert_close(result.value, 0.5**0.5, 1e-15)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_a_failed_line_search_shows_in_the_status(optimizer):
    def with_wrong_gradient(line):
        return jnp.sum(jax.lax.stop_gradient(line.x**2 + line.x) - line.x)

    result = ig.optimize(with_wrong_gradient, Line(jnp.ones(2)), optimizer)
    assert (result.status, result.value) == (Status.stalled, 2)


@pytest.mark.parametrize(("slope", "status"), [(1.0, Status.stalled), (1e-9, Status.stationary)])
def test_a_method_that_would_reject_trials_for_ever_ends_with_a_true_status(slope, status, monkeypatch):
    def never(_self, _point, _trial, memory, _landscape):
        return Verdict(jnp.array(False), jnp.array(False), memory)

    monkeypatch.setattr(QuasiNewton, "judge", never)
    result = ig.optimize(lambda line: 1 + slope * line.x.sum(), Line(jnp.ones(3)), ig.quasi_newton(2))
    assert (result.status, result.steps) == (status, 0)


def test_a_descent_that_hardly_shrinks_its_step_ends():
    result = ig.optimize(
        lambda line: jnp.sum(line.x**2), Line(jnp.ones(2)), ig.adaptive_descent(9.0, 1, 1 - 1e-12)
    )
    assert (result.status, result.steps) == (Status.stalled, 0)


@pytest.mark.slow
def test_tol_does_not_stop_a_loss_that_goes_below_zero():
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.0), START, ig.Expectation(oracles.SZ))
    with pytest.warns(UserWarning, match="`tol` has no effect"):
        result = ig.optimize(problem, guess(), tol=1e-3)
    assert result.status is Status.stationary
    assert_close(result.value, -1, 1e-10)


@pytest.mark.slow
def test_float32_stays_float32_and_warns_of_a_tol_that_it_cannot_resolve(strict):
    control = flat(np.float32(1), np.float32(1))
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        result = ig.optimize(first_example(), control, tol=1e-20)
    assert result.value.dtype == result.pulse.u.dtype == np.float32
    assert replayed(result.pulse) < 1e-10


def test_a_time_limit_and_progress_lines(capsys):
    result = ig.optimize(
        first_example(), guess(), optax.sgd(1e-9), max_steps=10**9, time_limit=0.05, progress=True
    )
    assert result.status is Status.time_limit
    assert f"step {result.steps}/1000000000: best loss 0.858" in capsys.readouterr().err


@pytest.mark.slow
def test_optimize_under_jit_and_vmap():
    heights = np.array([0.5, -0.2, 0.0])

    @jax.jit
    @jax.vmap
    def solve(z):
        return ig.optimize(first_example(ig.from_bloch(jnp.array([0, 0, z]))), guess(), max_steps=50)

    result = solve(heights)
    assert np.all(result.status == Status.reached_tol)
    for lane, z in enumerate(heights):
        assert replayed(result.lane(lane).pulse, oracles.density([0, 0, z])) < 1e-10


@pytest.mark.parametrize(
    "optimizer",
    [None, ig.adaptive_descent(50.0), optax.adam(0.5), optax.lbfgs()],
    ids=["default", "descent", "adam", "lbfgs"],
)
def test_every_evaluation_is_counted(optimizer):
    calls = []

    def rosenbrock(line):
        jax.debug.callback(lambda _: calls.append(1), line.x)
        return 100 * (line.x[1] - line.x[0] ** 2) ** 2 + (1 - line.x[0]) ** 2

    result = ig.optimize(rosenbrock, Line(jnp.array([-1.2, 1.0])), optimizer, max_steps=20)
    jax.effects_barrier()
    assert result.evaluations == len(calls) > result.steps
    assert type(result.evaluations) is int


def test_hertz_with_a_duration_in_nanoseconds_gets_a_warning():
    problem = ig.Problem(ig.Qubit(2 * np.pi * 5e9, 1e8, 1e4), [0, 1], first_example().objective)
    with pytest.warns(UserWarning, match="same unit of time"):
        ig.optimize(problem, guess(), max_steps=0)
