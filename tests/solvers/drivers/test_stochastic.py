"""`optimize(..., key=)`, on a bowl whose noise is far larger than what is left to gain."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_close, first_example, guess

import ingrape as ig

START, ADAM = (
    ig.PiecewiseConstant(np.zeros(3), duration=1.0),
    optax.adam(optax.cosine_decay_schedule(0.1, 300)),
)


def bowl(control, key):
    """Its mean is ‖u − 1‖² + 5.03."""
    first, second = jax.random.split(key)
    return (
        jnp.sum((control.u - 1 + 0.1 * jax.random.normal(first, (3, 1))) ** 2) + 5 + jax.random.normal(second)
    )


def solve(key=0, **options):
    return ig.optimize(bowl, START, ADAM, **{"key": key, "max_steps": 300} | options)


def test_the_result_is_the_last_point_with_an_honest_value():
    result = solve()
    assert (result.status, result.steps) == (ig.Status.max_steps, 300)
    assert_close(result.control.u, 1, 0.04)
    assert_close(result.value, 5.03, 4 / 64**0.5)
    assert result.terms["objective"] == result.value
    assert result.history.min() < 3
    assert len(set(np.asarray(result.history).tolist())) == 301


def test_it_takes_the_steps_of_a_loop_of_ones_own():
    control, state = START, ADAM.init(START.u)
    for step in range(3):
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(5), 0), step)
        updates, state = ADAM.update(jax.grad(bowl)(control, key).u, state)
        control = ig.PiecewiseConstant(control.u + updates, duration=1.0)
    assert_close(solve(jax.random.key(5), max_steps=3).control.u, control.u, 1e-12)
    assert not np.allclose(solve(6, max_steps=3).control.u, control.u, 1e-6, 0)


def test_a_checkpoint_resumes_with_the_same_keys(tmp_path):
    path, whole = tmp_path / "run.npz", solve()
    solve(max_steps=40, checkpoint=path)
    with pytest.raises(ValueError, match="another problem"):
        solve(1, checkpoint=path)
    resumed = solve(checkpoint=path)
    assert resumed.value == whole.value
    np.testing.assert_array_equal(resumed.history, whole.history)
    with pytest.raises(ValueError, match="its loss is stochastic, not deterministic"):
        ig.optimize(lambda control: bowl(control, jax.random.key(0)), START, ADAM, checkpoint=path)


def test_a_lucky_draw_does_not_meet_the_tolerance():
    assert solve(tol=4.0).status is ig.Status.max_steps
    assert solve(tol=5.5).status is ig.Status.reached_tol


@pytest.mark.slow
def test_a_loss_that_is_nan_for_some_keys_is_not_hidden():
    def loss(control, key):
        return jnp.sum(control.u**2) + jnp.log(1 + jax.random.normal(key))

    result = ig.optimize(loss, START, ADAM, key=1, max_steps=1)
    assert np.isfinite(result.history).all()
    assert result.status is ig.Status.nonfinite


@pytest.mark.slow
def test_a_batch_of_keys_and_the_derivative_of_the_mean():
    values = jax.vmap(lambda key: solve(key, max_steps=20).value)(
        jnp.stack([jax.random.key(0), jax.random.key(1)])
    )
    assert_close(values, [solve(key, max_steps=20).value for key in (0, 1)], 1e-10)

    def least(offset):
        return ig.optimize(lambda c, key: bowl(c, key) + offset**2, START, ADAM, key=0, max_steps=5).value

    assert_close(jax.grad(least)(3.0), 6, 1e-12)


@pytest.mark.slow
def test_a_line_search_is_not_stopped_by_bad_draws():
    result = ig.optimize(bowl, START, optax.lbfgs(), key=jax.random.PRNGKey(0), max_steps=100)
    assert result.status is ig.Status.max_steps


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"optimizer": None},
            "the default optimiser cannot take a `key`.*only if the loss falls.*optax.adam",
        ),
        ({"optimizer": ig.quasi_newton()}, "quasi_newton cannot take a `key`"),
        ({"optimizer": ig.gauss_newton()}, "gauss_newton cannot take a `key`"),
        ({"optimizer": ig.adaptive_descent(1.0)}, "adaptive_descent cannot take a `key`"),
        ({"gtol": 1e-3}, "a noisy gradient never vanishes"),
        ({"accuracy": 1e-3}, "`accuracy` cannot work with a `key`"),
        ({"key": "seven"}, "`key` must be"),
        ({"key": None}, "cannot be called with 1 argument"),
        ({"problem": lambda control: 0.0}, "a function of a control and a key"),
        ({"problem": first_example(), "control": guess()}, "draws nothing.*noise.simulate"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ig.optimize(**{"problem": bowl, "control": START, "optimizer": ADAM, "key": 0} | changes)
