"""What every form of a segment's generator LΔt can do, all in real arithmetic, on states that are columns.

A Hermitian ρ is held as R = Re ρ + Im ρ, flattened. Any map Φ that preserves Hermiticity then acts as
R ↦ Re Φ(R) − (Im Φ(R))ᵀ. A ket is its real part above its imaginary part. Either way, the adjoint of a
generator is its transpose.
"""

from abc import abstractmethod
from collections.abc import Iterable
from functools import reduce
from math import prod
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

# Each state is laid out on its form's grid of D numbers. A reshape in a loop would stop it vectorising.
StateArray = Float[Array, "*grid S"]
Weights = Float[Array, "C #S"]
# A pytree of arrays that only its own form can read.
Generator = Any
# Terms of a series, one a row, in a layout that only the form can read.
Tape = Any
Count = Int[Array, ""] | int

SHORT_TAPE = 4  # rows, a power of two
_CHAINS = 4
_SHORT_SUM = 4  # the most terms for which a written-out sum is faster than a product


def entry(array: Array, index: Count) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def total(terms: Any) -> Array:
    return reduce(jnp.add, terms)


def interleaved_sum(terms: Iterable[Array]) -> Array:
    """A sum in a few partial sums, which a CPU runs at once. In a single one, each addition would wait."""
    terms = list(terms)
    count = min(_CHAINS, max(1, len(terms) // 2))
    return total(total(terms[k::count]) for k in range(count))


def flat(states: StateArray) -> Float[Array, "D S"]:
    return states.reshape(-1, states.shape[-1])


class Form(eqx.Module):
    """One way to store the generators L_c of all weights, and to apply their weighted sum."""

    columns_an_outer: ClassVar[int] = 4
    """How many columns `outer` should take at once."""

    @property
    @abstractmethod
    def grid(self) -> tuple[int, ...]: ...

    @abstractmethod
    def at(self, weights: Weights) -> Generator:
        """Σ_c weights_c L_c."""

    @abstractmethod
    def apply(self, generator: Generator, states: StateArray) -> StateArray: ...

    @abstractmethod
    def adjoint(self) -> Self:
        """The form of the transposed generators, which carry costates backwards."""

    @property
    def elementwise(self) -> bool:
        """Whether it needs no library call. Then each column may have its own weights and its own form, whose
        arrays all end with an axis of columns, and `apply_part` and the methods for groups exist."""
        return False

    def own_bytes(self) -> int:
        """The size of one column's generator, if that column has its own weights."""
        return jax.tree.leaves(self)[0][0].nbytes

    def padded(self, extra: int) -> Self:
        """An `elementwise` form with so many idle entries at the end of its grid, if it can have them."""
        return self

    def on_grid(self, columns: Float[Array, "D S"]) -> StateArray:
        return columns.reshape(*self.grid, -1)

    def segment(self, weights: Weights) -> "Segment":
        return Segment(self, self.at(weights))

    def tape(self, like: StateArray, rows: int) -> Tape:
        return jnp.zeros((rows, *like.shape), like.dtype)

    def write(self, tape: Tape, row: Count, states: StateArray) -> Tape:
        return jax.lax.dynamic_update_index_in_dim(tape, states, row, 0, allow_negative_indices=False)

    def read(self, tape: Tape, row: Count, like: StateArray) -> StateArray:
        return entry(tape, row)

    def apply_to_row(self, generator: Generator, tape: Tape, row: Count, like: StateArray) -> StateArray:
        """`apply` for a row of the tape, which must be the last that was written."""
        return self.apply(generator, self.read(tape, row, like))

    def outer(self, generator: Generator, left: StateArray, right: StateArray) -> Generator:
        """left·rightᵀ, reduced to the entries that the generator stores."""
        return jax.vjp(lambda generator: self.apply(generator, right), generator)[1](left)[0]

    def apply_part(self, weight: int, tape: Tape, row: Count, like: StateArray) -> StateArray:
        """L_c alone applied to a row of a short tape."""
        raise NotImplementedError

    def groups(self) -> dict[int, tuple[int, ...]]:
        """The groups of the generator's entries that may have a derivative, and the weights of each."""
        raise NotImplementedError

    def pair(self, group: int, left: StateArray, tape: Tape, row: Count) -> Float[Array, "... S"]:
        """The derivative of ⟨left, L·row⟩ in one group of entries, column by column."""
        raise NotImplementedError

    def from_groups(self, totals: dict[tuple[int, int], Float[Array, "... S"]]) -> Self:
        """The form's cotangent, from the sum over segments of each weight times each group's derivative."""
        raise NotImplementedError

    def matrix(self, generator: Generator, dtype: np.dtype) -> Float[Array, "D D"]:
        """The matrix T for which `apply(states)` is `T.T @ states`."""
        return flat(self.apply(generator, self.on_grid(jnp.eye(prod(self.grid), dtype=dtype)))).T


class Segment(NamedTuple):
    """One generator, with the form that can read it."""

    form: Form
    generator: Generator

    def __call__(self, states: StateArray) -> StateArray:
        return self.form.apply(self.generator, states)

    def pairing(self, slopes: tuple[int, ...] | None, left: StateArray, right: StateArray) -> Any:
        """The derivative of ⟨left, L·right⟩ in each of the weights `slopes`, or else in the generator."""
        if slopes is None:
            return self.form.outer(self.generator, left, right)
        tape = self.form.write(self.form.tape(right, 1), 0, right)
        return [jnp.sum(left * self.form.apply_part(c, tape, 0, right)) for c in slopes]

    def blank_pairing(self, slopes: tuple[int, ...] | None, zero: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, self.generator) if slopes is None else [zero] * len(slopes)


def _product(weights: Float[Array, " C"], table: Inexact[Array, "C ..."]) -> Inexact[Array, "..."]:
    rows = table.reshape(len(table), -1)
    return jnp.matmul(weights.astype(table.dtype), rows, precision="highest").reshape(table.shape[1:])


@jax.custom_jvp
def combine(weights: Float[Array, " C"], table: Inexact[Array, "C ..."]) -> Inexact[Array, "..."]:
    """Σ_c weights_c·table_c. A short sum is fastest as one fused pass, and its transpose as a product."""
    if len(table) > _SHORT_SUM:
        return _product(weights, table)
    return total(weights[c].astype(table.dtype) * table[c] for c in range(len(table)))


combine.defjvps(
    lambda change, _, __, table: _product(change, table),
    lambda change, _, weights, __: _product(weights, change),
)


def population_gain(rates: Float[Array, "N N"], states: Float[Array, "N N S"]) -> Float[Array, "N N S"]:
    """Σ_j rates_ij ρ_jj on the diagonal."""
    gains, spacing = rates @ flat(states)[:: len(rates) + 1], [(0, 0, len(rates)), (0, 0, 0)]
    return jax.lax.pad(gains, np.zeros((), states.dtype), spacing).reshape(states.shape)
