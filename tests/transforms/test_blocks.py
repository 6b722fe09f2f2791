"""A lane pays for the worst of its own block, and no value changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close

from ingrape._transforms.blocks import in_blocks
from ingrape._transforms.lanes import most_of_any_lane


def _power(count, x):
    """The power, and the turns of the loop that all lanes of a block go through."""
    turns = most_of_any_lane(count)
    return jax.lax.fori_loop(0, turns, lambda k, y: jnp.where(k < count, y * x, y), jnp.ones_like(x)), turns


def power(count, x, width=4):
    return in_blocks(_power, (x, count), count, x, width=width)


COUNTS, X = np.where(np.arange(11) == 5, 30, 2), np.linspace(0.9, 1.1, 11)


@pytest.mark.parametrize(("width", "slowed"), [(1, [5]), (4, [4, 5, 6, 7]), (None, range(11))])
def test_one_long_lane_slows_only_its_own_block(width, slowed):
    values, turns = jax.jit(jax.vmap(lambda count, x: power(count, x, width)))(COUNTS, X)
    assert_close(values, X**COUNTS, 0, 1e-14)
    assert np.flatnonzero(turns == 30).tolist() == list(slowed)


def test_nested_batches_share_the_width():
    counts, x = np.stack([COUNTS[:3], COUNTS[3:6], COUNTS[6:9]]), X[:9].reshape(3, 3)
    values, turns = jax.vmap(jax.vmap(power))(counts, x)
    assert_close(values, x**counts, 0, 1e-14)
    assert (turns == 30).sum(1).tolist() == [0, 3, 0]


def test_an_empty_batch_and_a_forward_derivative():
    assert jax.vmap(power)(COUNTS[:0], X[:0])[0].shape == (0,)
    powers = jax.vmap(lambda count, x: in_blocks(lambda *given: _power(*given)[0], x, count, x, width=4))
    slopes = jax.jvp(lambda x: powers(COUNTS, x), (X,), (np.ones(11),))[1]
    assert_close(slopes, COUNTS * X ** (COUNTS - 1), 0, 1e-14)
