"""Conversion and checking of what users hand to a constructor.

Concrete input stays in NumPy until it has been checked, so it is checked under `jit` too. Traced input
has its shape checked; its values are checked only where a caller collects them with `deferred_checks`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arrays import Unchecked, dagger, hermitian_part, is_key, is_traced, module_of

# A number, nested lists, a NumPy or JAX array, a QuTiP Qobj or a dynamiqs QArray.
ArrayInput: TypeAlias = Any

_deferred: ContextVar[list[tuple[str, Array]] | None] = ContextVar("deferred", default=None)


@contextmanager
def deferred_checks() -> Iterator[list[tuple[str, Array]]]:
    """Collect (message, failed) for each check that meets traced values."""
    checks: list[tuple[str, Array]] = []
    token = _deferred.set(checks)
    try:
        yield checks
    finally:
        _deferred.reset(token)


def reject(bad: Unchecked, expected: str, got: Unchecked) -> None:
    """Raise `expected`, followed by the first entry of `got` for which `bad` holds."""
    if is_traced(bad):
        if (checks := _deferred.get()) is not None:
            checks.append((expected, jnp.any(bad)))
    elif np.any(bad):
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f" at index {index[0] if len(index) == 1 else index}" if np.size(bad) > 1 else ""
        raise ValueError(f"{expected}, but got {np.broadcast_to(got, np.shape(bad))[index]:.6g}{where}.")


def _unwrap(value: ArrayInput, name: str, superoperator: bool) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrap(entry, name, superoperator) for entry in value]
    if hasattr(value, "full") and hasattr(value, "dims"):  # a Qobj, of which NumPy makes an object array
        if value.issuper and not superoperator:
            raise ValueError(f"`{name}` must be an operator or a state, but got a superoperator.")
        if value.issuper and value.superrep != "super":
            raise ValueError(
                f"`{name}` is in the {value.superrep} representation; pass qutip.to_super of it."
            )
        return value.full()
    if hasattr(value, "to_jax"):
        if getattr(value, "vectorized", False) and not superoperator:
            raise ValueError(f"`{name}` must be an operator or a state, but got a superoperator.")
        return value.to_jax()
    return value


def as_array(value: ArrayInput, name: str, *, superoperator: bool = False) -> Unchecked:
    """A finite floating-point array, real or complex."""
    value = _unwrap(value, name, superoperator)
    try:
        array = module_of(value).asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"`{name}` must be rectangular, but its entries have different shapes.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"`{name}` must hold numbers, but got {value!r:.60}.")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(float)
    if not is_traced(array):  # a traced NaN is reported by the status of its own lane
        reject(~np.isfinite(array), f"`{name}` must be finite", array)
    return array


def as_real(value: ArrayInput, name: str, *, ndim: int | None = None) -> Unchecked:
    array = as_array(value, name)
    if jnp.iscomplexobj(array):
        if is_traced(array) or np.any(array.imag):
            raise TypeError(f"`{name}` must be real, but got complex numbers.")
        array = array.real
    if ndim is not None and array.ndim != ndim:
        expected = "be a single number" if ndim == 0 else f"have {ndim} dimension(s)"
        raise ValueError(f"`{name}` must {expected}, but has shape {array.shape}.")
    return array


def as_nonnegative(value: ArrayInput, name: str, *, ndim: int | None = None) -> Unchecked:
    array = as_real(value, name, ndim=ndim)
    reject(array < 0, f"`{name}` must not be negative", array)
    return array


def as_positive(value: ArrayInput, name: str, *, ndim: int | None = None) -> Unchecked:
    array = as_real(value, name, ndim=ndim)
    reject(array <= 0, f"`{name}` must be positive", array)
    return array


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {value}.")
    return int(value)


def as_key(seed: Any) -> Array:
    """A JAX key from an integer or from either kind of key."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed)
    if is_key(seed) or (dtype, shape) == (np.uint32, (2,)):
        return seed
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jnp.integer):
        return jax.random.key(seed)
    return jax.random.key(as_count(seed, "seed", least=0))


def as_levels(value: Any, name: str, dimension: int | None = None) -> tuple[int, ...]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise TypeError(f"`{name}` must list level numbers, such as [0, 1], but got {value!r}.")
    levels = tuple(as_count(level, name, least=0) for level in np.asarray(list(value)).tolist())
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"`{name}` must list at least one level, each once, but got {list(levels)}.")
    if dimension is not None and max(levels) >= dimension:
        raise ValueError(f"`{name}` lists level {max(levels)}, but the levels are 0 to {dimension - 1}.")
    return levels


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, but got {value!r}.")
    return value


def as_operator(value: ArrayInput, name: str, dimension: int | None = None) -> Unchecked:
    operator = as_array(value, name)
    if operator.ndim != 2 or operator.shape[0] != operator.shape[1] or operator.size == 0:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {operator.shape}.")
    if dimension is not None and len(operator) != dimension:
        hint = ", that of a superoperator" if len(operator) == dimension**2 else ""
        raise ValueError(
            f"`{name}` must have shape {(dimension, dimension)}, but has shape {operator.shape}{hint}."
        )
    return operator


def as_hermitian(value: ArrayInput, name: str, dimension: int | None = None) -> Unchecked:
    operator = as_operator(value, name, dimension)
    excess = abs(operator - dagger(operator))
    # Relative, so that units do not matter, and wide enough for operators computed in float32.
    reject(excess > 1e-6 * abs(operator).max(), f"`{name}` must be Hermitian: |A − A†| should be 0", excess)
    return hermitian_part(operator)


def as_operators(
    values: Any, name: str, dimension: int, convert: Callable[..., Unchecked]
) -> list[Unchecked]:
    stacked = getattr(values, "ndim", None) == 3
    if not stacked and not isinstance(values, list | tuple):
        raise TypeError(
            f"`{name}` must be a list of operators, but got {type(values).__name__}; wrap one in [ ]."
        )
    if isinstance(values, jax.Array) and not is_traced(values):
        values = np.asarray(values)  # under `jit`, indexing would trace it
    return [convert(values[index], f"{name}[{index}]", dimension) for index in range(len(values))]


def require_finite(values: Array, what: str) -> Array:
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(
            f"{what} is not finite. Look for a NaN in the system, the control or the objective, and for a "
            "segment whose ‖LΔt‖ is absurdly large, as when units are mixed."
        )
    return values
