"""Bounds on arrays: clipping that keeps derivatives, and the reading of bounds that users give."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import AnyArray, is_traced, module_of
from ..._support.wrong_arguments import kind_of
from ..inputs import reject, require
from .fixed import is_fixed

Sides = tuple[AnyArray, AnyArray]


def inwards(low: AnyArray, high: AnyArray, dtype: np.dtype) -> Sides:
    """Real bounds in `dtype`, rounded inwards. Rounding 0.1 to float32 must not widen them."""
    xp = module_of((low, high))
    near_low, near_high = low.astype(dtype), high.astype(dtype)
    if low.dtype == high.dtype == dtype:
        return near_low, near_high

    def towards(near: AnyArray, other: AnyArray) -> AnyArray:
        if xp is np:
            return np.nextafter(near, other)
        fixed = jax.lax.stop_gradient(near)
        return jnp.nextafter(fixed, jax.lax.stop_gradient(other)) + (near - fixed)

    return (
        xp.where(near_low.astype(low.dtype) < low, towards(near_low, near_high), near_low),
        xp.where(near_high.astype(high.dtype) > high, towards(near_high, near_low), near_high),
    )


def between(values: Array, low: AnyArray, high: AnyArray) -> Array:
    """Unlike `jnp.clip`, this has the full one-sided derivative on a bound, so a value there can leave."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def computed_between(values: Float[Array, "M C"], low: AnyArray, high: AnyArray) -> Float[Array, "M C"]:
    """`between` for a spline's or a filter's sums. One that is outside by rounding keeps its derivative.

    Otherwise a plateau on a bound would lose the gradient of about half of its samples.
    """
    inside, fixed = between(values, low, high), jax.lax.stop_gradient(values)
    rounding = 16 * float(np.finfo(values.dtype).eps) * jnp.abs(fixed).max(0, keepdims=True)
    barely = (jnp.abs(fixed - inside) <= rounding) & (low < high) & jnp.isfinite(rounding)
    return jnp.where(barely, jax.lax.stop_gradient(inside) + (values - fixed), inside)


def _side(value: Any, default: float, parameter: AnyArray, name: str) -> AnyArray:
    xp = module_of(value)
    try:
        array = xp.asarray(default if value is None else value)
        array = array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, but got {kind_of(value)}.") from error
    try:
        array = xp.broadcast_to(array, parameter.shape)
    except ValueError as error:
        raise ValueError(
            f"{name} must be numbers or have the shape {parameter.shape}, but got {array.shape}."
        ) from error
    if not is_traced(array):
        reject(np.isnan(array), f"{name} must be numbers", array.real)
    return array


def bounds_for(parameter: AnyArray, low: Any, high: Any, name: str) -> Sides:
    """Bounds in the parameter's shape and type. None is open. A real bound holds for Re and Im alike."""
    sides = _side(low, -np.inf, parameter, name), _side(high, np.inf, parameter, name)
    dtype = jax.dtypes.canonicalize_dtype(jnp.finfo(parameter.dtype).dtype)

    def checked(low: AnyArray, high: AnyArray) -> Sides:
        with np.errstate(invalid="ignore"):
            expected = f"{name} must have low ≤ high: high − low should not be negative"
            return inwards(*require((low, high), low > high, expected, high - low), dtype)

    if not jnp.iscomplexobj(parameter):
        if any(map(jnp.iscomplexobj, sides)):
            raise TypeError(f"{name} must be real, as the parameter is.")
        return checked(*sides)
    real = checked(*(side.real for side in sides))
    imag = checked(*(side.imag if jnp.iscomplexobj(side) else side for side in sides))
    return jax.lax.complex(real[0], imag[0]), jax.lax.complex(real[1], imag[1])


def as_copies(control: Any, answer: Any) -> tuple[Any, Any]:
    """What `parameter_bounds` returned, as two copies whose arrays match the control's own."""
    method = f"`{type(control).__name__}.parameter_bounds`"
    expected = f"{method} must return (low, high), two copies of the control"
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"{expected}, but returned {kind_of(answer)}.")
    leaves, tree = jax.tree.flatten_with_path(control, is_leaf=is_fixed)
    try:
        lows, highs = (tree.flatten_up_to(side) for side in answer)
    except (ValueError, TypeError) as error:
        got = " and ".join(type(side).__name__ for side in answer)
        raise TypeError(
            f"{expected} that differ only in their parameters, but returned {got}. "
            "Make them with equinox.tree_at."
        ) from error
    pairs = [
        bounds_for(leaf, low, high, f"the bounds of `{jax.tree_util.keystr(path)[1:]}` from {method}")
        if eqx.is_inexact_array(leaf)
        else (leaf, leaf)
        for (path, leaf), low, high in zip(leaves, lows, highs, strict=True)
    ]
    return tree.unflatten([pair[0] for pair in pairs]), tree.unflatten([pair[1] for pair in pairs])
