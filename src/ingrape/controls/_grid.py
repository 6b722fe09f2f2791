"""The time grid and the bounds that the built-in controls share."""

from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.control import Control
from .._model.fixed import Fixed
from .._model.inputs import ArrayInput, as_count, as_positive, as_real, reject
from .._model.pulse import Pulse, common_length, working_type
from .._support.arrays import Unchecked, is_traced, module_of

BoundsInput = tuple[ArrayInput, ArrayInput] | list[ArrayInput] | None
Bounds = Fixed[tuple[Unchecked, Unchecked]]
C = TypeVar("C", bound=Control)


class Grid(eqx.Module):
    """M segments from time 0. A uniform grid stores one length, so its size does not grow with M."""

    lengths: Fixed[Unchecked]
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
        reject(lengths <= 0, "`times` must increase: each step should be positive", lengths)
        self.segments = common_length(**counts, times=len(lengths))
        self.lengths = Fixed(lengths)

    def dt(self, dtype: np.dtype) -> Float[Array, " M"]:
        return jnp.broadcast_to(jnp.asarray(self.lengths.value, dtype), (self.segments,))

    def shares(self, dtype: np.dtype) -> Float[Array, "M 1"]:
        """√(T/Δt): the size of one segment's value that counts as much as 1 throughout."""
        dt = self.dt(dtype)
        return jnp.sqrt(dt.sum() / dt)[:, None]

    def fractions(self, dtype: np.dtype) -> Float[Array, " M"]:
        """The segments' midpoints, as fractions of the duration."""
        dt = self.dt(dtype)
        return midpoints(dt) / dt.sum()


def midpoints(dt: Float[Array, " M"]) -> Float[Array, " M"]:
    return jnp.cumsum(dt) - dt / 2


def as_bounds(bounds: Any, name: str, controls: int, floor: float = -np.inf) -> Bounds:
    """(low, high), each of shape (1, controls). `None` and infinities leave a side open."""
    if bounds is not None and controls == 0:
        raise ValueError(f"`{name}` is given, but there is no such control to bound.")
    if bounds is None:
        bounds = (None, None)
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"`{name}` must be (low, high), but got {bounds!r}.")

    def side(value: Any, default: float) -> Unchecked:
        xp = module_of(value)
        try:
            array = xp.asarray(default if value is None else value, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must hold numbers, but got {value!r}.") from error
        if array.shape not in ((), (controls,)):
            raise ValueError(
                f"each side of `{name}` must be a number or have shape ({controls},), but got {array.shape}."
            )
        if not is_traced(array):
            reject(np.isnan(array), f"`{name}` must hold numbers", array)
        return xp.broadcast_to(array, (1, controls))

    low, high = side(bounds[0], floor), side(bounds[1], np.inf)
    reject(low[0] < floor, f"`{name}` must not go below {floor:g}", low[0])
    reject(
        (low > high)[0], f"`{name}` must have low ≤ high: high − low should not be negative", (high - low)[0]
    )
    return Fixed((low, high))


def rounded_inwards(bounds: Bounds, dtype: np.dtype) -> tuple[Unchecked, Unchecked]:
    """The bounds in `dtype`. Rounding 0.1 to float32 must not widen them."""
    low, high = bounds.value
    xp = module_of((low, high))
    near_low, near_high = low.astype(dtype), high.astype(dtype)
    if low.dtype == dtype:
        return near_low, near_high
    return (
        xp.where(near_low.astype(low.dtype) < low, xp.nextafter(near_low, near_high), near_low),
        xp.where(near_high.astype(high.dtype) > high, xp.nextafter(near_high, near_low), near_high),
    )


def clip(values: Array, bounds: Bounds) -> Array:
    """Unlike `jnp.clip`, this has the full one-sided derivative on a bound, so a value there can leave."""
    low, high = rounded_inwards(bounds, values.dtype)
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def width(columns: Unchecked | None) -> int:
    return 0 if columns is None else columns.shape[-1]


def filled(control: C, **values: Unchecked) -> C:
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
        self._u_bounds = as_bounds(u_bounds, "u_bounds", drives)
        self._n_bounds = as_bounds(n_bounds, "n_bounds", baths, floor=0)

    def _pulse(self, u: Array | None, n: Array | None, dt: Array | None = None) -> Pulse:
        return Pulse(
            None if u is None else clip(u, self._u_bounds),
            None if n is None else clip(n, self._n_bounds),
            self._grid.dt(working_type(u, n)) if dt is None else dt,
        )

    def _clip(self, pulse: Pulse) -> Pulse:
        return self._pulse(pulse.u, pulse.n, pulse.dt)
