"""Measurements against Born's rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close
from scipy.stats import chisquare

import ingrape as ig

RNG = np.random.default_rng(0)
KRAUS = np.linalg.qr(RNG.normal(size=(12, 3)) + 1j * RNG.normal(size=(12, 3)))[0].reshape(4, 3, 3)
KET = np.array([0.6, 0.48j, -0.64])
RHO = 0.7 * np.outer(KET, KET.conj()) + 0.1 * np.eye(3)
PROJECTORS = np.array([np.diag(row) for row in np.eye(3)])
KEYS = jax.random.split(jax.random.key(0), 4000)


@pytest.mark.parametrize("state", [KET, KET[:, None], RHO], ids=["ket", "column", "matrix"])
def test_outcomes_follow_borns_rule(state, strict):
    outcomes, after, chances = jax.jit(jax.vmap(ig.measure, (None, None, 0)))(state, KRAUS, KEYS)
    images = KRAUS @ state @ KRAUS.conj().swapaxes(1, 2) if state is RHO else KRAUS @ state
    weights = np.trace(images, 0, 1, 2).real if state is RHO else (abs(images.reshape(4, 3)) ** 2).sum(1)
    states = [
        image / (weight if state is RHO else weight**0.5)
        for image, weight in zip(images, weights, strict=True)
    ]
    assert_close(chances, weights[outcomes], 1e-14)
    assert_close(after, np.array(states)[outcomes], 1e-14)
    assert chisquare(np.bincount(outcomes), 4000 * weights).pvalue > 0.01


@pytest.mark.parametrize("is_ket", [True, False])
def test_an_impossible_outcome_never_comes_and_leaves_the_gradient_finite(is_ket):
    def chance(angle, key):
        ket = jnp.array([jnp.cos(angle), jnp.sin(angle), 0])
        outcome, _, probability = ig.measure(ket if is_ket else jnp.outer(ket, ket), PROJECTORS, key)
        return probability, outcome

    slopes, outcomes = jax.jit(jax.vmap(jax.grad(chance, has_aux=True), (None, 0)))(0.5, KEYS)
    assert set(outcomes.tolist()) == {0, 1}
    assert_close(slopes, np.sin(1.0) * (2 * outcomes - 1), 1e-14)


def test_the_state_after_it_has_its_derivative_in_the_operators():
    def population(strength):
        weak = jnp.sqrt(jnp.array([[1 + strength, 1 - strength], [1 - strength, 1 + strength]]) / 2)
        outcome, after, _ = ig.measure(np.eye(2) / 2, jax.vmap(jnp.diag)(weak), 3)
        return after[outcome, outcome].real  # (1 + strength)/2

    assert_close(jax.jit(jax.grad(population))(0.3), 0.5, 1e-14)


def test_the_state_sets_the_precision():
    _, after, probability = ig.measure(KET.astype(np.complex64), KRAUS, 0)
    assert (after.dtype, probability.dtype) == (np.complex64, np.float32)


@pytest.mark.parametrize(
    ("state", "operators", "key", "message"),
    [
        (KET, KRAUS[:3], 0, "must be complete.*List every outcome"),
        (KET, KRAUS[0], 0, r"\(O, 3, 3\), but has shape \(3, 3\)"),
        ([1, 0], KRAUS, 0, r"\(O, 2, 2\)"),
        (2 * KET, KRAUS, 0, "must have norm 1"),
        (2 * RHO, KRAUS, 0, "trace 1"),
        ([RHO, RHO], KRAUS, 0, "jax.vmap"),
        (KET, KRAUS, None, "`key` must"),
        (KET, KRAUS, KEYS, "one key.*jax.vmap"),
    ],
)
def test_bad_input_is_named(state, operators, key, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ig.measure(state, operators, key)


def test_traced_operators_are_checked_too():
    with pytest.raises(Exception, match="must be complete"):
        jax.block_until_ready(jax.jit(ig.measure)(KET, 0.9 * KRAUS, KEYS[0]))
