"""A function of time as polynomials that Python can evaluate one time at a time, as QuTiP does."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._support.text import warn

_TERMS, _CELLS_AT_ONCE = 12, 8
_POINTS = chebyshev.chebpts1(_TERMS)
_MOST_NUMBERS, _MOST_CELLS = 2e7, 4096


class Curves(NamedTuple):
    """Every segment is cut into cells at the same fractions."""

    cells: list[float]
    series: np.ndarray
    """Chebyshev's, of shape (segments, cells, terms, columns)."""

    def column(self, edges: Sequence[float], index: int, scale: float, root: bool = False) -> "Curve":
        return Curve(edges, self.cells, self.series[..., index], scale, root)


class Curve:
    """`scale` times one column, or times its `root`. It is constant before and after the edges."""

    def __init__(
        self, edges: Sequence[float], cells: list[float], series: np.ndarray, scale: float, root: bool
    ) -> None:
        self._edges, self._cells, self._series, self._scale, self._root = edges, cells, series, scale, root

    def at(self, t: float) -> complex:
        edges, cells = self._edges, self._cells
        segment = bisect_right(edges, t, 1, len(edges) - 1) - 1
        fraction = min(max((t - edges[segment]) / (edges[segment + 1] - edges[segment]), 0), 1)
        cell = bisect_right(cells, fraction, 1, len(cells) - 1) - 1
        x, later, last = 2 * (fraction - cells[cell]) / (cells[cell + 1] - cells[cell]) - 1, 0, 0
        first, *others = self._series[segment, cell].tolist()
        for term in reversed(others):  # Clenshaw's recurrence
            later, last = term + 2 * x * later - last, later
        value = first + x * later - last
        return self._scale * (max(value.real, 0) ** 0.5 if self._root else value)


def fitted(sample: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, tolerance: float) -> Curves:
    """`sample` gives (segments, P, columns) at P fractions. Cells are halved until their areas are right."""
    to_series = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))

    def series_on(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        points = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _POINTS
        # Always so many at once, so that JAX compiles each operation for one shape.
        batches = np.resize(points, (-(-len(points) // _CELLS_AT_ONCE), _CELLS_AT_ONCE * _TERMS))
        values = np.concatenate(list(map(sample, batches)), 1)[:, : points.size]
        return to_series @ values.reshape(len(values), *points.shape, -1)

    series = series_on(cells[:-1], cells[1:])
    sizes = abs(series).max((0, 1, 2))
    while True:
        errors = (abs(series[:, :, -2:]).max((0, 2)) / np.where(sizes > 0, sizes, 1)).max(1) * np.diff(cells)
        if not len(rough := np.flatnonzero(errors > tolerance)):
            break
        if len(cells) + len(rough) > min(_MOST_CELLS, _MOST_NUMBERS / series[:, 0].size):
            warn(f"the pulse has so much detail that QuTiP gets it only to {errors.sum():.1g} of its size.")
            break
        middles = (cells[rough] + cells[rough + 1]) / 2
        series[:, rough], right = np.split(
            series_on(np.r_[cells[rough], middles], np.r_[middles, cells[rough + 1]]), 2, 1
        )
        cells, series = np.insert(cells, rough + 1, middles), np.insert(series, rough + 1, right, 1)
    return Curves(cells.tolist(), series)
