"""Finding a jump in a function of time, where a grid has no edge for it.

A sixth difference picks the few cells that are least like a polynomial. Each is then searched by zooming in
on the gap between samples over which the function changes most unusually. That change shrinks with the gap at
a corner or a steep flank, and stays at a jump.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import is_traced

_POINTS, _CANDIDATES = 7, 3
_SMALLEST = 1e-3  # of the function's range


def find_switch(
    sample: Callable[[Float[Array, " P"]], Any], dt: np.ndarray, edges: np.ndarray
) -> float | None:
    """The time of a jump inside a cell, or None.

    `sample` gives values (M, P, C) at fractions of every segment, and the cells lie between the fractions
    `edges`. A jump that is within a small margin of a cell's end counts as on it.
    """
    is_double = dt.dtype == np.float64
    margin, zooms = (1e-4, 7) if is_double else (1e-2, 3)
    spread = np.linspace(margin, 1 - margin, _POINTS)
    probes = (edges[:-1, None] + np.diff(edges)[:, None] * spread).astype(dt.dtype)

    def values_at(fractions: np.ndarray) -> Any:
        """Always so many fractions, so that JAX compiles each operation once."""
        return sample(jnp.asarray(np.resize(fractions, probes.size), dt.dtype))

    if is_traced(first := values_at(probes.ravel())) or not first.size:
        return None
    values = np.nan_to_num(np.asarray(first), posinf=0, neginf=0)
    sizes = abs(values - values[:1, :1]).max((0, 1)) + np.finfo(dt.dtype).eps ** 0.5 * abs(values).max((0, 1))
    sizes = np.where(sizes > 0, sizes, 1)
    values = values.reshape(len(dt), *probes.shape, -1) / sizes
    roughness = abs(np.diff(values, _POINTS - 1, 2))[:, :, 0] * (dt > 0)[:, None, None]
    for flat in np.argsort(-roughness, None)[:_CANDIDATES]:
        segment, cell, column = np.unravel_index(flat, roughness.shape)
        points, row, least = probes[cell].astype(float), values[segment, cell, :, column], _SMALLEST
        if roughness[segment, cell, column] < _SMALLEST:
            break
        for zoom in range(zooms + 1):
            changes = abs(np.diff(row) - np.median(np.diff(row)))
            if not changes.max() > least:
                break
            gap, least = int(np.argmax(changes)), max(least, changes.max() / 2)
            if zoom == zooms:
                return float(dt[:segment].sum() + dt[segment] * points[gap : gap + 2].mean())
            points = np.linspace(points[gap], points[gap + 1], _POINTS)
            row = np.asarray(values_at(points))[segment, :_POINTS, column] / sizes[column]
    return None
