"""Fourth-order finite differences that stay within the bounds."""

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.methods.method import Landscape

_OFFSETS = np.arange(-2, 3)


def _weights(offsets: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.vander(offsets, increasing=True).T, np.eye(len(offsets))[1])


def finite_differences(landscape: Landscape, x: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The gradient at `entries`, and NaN elsewhere or where the bounds leave no room."""
    low, high, scale = (np.asarray(vector)[entries] for vector in landscape.box[:3])
    step = np.minimum(np.finfo(x.dtype).eps ** 0.2 * scale / 2, (high - low) / 8)
    shifts = np.where(x[entries] - 2 * step < low, 2, np.where(x[entries] + 2 * step > high, -2, 0))
    nodes = (x[entries, None] + step[:, None] * (_OFFSETS + shifts[:, None])).astype(x.dtype)

    def losses(entry: jax.Array, values: jax.Array) -> jax.Array:
        return jax.vmap(lambda value: landscape.loss(jnp.asarray(x).at[entry].set(value)))(values)

    values = np.asarray(
        jax.jit(lambda *inputs: jax.lax.map(lambda row: losses(*row), inputs))(entries, nodes), float
    )
    weights = np.array([_weights(_OFFSETS + shift) for shift in (-2, 0, 2)])[shifts // 2 + 1]
    gradient = np.full(len(x), np.nan)
    gradient[entries] = np.sum(weights * (values - values[:, 2:3]), 1) / np.where(step > 0, step, np.nan)
    return gradient
