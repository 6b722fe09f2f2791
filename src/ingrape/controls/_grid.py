"""The time grid that the built-in controls share, and their base class."""

from abc import abstractmethod
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_count, as_positive, as_real, require
from .._model.pulses.bounds import computed_between
from .._model.pulses.control import Control
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Limits, shape_within
from .._model.pulses.pulse import Pulse, common_length, working_type
from .._model.pulses.shape import Fractions, Samples, Shape, times_within
from .._model.time_dependence.sampling import midpoints
from .._support.arrays import AnyArray
from .._support.recording import self_contained
from ._bounds import Bounds, BoundsInput, as_bounds, rounded_inwards

C = TypeVar("C", bound=eqx.Module)


@self_contained
class Grid(eqx.Module):
    """M segments from time 0. A uniform grid stores one length, so its size does not grow with M."""

    lengths: Fixed[AnyArray]
    segments: int = eqx.field(static=True)

    def __init__(self, duration: ArrayInput | None, times: ArrayInput | None, **counts: int | None) -> None:
        if (duration is None) == (times is None):
            raise ValueError("give exactly one of `duration` (a uniform grid) and `times` (the M + 1 edges).")
        counts = {name: None if count is None else as_count(count, name) for name, count in counts.items()}
        if times is None:
            self.segments = common_length(**counts)
            self.lengths = Fixed(as_positive(duration, "duration", ndim=0) / self.segments)
            return
        edges = as_real(times, "times", ndim=1)
        if len(edges) < 2:
            raise ValueError(f"`times` must hold the M + 1 edges, at least two, but has shape {edges.shape}.")
        lengths = edges[1:] - edges[:-1]
        lengths = require(
            lengths, lengths <= 0, "`times` must increase: each step should be positive", lengths
        )
        self.segments = common_length(**counts, times=len(lengths))
        self.lengths = Fixed(lengths)

    def dt(self, dtype: np.dtype) -> Float[Array, " M"]:
        return jnp.broadcast_to(jnp.asarray(self.lengths.value, dtype), (self.segments,))

    def uneven(self) -> Float[Array, " M"] | None:
        """The segments' lengths, or None if they are known to be equal."""
        return self.lengths.value if np.ndim(self.lengths.raw) else None

    def shares(self, dtype: np.dtype) -> Float[Array, "M 1"]:
        """√(T/Δt): the size of one segment's value that counts as much as 1 throughout."""
        dt = self.dt(dtype)
        return jnp.sqrt(dt.sum() / dt)[:, None]


def width(columns: AnyArray | None) -> int:
    return 0 if columns is None else columns.shape[-1]


def filled(control: C, **values: AnyArray) -> C:
    """A copy in which each named parameter that exists holds a new value, broadcast to its shape."""
    names = [name for name in values if getattr(control, name) is not None]
    new = [jnp.broadcast_to(values[name], getattr(control, name).shape) for name in names]
    return eqx.tree_at(lambda control: [getattr(control, name) for name in names], control, new)


class GridControl(Control):
    """A control that is sampled on a fixed grid and clipped to fixed bounds."""

    _grid: Grid
    _u_bounds: Bounds
    _n_bounds: Bounds

    def _bound(self, u_bounds: BoundsInput, drives: int, n_bounds: BoundsInput, baths: int) -> None:
        self._u_bounds = as_bounds(u_bounds, "u_bounds", drives, segments=self._grid.segments)
        self._n_bounds = as_bounds(n_bounds, "n_bounds", baths, floor=0, segments=self._grid.segments)

    def _clip(self, values: Array, bounds: Bounds) -> Array:
        return computed_between(values, *rounded_inwards(bounds, values.dtype))

    def _pulse(self, u: Array | None, n: Array | None) -> Pulse:
        return Pulse(
            None if u is None else self._clip(u, self._u_bounds),
            None if n is None else self._clip(n, self._n_bounds),
            self._grid.dt(working_type(u, n)),
        )

    def pulse_limits(self) -> Limits:
        return Limits(self._u_bounds.value, self._n_bounds.value, dt=self._grid.uneven())


class SmoothControl(GridControl):
    """A function of time, whose pulse is its value at each segment's midpoint."""

    @property
    @abstractmethod
    def _dtype(self) -> np.dtype: ...

    @abstractmethod
    def _values(self, times: Float[Array, " T"], duration: Float[Array, ""]) -> tuple[Any, Any]:
        """u and n before they are clipped, (T, K) and (T, B). Either may be None."""

    def _at_midpoints(self) -> tuple[Any, Any]:
        dt = self._grid.dt(self._dtype)
        return self._values(midpoints(dt), dt.sum())

    def __call__(self) -> Pulse:
        return self._pulse(*self._at_midpoints())

    def continuous_shape(self) -> Shape:
        pulse = self()

        def function(fractions: Fractions) -> Samples:
            times = times_within(pulse.dt, fractions)
            u, n = (
                times[..., None][..., :0] if values is None else values.reshape(*times.shape, values.shape[1])
                for values in self._values(times.ravel(), pulse.duration)
            )
            return u, n

        return shape_within(GridControl.pulse_limits(self), Shape(pulse, function))
