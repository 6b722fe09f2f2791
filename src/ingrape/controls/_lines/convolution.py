"""What a linear line makes of a pulse, at any time.

A segment of a staircase is a step up and a step down, so its response is exact from the line's step response.
A smooth input is a polynomial on each of a few cells to a segment. Integrating by parts twice leaves only the
response to a ramp under the integral, which is smooth enough for Gauss's rule even if the line is very fast.

On an even grid the responses depend only on the lag, and an FFT sums them. Otherwise every pair of segments
is summed, which takes time in proportion to M².
"""

from collections.abc import Callable
from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._model.pulses.shape import Fractions, Shape, as_break, step_edges, times_within
from ..._transforms.compiled_calls import call_compiled
from ..._transforms.effort import Effort
from .step_response import Kernel, Lags

_TERMS = 8
_POINTS, _WEIGHTS = legendre.leggauss(_TERMS)
_MOST_AT_ONCE = 2**16  # pairs of times

# From the time since a segment began and its length, to the response to each of its features.
Weights = Callable[[Lags, Lags], Float[Array, "*lags features"]]


class Source(NamedTuple):
    """A line's input, in which each segment is a sum of the same few functions."""

    dt: Float[Array, " M"]
    features: Float[Array, "M features C"]
    cells: Float[Array, " cells+1"] | None = None
    """For a smooth input, the fractions between which the features are Legendre's polynomials."""

    def padded(self, segments: int) -> "Source":
        """With so many more segments at rest, each as long as the last."""
        dt, features = (
            jnp.pad(self.dt, (0, segments), "edge"),
            jnp.pad(self.features, [(0, segments), (0, 0), (0, 0)]),
        )
        return Source(dt, features, self.cells)

    def column(self, index: int) -> "Source":
        return self._replace(features=self.features[:, :, index : index + 1])


def source_of(shape: Shape, name: str, points: int) -> Source:
    """The shape's u or n, for an output at so many points to a segment.

    A smooth one is fitted at eighth order on √points cells, so that its error falls as fast as the steps'
    own.
    """
    dt = shape.pulse.dt
    if shape.function is None:
        return Source(dt, getattr(shape.pulse, name)[:, None])
    cells = step_edges(shape, jnp.linspace(0, 1, max(2, 1 + isqrt(points - 1)), dtype=dt.dtype))
    fractions = cells[:-1, None] + jnp.diff(cells)[:, None] * jnp.asarray((1 + _POINTS[None]) / 2, dt.dtype)
    samples = shape.at(fractions.ravel())["un".index(name)].reshape(len(dt), *fractions.shape, -1)
    to_series = jnp.asarray(np.linalg.inv(legendre.legvander(_POINTS, _TERMS - 1)), dt.dtype)
    series = jnp.einsum("jq,mcqk->mcjk", to_series, samples, precision="highest")
    return Source(dt, series.reshape(len(dt), fractions.size, -1), cells)


def _of_polynomials(kernel: Kernel, lags: Lags, lengths: Lags) -> Float[Array, "*lags terms"]:
    """The response to each of Legendre's polynomials on one cell."""

    def constant(values: Any) -> Array:
        return jnp.asarray(values, lags.dtype).reshape((1,) * lags.ndim + (-1,))

    def series(order: int) -> np.ndarray:
        return legendre.legder(np.eye(_TERMS), order)

    half = jnp.where(lengths > 0, lengths, 1) / 2
    # The integral is cut where the response has its corner.
    cut = jax.lax.stop_gradient(jnp.clip((lags - jnp.asarray(kernel.delay, lags.dtype)) / (2 * half), 0, 1))[
        ..., None
    ]
    shares = jnp.concatenate([cut * constant(_WEIGHTS), (1 - cut) * constant(_WEIGHTS)], -1)
    x = jnp.concatenate([cut * constant(1 + _POINTS) - 1, 1 - (1 - cut) * constant(1 - _POINTS)], -1)
    x = jnp.concatenate([x, jnp.broadcast_to(constant(np.array([-1, 1])), (*x.shape[:-1], 2))], -1)
    ramps = kernel.ramp(lags[..., None] - half[..., None] * (1 + x)) / half[..., None]
    moments = jnp.stack(
        [(shares * ramps[..., :-2] * x[..., :-2] ** k).sum(-1) for k in range(_TERMS - 2)], -1
    )
    curvatures = np.stack(
        [np.pad(p := legendre.leg2poly(each), (0, _TERMS - 2 - len(p))) for each in series(2).T], 1
    )
    total = jnp.matmul(moments, jnp.asarray(curvatures, lags.dtype), precision="highest")
    for end, sign, ramp in ((lags, -1, ramps[..., -2:-1]), (lags - 2 * half, 1, ramps[..., -1:])):
        values, slopes = (constant(legendre.legval(sign, series(order))) for order in (0, 1))
        total -= sign * (values * kernel.step(end)[..., None] + slopes * ramp)
    return jnp.where(lengths[..., None] > 0, total, 0)


def _weights(kernel: Kernel, cells: Float[Array, " cells+1"] | None) -> Weights:
    def of_steps(lags: Lags, lengths: Lags) -> Array:
        return -jnp.diff(kernel.step(jnp.stack([lags, lags - lengths], -1)))

    def of_cells(lags: Lags, lengths: Lags) -> Array:
        assert cells is not None
        edges = lengths[..., None] * cells.reshape((1,) * lags.ndim + (-1,))
        return _of_polynomials(kernel, lags[..., None] - edges[..., :-1], jnp.diff(edges)).reshape(
            *lags.shape, -1
        )

    return of_steps if cells is None else of_cells


def _by_lags(weights: Weights, source: Source, fractions: Fractions, causal: bool) -> Float[Array, "M P C"]:
    count, step = len(source.dt), source.dt[0]
    whole = np.r_[0:count] if causal else np.r_[0:count, -count:0]
    lags = (jnp.asarray(whole[:, None], step.dtype) + fractions[None]) * step
    responses, features = (
        jnp.fft.rfft(each, 2 * count, 0)
        for each in (weights(lags, jnp.full_like(lags, step)), source.features)
    )
    return jnp.fft.irfft((responses[..., None] * features[:, None]).sum(2), 2 * count, 0)[:count]


def _by_pairs(
    weights: Callable[..., Array], source: Source, times: Float[Array, "rows P"], *others: Array
) -> Float[Array, "rows P C"]:
    """Each of `others` has an entry for each row, which `weights` gets too."""
    starts = jnp.cumulative_sum(source.dt[:-1], include_initial=True)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def row(entries: tuple[Array, ...]) -> Array:
        lags = entries[0][:, None] - starts[None]
        each = weights(lags, jnp.broadcast_to(source.dt[None], lags.shape), *entries[1:])
        return jnp.einsum("pmf,mfc->pc", each, source.features, precision="highest")

    pairs = times.shape[1] * source.features.shape[0] * source.features.shape[1]
    return jax.lax.map(row, (times, *others), batch_size=min(len(times), max(1, _MOST_AT_ONCE // pairs)))


def output_at(
    kernel: Kernel, source: Source, fractions: Fractions, grid: Float[Array, " rows"] | None, causal: bool
) -> Float[Array, "rows P C"]:
    """The output at these fractions of each segment of `grid`. None is the source's own, if that is even."""
    # Operation by operation, a first call would take seconds.
    return call_compiled(_output_at, (causal,), kernel, source, fractions, grid, effort=Effort.light)


def _output_at(
    causal: bool, kernel: Kernel, source: Source, fractions: Fractions, grid: Array | None
) -> Array:
    weights = _weights(kernel, source.cells)
    if grid is None:
        return _by_lags(weights, source, fractions, causal)
    return _by_pairs(weights, source, times_within(grid, fractions))


def mean_output(kernel: Kernel, source: Source, grid: Float[Array, " rows"] | None) -> Float[Array, "rows C"]:
    """The mean output of a causal line over each segment of `grid`, for a staircase."""
    return call_compiled(_mean_output, (), kernel, source, grid, effort=Effort.light)


def _mean_output(kernel: Kernel, source: Source, grid: Array | None) -> Array:
    def weights(lags: Lags, lengths: Lags, span: Array) -> Array:
        ramps = kernel.ramp(jnp.stack([lags + span, lags, lags - lengths + span, lags - lengths], -1))
        means = (ramps[..., ::2] - ramps[..., 1::2]) / jnp.where(span > 0, span, 1)
        return -jnp.diff(means)

    start = jnp.zeros(1, source.dt.dtype)
    if grid is None:
        return _by_lags(lambda lags, lengths: weights(lags, lengths, source.dt[0]), source, start, True)[:, 0]
    return _by_pairs(weights, source, times_within(grid, start), grid)[:, 0]


def delayed_breaks(shape: Shape, delay: Array) -> tuple[Array, ...]:
    """Where the edges and the breaks of a shape on an even grid fall, once they have been delayed."""
    shift = jnp.asarray(delay, shape.pulse.dt.dtype) / shape.pulse.dt[0]
    return tuple(as_break(shift + each) for each in (0, *shape.breaks))
