import jax
import jax.numpy as jnp
import numpy as np
from cases import assert_close

from ingrape._transforms.lanes import fill_where, most_of_any_lane


def test_a_branch_that_no_lane_needs_is_not_run():
    calls = []

    @jax.jit
    @jax.vmap
    def absolute(x):
        return fill_where(x < 0, lambda: (jax.debug.callback(lambda: calls.append(1)), -x)[1], x)

    assert_close(absolute(np.array([1.0, 2.0])), [1, 2], 0)
    assert not calls
    assert_close(absolute(np.array([1.0, -2.0])), [1, 2], 0)
    assert calls


def test_the_maximum_is_over_every_nested_axis_of_lanes():
    values = jnp.arange(12.0).reshape(2, 3, 2)
    assert_close(jax.vmap(jax.vmap(most_of_any_lane))(values), np.broadcast_to([10, 11], (2, 3, 2)), 0)
