"""The generator stored as one matrix."""

from functools import reduce
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.lindbladian import Lindbladian
from ..._support.arrays import dagger
from .form import Count, Form, Generator, States, Tape, Weights, combine, outer_sum, sum_in_blocks

# Up to this many products, a written-out sum fuses and beats a call to a matrix product.
_FUSED = 256


class Dense(Form):
    """The whole N² × N² matrix. Fastest for small N."""

    table: Float[Array, "C D D"]

    def __init__(self, lindbladian: Lindbladian) -> None:
        one_sided, jumps, size = lindbladian.one_sided(), lindbladian.jumps, lindbladian.dimension
        eye = jnp.eye(size, dtype=jumps.dtype)
        # phi[c, k, l, i, j] is the weight of ρ_kl in (L_c ρ)_ij.
        phi = one_sided.mT[:, :, None, :, None] * eye[None, None, :, None, :]
        phi += eye[None, :, None, :, None] * dagger(one_sided)[:, None, :, None, :]
        if lindbladian.owners:
            phi += jnp.einsum("ct,tik,tjl->cklij", lindbladian.ownership(jumps.dtype), jumps, jumps.conj())
        real, imag = (part.reshape(-1, size**2, size**2) for part in (phi.real, phi.imag.mT))
        if lindbladian.owners:
            own = -lindbladian.own_decay().reshape(-1, 1, size**2)
            real = jnp.where(jnp.eye(size**2, dtype=bool)[None], own, real)
        table = real - imag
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
