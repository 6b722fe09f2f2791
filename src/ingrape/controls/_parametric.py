"""A pulse that is a user's function of time and of a few numbers."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_array
from .._model.pulses.bounds import Sides, between, bounds_for
from .._model.pulses.fixed import Fixed
from .._model.time_dependence.sampling import as_function, tracing_function
from .._support.recording import self_contained
from .._support.wrong_arguments import kind_of
from ._bounds import BoundsInput
from ._grid import Grid, SmoothControl


def as_sample(u: Any, n: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """What a user's function returned for one time, as (K,) and (B,)."""

    def vector(value: Any, name: str) -> Array:
        try:
            array = jnp.asarray([] if value is None else value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`function` must give numbers for {name}, but gives {kind_of(value)}."
            ) from error
        if jnp.iscomplexobj(array):
            raise TypeError(
                f"`function` must give a real {name}. Return a complex z as jnp.array([z.real, z.imag])."
            )
        if array.ndim > 1:
            raise ValueError(
                f"`function` gets one time, and must give a number or a vector for {name}, "
                f"but gives shape {array.shape}."
            )
        return array.reshape(-1).astype(dtype)

    return vector(u, "u"), vector(n, "n")


def _as_parameter(path: Any, leaf: Any) -> Any:
    return leaf if callable(leaf) else jnp.asarray(as_array(leaf, f"parameters{jax.tree_util.keystr(path)}"))


def _matched(side: Any, parameters: Any, name: str) -> list[tuple[str, Any]]:
    """Each parameter's name and bound. A number or None stands for all that is below it."""
    if jax.tree_util.all_leaves([parameters]):
        return [(name, side)] if eqx.is_inexact_array(parameters) else []
    children = jax.tree.leaves_with_path(parameters, is_leaf=lambda node: node is not parameters)
    if side is None or (eqx.is_array_like(side) and np.ndim(side) == 0):
        sides = [side] * len(children)
    elif isinstance(parameters, list | tuple) and (isinstance(side, list | tuple) or eqx.is_array(side)):
        sides = list(side)
    elif isinstance(parameters, dict):
        same = isinstance(side, dict) and set(side) == set(parameters)
        sides = [side[path[0].key] for path, _ in children] if same else []
    else:
        same = type(side) is type(parameters)
        sides = jax.tree.leaves(side, is_leaf=lambda node: node is not side) if same else []
    if len(sides) != len(children):
        form = f"the keys {list(parameters)}" if isinstance(parameters, dict) else f"{len(children)} entries"
        raise ValueError(
            f"each side of `bounds` must have the form of `{name}`, with {form}, but got {kind_of(side)}. "
            "None leaves a parameter free."
        )
    return [
        pair
        for (path, child), own in zip(children, sides, strict=True)
        for pair in _matched(own, child, name + jax.tree_util.keystr(path))
    ]


def _clipped(value: Array, sides: Sides) -> Array:
    low, high = sides
    if not jnp.iscomplexobj(value):
        return between(value, low, high)
    return jax.lax.complex(between(value.real, low.real, high.real), between(value.imag, low.imag, high.imag))


@self_contained
class Parametric(SmoothControl):
    """A function of time with trained parameters, sampled at the segments' midpoints.

    Args:
        function: `function(t, parameters)`, written with `jax.numpy`, for one number t. It gives u, a number
            or an array (K,), or the tuple `(u, n)`. A negative n is clipped at 0.
        parameters: Any pytree of numbers and arrays, such as a dict. Whole numbers become floats.
        duration: The total time T, split evenly.
        segments: The number of segments, M.
        bounds: `(low, high)`, each of the form of `parameters`. A number stands for all below it, and `None`
            for no bound. A guess outside them starts on them.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.

    Attributes:
        parameters (Any): The pytree, with arrays as its leaves.

    Examples:
        >>> import jax.numpy as jnp
        >>> import ingrape as ig
        >>> def gaussian(t, p):
        ...     return p["height"] * jnp.exp(-(((t - 1.5) / p["width"]) ** 2))
        >>> bell = ig.controls.Parametric(gaussian, {"height": 2, "width": 1}, duration=3.0, segments=3)
        >>> print(bell().u[:, 0].round(4))
        [0.7358 2.     0.7358]
    """

    parameters: Any
    _function: Callable[[Array, Any], Any] = eqx.field(static=True)
    _bounds: Fixed[tuple[Sides, ...]]

    def __init__(
        self,
        function: Callable[[Array, Any], Any],
        parameters: Any,
        *,
        duration: ArrayInput,
        segments: int,
        bounds: tuple[Any, Any] | None = None,
        u_bounds: BoundsInput = None,
        n_bounds: BoundsInput = None,
    ) -> None:
        self._function = as_function(function, "t", "the parameters")
        self.parameters = jax.tree.map_with_path(_as_parameter, parameters)
        self._grid = Grid(duration, None, segments=segments)
        if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise ValueError(
                f"`bounds` must be (low, high), each of the form of `parameters`, but got {kind_of(bounds)}."
            )
        lows, highs = (_matched(side, self.parameters, "parameters") for side in bounds or (None, None))
        with jax.ensure_compile_time_eval():
            self._bounds = Fixed(
                tuple(
                    bounds_for(array, low, high, f"the `bounds` of `{name}`")
                    for array, (name, low), (_, high) in zip(self._arrays(), lows, highs, strict=True)
                )
            )
        u, n = jax.eval_shape(lambda: self._at_midpoints())
        self._bound(u_bounds, u.shape[1], n_bounds, n.shape[1])

    def _arrays(self) -> list[Array]:
        return list(filter(eqx.is_inexact_array, jax.tree.leaves(self.parameters)))

    def _holding(self, arrays: list[Any]) -> Any:
        supply = iter(arrays)
        return jax.tree.map(lambda x: next(supply) if eqx.is_inexact_array(x) else x, self.parameters)

    @property
    def _dtype(self) -> np.dtype:
        types = [jnp.finfo(array.dtype).dtype for array in self._arrays()] or [np.float64]
        return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *types))

    def _values(self, times: Float[Array, " T"], duration: Float[Array, ""]) -> tuple[Array, Array]:
        parameters = self._holding(list(map(_clipped, self._arrays(), self._bounds.value)))

        def sample(t: Array) -> tuple[Array, Array]:
            value = self._function(t, parameters)
            if isinstance(value, tuple) and len(value) != 2:
                raise ValueError(
                    f"a tuple from `function` must be (u, n), but has {len(value)} entries. "
                    "Return several drives as one array."
                )
            u, n = value if isinstance(value, tuple) else (value, None)
            return as_sample(u, n, times.dtype)

        with tracing_function():
            return jax.vmap(sample)(times)

    def parameter_bounds(self) -> tuple[Self, Self]:
        copies = super().parameter_bounds()
        low, high = (
            eqx.tree_at(
                lambda control: control.parameters,
                copies[side],
                self._holding([jnp.asarray(sides[side]) for sides in self._bounds.value]),
                is_leaf=lambda node: node is None,
            )
            for side in (0, 1)
        )
        return low, high
