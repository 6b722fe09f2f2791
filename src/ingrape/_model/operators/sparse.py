"""Operators of many levels that are held by their non-zero entries."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support.arrays import AnyArray, is_traced, module_of
from ..._support.recording import self_contained
from .compact import Compact


@self_contained
class Pattern:
    """Where an array of this shape may be non-zero, as sorted flat indices. It compares by value."""

    def __init__(self, shape: tuple[int, ...], places: np.ndarray) -> None:
        self.shape, self.places = shape, places.astype(np.int64)
        self._hash = hash((shape, self.places.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Pattern) and (self._hash, self.shape) == (other._hash, other.shape)
        return self is other or (alike and np.array_equal(self.places, other.places))  # pyright: ignore[reportAttributeAccessIssue]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Pattern, (self.shape, self.places)  # hashes differ between processes

    def __repr__(self) -> str:
        return f"Pattern({len(self.places):,} of {self.shape})"

    @cached_property
    def indices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each place's operator, row and column."""
        size = self.shape[-1]
        return self.places // size**2, self.places // size % size, self.places % size

    def find(self, places: np.ndarray) -> np.ndarray:
        """The position of each, or one past the last if it is not here."""
        found = np.searchsorted(self.places, places)
        return np.where(np.append(self.places, -1)[found] == places, found, len(self.places))

    @cached_property
    def mirrored(self) -> np.ndarray:
        """`find` of each place's transpose."""
        (operators, rows, columns), size = self.indices, self.shape[-1]
        return self.find((operators * size + columns) * size + rows)


def gathered(values: AnyArray, positions: np.ndarray) -> AnyArray:
    """`values[..., positions]`, with 0 one past the end."""
    xp = module_of(values)
    padded = xp.concatenate([xp.asarray(values), xp.zeros((*values.shape[:-1], 1), values.dtype)], -1)
    return (
        padded[..., positions] if xp is np else jnp.take(padded, positions.astype(np.int32), -1, mode="clip")
    )


def added_up(values: AnyArray, groups: np.ndarray, count: int) -> AnyArray:
    if is_traced(values):
        return jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., groups].add(values)
    values = np.asarray(values)
    totals = np.zeros((*values.shape[:-1], count), values.dtype)
    np.add.at(totals.T, groups, values.T)
    return totals


@self_contained
class Sparse(Compact):
    """An operator (N, N), or a stack (K, N, N). It has derivatives only in the places of its pattern."""

    values: AnyArray
    """(…, entries), where any first axes are lanes."""
    pattern: Pattern = eqx.field(static=True)

    @staticmethod
    def of_entries(shape: tuple[int, ...], rows: Any, columns: Any, values: AnyArray) -> "Sparse":
        """From coordinates and values. Entries in one place add up, and concrete zeros are left out."""
        places, groups = np.unique(np.asarray(rows, np.int64) * shape[-1] + columns, return_inverse=True)
        values = added_up(values, groups, len(places))
        kept = slice(None) if is_traced(values) else values != 0
        return Sparse(values[kept], Pattern(shape, places[kept]))

    @staticmethod
    def of_array(array: np.ndarray) -> "Sparse":
        return Sparse(array.ravel()[places := np.flatnonzero(array)], Pattern(array.shape, places))

    @staticmethod
    def stack(operators: Sequence["Sparse"]) -> "Sparse":
        shape, values = operators[0].pattern.shape, [operator.values for operator in operators]
        places = [operator.pattern.places + k * prod(shape) for k, operator in enumerate(operators)]
        xp, kind = module_of(values), np.result_type(*(part.dtype for part in values))
        joined = xp.concatenate([xp.asarray(part).astype(kind) for part in values])
        return Sparse(joined, Pattern((len(operators), *shape), np.concatenate(places)))

    def _shape(self) -> tuple[int, ...]:
        return *self.values.shape[:-1], *self.pattern.shape

    def _entries(self) -> Array:
        return jnp.asarray(self.to_array())

    def to_array(self) -> AnyArray:
        """The full array, which is NumPy's unless it is traced."""
        values = jax.lax.optimization_barrier(self.values) if is_traced(self) else self.values
        return added_up(values, self.pattern.places, prod(self.pattern.shape)).reshape(self.shape)

    def __getitem__(self, index: Any) -> Any:
        if not (isinstance(index, int) and self.ndim == len(self.pattern.shape) == 3):
            return super().__getitem__(index)
        shape, own = (
            self.pattern.shape[1:],
            np.flatnonzero(self.pattern.indices[0] == range(len(self))[index]),
        )
        return Sparse(gathered(self.values, own), Pattern(shape, self.pattern.places[own] % prod(shape)))

    def holding(self, values: AnyArray) -> "Sparse":
        return Sparse(values, self.pattern)

    def on(self, places: np.ndarray) -> "Sparse":
        """The same operator, in a pattern that includes its own."""
        return Sparse(gathered(self.values, self.pattern.find(places)), Pattern(self.pattern.shape, places))

    def with_mirror_places(self) -> "Sparse":
        (operators, rows, columns), size = self.pattern.indices, self.shape[-1]
        return self.on(np.union1d(self.pattern.places, (operators * size + columns) * size + rows))

    def mirrored(self) -> AnyArray:
        """The values of the adjoint."""
        return gathered(self.values, self.pattern.mirrored).conj()

    def _by_rows(self, values: AnyArray) -> AnyArray:
        rows = self.pattern.shape[:-1]
        return added_up(values, self.pattern.places // rows[-1], prod(rows)).reshape(
            *values.shape[:-1], *rows
        )

    def gershgorin_discs(self) -> tuple[AnyArray, AnyArray]:
        """Each row's diagonal entry, and the summed sizes of its other entries."""
        xp, diagonal = module_of(self.values), np.equal(*self.pattern.indices[1:])
        values = xp.asarray(self.values)
        diagonal = np.broadcast_to(diagonal, values.shape)
        return self._by_rows(xp.where(diagonal, values.real, 0)), self._by_rows(
            xp.where(diagonal, 0, abs(values))
        )


def is_sparse(node: Any) -> bool:
    return isinstance(node, Sparse)


def with_common_patterns(trees: Sequence[Any]) -> list[Any]:
    """The trees with the same pattern for each sparse operator, so that they can be stacked."""
    rows = [jax.tree.flatten(tree, is_leaf=is_sparse) for tree in trees]
    for position, first in enumerate(rows[0][0]):
        if not is_sparse(first):
            continue
        column: list[Any] = [leaves[position] if position < len(leaves) else None for leaves, _ in rows]
        if all(is_sparse(node) and node.shape == first.shape for node in column):
            places = np.unique(
                np.concatenate([pattern.places for pattern in {node.pattern for node in column}])
            )
            for leaves, _ in rows:
                leaves[position] = leaves[position].on(places)
    return [jax.tree.unflatten(tree, leaves) for leaves, tree in rows]


def _of_diagonals(offsets: Sequence[int], diagonals: Any) -> Sparse:
    """From dynamiqs's layout, in which entry j of a diagonal is in column j."""
    size = diagonals.shape[-1]
    columns = np.broadcast_to(np.arange(size), (len(offsets), size))
    rows = columns - np.array(offsets, int).reshape(-1, 1)
    inside = np.flatnonzero((rows >= 0) & (rows < size))
    values = module_of(diagonals).asarray(diagonals).ravel()[inside]
    return Sparse.of_entries((size, size), rows.ravel()[inside], columns.ravel()[inside], values)


def as_sparse(value: Any) -> Sparse | None:
    """A matrix that SciPy, QuTiP or dynamiqs holds sparsely. None for anything else."""
    if isinstance(value, Compact | np.ndarray | jax.Array | list | tuple):
        return value if isinstance(value, Sparse) and value.ndim == 2 else None
    data = value if hasattr(value, "tocoo") else getattr(value, "data", value)
    data = data.as_scipy() if hasattr(data, "as_scipy") else data
    if hasattr(data, "tocoo"):
        entries = data.tocoo()
        if len(entries.shape) != 2:
            return None
        return Sparse.of_entries(tuple(map(int, entries.shape)), entries.row, entries.col, entries.data)
    if hasattr(data, "offsets") and getattr(getattr(data, "diags", None), "ndim", None) == 2:
        return _of_diagonals(data.offsets, data.diags)
    return None
