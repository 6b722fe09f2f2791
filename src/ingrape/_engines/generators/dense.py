"""The generator stored as one matrix."""

from math import isqrt

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._model.systems.lindbladian import Lindbladian
from ..._support.arrays import dagger
from .form import Count, Form, Generator, StateArray, Tape, Weights, combine, interleaved_sum, total


class Dense(Form):
    """The whole matrix, transposed. Fastest for small N."""

    table: Float[Array, "C D*D #S"]
    written_out: bool = eqx.field(static=True, default=False)
    """Whether it is applied as a sum that fuses, in place of a call to a matrix product."""
    transposed: bool = eqx.field(static=True, default=False)
    """A large matrix is not copied for the adjoint, so that both passes read the same one from cache."""

    padding: int = eqx.field(static=True, default=0)
    """Zeros at the end of each row."""

    columns_an_outer = 20

    @staticmethod
    def _of_matrices(matrices: Float[Array, "C D D"], written_out: bool) -> "Dense":
        """Flat, or a sum over rows as short as these would not vectorise."""
        return Dense(matrices.reshape(len(matrices), -1, 1), written_out)

    @staticmethod
    def of(lindbladian: Lindbladian, written_out: bool = False) -> "Dense":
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
        # In the real coordinates of `form.py`, the map is Re Φ − (Im Φ)ᵀ.
        table = real - imag
        if (rates := lindbladian.rate_matrices()) is not None:
            table = table.at[:, :: size + 1, :: size + 1].add(rates.mT)
        return Dense._of_matrices(table, written_out)

    @staticmethod
    def of_kets(hamiltonians: Complex[Array, "C N N"], written_out: bool) -> "Dense":
        real, imag = hamiltonians.real.mT, hamiltonians.imag.mT
        return Dense._of_matrices(jnp.block([[imag, -real], [real, imag]]), written_out)

    @property
    def grid(self) -> tuple[int, ...]:
        return ((isqrt(4 * self.table.shape[1] + self.padding**2) + self.padding) // 2,)

    def padded(self, extra: int) -> "Dense":
        matrices = self.table.reshape(len(self.table), *self.grid * 2, -1)
        rows = jnp.pad(matrices, [(0, 0), (0, 0), (0, extra), (0, 0)])
        return Dense(rows.reshape(len(rows), -1, rows.shape[-1]), self.written_out, padding=extra)

    @property
    def elementwise(self) -> bool:
        return self.written_out

    def at(self, weights: Weights) -> Float[Array, "D*D #S"]:
        if self.elementwise:
            return total(weights[c][None] * self.table[c] for c in range(len(weights)))
        return combine(weights[:, 0], self.table)

    def apply(self, generator: Generator, states: StateArray) -> StateArray:
        matrix = generator.reshape(self.grid * 2)
        return matrix @ states if self.transposed else (states.T @ matrix).T

    def outer(self, generator: Generator, left: StateArray, right: StateArray) -> Generator:
        return (right @ left.T).reshape(generator.shape)

    def _level(self, tape: Tape, row: Count, level: int) -> Float[Array, "1 S"]:
        corner = [jnp.asarray(index, jnp.int32) for index in (row, level, 0)]
        return jax.lax.dynamic_slice(tape, corner, (1, 1, tape.shape[-1]), allow_negative_indices=False)[0]

    def apply_to_row(self, generator: Generator, tape: Tape, row: Count, like: StateArray) -> StateArray:
        if not self.elementwise:
            return self.apply(generator, self.read(tape, row, like))
        size = len(like)
        return interleaved_sum(
            generator[j * size : (j + 1) * size] * self._level(tape, row, j)
            for j in range(size - self.padding)
        )

    def adjoint(self) -> "Dense":
        if not self.elementwise:
            return Dense(self.table, transposed=True)
        return Dense._of_matrices(self.table.reshape(-1, *self.grid * 2).mT, written_out=True)

    def apply_part(self, weight: int, tape: Tape, row: Count, like: StateArray) -> StateArray:
        return self.apply_to_row(self.table[weight], tape, row, like)

    def groups(self) -> dict[int, tuple[int, ...]]:
        return {0: tuple(range(len(self.table)))}

    def pair(self, group: int, left: StateArray, tape: Tape, row: Count) -> Float[Array, "D D S"]:
        return self.read(tape, row, left)[:, None] * left[None]

    def from_groups(self, totals: dict[tuple[int, int], Float[Array, "D D S"]]) -> "Dense":
        return Dense._of_matrices(jnp.stack([totals[c, 0] for c in range(len(self.table))]).sum(-1), True)

    def matrix(self, generator: Generator, dtype: np.dtype) -> Float[Array, "D D"]:
        return generator.reshape(self.grid * 2)
