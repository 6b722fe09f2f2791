"""The generator of density matrices, stored by diagonals for operators that are diagonal or banded.

If the operators have few diagonals, each entry (Lρ)[a, b] is a sum of a few neighbours ρ[a + i, b + j]. That
is a stencil on the N × N grid, as in finite differences, with coefficients that vary from point to point. In
the real coordinates of `form.py`, the real part of a coefficient acts on R and the imaginary part on Rᵀ.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._model.systems.lindbladian import Lindbladian
from ..._model.systems.structure import Bands, Diagonals
from ..._transforms.loops import VECTOR
from .form import (
    SHORT_TAPE,
    Count,
    Generator,
    StateArray,
    Tape,
    Weights,
    combine,
    interleaved_sum,
    population_gain,
)
from .stencil import Owners, Stencil, cache_padded, in_layers

# (i, j): the entry ρ[a + i, b + j] contributes to (Lρ)[a, b].
Shift = tuple[int, int]
Shifts = tuple[Shift, ...]

_MOST_RATE_DIAGONALS = 12  # past this, a matrix of rates is faster


def _reached(
    hamiltonian: Diagonals, jumps: Sequence[Diagonals], gaps: Sequence[int], sinks: Diagonals
) -> tuple[set[Shift], set[Shift]]:
    """The shifts whose coefficients can have a real part, and those that can have an imaginary part."""
    real, imag = {(gap, gap) for gap in gaps}, set()
    one_sided_real, one_sided_imag = {*hamiltonian.imag, *[0] * bool(jumps or gaps)}, set(hamiltonian.real)
    one_sided_real.update(sinks.real)
    one_sided_imag.update(sinks.imag)
    # A jump J adds JρJ† at the shifts (i, j) of any two of its diagonals, and J†J to the one-sided part.
    for jump in set(jumps):
        alike = [*product(jump.real, jump.real), *product(jump.imag, jump.imag)]
        mixed = [*product(jump.real, jump.imag), *product(jump.imag, jump.real)]
        real.update(alike)
        imag.update(mixed)
        one_sided_real.update(j - i for i, j in alike)
        one_sided_imag.update(j - i for i, j in mixed)
    # The one-sided part G acts as Gρ + ρG†, which shifts only one index at a time.
    for shifts, offsets in ((real, one_sided_real), (imag, one_sided_imag)):
        shifts.update(shift for offset in offsets for shift in ((offset, 0), (0, offset)))
    return real, imag


def _rate_diagonals(gaps: Sequence[int]) -> list[int]:
    return sorted({sign * gap for gap in gaps for sign in (1, -1)})


def rates_fit(bands: Bands) -> bool:
    """Whether the rates between levels are held as diagonals too."""
    return len(_rate_diagonals(bands.gaps)) <= _MOST_RATE_DIAGONALS


def stencil(bands: Bands) -> tuple[Shifts, Shifts]:
    """The shifts of the real coefficients, and those of the imaginary ones."""
    gaps = _rate_diagonals(bands.gaps) if rates_fit(bands) else []
    real, imag = _reached(bands.hamiltonians, bands.jumps, [0, *gaps], bands.sinks)
    return tuple(sorted(real)), tuple(sorted(imag))


def _owners(lindbladian: Lindbladian, bands: Bands) -> Owners:
    """Which weights reach each diagonal of the generator."""
    users, first_bath = defaultdict(list), len(bands.operators)
    for weight in range(lindbladian.num_weights):
        jumps = [jump for jump, owner in zip(bands.jumps, lindbladian.owners, strict=True) if owner == weight]
        gaps = bands.gaps if weight == 0 else bands.gaps[weight - first_bath :][: weight >= first_bath]
        gaps = _rate_diagonals(gaps) if rates_fit(bands) else [0] * len(gaps)
        hamiltonian = bands.operators[weight] if weight < first_bath else Diagonals((), ())
        sinks = Diagonals((), ()) if weight else bands.sinks
        for half, shifts in enumerate(_reached(hamiltonian, jumps, gaps, sinks)):
            for shift in shifts:
                users[half, shift].append(weight)
    return in_layers([users[half, x] or [-1] for half, shifts in enumerate(stencil(bands)) for x in shifts])


def _diagonals(operators: Array, offsets: np.ndarray) -> Array:
    """A[a, a + offset] for each of a stack, each offset and each row a, and 0 outside the matrix."""
    rows = np.arange(operators.shape[-1])
    columns = rows + offsets[:, None]
    inside = (columns >= 0) & (columns < len(rows))
    return jnp.where(inside[None], operators[:, rows[None], np.where(inside, columns, 0)], 0)


def _coefficients(
    lindbladian: Lindbladian, shifts: Shifts, with_rates: bool
) -> Complex[Array, "C shifts N N"]:
    """For each weight and each shift (i, j), the factor of ρ[a + i, b + j] in (Lρ)[a, b]."""
    down, across = np.array(shifts, int).reshape(-1, 2).T
    one_sided, jumps = lindbladian.one_sided(), lindbladian.jumps
    from_left = jnp.where((across == 0)[None, :, None], _diagonals(one_sided, down), 0)
    from_right = jnp.where((down == 0)[None, :, None], _diagonals(one_sided, across).conj(), 0)
    table = from_left[..., :, None] + from_right[..., None, :]
    for index, owner in enumerate(lindbladian.owners):
        left, right = (_diagonals(jumps[index : index + 1], offsets)[0] for offsets in (down, across))
        table = table.at[owner].add(left[:, :, None] * right.conj()[:, None, :])
    if with_rates and (rates := lindbladian.rate_matrices()) is not None:
        populations = (down == across)[None, :, None, None] & np.eye(lindbladian.dimension, dtype=bool)
        table += jnp.where(populations, _diagonals(rates, down)[..., None], 0).astype(table.dtype)
    return table


def _moved(matrices: Float[Array, "layers N N"], shift: Shift) -> Float[Array, "layers N N"]:
    edges = [(0, 0, 0), *((step, -step, 0) for step in shift)]
    return jax.lax.pad(matrices, np.zeros((), matrices.dtype), edges)


class Banded(Stencil):
    """A few diagonals of the N² × N² matrix; the work is proportional to N².

    Attributes:
        straight: The shifts of R, which come first in the table.
        crossed: The shifts of Rᵀ.
    """

    table: Float[Array, "layers shifts N N #S"]
    owners: Owners = eqx.field(static=True)
    fixed: tuple[int, ...] = eqx.field(static=True)
    rates: Float[Array, "C N N"] | None
    straight: Shifts = eqx.field(static=True)
    crossed: Shifts = eqx.field(static=True)

    @staticmethod
    def of(lindbladian: Lindbladian, bands: Bands) -> "Banded":
        (real, imag), owners, folded = stencil(bands), _owners(lindbladian, bands), rates_fit(bands)
        table = _coefficients(lindbladian, real + imag, folded)
        table = jnp.concatenate([table[:, : len(real)].real, -table[:, len(real) :].imag.mT], 1)
        if lindbladian.owners:
            # The unshifted entry is taken from a sum that has no cancellation.
            table = table.at[:, real.index((0, 0))].set(-lindbladian.own_decay())
        index = np.array(owners)
        table = jnp.where((index >= 0)[..., None, None], table[index, np.arange(index.shape[1])[None]], 0)
        rates = None if folded else lindbladian.rate_matrices()
        return Banded(cache_padded(table), owners, bands.fixed, rates, real, tuple((j, i) for i, j in imag))

    @property
    def elementwise(self) -> bool:
        return self.rates is None

    def at(self, weights: Weights) -> Generator:
        return self._diagonals(weights), None if self.rates is None else combine(weights[:, 0], self.rates)

    def adjoint(self) -> "Banded":
        # Transposing a stencil negates each shift, and moves its coefficients by that shift.
        moved = [
            _moved(self.table[:, d, : self.grid[0], :, 0], shift)
            for d, shift in enumerate(self.straight + self.crossed)
        ]
        moved[len(self.straight) :] = [part.swapaxes(1, 2) for part in moved[len(self.straight) :]]
        return Banded(
            cache_padded(jnp.stack(moved, 1)),
            self.owners,
            self.fixed,
            None if self.rates is None else self.rates.mT,
            tuple((-i, -j) for i, j in self.straight),
            tuple((-j, -i) for i, j in self.crossed),
        )

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.table.shape[3],) * 2

    def _margins(self) -> tuple[int, int]:
        reach = max(abs(step) for shift in self.straight + self.crossed for step in shift)
        return reach, reach

    def tape(self, like: StateArray, rows: int) -> Tape:
        """With too few columns to vectorise over, it also holds the transposes of the last few rows."""
        transposed = self._blank(like, min(rows, SHORT_TAPE)) if like.shape[-1] < VECTOR else None
        return self._blank(like, rows), transposed

    def write(self, tape: Tape, row: Count, states: StateArray) -> Tape:
        transposed = (
            None if tape[1] is None else self._put(tape[1], row & (SHORT_TAPE - 1), states.swapaxes(0, 1))
        )
        return self._put(tape[0], row, states), transposed

    def read(self, tape: Tape, row: Count, like: StateArray) -> StateArray:
        return self._shifted(tape[0], row, (0, 0))

    def _sum(self, coefficients: dict[int, Array], tape: Tape, row: Count) -> StateArray:
        def source(d: int) -> StateArray:
            if d < len(self.straight):
                return self._shifted(tape[0], row, self.straight[d])
            i, j = self.crossed[d - len(self.straight)]
            if tape[1] is None:
                return self._shifted(tape[0], row, (j, i)).swapaxes(0, 1)
            return self._shifted(tape[1], row & (SHORT_TAPE - 1), (i, j))

        return interleaved_sum(scale * source(d) for d, scale in coefficients.items())

    def apply_to_row(self, generator: Generator, tape: Tape, row: Count, like: StateArray) -> StateArray:
        image, rates = super().apply_to_row(generator[0], tape, row, like), generator[1]
        return image if rates is None else image + population_gain(rates, self.read(tape, row, like))
