"""The f(t) of a known term: an array, a function that JAX can trace, or one that only Python can call."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._support.arrays import is_traced, to_device, with_copied_arrays
from ..._support.fingerprint import ByIdentity
from ..._support.recording import Recording, record, self_contained
from ..._transforms.shard_map import varying_axes
from ..inputs import as_array
from .host_calls import Caller, Key, on_host
from .sampling import midpoints

T = TypeVar("T")

_uses_keys = ContextVar("uses_keys", default=False)


class Coefficient(eqx.Module):
    name: str = eqx.field(static=True)

    @abstractmethod
    def at(self, times: Float[Array, "M P"], dt: Float[Array, " M"]) -> Inexact[Array, "M P"]:
        """The values at P times within each segment."""

    def at_midpoints(self, dt: Float[Array, " M"]) -> Inexact[Array, " M"]:
        return self.at(midpoints(dt)[:, None], dt)[:, 0]

    @property
    @abstractmethod
    def is_complex(self) -> bool: ...


@self_contained
class Sampled(Coefficient):
    """A coefficient that is given as one value for each segment."""

    values: Inexact[Array, " M"]

    def at(self, times: Float[Array, "M P"], dt: Float[Array, " M"]) -> Inexact[Array, "M P"]:
        if len(self.values) != len(dt):
            edges = (
                " Give its values at the midpoints, not the edges." if len(self.values) == len(dt) + 1 else ""
            )
            raise ValueError(
                f"the coefficient of `{self.name}` has {len(self.values)} values, but the pulse has "
                f"{len(dt)} segments, after any oversampling.{edges}"
            )
        return jnp.broadcast_to(self.values[:, None], times.shape)

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.values)


def _time() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))


@self_contained
class TracedFunction(Coefficient):
    """A coefficient that JAX can trace."""

    function: Callable[[Array], Any]
    time: np.dtype = eqx.field(static=True)
    was_complex: bool = eqx.field(static=True)

    def at(self, times: Float[Array, "M P"], dt: Float[Array, " M"]) -> Inexact[Array, "M P"]:
        times = times.astype(jax.dtypes.canonicalize_dtype(self.time))
        values = jax.vmap(lambda t: jnp.asarray(self.function(t)))(times.ravel()).reshape(times.shape)
        if jnp.iscomplexobj(values) and not self.was_complex:
            raise TypeError(f"the coefficient of `{self.name}` has become complex. Build the System again.")
        return values

    @property
    def is_complex(self) -> bool:
        return self.was_complex

    def recorded(self) -> "TracedFunction":
        """The same coefficient, with a recording of how its function behaves now."""
        if isinstance(self.function, Recording):
            return self
        time = jax.ShapeDtypeStruct((), self.time)
        return TracedFunction(
            self.name, record(lambda t: jnp.asarray(self.function(t)), time), self.time, self.was_complex
        )


@self_contained
class HostFunction(Coefficient):
    """A coefficient that only Python can call."""

    caller: Caller = eqx.field(static=True)
    key: Key | None = None

    def at(self, times: Float[Array, "M P"], dt: Float[Array, " M"]) -> Inexact[Array, "M P"]:
        own = self.keyed() if _uses_keys.get() else self
        return on_host(own.caller, times, jax.lax.stop_gradient(dt), own.key)

    @property
    def is_complex(self) -> bool:
        return True

    def keyed(self) -> "HostFunction":
        return HostFunction(self.name, *self.caller.by_key()) if self.key is None else self


def _map_host_functions(function: Callable[[HostFunction], HostFunction], tree: T) -> T:
    def is_one(node: Any) -> bool:
        return isinstance(node, HostFunction)

    return jax.tree.map(lambda node: function(node) if is_one(node) else node, tree, is_leaf=is_one)


def failing_as_nan(tree: T) -> T:
    """The same tree, in which a coefficient that Python calls is NaN wherever its function raises."""
    return _map_host_functions(
        lambda f: HostFunction(f.name, replace(f.caller, fails_as_nan=True), f.key), tree
    )


def with_keys(tree: T) -> T:
    """The same tree, in which each function that Python calls is data, so that a new one compiles nothing.

    It is for code that ends while the tree still lives. A caller's own compiled code may outlive it.
    """
    return _map_host_functions(HostFunction.keyed, tree)


@contextmanager
def using_keys() -> Iterator[None]:
    """`with_keys`, for the systems that a user's function evolves while it is traced here."""
    token = _uses_keys.set(True)
    try:
        yield
    finally:
        _uses_keys.reset(token)


def _is_from_qutip(function: Any) -> bool:
    return type(function).__module__.startswith("qutip.")


def _check_arguments(function: Callable[..., Any], name: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # written in C
        return
    try:
        signature.bind(0.0)
    except TypeError as error:
        raise TypeError(
            f"the coefficient of `{name}` must take t alone, but takes {signature}. Write "
            "`lambda t: f(t, args)`, or pass a QobjEvo that has the `args`."
        ) from error


def _check_number(value: Any, name: str) -> None:
    if np.shape(value) or np.dtype(getattr(value, "dtype", type(value))).kind not in "biufc":
        got = f"shape {np.shape(value)}" if np.shape(value) else type(value).__name__
        raise TypeError(f"the coefficient of `{name}` must give one number for one t, but gives {got}.")


def _as_function(function: Callable[..., Any], name: str) -> Coefficient:
    if _is_from_qutip(function):
        return HostFunction(name, Caller(ByIdentity(function), name))
    _check_arguments(function, name)
    try:
        recording = record(lambda t: jnp.asarray(function(t)), _time(), differentiated=False)
    except (TypeError, IndexError):  # as NumPy, `math`, SciPy and `if` raise for a tracer
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            _check_number(value := _first_value(function), name)
        if is_traced(value):
            raise TypeError(
                f"the coefficient of `{name}` reads a traced value, so it must be written with jax.numpy, "
                "and with jnp.where in place of `if`."
            ) from None
        return HostFunction(name, Caller(ByIdentity(function), name))
    _check_number(recording.shapes, name)
    if not jax.tree_util.all_leaves([function]) and all(map(eqx.is_array, jax.tree.leaves(function))):
        held = with_copied_arrays(function)  # its arrays are the system's, and have derivatives
    else:
        held = jax.tree_util.Partial(function if jax.tree_util.all_leaves([function]) else partial(function))
    traced = TracedFunction(
        name, held, _time().dtype, jnp.issubdtype(recording.shapes.dtype, jnp.complexfloating)
    )
    captures = is_traced(recording) and not is_traced(held) and not varying_axes(recording.numbers)
    return traced.recorded() if captures else traced  # so that what it captured can leave its trace


def _first_value(function: Callable[[float], Any]) -> Any:
    try:
        return function(0.0)
    except (ArithmeticError, ValueError):  # t = 0 is never a midpoint, and may be outside its domain
        return 0.0


def as_coefficient(value: Any, name: str) -> Coefficient:
    if isinstance(value, str):
        raise TypeError(
            f"the coefficient of `{name}` is the string {value!r:.40}, and text is not evaluated. Write a "
            "function such as `lambda t: jnp.cos(t)`, or pass the whole list as a qutip.QobjEvo."
        )
    if callable(value):
        return _as_function(value, name)
    values = as_array(value, f"the coefficient of {name}")
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"the coefficient of `{name}` must be a function of t or have one value a segment, shape (M,), "
            f"but has shape {values.shape}."
        )
    return Sampled(name, to_device(values))
