"""Bounds on controls, in the forms that users write them."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._model.inputs import reject, require
from .._model.pulses.bounds import Sides, between, inwards
from .._model.pulses.fixed import Fixed
from .._support.arrays import AnyArray, is_traced, module_of
from .._support.text import counted
from .._support.wrong_arguments import kind_of, wrong_kind
from .._transforms.guards import guard

# (low, high), one such pair for each control, or a `scipy.optimize.Bounds`.
BoundsInput = Any
Bounds = Fixed[Sides]


def _length(value: Any) -> int | None:
    sized = isinstance(value, list | tuple) or getattr(value, "ndim", 0)
    return len(value) if sized else None


def _side(value: Any, default: float, name: str, controls: int, segments: int | None) -> AnyArray:
    xp = module_of(value)
    try:
        array = xp.asarray(default if value is None else value, dtype=float)
    except (TypeError, ValueError, RuntimeError) as error:  # the last is PyTorch's
        raise wrong_kind(name, "hold numbers", value) from error
    if controls == 1 and array.shape == (segments,):
        array = array[:, None]
    if array.shape not in ((), (controls,), (segments, controls), (segments, 1)):
        shapes = f"({controls},)" + ("" if segments is None else f" or ({segments}, {controls})")
        raise ValueError(
            f"each side of `{name}` must be a number or have shape {shapes}, but got {array.shape}."
        )
    if not is_traced(array):
        reject(np.isnan(array), f"`{name}` must hold numbers", array)
    return xp.broadcast_to(array, (*array.shape[:-1], controls))


def _from_sides(sides: Any, name: str, controls: int, floor: float, segments: int | None = None) -> Sides:
    low, high = (_side(sides[k], end, name, controls, segments) for k, end in enumerate((floor, np.inf)))
    shape = np.broadcast_shapes(low.shape, high.shape)
    return module_of(low).broadcast_to(low, shape), module_of(high).broadcast_to(high, shape)


def _is_pair(entry: Any) -> bool:
    return _length(entry) == 2 and all(_length(side) is None for side in entry)


def _from_pairs(pairs: Any, name: str, floor: float) -> Sides:
    sides = [
        [default if pair[side] is None else pair[side] for pair in pairs]
        for side, default in enumerate((floor, np.inf))
    ]
    return _from_sides(sides, name, len(pairs), floor)


@dataclass(frozen=True)
class _Ambiguous:
    name: str

    def __call__(self) -> str:
        return (
            f"`{self.name}` is read as (lows, highs), although a list of two tuples could be SciPy's pair "
            "for each control. To say which is which, write ([low₀, low₁], [high₀, high₁])."
        )


def _of_two_controls(bounds: Any, name: str, floor: float) -> Sides:
    """Read two entries of two numbers, which fit both forms. They are pairs only if they fail as sides."""
    pairs = _from_pairs(bounds, name, floor)
    if any(entry is None for row in bounds if isinstance(row, list | tuple) for entry in row):
        return pairs
    sides = low, high = _from_sides(bounds, name, 2, floor)
    xp = module_of(sides)
    paired = ((low > high) | (low < floor)).any() | ((low == high).all() & (pairs[0] <= pairs[1]).all())
    chosen = xp.where(paired, pairs[0], low), xp.where(paired, pairs[1], high)
    if isinstance(bounds, list) and all(isinstance(row, tuple) for row in bounds):
        return guard(chosen, ~paired, _Ambiguous(name), fatal=False)
    return chosen


def _read(bounds: Any, name: str, controls: int, floor: float, segments: int | None) -> Sides:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
        return _from_sides((np.where(low == -np.inf, floor, low), high), name, controls, floor, segments)
    if _length(bounds) == controls and all(map(_is_pair, bounds)):
        return _of_two_controls(bounds, name, floor) if controls == 2 else _from_pairs(bounds, name, floor)
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"`{name}` must be (low, high), or {counted(controls, 'such pair')}, but got {kind_of(bounds)}."
        )
    return _from_sides(bounds, name, controls, floor, segments)


def as_bounds(
    bounds: BoundsInput, name: str, controls: int, floor: float = -np.inf, segments: int | None = None
) -> Bounds:
    """(low, high), each of shape (1 or segments, controls). `None` and infinities leave a side open."""
    if bounds is not None and controls == 0:
        raise ValueError(f"`{name}` is given, but there is no such control to bound.")
    if isinstance(bounds, jax.Array) and not is_traced(bounds):
        bounds = np.asarray(bounds)  # under `jit`, indexing would trace it
    low, high = _read((None, None) if bounds is None else bounds, name, controls, floor, segments)
    if floor > -np.inf:
        low = require(low, low < floor, f"`{name}` must not go below {floor:g}", low)
    expected = f"`{name}` must have low ≤ high: high − low should not be negative"
    with np.errstate(invalid="ignore"):
        low, high = require((low, high), low > high, expected, high - low)
    return Fixed((low, high) if low.ndim == 2 else (low[None], high[None]))


def rounded_inwards(bounds: Bounds, dtype: np.dtype) -> Sides:
    return inwards(*bounds.value, dtype)


def clip(values: Array, bounds: Bounds) -> Array:
    return between(values, *rounded_inwards(bounds, values.dtype))
