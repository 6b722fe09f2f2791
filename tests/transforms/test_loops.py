"""Columns and lanes are rearranged, and no value changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close

from ingrape._transforms.loops import by_columns, one_kernel


def powers(count, columns):
    factor, start = jnp.broadcast_arrays(*columns)
    return jax.lax.fori_loop(0, count, lambda _, x: x * factor, start)


@pytest.mark.parametrize("columns", [1, 2, 3, 9])
def test_any_numbers_of_columns_and_lanes(columns):
    rng, arranged = np.random.default_rng(0), by_columns(powers, 8, 8)
    factors, starts = rng.normal(size=(2, 11, 5, 1)), rng.normal(size=(11, 5, columns))

    @jax.jit
    def arrangements(counts, factors, starts):
        return (
            arranged(counts[3], (factors[0, 0], starts[0])),
            jax.vmap(lambda x: arranged(counts[3], (factors[0, 0], x)))(starts[:3]),
            jax.vmap(lambda k, x: arranged(k, (factors[0, 0], x)))(counts, starts),
            jax.vmap(jax.vmap(lambda *pair: arranged(counts[3], pair)), (0, None))(factors, starts),
        )

    first, counts = factors[0, 0], np.arange(11)
    exact = (
        first**3 * starts[0],
        first**3 * starts[:3],
        first ** counts[:, None, None] * starts,
        factors**3 * starts,
    )
    for ours, expected in zip(arrangements(counts, factors, starts), exact, strict=True):
        assert_close(ours, expected, 0, 1e-14)


def test_a_kernel_may_ignore_an_argument_or_call_a_library():
    ones = np.ones((100, 100))
    assert_close(jax.jit(one_kernel(lambda x, _: powers(3, (x, x))))(2 * ones, ones), 16 * ones, 0)
    assert_close(jax.jit(one_kernel(lambda x: (x @ x).sum(0)))(ones), 1e4, 0)


def test_a_kernel_may_have_constant_arguments():
    """XLA has aborted the process where it copied such an argument into the kernel."""
    kernel, ones = one_kernel(lambda count, x, y: powers(count, (x, y))), np.ones((100, 100))
    assert_close(jax.jit(lambda x: kernel(3, x, jnp.ones((100, 100))))(2 * ones), 8 * ones, 0)
    assert_close(jax.jit(lambda y: kernel(jnp.int32(2), 3 * ones, y))(ones), 9 * ones, 0)
