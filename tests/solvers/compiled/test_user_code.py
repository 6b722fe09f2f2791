"""A solve sees the user's code as it is now."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import START, assert_close, first_example, flat, guess, replayed

import ingrape as ig

QUBIT = ig.Qubit(1.0, 0.1, 0.01)
SETTINGS = {}


class Line(ig.Control):
    x: jax.Array

    def __call__(self):
        return ig.Pulse(self.x * SETTINGS.get("gain", 1.0), None, 1.0)


@pytest.fixture(autouse=True)
def _fresh_settings():
    SETTINGS.clear()
    SETTINGS["x"] = 1.0


def population(pulse):
    return oracles.qubit().replay(pulse, START)[0, 0].real


def test_an_objective_that_reads_a_global_and_does_not_compile_again(caplog):
    def problem():
        return ig.Problem(QUBIT, START, lambda rho: (rho[0, 0].real - SETTINGS["population"]) ** 2)

    SETTINGS["population"] = 0.75
    first = problem()
    assert_close(population(ig.optimize(first, guess()).pulse), 0.75, 1e-8)
    with jax.log_compiles():
        for wanted, posed in ((0.25, first), (0.5, problem())):
            SETTINGS["population"] = wanted
            assert_close(population(ig.optimize(posed, guess()).pulse), wanted, 1e-8)
    assert "Compiling jit(call)" not in caplog.text


@pytest.mark.slow
def test_a_loss_that_reads_an_array_a_branch_and_a_loop():
    centre = np.array([1.0, 2.0])

    def loss(line):
        shift = jax.lax.fori_loop(0, 2, lambda _, total: total + SETTINGS["shift"], 0.0)
        return jnp.sum((line().u[:, 0] - (-centre if SETTINGS["flip"] else centre) - shift) ** 2)

    def solve():
        result = ig.optimize(loss, Line(jnp.ones(2)))
        assert_close(result.value, loss(result.control), 1e-20)
        return result.control.x

    SETTINGS.update(flip=False, shift=0.0)
    assert_close(solve(), [1, 2], 1e-7)
    centre[0] = 5
    assert_close(solve(), [5, 2], 1e-7)
    SETTINGS["gain"] = 2.0
    assert_close(solve(), [2.5, 1], 1e-7)
    SETTINGS.update(flip=True, shift=0.5)
    assert_close(solve(), [-2, -0.5], 1e-7)


@pytest.mark.slow
def test_a_penalty_a_running_cost_an_envelope_and_a_filter():
    costs = [
        lambda pulse: SETTINGS["x"] * 1e-3 * jnp.sum(pulse.u**2),
        ig.penalties.RunningCost(0.1, lambda rho: SETTINGS["x"] * rho[1, 1].real),
    ]
    problem = ig.Ensemble([first_example(penalties=costs), first_example()])
    smooth = ig.controls.Fourier(
        [1.0, 1], [1.0], duration=5.0, segments=6, envelope=lambda s: s ** SETTINGS["x"]
    )
    control = ig.controls.Filtered(
        smooth, transfer=lambda w: 1 / (1 + 0.1j * SETTINGS["x"] * w), oversample=1
    )
    for SETTINGS["x"] in (1.0, 2.0):
        result = ig.optimize(problem, control, max_steps=5)
        assert_close(result.pulse.u, result.control().u, 1e-14)
        assert_close([result.value, result.history[-1]], problem(result.control), 1e-14)


@pytest.mark.slow
def test_a_control_in_the_papers_parameters_inside_a_wrapper_of_ones_own():
    control = ig.controls.Filtered(guess(), transfer=lambda w: 1 / (1 + 0.1j * w), oversample=1)
    result = ig.optimize(first_example(), control)
    assert result.control.control.n is None
    assert replayed(result.control()) < 1e-10


@pytest.mark.slow
def test_a_gradient_rule_that_reads_a_global():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (SETTINGS["slope"] * x * cotangent,))
    for SETTINGS["slope"], status in ((-2.0, ig.Status.stalled), (2.0, ig.Status.reached_tol)):
        assert ig.optimize(lambda line: square(line.x).sum(), Line(jnp.ones(2)), tol=1e-9).status is status


@pytest.mark.parametrize("lanes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_checkpoint_notices_a_loss_that_has_changed_only_far_from_the_guess(lanes, tmp_path):
    def loss(line):
        return jnp.sum((line.x - 5) ** 2 + SETTINGS["x"] * jnp.maximum(line.x - 3, 0))

    def solve():
        arguments = (
            (lambda _: (loss, Line(jnp.ones(1))), np.arange(2)) if lanes else (loss, Line(jnp.ones(1)))
        )
        return (ig.sweep if lanes else ig.optimize)(*arguments, checkpoint=tmp_path / "checkpoint.npz")

    assert_close([solve().control.x, solve().control.x], 4.5, 1e-7)
    SETTINGS["x"] = 2.0
    with pytest.raises(ValueError, match="the loss at its best point has changed"):
        solve()


def test_a_schedule_that_reads_a_global():
    optimizer = optax.sgd(lambda _: SETTINGS["rate"])
    for SETTINGS["rate"] in (0.1, 0.3):
        result = ig.optimize(lambda line: line.x.sum(), Line(jnp.zeros(2)), optimizer, max_steps=1)
        assert_close(result.control.x, -SETTINGS["rate"], 1e-15)


@pytest.mark.slow
def test_a_subclass_that_overrides_the_call_is_what_is_minimised():
    class Shifted(ig.Problem):
        def __call__(self, control):
            return super().__call__(control) + 1

    class Doubled(ig.Distance):
        def __call__(self, rho):
            return 2 * super().__call__(rho)

    start = flat(1.0, 1.0)
    result = ig.optimize(Shifted(QUBIT, START, Doubled(START)), start, max_steps=0)
    assert_close(result.value, 2 * replayed(start(), START) + 1, 1e-14)


class Unclipped(ig.Control):
    n: jax.Array

    def __call__(self):
        return ig.Pulse(jnp.zeros(1), self.n, 50.0)


@pytest.mark.slow
def test_a_control_of_ones_own_is_never_optimised_into_a_negative_rate():
    cooling = ig.Problem(QUBIT, START, ig.Infidelity([1, 0]))
    result = ig.optimize(ig.Problem(QUBIT, [1, 0], cooling.objective), Unclipped(jnp.ones(1)))
    assert 0 <= result.control.n[0] < 1e-6
    with pytest.raises(ValueError, match="at the guess, `n` must not be negative"):
        ig.optimize(ig.Problem(QUBIT, [1, 0], cooling.objective), Unclipped(-jnp.ones(1)))


@pytest.mark.slow
def test_a_comparison_gradient_sees_a_changed_global():
    problem = ig.Problem(QUBIT, START, lambda rho: SETTINGS["x"] * rho[0, 0].real)
    slopes = [ig.gradients.first_order_gradient(problem, guess()).u for SETTINGS["x"] in (1.0, 3.0)]
    assert abs(slopes[0]).max() > 1e-3
    assert_close(slopes[1], 3 * slopes[0], 1e-15)


@pytest.mark.parametrize("number", [lambda x: x, float], ids=["traced", "lane by lane"])
def test_closures_in_a_sweep(number):
    class Scaled(ig.Control):
        x: jax.Array
        gain: object = eqx.field(static=True)

        def __call__(self):
            return ig.Pulse(self.gain(self.x), None, 1.0)

    def build(value):
        value = number(value)
        return lambda control: jnp.sum((control().u - value**2) ** 2), Scaled(
            jnp.ones(1), lambda x: value * x
        )

    values = np.array([2.0, 3.0, 5.0])
    results = ig.sweep(build, values, chunk_size=2)
    assert_close(results.control.x[:, 0], values, 1e-7)
    assert_close([results.lane(lane).control().u[0, 0] for lane in range(3)], values**2, 1e-6)
    with pytest.raises(TypeError, match=r"result\.lane"):
        results.control()


@pytest.mark.slow
def test_an_objective_and_a_penalty_that_close_over_a_lane():
    def build(wanted):
        penalty = [lambda pulse: (pulse.u[0, 0] - wanted) ** 2]
        return ig.Problem(
            QUBIT, START, lambda rho: (rho[0, 0].real - wanted) ** 2, penalties=penalty
        ), guess()

    values = np.array([0.5, 0.7])
    for results in (ig.sweep(build, values), jax.vmap(lambda x: ig.optimize(*build(x)))(values)):
        assert_close([population(results.lane(lane).pulse) for lane in range(2)], values, 1e-7)
        assert_close(results.pulse.u[:, 0, 0], values, 1e-7)


def test_a_loss_and_a_learning_rate_that_close_over_a_lane_of_vmap():
    def solve(slope, rate):
        return ig.optimize(
            lambda line: slope * line.x.sum(), Line(jnp.zeros(1)), optax.sgd(rate), max_steps=2
        )

    assert_close(jax.vmap(solve)(np.array([1.0, 2]), np.array([3.0, 5])).control.x[:, 0], [-6, -20], 1e-14)
    assert_close(jax.vmap(solve, (None, 0))(1.0, np.array([3.0, 5])).control.x[:, 0], [-6, -10], 1e-14)
