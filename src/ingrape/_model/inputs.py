"""Conversion and checking of what users hand to a constructor.

Concrete input stays in NumPy until it has been checked, so it is refused at once, under `jit` too. Traced
input is either handled rightly whatever it holds (`reject`), or checked once it is known (`require`).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arrays import AnyArray, is_key, is_traced
from .._support.memory import require_host_memory
from .._support.text import python_or_cli, warn
from .._support.wrong_arguments import kind_of, needs_torch_gradient, role_of, wrong_kind
from .._transforms.guards import guard
from .operators.compact import LARGEST_ALWAYS_DENSE, in_full
from .operators.sparse import Sparse, as_sparse

# A number, nested lists, a NumPy or JAX array, a SciPy sparse matrix, a QuTiP Qobj or a dynamiqs QArray.
ArrayInput: TypeAlias = Any
T = TypeVar("T")

_PLAIN_NUMBERS = "Give plain numbers, with frequencies in radians per unit of your time."
_strict: ContextVar[bool] = ContextVar("strict", default=False)
_fixed_shapes: ContextVar[bool] = ContextVar("fixed_shapes", default=False)


@contextmanager
def strict_checks() -> Iterator[None]:
    """Under `vmap` alone, hold each lane to all that concrete input is held to."""
    token = _strict.set(True)
    try:
        yield
    finally:
        _strict.reset(token)


@contextmanager
def shapes_from_shapes() -> Iterator[None]:
    """While lanes are built one by one, no shape may follow from a number, as it cannot under `vmap`."""
    token = _fixed_shapes.set(True)
    try:
        yield
    finally:
        _fixed_shapes.reset(token)


def may_shrink() -> bool:
    return not _fixed_shapes.get()


@dataclass(frozen=True)
class _Violation:
    expected: str
    cure: str

    def __call__(self, bad: np.ndarray, got: np.ndarray) -> str:
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f" at index {index[0] if len(index) == 1 else index}" if bad.size > 1 else ""
        first = np.broadcast_to(got, bad.shape)[index]
        return f"{self.expected}, but got {first:.6g}{where}. {self.cure}".rstrip()


def require(value: T, bad: AnyArray, expected: str, got: AnyArray, cure: str = "") -> T:
    """`value`, or an error: `expected`, followed by the first entry of `got` for which `bad` holds."""
    bad = bad if is_traced(bad) else np.asarray(bad)
    return guard(value, bad.any(), _Violation(expected, cure), bad, got) if bad.size else value


def reject(bad: AnyArray, expected: str, got: AnyArray, cure: str = "") -> None:
    """`require`, for a fault that is mended, or refused later, when it is traced."""
    if not is_traced(bad) or _strict.get():
        require((), bad, expected, got, cure)


def is_superoperator(value: ArrayInput) -> bool:
    """Whether QuTiP or dynamiqs has marked it as one."""
    return bool(getattr(value, "issuper", False) or getattr(value, "vectorized", False))


def _unwrap(value: ArrayInput, name: str, superoperator: bool) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrap(entry, name, superoperator) for entry in value]
    if type(value) in (int, float, complex, np.ndarray) or isinstance(value, jax.Array):
        return value
    if needs_torch_gradient(value):
        raise wrong_kind(name, "hold plain numbers", value)
    unit = getattr(value, "units", getattr(value, "unit", None))  # as pint and astropy have
    if unit is not None and not callable(unit) and str(unit) not in ("", "dimensionless"):
        warn(f"`{name}` has the unit {unit!s:.30}, which is dropped and not converted. {_PLAIN_NUMBERS}")
        value = getattr(value, "magnitude", value)
    if is_superoperator(value) and not superoperator:
        raise ValueError(f"`{name}` must be an operator or a state, but got a superoperator.")
    if hasattr(value, "full") and hasattr(value, "dims"):  # a Qobj, of which NumPy makes an object array
        if value.isoperket or value.isoperbra:
            raise ValueError(f"`{name}` is a vectorised operator; pass qutip.vector_to_operator of it.")
        if value.issuper and value.superrep != "super":
            raise ValueError(
                f"`{name}` is in the {value.superrep} representation; pass qutip.to_super of it."
            )
        return value.full()
    if hasattr(value, "tocoo"):
        require_host_memory(
            np.prod(value.shape, dtype=float) * 32, f"`{name}` as a full array", "Use fewer levels."
        )
        return value.toarray() if (sparse := as_sparse(value)) is None else sparse.to_array()
    return value.to_jax() if hasattr(value, "to_jax") else in_full(value)


def as_array(value: ArrayInput, name: str, *, superoperator: bool = False) -> AnyArray:
    """A finite floating-point array, real or complex, that shares no memory with the caller's.

    On a CPU, JAX uses a NumPy buffer in place if it happens to be aligned. Without a copy, whatever was built
    from it would change when the caller reuses the buffer.
    """
    value = _unwrap(value, name, superoperator)
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value).copy()
    except (ValueError, TypeError) as error:
        if role_of(value) or not isinstance(value, list):
            raise wrong_kind(name, "hold numbers", value) from None
        raise ValueError(f"`{name}` must be rectangular, but its entries have different shapes.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        is_quantity = isinstance(value, str) and any(letter.isdigit() for letter in value)
        raise wrong_kind(name, "hold numbers", value, _PLAIN_NUMBERS if is_quantity else "")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(float)
    elif array.dtype.itemsize < 4:  # nothing here computes in half precision
        array = array.astype(np.float32)
    if not is_traced(array):  # a traced NaN is reported by the status of its own lane
        reject(~np.isfinite(array), f"`{name}` must be finite", array)
    return array


def as_real(value: ArrayInput, name: str, *, ndim: int | None = None) -> AnyArray:
    array = as_array(value, name)
    if jnp.iscomplexobj(array):
        if is_traced(array) or np.any(array.imag):
            raise TypeError(f"`{name}` must be real, but got complex numbers.")
        array = array.real
    if ndim is not None and array.ndim != ndim:
        expected = (
            "be a single number"
            if ndim == 0
            else "be a list of numbers"
            if ndim == 1
            else f"have {ndim} axes"
        )
        raise ValueError(f"`{name}` must {expected}, but has shape {array.shape}.")
    return array


def as_nonnegative(value: ArrayInput, name: str, *, ndim: int | None = None) -> AnyArray:
    array = as_real(value, name, ndim=ndim)
    return require(array, array < 0, f"`{name}` must not be negative", array)


def as_positive(value: ArrayInput, name: str, *, ndim: int | None = None) -> AnyArray:
    array = as_real(value, name, ndim=ndim)
    return require(array, array <= 0, f"`{name}` must be positive", array)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise wrong_kind(name, "be a whole number", value)
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {value}.")
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise wrong_kind(name, "be True or False", value)
    return bool(value)


def as_key(seed: Any, name: str = "seed") -> Array:
    """A JAX key from an integer or from either kind of key."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed)
    if is_key(seed) or (dtype, shape) == (np.uint32, (2,)):
        return seed
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jnp.integer):
        return jax.random.key(seed)
    return jax.random.key(as_count(seed, name, least=0))


def as_levels(value: Any, name: str, dimension: int | None = None) -> tuple[int, ...]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise wrong_kind(name, "list level numbers, such as [0, 1]", value)
    levels = tuple(as_count(level, name, least=0) for level in np.asarray(list(value)).tolist())
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"`{name}` must list at least one level, each once, but got {list(levels)}.")
    if dimension is not None and max(levels) >= dimension:
        raise ValueError(f"`{name}` lists level {max(levels)}, but the levels are 0 to {dimension - 1}.")
    return levels


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"`{name}` must be one of {', '.join(map(repr, choices))}, but got {kind_of(value)}."
        )
    return value


def _as_large_sparse(value: ArrayInput, name: str) -> Sparse | None:
    shape = getattr(value, "shape", ())
    square = len(shape) == 2 and shape[0] == shape[1] > LARGEST_ALWAYS_DENSE
    if not square or is_superoperator(value) or (sparse := as_sparse(value)) is None:
        return None
    if not is_traced(sparse) and (bad := np.flatnonzero(~np.isfinite(sparse.values))).size:
        place = tuple(int(index[bad[0]]) for index in sparse.pattern.indices[1:])
        raise ValueError(f"`{name}` must be finite, but got {sparse.values[bad[0]]} at index {place}.")
    return sparse.holding(as_array(sparse.values, name))


def as_operator(value: ArrayInput, name: str, dimension: int | None = None) -> AnyArray:
    """An array, or `Sparse` if it is sparse and has many levels."""
    operator = as_array(value, name) if (sparse := _as_large_sparse(value, name)) is None else sparse
    if operator.ndim != 2 or operator.shape[0] != operator.shape[1] or operator.size == 0:
        hint = python_or_cli(" For a diagonal one, use np.diag.", "") if operator.ndim == 1 else ""
        raise ValueError(f"`{name}` must be a square matrix, but has shape {operator.shape}.{hint}")
    if dimension is not None and len(operator) != dimension:
        hint = ", that of a superoperator" if len(operator) == dimension**2 else ""
        raise ValueError(
            f"`{name}` must have shape {(dimension, dimension)}, but has shape {operator.shape}{hint}."
        )
    return operator


def as_operators(values: Any, name: str, dimension: int, convert: Callable[..., AnyArray]) -> list[AnyArray]:
    stacked = getattr(values, "ndim", None) == 3
    if not stacked and not isinstance(values, list | tuple):
        raise wrong_kind(name, "be a list of operators", values, "Wrap one operator in [ ].")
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
