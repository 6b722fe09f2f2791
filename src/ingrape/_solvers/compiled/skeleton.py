"""A task split into its arrays and the rest, which is the key of its compiled code."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.fixed import expose
from ..._problems.base import Engines
from .task import Task


class _ByIdentity:
    """Stands in a cache key for a field that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError:
        return type(leaf), _ByIdentity(leaf)
    return type(leaf), leaf


class Skeleton(NamedTuple):
    """A task without its arrays."""

    tree: Any
    others: tuple[tuple[type, Any] | None, ...]
    types: tuple[tuple[tuple[int, ...], Any], ...]
    engines: Engines

    def fill(self, arrays: list[Any]) -> Task:
        supply = iter(arrays)
        leaves = [next(supply) if other is None else other[1] for other in self.others]
        leaves = [leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in leaves]
        return jax.tree.unflatten(self.tree, leaves)._replace(engines=self.engines)


def unpack(task: Task) -> tuple[Skeleton, list[Any]]:
    leaves, tree = jax.tree.flatten(expose(task._replace(engines=())))
    arrays, others = [], []
    for leaf in leaves:
        if is_array := isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf)
        others.append(None if is_array else _hashable(leaf))
    types = tuple((array.shape, array.dtype) for array in arrays)
    return Skeleton(tree, tuple(others), types, task.engines), arrays
