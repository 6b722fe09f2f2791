"""An optax transformation does in `optimize` what it does in a user's own loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_close

import ingrape as ig

GUESS = ig.PiecewiseConstant([0.3, -0.2], w=[1.0, 2.0], duration=1.0, u_bounds=(-50, 50))
PARAMETERS = eqx.filter(GUESS, eqx.is_inexact_array)
IS_U = jax.tree.map(lambda leaf: leaf is GUESS.u, PARAMETERS)
ADAM = optax.adam(0.05)


def loss(control):
    return jnp.sum((control.u - 3) ** 2 * jnp.array([[1], [4]])) + jnp.sum((control.w - 5) ** 4) / 50


def counting_in_floats():
    """Its state starts as an integer."""
    return optax.GradientTransformation(
        lambda _: jnp.array(0), lambda g, state, _: (jax.tree.map(lambda x: -state * x, g), state + 0.002)
    )


OPTIMISERS = {
    "a mask": optax.selective_transform(ADAM, freeze_mask=IS_U),
    "labels": optax.partition({True: ADAM, False: optax.sgd(0.01)}, lambda _: IS_U),
    "a mask that is a function": optax.adamw(0.05, mask=lambda p: jax.tree.map(lambda x: x is p.w, p)),
    "MultiSteps": optax.MultiSteps(optax.chain(ADAM, optax.contrib.reduce_on_plateau(patience=1)), 2),
    "apply_if_finite": optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(1.0), ADAM), 3),
    "inject_hyperparams": optax.inject_hyperparams(optax.adam)(optax.linear_schedule(0.1, 0.01, 4)),
    "bfloat16": optax.adam(0.05, mu_dtype=jnp.bfloat16),
    "a key": optax.noisy_sgd(0.01, key=0),
    "a state that widens": counting_in_floats(),
    "one of the library's in a chain": optax.chain(optax.scale(1.0), ig.adaptive_descent(0.01)),
}


QUICK = {"a mask", "MultiSteps", "bfloat16"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in OPTIMISERS]
)
def test_the_same_steps_as_in_a_loop_and_after_a_checkpoint(name, tmp_path):
    optimizer, control = OPTIMISERS[name], GUESS

    @eqx.filter_jit
    def step(control, state):
        value, grad = eqx.filter_value_and_grad(loss)(control)
        extras = {} if name == "a state that widens" else {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad, state, control, **extras)
        return eqx.apply_updates(control, updates), state

    state, expected = optimizer.init(PARAMETERS), [loss(GUESS)]
    for _ in range(6):
        control, state = step(control, state)
        expected.append(loss(control))
    assert expected[-1] < expected[0]
    checkpoint = tmp_path / "checkpoint.npz" if name in ("bfloat16", "a key", "MultiSteps") else None
    for steps in (3, 6):
        result = ig.optimize(loss, GUESS, optimizer, max_steps=steps, checkpoint=checkpoint)
    assert_close(result.history, expected, 0, 1e-12)


@pytest.mark.slow
def test_a_mask_in_a_sweep_and_under_vmap():
    def build(weight):
        return lambda control: weight * loss(control), GUESS

    weights, masked = np.array([1.0, 2.0]), OPTIMISERS["a mask"]
    mapped = jax.vmap(lambda weight: ig.optimize(*build(weight), masked, max_steps=2))(weights)
    for result in (mapped, ig.sweep(build, weights, masked, max_steps=2)):
        assert_close(result.control.u, np.stack([GUESS.u] * 2), 0)
        assert np.all(result.control.w > GUESS.w)


def test_a_mask_that_does_not_fit_says_what_the_optimiser_sees():
    with pytest.raises(ValueError, match=r"equinox\.filter\(control"):
        ig.optimize(loss, GUESS, optax.masked(ADAM, {"u": True}))


def late(rate):
    return optax.adam(optax.piecewise_constant_schedule(0.1, {10**6: rate}))


PAIRS = {
    "an update that waits": [optax.chain(optax.apply_every(4), optax.sgd(rate)) for rate in (0.01, 10.0)],
    "a schedule that differs later": [late(0.5), late(0.25)],
    "a limit that is not yet met": [optax.chain(optax.clip(limit), ADAM) for limit in (1e6, 1e7)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_a_checkpoint_of_another_optimiser_is_refused_and_kept(name, tmp_path):
    (first, second), path = PAIRS[name], tmp_path / "checkpoint.npz"
    ig.optimize(loss, GUESS, first, max_steps=3, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another optimiser"):
        ig.optimize(loss, GUESS, second, max_steps=6, checkpoint=path)
    assert path.read_bytes() == before


def test_after_an_upgrade_of_jax_a_checkpoint_goes_by_what_the_optimiser_does(tmp_path):
    path = tmp_path / "checkpoint.npz"
    ig.optimize(loss, GUESS, late(0.5), max_steps=3, checkpoint=path)
    with np.load(path) as file:
        entries = dict(file)
    np.savez(path, **entries | {"optimiser/versions": "jax 0.1", "optimiser/digest": "another"})
    with pytest.raises(ValueError, match="another optimiser"):
        ig.optimize(loss, GUESS, late(0.25), max_steps=6, checkpoint=path)
    assert ig.optimize(loss, GUESS, late(0.5), max_steps=6, checkpoint=path).steps == 6
