"""The generator stored by diagonals, for operators that are diagonal or banded."""

from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._lanes import any_lane
from .._lindbladian import Bands, Diagonals, Lindbladian
from .forms import BLOCK, Form, Generator, Rows, States, Weights, combine, population_gain

# (i, j): the entry ρ[a + i, b + j] contributes to (Lρ)[a, b].
Shifts = tuple[tuple[int, int], ...]


def stencil(bands: Bands) -> tuple[Shifts, Shifts]:
    """The shifts whose coefficients can have a real part, and those that can have an imaginary part."""
    real, imag = set(), set()
    one_sided_real, one_sided_imag = {0, *bands.hamiltonians.imag}, set(bands.hamiltonians.real)
    for jump in set(bands.jumps):
        alike = [*product(jump.real, jump.real), *product(jump.imag, jump.imag)]
        mixed = [*product(jump.real, jump.imag), *product(jump.imag, jump.real)]
        real.update(alike)
        imag.update(mixed)
        one_sided_real.update(j - i for i, j in alike)
        one_sided_imag.update(j - i for i, j in mixed)
    for shifts, offsets in ((real, one_sided_real), (imag, one_sided_imag)):
        shifts.update(shift for offset in offsets for shift in ((offset, 0), (0, offset)))
    return tuple(sorted(real)), tuple(sorted(imag))


def _diagonals(operators: Complex[Array, "T N N"], offsets: np.ndarray) -> Complex[Array, "T offsets N"]:
    """A[a, a + offset] for each row a, and 0 where that is outside the matrix."""
    rows = np.arange(operators.shape[-1])
    columns = rows + offsets[:, None]
    inside = (columns >= 0) & (columns < len(rows))
    return jnp.where(inside[None], operators[:, rows[None], np.where(inside, columns, 0)], 0)


def _coefficients(lindbladian: Lindbladian, shifts: Shifts) -> Complex[Array, "C shifts D"]:
    down, across = np.array(shifts, int).reshape(-1, 2).T
    one_sided, jumps = lindbladian.one_sided(), lindbladian.jumps
    from_left = jnp.where((across == 0)[None, :, None], _diagonals(one_sided, down), 0)
    from_right = jnp.where((down == 0)[None, :, None], _diagonals(one_sided, across).conj(), 0)
    table = from_left[..., :, None] + from_right[..., None, :]
    for index, owner in enumerate(lindbladian.owners):
        left, right = (_diagonals(jumps[index : index + 1], offsets)[0] for offsets in (down, across))
        table = table.at[owner].add(left[:, :, None] * right.conj()[:, None, :])
    return table.reshape(len(table), len(shifts), lindbladian.dimension**2)


def _shifted(states: States, shift: tuple[int, int]) -> States:
    offset = shift[0] * round(states.shape[-1] ** 0.5) + shift[1]
    return jax.lax.pad(states, np.zeros((), states.dtype), [(0, 0, 0), (-offset, offset, 0)])


def _transposed(matrices: Float[Array, "*batch D"]) -> Float[Array, "*batch D"]:
    size = round(matrices.shape[-1] ** 0.5)
    return matrices.reshape(*matrices.shape[:-1], size, size).mT.reshape(matrices.shape)


class Banded(Form):
    """A few diagonals of the N² × N² matrix; the work is proportional to N²."""

    table: Float[Array, "C shifts D"]
    rates: Float[Array, "C N N"] | None
    real: Shifts = eqx.field(static=True)
    imag: Shifts = eqx.field(static=True)

    @staticmethod
    def of(lindbladian: Lindbladian, bands: Bands) -> "Banded":
        real, imag = stencil(bands)
        table = _coefficients(lindbladian, real + imag)
        table = jnp.concatenate([table[:, : len(real)].real, -table[:, len(real) :].imag], 1)
        return Banded(table, lindbladian.rate_matrices(), real, imag)

    def at(self, weights: Weights) -> Generator:
        return combine(weights, self.table), None if self.rates is None else combine(weights, self.rates)

    def apply(self, generator: Generator, states: States) -> States:
        diagonals, rates = generator
        terms = [
            diagonals[d : d + 1] * _shifted(states, shift) for d, shift in enumerate(self.real + self.imag)
        ]
        real, imag = terms[: len(self.real)], terms[len(self.real) :]
        result = sum(real[1:], real[0])
        if imag:
            result += _transposed(sum(imag[1:], imag[0]))
        return result if rates is None else result + population_gain(rates, states)

    def adjoint(self) -> "Banded":
        real, imag = (tuple((-i, -j) for i, j in shifts) for shifts in (self.real, self.imag))
        conjugated = [
            _shifted(self.table[:, d], shift) * (1 if d < len(real) else -1)
            for d, shift in enumerate(real + imag)
        ]
        return Banded(jnp.stack(conjugated, 1), None if self.rates is None else self.rates.mT, real, imag)

    def integral(self, generator: Generator, left: Rows, right: Rows, used: Int[Array, ""]) -> Generator:
        size, width = round(left.shape[-1] ** 0.5), left[0].size
        offsets = [i * size + j for i, j in self.real + self.imag]
        margin = max(map(abs, offsets))
        # A shift may run into the neighbouring row, but only where the table is zero.
        shiftable = jnp.pad(right.ravel(), margin)
        sources = [left.ravel()] * len(self.real) + [_transposed(left).ravel()] * len(self.imag)

        def row(flat: Array, start: Array) -> Array:
            return jax.lax.dynamic_slice(flat, (start,), (width,), allow_negative_indices=False)

        def add_block(block: Array, totals: list[Array]) -> list[Array]:
            starts = [(block * BLOCK + k) * width for k in range(BLOCK)]
            return [
                sum((row(source, start) * row(shiftable, start + margin + offset) for start in starts), total)
                for total, source, offset in zip(totals, sources, offsets, strict=True)
            ]

        totals = jax.lax.fori_loop(
            0, (used + BLOCK - 1) // BLOCK, add_block, [jnp.zeros(width, left.dtype)] * len(offsets)
        )
        diagonals = jnp.stack(totals).reshape(len(offsets), *left.shape[1:]).sum(1)
        populations = (rows[..., :: size + 1] for rows in (left, right))
        return diagonals, None if self.rates is None else jnp.tensordot(*populations, ((0, 1), (0, 1)))


def _stray(operators: Complex[Array, "T N N"], allowed: list[Diagonals]) -> Float[Array, ""]:
    index = np.arange(operators.shape[-1])
    offsets = index[None] - index[:, None]
    real, imag = (np.array([~np.isin(offsets, kept[part]) for kept in allowed]) for part in (0, 1))
    return jnp.sum(jnp.where(real, jnp.abs(operators.real), 0) + jnp.where(imag, jnp.abs(operators.imag), 0))


@jax.custom_jvp
def _unless_differentiated(stray: Float[Array, ""]) -> Float[Array, ""]:
    return stray


@_unless_differentiated.defjvp
def _differentiated(primals: tuple[Array], _tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])


def outside_bands(lindbladian: Lindbladian, bands: Bands) -> Bool[Array, ""]:
    """Whether traced operators need more than the bands that their system was built with.

    They do if they have been replaced since, or if they are being differentiated: a zero entry has a
    derivative like any other.
    """
    stray = _stray(lindbladian.hamiltonians, [bands.hamiltonians])
    if bands.jumps:
        stray += _stray(lindbladian.jumps, list(bands.jumps))
    return any_lane(_unless_differentiated(stray) > 0)
