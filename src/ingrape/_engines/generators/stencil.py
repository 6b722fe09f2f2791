"""Generators that are a few shifted copies of the state, each times its own coefficients.

This is the diagonal format of sparse matrices. A segment's generator is a sum over the weights (1, u, n), but
most diagonals are reached by only one or two of them. So the table has a few layers in place of one for each
weight, and `owners` says which weight multiplies each diagonal in each layer.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.module import replaced
from .form import Count, Form, Generator, StateArray, Tape, Weights, total

_MOST_OVERLAP = 3  # weights on the average diagonal
# For each layer of a table and each diagonal, the weight that multiplies it, or −1 if it is empty.
Owners = tuple[tuple[int, ...], ...]


def in_layers(users: Sequence[Sequence[int]]) -> Owners:
    """The owners of each layer, from the weights that reach each diagonal."""
    depth = max(map(len, users))
    return tuple(zip(*([*each, *[-1] * (depth - len(each))] for each in users), strict=True))


def cache_padded(table: Float[Array, "layers diagonals A B"]) -> Float[Array, "layers diagonals _ _ 1"]:
    """The table, padded, since diagonals a multiple of 4 kB apart compete for one set of the cache."""
    rows, columns = table.shape[2:]
    crowded = rows * columns % 64 == 0
    extra = (0, 8 * crowded) if rows == 1 else (int(crowded), 0)
    return jnp.pad(table, [(0, 0), (0, 0), (0, extra[0]), (0, extra[1])])[..., None]


class _Unsummed(NamedTuple):
    weights: Weights


class Stencil(Form):
    """The rows of its tape have margins of zeros, so that every shift is a plain slice."""

    table: eqx.AbstractVar[Float[Array, "layers diagonals ... #S"]]
    owners: eqx.AbstractVar[Owners]
    fixed: eqx.AbstractVar[tuple[int, ...]]
    """The weights whose operators are known to have no derivative."""

    @abstractmethod
    def _margins(self) -> tuple[int, int]:
        """The longest shift along each axis of the grid."""

    @abstractmethod
    def _sum(self, coefficients: dict[int, Array], tape: Tape, row: Count) -> StateArray:
        """The sum of these diagonals' coefficients times their shifted copies of a row of the tape."""

    @property
    def elementwise(self) -> bool:
        return True

    def own_bytes(self) -> int:
        crowded = np.sum(np.array(self.owners) >= 0) > _MOST_OVERLAP * len(self.owners[0])
        return super().own_bytes() if crowded else 0

    def _diagonals(self, weights: Weights) -> Array | _Unsummed:
        """A segment's coefficients. If each column has its own weights, they are applied weight by weight.

        A generator for each column would not stay in cache.
        """
        if weights.shape[1] > 1 and not self.own_bytes():
            return _Unsummed(weights)
        scales = weights.at[np.maximum(self.owners, 0)].get(mode="promise_in_bounds")[:, :, None, None]
        return total(scales[layer] * self.table[layer] for layer in range(len(self.owners)))

    def _unpadded(self, coefficients: Array) -> Array:
        return coefficients[: self.grid[0], : self.grid[1]]

    def at(self, weights: Weights) -> Generator:
        return self._diagonals(weights)

    def _blank(self, like: StateArray, rows: int) -> Array:
        """An empty tape. The columns share the grid's last axis, or XLA would write them one by one."""
        height, width = (size + 2 * margin for size, margin in zip(self.grid, self._margins(), strict=True))
        return jnp.zeros((rows, height, width * like.shape[-1]), like.dtype)

    def _count_columns(self, rows: Array) -> int:
        return rows.shape[-1] // (self.grid[1] + 2 * self._margins()[1])

    def _corner(self, rows: Array, row: Count, shift: tuple[int, int]) -> list[Array]:
        down, across = (margin + step for margin, step in zip(self._margins(), shift, strict=True))
        return [jnp.asarray(index, jnp.int32) for index in (row, down, across * self._count_columns(rows))]

    def _put(self, rows: Array, row: Count, states: StateArray) -> Array:
        merged, corner = states.reshape(1, len(states), -1), self._corner(rows, row, (0, 0))
        return jax.lax.dynamic_update_slice(rows, merged, corner, allow_negative_indices=False)

    def _shifted(self, rows: Array, row: Count, shift: tuple[int, int]) -> StateArray:
        sizes = 1, self.grid[0], self.grid[1] * self._count_columns(rows)
        merged = jax.lax.dynamic_slice(
            rows, self._corner(rows, row, shift), sizes, allow_negative_indices=False
        )
        return merged.reshape(*self.grid, -1)

    def tape(self, like: StateArray, rows: int) -> Tape:
        return self._blank(like, rows)

    def write(self, tape: Tape, row: Count, states: StateArray) -> Tape:
        return self._put(tape, row, states)

    def read(self, tape: Tape, row: Count, like: StateArray) -> StateArray:
        return self._shifted(tape, row, (0, 0))

    def apply_to_row(self, generator: Generator, tape: Tape, row: Count, like: StateArray) -> StateArray:
        if isinstance(generator, _Unsummed):
            parts = ((weight[None, None], self._owned_by(c)) for c, weight in enumerate(generator.weights))
            return total(weight * self._sum(own, tape, row) for weight, own in parts if own)
        return self._sum({d: self._unpadded(generator[d]) for d in range(len(generator))}, tape, row)

    def apply(self, generator: Generator, states: StateArray) -> StateArray:
        return self.apply_to_row(generator, self.write(self.tape(states, 1), 0, states), 0, states)

    def _owned_by(self, weight: int) -> dict[int, Array]:
        return {
            int(d): self._unpadded(self.table[layer, d])
            for layer, d in np.argwhere(np.array(self.owners) == weight)
        }

    def apply_part(self, weight: int, tape: Tape, row: Count, like: StateArray) -> StateArray:
        return self._sum(own, tape, row) if (own := self._owned_by(weight)) else jnp.zeros_like(like)

    def groups(self) -> dict[int, tuple[int, ...]]:
        """Each diagonal is a group."""
        users = (
            tuple(c for c in each if c >= 0 and c not in self.fixed)
            for each in zip(*self.owners, strict=True)
        )
        return {d: own for d, own in enumerate(users) if own}

    def pair(self, group: int, left: StateArray, tape: Tape, row: Count) -> StateArray:
        one: Any = np.ones((1, 1, 1), left.dtype)
        return self._sum({group: one}, tape, row) * left

    def from_groups(self, totals: dict[tuple[int, int], StateArray]) -> Self:
        places = np.array([([each[d] for each in self.owners].index(c), d) for c, d in totals]).T
        sums = jnp.stack(list(totals.values())).sum(-1, keepdims=True)
        if self.table.shape[2] == 1:  # The real and imaginary parts of a ket share their coefficients.
            sums = sums.sum(1, keepdims=True)
        table = jnp.zeros_like(self.table).at[*places, : sums.shape[1], : sums.shape[2]].set(sums)
        return replaced(self, table=table)
