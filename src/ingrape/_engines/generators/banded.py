"""The generator stored by diagonals, for operators that are diagonal or banded."""

from functools import reduce
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._model.lindbladian import Lindbladian
from ..._model.structure import Bands
from .form import (
    Count,
    Form,
    Generator,
    States,
    Tape,
    Weights,
    combine,
    outer_sum,
    population_gain,
    sum_in_blocks,
)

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


def _offset(shift: tuple[int, int], entries: int) -> int:
    return shift[0] * round(entries**0.5) + shift[1]


def _shifted(states: States, shift: tuple[int, int]) -> States:
    offset = _offset(shift, states.shape[-1])
    return jax.lax.pad(states, np.zeros((), states.dtype), [(0, 0, 0), (-offset, offset, 0)])


def _transposed(matrices: Float[Array, "*batch D"]) -> Float[Array, "*batch D"]:
    size = round(matrices.shape[-1] ** 0.5)
    return matrices.reshape(*matrices.shape[:-1], size, size).mT.reshape(matrices.shape)


class Banded(Form):
    """A few diagonals of the N² × N² matrix; the work is proportional to N².

    Its tape holds R and Rᵀ flat, with margins, so that every shift is a plain slice and the sum of
    diagonals vectorises. A shift may run into a neighbouring row, but only where the table is zero.

    Attributes:
        straight: The shifts of R, which come first in the table.
        crossed: The shifts of Rᵀ.
    """

    table: Float[Array, "C shifts D"]
    rates: Float[Array, "C N N"] | None
    straight: Shifts = eqx.field(static=True)
    crossed: Shifts = eqx.field(static=True)

    @staticmethod
    def of(lindbladian: Lindbladian, bands: Bands) -> "Banded":
        real, imag = stencil(bands)
        table = _coefficients(lindbladian, real + imag)
        table = jnp.concatenate([table[:, : len(real)].real, -_transposed(table[:, len(real) :].imag)], 1)
        if lindbladian.owners:
            table = table.at[:, real.index((0, 0))].set(-lindbladian.own_decay().reshape(len(table), -1))
        return Banded(table, lindbladian.rate_matrices(), real, tuple((j, i) for i, j in imag))

    def at(self, weights: Weights) -> Generator:
        return combine(weights, self.table), None if self.rates is None else combine(weights, self.rates)

    def adjoint(self) -> "Banded":
        shifts = self.straight + self.crossed
        moved = jnp.stack([_shifted(self.table[:, d], (-i, -j)) for d, (i, j) in enumerate(shifts)], 1)
        return Banded(
            jnp.concatenate([moved[:, : len(self.straight)], _transposed(moved[:, len(self.straight) :])], 1),
            None if self.rates is None else self.rates.mT,
            tuple((-i, -j) for i, j in self.straight),
            tuple((-j, -i) for i, j in self.crossed),
        )

    def _sources(self) -> list[tuple[int, int]]:
        """For each diagonal, which half of the tape it reads, and at what offset."""
        halves = enumerate((self.straight, self.crossed))
        return [(half, _offset(shift, self.table.shape[-1])) for half, shifts in halves for shift in shifts]

    def _margin(self) -> int:
        return -(-max(abs(offset) for _, offset in self._sources()) // 8) * 8  # keeps rows aligned

    def _read(self, flat: Array, row: Count | int, offset: int, like: States) -> States:
        start = self._margin() + row * like.size + offset
        return jax.lax.dynamic_slice_in_dim(flat, start, like.size, allow_negative_indices=False).reshape(
            like.shape
        )

    def tape(self, like: States, rows: int) -> Tape:
        """One more row than asked for, which stays zero."""
        return (jnp.zeros((rows + 1) * like.size + 2 * self._margin(), like.dtype),) * 2

    def record(
        self, generator: Generator, states: States, tape: Tape, row: Count | int
    ) -> tuple[States, Tape]:
        (diagonals, rates), start = generator, self._margin() + row * states.size
        tape = tuple(
            jax.lax.dynamic_update_slice_in_dim(flat, written.ravel(), start, 0, allow_negative_indices=False)
            for flat, written in zip(tape, (states, _transposed(states)), strict=True)
        )
        terms = [
            diagonals[d : d + 1] * self._read(tape[half], row, offset, states)
            for d, (half, offset) in enumerate(self._sources())
        ]
        if rates is not None:
            terms.append(population_gain(rates, states))
        return reduce(jnp.add, terms), tape

    def apply(self, generator: Generator, states: States) -> States:
        return self.record(generator, states, self.tape(states, 1), 0)[0]

    def integral(self, generator: Generator, left: Tape, right: Tape, used: Count, like: States) -> Generator:
        margin, sources = self._margin(), self._sources()
        blank = (len(left[0]) - 2 * margin) // like.size - 1

        def add_rows(rows: list[Count], totals: list[States]) -> list[States]:
            rows = [jnp.where(row < used, row, blank) for row in rows]
            lefts = [self._read(left[0], row, 0, like) for row in rows]
            return [
                sum(
                    (
                        x * self._read(right[half], row, offset, like)
                        for x, row in zip(lefts, rows, strict=True)
                    ),
                    total,
                )
                for total, (half, offset) in zip(totals, sources, strict=True)
            ]

        totals = sum_in_blocks(add_rows, used, [jnp.zeros_like(like)] * len(sources))
        diagonals, step = jnp.stack(totals).sum(1), round(like.shape[-1] ** 0.5) + 1
        populations = (
            tape[0][margin:][: blank * like.size].reshape(blank, *like.shape)[..., ::step]
            for tape in (left, right)
        )
        return diagonals, None if self.rates is None else outer_sum(
            next(populations), next(populations), used
        )
