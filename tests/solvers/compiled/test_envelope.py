"""The derivative of the least loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import START, assert_close, guess
from jax.sharding import Mesh, PartitionSpec

import ingrape as ig


def quadratic(centre, low=-np.inf, high=np.inf, optimizer=None, **options):
    """The least loss is (u − centre)² + 3·centre, with u the nearest value that the bounds allow."""
    control = ig.PiecewiseConstant([0.0], duration=1.0, u_bounds=(low, high))
    return ig.optimize(lambda c: jnp.sum((c().u - centre) ** 2) + 3 * centre, control, optimizer, **options)


def test_a_captured_number_and_bounds_that_are_idle_active_or_equal():
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: quadratic(*x).value)))
    points = np.array([[0.5, -1, 1], [3, -1, 1], [-3, -1, 1], [3, 1, 1], [-3, 1, 1], [3, -np.inf, np.inf]])
    expected = [[3, 0, 0], [7, 0, -4], [-1, 4, 0], [7, 0, -4], [-5, 8, 0], [3, 0, 0]]
    assert_close(slopes(points), expected, 1e-7)


def test_before_convergence_it_is_the_slope_at_the_control_that_was_returned():
    def unfinished(centre, rate):
        result = quadratic(centre, optimizer=optax.sgd(rate), max_steps=1)
        return result.value, result

    slopes, result = jax.grad(unfinished, (0, 1), has_aux=True)(2.0, 0.25)
    assert (result.status, result.control.u) == (ig.Status.max_steps, 1)
    assert_close(slopes, [3 - 2 * (1 - 2), 0], 1e-15)


@pytest.mark.parametrize("part", ["pulse", "control", "history"])
def test_the_rest_of_the_result_has_no_derivative(part):
    def of_part(centre):
        return jax.tree.leaves(getattr(quadratic(centre), part))[0].sum()

    for derivative in (jax.grad(of_part), jax.jit(jax.jacfwd(of_part))):
        with pytest.raises(TypeError, match="only `value` has a derivative"):
            derivative(1.0)


def test_it_may_be_used_as_a_constant_and_forward_mode_works():
    assert_close(jax.grad(lambda x: x * jax.lax.stop_gradient(quadratic(x).pulse.u[0, 0]))(2.0), 2, 1e-7)
    assert_close(jax.jvp(lambda x: quadratic(x).value, (2.0,), (1.0,))[1], 3, 1e-7)


def test_a_second_derivative_is_refused():
    def value(centre):
        return quadratic(centre).value

    for second in (jax.hessian(value), jax.grad(jax.grad(value))):
        with pytest.raises(TypeError, match="only a first derivative"):
            second(1.0)


def designed(design):
    omega, mu, gamma, height, weight, duration, u_max, n_max = design
    target, cost = ig.Distance(ig.from_bloch(jnp.array([0, 0, height]))), ig.penalties.Energy(weight)
    problem = ig.Problem(ig.Qubit(omega, mu, gamma), START, target, penalties=[cost])
    bounds = {"u_bounds": (-u_max, u_max), "n_bounds": (0, n_max)}
    return ig.optimize(problem, ig.controls.paper_guess(duration=duration, segments=10, **bounds))


@pytest.mark.slow
def test_against_differences_of_whole_solves_with_u_and_n_on_their_bounds():
    design = np.array([1.0, 0.1, 0.05, 0.9, 1e-3, 5.0, 4.0, 2.0])
    pulse = designed(design).pulse
    assert (abs(pulse.u).max(), pulse.n.min()) == (4, 0)
    assert_close(pulse.n.max(), 2, 1e-14)
    steps = 1e-5 * np.diag(design)
    differences = [(designed(design + h).value - designed(design - h).value) / (2 * h.sum()) for h in steps]
    assert_close(jax.grad(lambda x: designed(x).value)(design), differences, 0, 1e-6)


@pytest.mark.slow
def test_under_lax_map_and_shard_map():
    def value(mu):
        cost = [ig.penalties.Energy(1e-3)]
        problem = ig.Problem(ig.Qubit(1.0, mu, 0.01), START, ig.Distance([1, 0]), penalties=cost)
        return ig.optimize(problem, guess()).value

    mesh, spec, mus = Mesh(np.array(jax.devices()[:1]), ("d",)), PartitionSpec("d"), np.array([0.1, 0.2])
    sharded = jax.shard_map(lambda mus: jax.lax.map(value, mus), mesh=mesh, in_specs=spec, out_specs=spec)
    differences = [(value(mu + 1e-6) - value(mu - 1e-6)) / 2e-6 for mu in mus]
    assert_close(jax.jit(jax.grad(lambda mus: sharded(mus).sum()))(mus), differences, 0, 1e-6)
    captured = jax.shard_map(lambda x: quadratic(x[0]).value[None], mesh=mesh, in_specs=spec, out_specs=spec)
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(captured)(mus)
