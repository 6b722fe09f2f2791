"""Three ways to store a segment's generator LΔt and apply it to states, all in real arithmetic.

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
from jaxtyping import Array, Complex, Float, Int

from ..._model.inputs import dagger
from ..._model.lindbladian import Lindbladian

States = Float[Array, "S D"]
Weights = Float[Array, " C"]
# A pytree of arrays that only its own form can read.
Generator = Any
# Terms of a series, one a row, in a layout that only the form can read.
Tape = Any
Count = Int[Array, ""]


# Up to this many terms, and this many products, written-out sums fuse and beat a call to a matrix product.
_SHORT_SUM, _FUSED = 4, 256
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


def _product(weights: Weights, table: Float[Array, "C ..."]) -> Float[Array, "..."]:
    return (weights @ table.reshape(len(table), -1)).reshape(table.shape[1:])


@jax.custom_jvp
def combine(weights: Weights, table: Float[Array, "C ..."]) -> Float[Array, "..."]:
    """Σ_c weights_c·table_c. A short sum is fastest as one fused pass, and its transpose as a product."""
    if len(table) > _SHORT_SUM:
        return _product(weights, table)
    return reduce(jnp.add, (weights[c] * table[c] for c in range(len(table))))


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


class Dense(Form):
    """The whole N² × N² matrix. Fastest for small N."""

    table: Float[Array, "C D D"]

    def __init__(self, lindbladian: Lindbladian) -> None:
        one_sided, jumps, size = lindbladian.one_sided(), lindbladian.jumps, lindbladian.dimension
        eye = jnp.eye(size, dtype=jumps.dtype)
        # phi[c, k, l, i, j] is the weight of ρ_kl in (L_c ρ)_ij.
        phi = one_sided.mT[:, :, None, :, None] * eye[None, None, :, None, :]
        phi += eye[None, :, None, :, None] * one_sided.conj().mT[:, None, :, None, :]
        if lindbladian.owners:
            phi += jnp.einsum("ct,tik,tjl->cklij", lindbladian.ownership(jumps.dtype), jumps, jumps.conj())
        table = (phi.real - phi.imag.mT).reshape(-1, size**2, size**2)
        if (rates := lindbladian.rate_matrices()) is not None:
            table = table.at[:, :: size + 1, :: size + 1].add(rates.mT)
        self.table = table

    def at(self, weights: Weights) -> Float[Array, "D D"]:
        return combine(weights, self.table)

    def apply(self, generator: Float[Array, "D D"], states: States) -> States:
        return states @ generator

    def record(
        self, generator: Generator, states: States, tape: Tape, row: Count | int
    ) -> tuple[States, Tape]:
        if states.size * len(generator) > _FUSED:
            return super().record(generator, states, tape, row)
        tape = jax.lax.dynamic_update_index_in_dim(tape, states, row, 0, allow_negative_indices=False)
        states = jax.lax.dynamic_index_in_dim(tape, row, keepdims=False, allow_negative_indices=False)
        return reduce(
            jnp.add, (states[:, j : j + 1] * generator[j : j + 1] for j in range(len(generator)))
        ), tape

    def adjoint(self) -> Self:
        return eqx.tree_at(lambda form: form.table, self, self.table.mT)

    def integral(self, generator: Generator, left: Tape, right: Tape, used: Count, like: States) -> Generator:
        if len(like) > 1 or len(generator) > 64:
            return outer_sum(right, left, used)

        def outer(row: Count) -> Generator:
            x, y = (
                jax.lax.dynamic_index_in_dim(t, row, 0, False, allow_negative_indices=False)
                for t in (right, left)
            )
            return x.T * jnp.where(row < used, y, 0)

        return sum_in_blocks(
            lambda rows, total: sum(map(outer, rows), total), used, jnp.zeros_like(generator)
        )

    def matrix(self, generator: Float[Array, "D D"], like: States) -> Float[Array, "D D"]:
        return generator


class Operators(Form):
    """Products of N × N matrices: Gρ + ρG† + ΣJρJ†. For large N without structure."""

    one_sided: Float[Array, "C N 2N"]
    jumps: Complex[Array, "J N N"]
    rates: Float[Array, "C N N"] | None
    owners: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, lindbladian: Lindbladian) -> None:
        one_sided = lindbladian.one_sided()
        self.one_sided = jnp.concatenate([one_sided.real, one_sided.imag], -1)
        self.jumps, self.rates, self.owners = (
            lindbladian.jumps,
            lindbladian.rate_matrices(),
            lindbladian.owners,
        )

    def at(self, weights: Weights) -> Generator:
        one_sided = combine(weights, self.one_sided)
        size, real, imag = len(one_sided), self.jumps.real, self.jumps.imag
        scale = weights[np.array(self.owners, int), None, None]
        left = [
            one_sided[None],
            scale * jnp.concatenate([real, imag], -1),
            scale * jnp.concatenate([imag, -real], -1),
        ]
        right = [one_sided[None, :, :size], -one_sided[None, :, size:], real, imag]
        rates = None if self.rates is None else combine(weights, self.rates)
        # Laid out so that each of the two products in `apply` is one plain matrix multiplication.
        return jnp.concatenate(left).swapaxes(0, 1), jnp.concatenate(right).mT, rates

    def adjoint(self) -> Self:
        real, imag = jnp.split(self.one_sided, 2, -1)
        adjoint = (
            jnp.concatenate([real.mT, -imag.mT], -1),
            dagger(self.jumps),
            None if self.rates is None else self.rates.mT,
        )
        return eqx.tree_at(
            lambda form: (form.one_sided, form.jumps, form.rates), self, adjoint, is_leaf=lambda x: x is None
        )

    def apply(self, generator: Generator, states: States) -> States:
        left, right, rates = generator
        square = states.reshape(len(states), len(left), len(left))
        products = jnp.einsum("itk,skj->sitj", left, jnp.concatenate([square, square.mT], 1))
        factors = jnp.concatenate([square[:, :, None], square.mT[:, :, None], products[:, :, 1:]], 2)
        result = (products[:, :, 0] + jnp.einsum("sitk,tkj->sij", factors, right)).reshape(states.shape)
        return result if rates is None else result + population_gain(rates, states)
