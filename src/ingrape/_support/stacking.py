"""Pytrees that differ only in their numbers, such as an ensemble's members, stacked to be handled at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import repeat
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_key
from .fingerprint import hashable
from .jax_internals import Tracer

T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.generic)


def _kind(leaf: Any) -> Hashable:
    return (leaf.shape, leaf.dtype, isinstance(leaf, Tracer)) if isinstance(leaf, _ARRAYS) else hashable(leaf)


def _stacked(leaves: Sequence[Any]) -> Any:
    if not isinstance(first := leaves[0], _ARRAYS):
        return first
    return (
        jnp.stack(leaves)
        if isinstance(first, Tracer) or is_key(first)
        else np.array(list(map(np.asarray, leaves)))
    )


def stack_alike(trees: Sequence[T], labels: Iterable[Hashable] | None = None) -> list[tuple[list[int], T]]:
    """The positions of each group of like trees with one label, and their arrays along a new first axis.

    Concrete arrays are stacked by NumPy, so that they stay concrete under `jit`.
    """
    groups = defaultdict(list)
    for index, (tree, label) in enumerate(zip(trees, labels or repeat(None), strict=False)):
        leaves, structure = jax.tree.flatten(tree)
        groups[structure, label, *map(_kind, leaves)].append((index, leaves))
    return [
        (
            [index for index, _ in group],
            key[0].unflatten(map(_stacked, zip(*(x for _, x in group), strict=True))),
        )
        for key, group in groups.items()
    ]


def taken(stack: T, rows: Any) -> T:
    """These rows of each array of a stack."""

    def take(leaf: Any) -> Any:
        return (jnp.asarray(leaf) if isinstance(rows, Tracer) else leaf)[rows]

    return jax.tree.map(lambda leaf: take(leaf) if isinstance(leaf, _ARRAYS) else leaf, stack)
