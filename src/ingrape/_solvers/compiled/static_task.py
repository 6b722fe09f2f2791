"""A task, split into its arrays and the static rest, which is the key of its compiled code."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.pulses.fixed import expose
from ..._problems.problem import Choices
from ..._support.fingerprint import ByIdentity, hashable
from .task import Task


class StaticTask(NamedTuple):
    """A task without its arrays."""

    tree: Any
    others: tuple[tuple[type, Any] | None, ...]
    types: tuple[tuple[tuple[int, ...], Any], ...]
    engines: Choices

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True))
            for shape, dtype in self.types
        ]

    def fill(self, arrays: list[Any]) -> Task:
        supply = iter(arrays)
        leaves = [next(supply) if other is None else other[1] for other in self.others]
        leaves = [leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in leaves]
        return jax.tree.unflatten(self.tree, leaves)._replace(engines=self.engines)


def unpack(task: Task) -> tuple[StaticTask, list[Any]]:
    """Split a task that has been `recorded`. NumPy arrays are copied, since a user's class may share them."""
    leaves, tree = jax.tree.flatten(expose(task._replace(engines=())))
    arrays, others = [], []
    for leaf in leaves:
        if is_array := isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
        others.append(None if is_array else (type(leaf), hashable(leaf)))
    types = tuple((array.shape, array.dtype) for array in arrays)
    return StaticTask(tree, tuple(others), types, task.engines), arrays
