"""What every form of a segment's generator LΔt can do, all in real arithmetic.

A Hermitian ρ is held as R = Re ρ + Im ρ, flattened. Any map Φ that preserves Hermiticity then acts as
R ↦ Re Φ(R) − (Im Φ(R))ᵀ, and its adjoint is its transpose.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

States = Float[Array, "S D"]
Weights = Float[Array, " C"]
# A pytree of arrays that only its own form can read.
Generator = Any
# Terms of a series, one a row, in a layout that only the form can read.
Tape = Any
Count = Int[Array, ""]


_SHORT_SUM = 4  # the most terms for which a written-out sum is faster than a product
_BLOCK = 7  # rows of a tape summed in one pass


class Form(eqx.Module):
    @abstractmethod
    def at(self, weights: Weights) -> Generator:
        """Σ_c weights_c L_c."""

    @abstractmethod
    def apply(self, generator: Generator, states: States) -> States: ...

    @abstractmethod
    def adjoint(self) -> Self:
        """The form of the transposed generators, which carry costates backwards."""

    def segment(self, weights: Weights) -> "Segment":
        return Segment(self, self.at(weights))

    def tape(self, like: States, rows: int) -> Tape:
        return jnp.zeros((rows, *like.shape), like.dtype)

    def record(
        self, generator: Generator, states: States, tape: Tape, row: Count | int
    ) -> tuple[States, Tape]:
        """`apply`, which also writes its input into a row of the tape."""
        tape = jax.lax.dynamic_update_index_in_dim(tape, states, row, 0, allow_negative_indices=False)
        return self.apply(generator, states), tape

    def integral(self, generator: Generator, left: Tape, right: Tape, used: Count, like: States) -> Generator:
        """Σ leftᵀ·right over the first `used` rows, reduced to the entries that this form stores."""

        def add_row(k: Array, total: Generator) -> Generator:
            (outer,) = jax.vjp(lambda generator: self.apply(generator, right[k]), generator)[1](left[k])
            return jax.tree.map(jnp.add, total, outer)

        return jax.lax.fori_loop(0, used, add_row, jax.tree.map(jnp.zeros_like, generator))

    def matrix(self, generator: Generator, like: States) -> Float[Array, "D D"]:
        """The matrix T for which `apply(states)` is `states @ T`."""
        return self.apply(generator, jnp.eye(like.shape[-1], dtype=like.dtype))


class Segment(NamedTuple):
    """One generator, with the form that can read it."""

    form: Form
    generator: Generator

    def __call__(self, states: States) -> States:
        return self.form.apply(self.generator, states)

    def record(self, states: States, tape: Tape, row: Count | int) -> tuple[States, Tape]:
        return self.form.record(self.generator, states, tape, row)


def _product(weights: Weights, table: Inexact[Array, "C ..."]) -> Inexact[Array, "..."]:
    return (weights.astype(table.dtype) @ table.reshape(len(table), -1)).reshape(table.shape[1:])


@jax.custom_jvp
def combine(weights: Weights, table: Inexact[Array, "C ..."]) -> Inexact[Array, "..."]:
    """Σ_c weights_c·table_c. A short sum is fastest as one fused pass, and its transpose as a product."""
    if len(table) > _SHORT_SUM:
        return _product(weights, table)
    return reduce(jnp.add, (weights[c].astype(table.dtype) * table[c] for c in range(len(table))))


combine.defjvps(
    lambda change, _, __, table: _product(change, table),
    lambda change, _, weights, __: _product(weights, change),
)


def sum_in_blocks(add_rows: Callable[[list[Count], Any], Any], used: Count, zero: Any) -> Any:
    """Over the first `used` rows, and some beyond them that `add_rows` must leave out."""

    def add_block(block: Count, total: Any) -> Any:
        return add_rows([block * _BLOCK + k for k in range(_BLOCK)], total)

    # With the first block outside the loop no zeros are stored, which XLA would hand to another thread.
    return jax.lax.fori_loop(
        1, (used + _BLOCK - 1) // _BLOCK, add_block, add_block(jnp.zeros_like(used), zero)
    )


def outer_sum(
    left: Float[Array, "rows S A"], right: Float[Array, "rows S B"], used: Count
) -> Float[Array, "A B"]:
    left = jnp.where(jnp.arange(len(left), dtype=used.dtype)[:, None, None] < used, left, 0)
    return jnp.tensordot(left, right, ((0, 1), (0, 1)))


def population_gain(rates: Float[Array, "N N"], states: States) -> States:
    """Σ_j rates_ij ρ_jj on the diagonal."""
    size = len(rates)
    return jax.lax.pad(
        states[:, :: size + 1] @ rates.T, np.zeros((), states.dtype), [(0, 0, 0), (0, 0, size)]
    )
