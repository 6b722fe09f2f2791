"""A line's response to a unit step, as a piecewise polynomial that compiled code can read at any time."""

from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import AnyArray, module_of
from ..._support.recording import self_contained

Lags = Float[Array, "*lags"]


class Kernel(Protocol):
    """What a convolution asks of a line, at some times after its input began."""

    @property
    def delay(self) -> AnyArray:
        """The one lag at which its response may jump or have a corner."""
        ...

    def step(self, lags: Lags) -> Lags:
        """The response to a unit step."""
        ...

    def ramp(self, lags: Lags) -> Lags:
        """The integral of that, up to a constant."""
        ...


@self_contained
class StepResponse(eqx.Module):
    """Its times count from the `delay`. The first and the last panel are constant, and go on for ever."""

    delay: Float[AnyArray, ""]
    edges: Float[AnyArray, " panels-1"]
    centres: Float[AnyArray, " panels"]
    halves: Float[AnyArray, " panels"]
    coefficients: Float[AnyArray, "panels powers"]
    """Those of the powers of (t − centre)/half."""
    areas: Float[AnyArray, " panels"]
    """The integral up to each centre."""

    def _panel(self, lags: Lags) -> tuple[Lags, Array, Lags, Lags]:
        fields = self.delay, self.edges, self.centres, self.halves, self.coefficients, self.areas
        delay, edges, centres, halves, coefficients, areas = (
            jnp.asarray(each, lags.dtype) for each in fields
        )
        panel = jnp.searchsorted(edges, times := lags - delay, side="right", method="scan_unrolled")
        return times - centres[panel], coefficients[panel], halves[panel], areas[panel]

    def step(self, lags: Lags) -> Lags:
        offsets, coefficients, halves, _ = self._panel(lags)
        return _horner(coefficients, offsets / halves)

    def ramp(self, lags: Lags) -> Lags:
        offsets, coefficients, halves, areas = self._panel(lags)
        return areas + offsets * _horner(_over_powers(coefficients), offsets / halves)


def _over_powers(coefficients: AnyArray) -> AnyArray:
    powers = np.arange(1, 1 + coefficients.shape[-1], dtype=coefficients.dtype)
    return coefficients / powers.reshape((1,) * (coefficients.ndim - 1) + (-1,))


def _horner(coefficients: AnyArray, x: AnyArray) -> AnyArray:
    total = coefficients[..., -1]
    for power in reversed(range(coefficients.shape[-1] - 1)):
        total = total * x + coefficients[..., power]
    return total


def from_panels(
    delay: float, edges: np.ndarray, coefficients: AnyArray, before: AnyArray, after: AnyArray
) -> StepResponse:
    """From a polynomial between each pair of edges, and the values outside them all."""
    xp = module_of((coefficients, before, after))
    first = np.eye(1, coefficients.shape[1])
    coefficients = xp.concatenate([before * first, coefficients, after * first])
    ends = np.concatenate([edges[:1], edges, edges[-1:]])
    centres, halves = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2
    left, right = (halves * _horner(_over_powers(coefficients), side) for side in (-1, 1))
    # The areas are summed outwards from time 0, so that those of far panels cost the near ones no digits.
    later, earlier = (xp.where(side * centres > 0, left + right, 0) for side in (1, -1))
    areas = xp.cumsum(later) - xp.cumsum(earlier[::-1])[::-1] + xp.where(centres > 0, -right, left)
    halves = np.where(halves > 0, halves, edges[-1] - edges[0])
    return StepResponse(np.asarray(delay, float), edges, centres, halves, coefficients, areas)


def from_samples(times: np.ndarray, values: AnyArray) -> StepResponse:
    """Straight lines between the samples. It is 0 before the first, and keeps the value of the last."""
    xp = module_of(values)
    lines = xp.stack([values[1:] + values[:-1], xp.diff(values)], 1) / 2
    return from_panels(times[0], times - times[0], lines, 0.0, values[-1])
