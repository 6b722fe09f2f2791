"""Small operations on arrays that may be concrete or traced."""

from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .jax_internals import Tracer

# A NumPy array, or a JAX tracer.
AnyArray: TypeAlias = Any
P = ParamSpec("P")
T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def module_of(array: AnyArray) -> ModuleType:
    return jnp if is_traced(array) else np


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def complex_type(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.complex64)


def to_device(array: AnyArray) -> Array:
    """Under `jit`, `jnp.asarray` alone would turn concrete numbers into a tracer, and hide their zeros."""
    if is_traced(array):
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)


def as_complex(array: AnyArray) -> Array:
    return to_device(array.astype(complex_type(array.dtype)))


def squared_modulus(values: AnyArray) -> AnyArray:
    """|z|², which unlike `abs(z) ** 2` has derivatives at 0."""
    return values.real**2 + values.imag**2


def dagger(matrix: AnyArray) -> AnyArray:
    return matrix.conj().swapaxes(-1, -2)


def product(left: AnyArray, right: AnyArray) -> AnyArray:
    """`left @ right`, where a GPU would otherwise round float32 factors to TF32's three digits."""
    return jnp.matmul(left, right, precision="highest") if is_traced((left, right)) else left @ right


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """The same for all products in a function. A derivative's rule needs its own, as it is traced later."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return call


def hermitian_part(matrix: AnyArray) -> AnyArray:
    return (matrix + dagger(matrix)) / 2


def safe_root(values: Array) -> Array:
    """A square root that is 0 below 0, and whose derivative there is 0 and not NaN."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def as_number(scalar: Any) -> Any:
    """A Python number. `int` of a JAX array takes several times as long, which a small solve notices."""
    return np.asarray(scalar).item()


def with_copied_arrays(tree: T) -> T:
    """The tree with its own copy of each NumPy array, which its maker could otherwise still change."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)
