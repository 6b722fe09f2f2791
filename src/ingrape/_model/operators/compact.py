"""Matrices that are held in a smaller form than their N² entries, and that still read as arrays."""

import operator
from abc import abstractmethod
from collections.abc import Callable
from math import prod
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._support.memory import require_device_memory
from ..._support.module import Module

LARGEST_ALWAYS_DENSE = 256
"""Up to this many levels, operators and states are plain arrays, however they were given."""


class Compact(Module):
    """Whatever would need the whole array, such as `@` or `.conj()`, forms it."""

    @abstractmethod
    def _shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _entries(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __jax_array__(self) -> Array:
        require_device_memory(
            2 * self.size * self.dtype.itemsize, f"A full array of shape {self.shape}", "Use fewer levels."
        )
        return self._entries()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.__jax_array__(), dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.__jax_array__()[index]

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.__jax_array__(), name)


def in_full(value: Any) -> Any:
    return value.__jax_array__() if isinstance(value, Compact) else value


def _through_arrays(function: Callable[..., Any], order: int) -> Callable[..., Any]:
    return lambda *operands: function(*map(in_full, operands[::order]))


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow", "neg", "abs"):
    setattr(Compact, f"__{_name}__", _through_arrays(getattr(operator, _name), 1))
for _name in ("add", "sub", "mul", "matmul"):
    setattr(Compact, f"__r{_name}__", _through_arrays(getattr(operator, _name), -1))
