"""A matrix exponential and its derivative from mpmath, rounded only at the end."""

from collections.abc import Callable
from typing import Any

import jax
import mpmath
import numpy as np
from jaxtyping import Array

DIGITS = 30
# The work grows as N⁶, and is already about a minute a segment here.
MOST_LEVELS = 6


def exact_expm(matrix: np.ndarray) -> np.ndarray:
    with mpmath.workdps(DIGITS):
        return np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist(), complex)


def exact_derivative(matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Wilcox's integral is the corner of a block matrix's exponential."""
    size = len(matrix)
    return exact_expm(np.block([[matrix, direction], [np.zeros_like(matrix), matrix]]))[:size, size:]


def _on_host(function: Callable[..., np.ndarray], *matrices: Array) -> Array:
    def call(*arrays: Any) -> np.ndarray:
        return function(*map(np.asarray, arrays)).astype(arrays[0].dtype)

    shape = jax.ShapeDtypeStruct(matrices[0].shape, matrices[0].dtype)
    return jax.pure_callback(call, shape, *matrices, vmap_method="sequential")


@jax.custom_vjp
def mpmath_expm(generator: Array) -> Array:
    return _on_host(exact_expm, generator)


mpmath_expm.defvjp(
    lambda generator: (_on_host(exact_expm, generator), generator),
    lambda generator, cotangent: (_on_host(exact_derivative, generator.T, cotangent),),
)
