"""−iH on kets, for a Hamiltonian that has few diagonals or few entries.

With H = A + iB it sends (Re ψ, Im ψ) to (B Re ψ + A Im ψ, B Im ψ − A Re ψ). Its adjoint is its negative.
The last weight is that of the identity, by which a series centres the spectrum. Sinks come before it, as one
more drive −iΓ/2, whose part of the generator is its own adjoint.
"""

from collections import defaultdict
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._model.operators.sparse import Pattern
from ..._model.systems.hamiltonians import entries_of
from ..._model.systems.structure import Bands, Diagonals, Structure
from ..._support.module import replaced
from .form import Count, Form, Generator, StateArray, Tape, Weights, combine, interleaved_sum, total
from .stencil import Owners, Stencil, cache_padded, in_layers

_WIDEST_STRIP = 48  # each of its entries is unrolled


class Spectra(NamedTuple):
    """Bounds on the eigenvalues of H₀ and of each drive."""

    lowest: Float[Array, " 1+K"]
    highest: Float[Array, " 1+K"]

    @staticmethod
    def of_discs(centres: Float[Array, "1+K N"], radii: Float[Array, "1+K N"]) -> "Spectra":
        return jax.lax.stop_gradient(Spectra((centres - radii).min(1), (centres + radii).max(1)))


def _quarter_turn(halves: Float[Array, "2 N S"]) -> Float[Array, "2 N S"]:
    """Finish multiplying by −i, for kets whose real and imaginary halves have already changed places."""
    return jnp.asarray(np.array([1, -1]).reshape(2, 1, 1), halves.dtype) * halves


def with_sinks_as_drive(structure: Structure) -> Structure:
    """What the kets' forms see. The factor −i swaps the real and the imaginary diagonals."""
    if not structure.has_sinks:
        return structure
    if (bands := structure.bands) is not None:
        bands = bands._replace(operators=(*bands.operators, Diagonals(*bands.sinks[::-1])))
    return structure._replace(num_drives=structure.num_drives + 1, bands=bands)


def with_sink_factor(entries: Complex[Array, "..."], operators: np.ndarray, sink: int | None) -> Array:
    """The entries of the effective Hamiltonian, where those of the operator `sink` are of Γ."""
    return entries if sink is None else entries * np.where(operators == sink, -0.5j, 1).astype(entries.dtype)


def _negated(form: "BandedKets | ScatteredKets", weights: Any) -> Any:
    """Its adjoint. The table's first axes belong to these weights."""
    if form.sink is None:
        return replaced(form, table=-form.table)
    signs = np.where(np.equal(weights, form.sink), 1, -1).astype(form.table.dtype)
    table = form.table * signs.reshape(signs.shape + (1,) * (form.table.ndim - signs.ndim))
    return replaced(form, table=table)


def diagonals_of(bands: Bands) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The offsets of B, and those of A."""
    return bands.hamiltonians.imag, tuple(sorted({0, *bands.hamiltonians.real}))


class BandedKets(Stencil):
    """The work is proportional to N. The diagonals of B come first in the table."""

    table: Float[Array, "layers diagonals 1 N #S"]
    owners: Owners = eqx.field(static=True)
    fixed: tuple[int, ...] = eqx.field(static=True)
    imag: tuple[int, ...] = eqx.field(static=True)
    real: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    sink: int | None = eqx.field(static=True)

    @staticmethod
    def of(
        stacks: tuple[Any, Any], bands: Bands, kind: np.dtype, sink: int | None
    ) -> "tuple[BandedKets, Spectra]":
        size, identity, (imag, real) = stacks[0].shape[-1], len(bands.operators), diagonals_of(bands)
        pairs = [
            (c, offset)
            for c, each in enumerate(bands.operators)
            for offset in sorted({0, *each.real, *each.imag})
        ]
        (operators, offsets), rows = np.array(pairs).T[..., None], np.arange(size)[None]
        entries = entries_of(stacks, operators, rows, rows + offsets).astype(kind)
        others = jnp.where(offsets == 0, 0, jnp.abs(entries))
        radii = jnp.stack([others[np.flatnonzero(operators == c)].sum(0) for c in range(identity)])
        spectra = Spectra.of_discs(entries.real[np.flatnonzero(offsets == 0)], radii)
        entries = with_sink_factor(entries, operators, sink)

        # Which weights reach each diagonal of B (half 0) and of A (half 1).
        users, keys = (
            defaultdict(list, {(1, 0): [identity]}),
            [*((0, x) for x in imag), *((1, x) for x in real)],
        )
        for c, each in enumerate(bands.operators):
            for key in (*((0, x) for x in each.imag), *((1, x) for x in each.real)):
                users[key].append(c)
        users[1, 0].sort()  # a diagonal is summed before it is centred
        owners = in_layers([users[key] for key in keys])
        # The table is gathered from the rows of B, then those of A, then a row of zeros and one of ones.
        row_of = {(half, *pair): half * len(pairs) + k for half in (0, 1) for k, pair in enumerate(pairs)}
        row_of[1, identity, 0] = 2 * len(pairs) + 1
        index = [
            [row_of.get((half, c, x), 2 * len(pairs)) for c, (half, x) in zip(layer, keys, strict=True)]
            for layer in owners
        ]
        constants = np.repeat([[0], [1]], size, 1).astype(entries.real.dtype)
        table = jnp.concatenate([entries.imag, entries.real, constants])[np.array(index)]
        fixed = (*bands.fixed, identity)
        return BandedKets(cache_padded(table[:, :, None]), owners, fixed, imag, real, size, sink), spectra

    def adjoint(self) -> Self:
        return _negated(self, self.owners)

    @property
    def grid(self) -> tuple[int, ...]:
        return 2, self.levels

    def padded(self, extra: int) -> Self:
        table = jnp.pad(self.table, [(0, 0)] * 3 + [(0, extra), (0, 0)])
        return replaced(self, table=table, levels=self.levels + extra)

    def _margins(self) -> tuple[int, int]:
        return 0, max(map(abs, self.imag + self.real))

    def _sum(self, coefficients: dict[int, Array], tape: Tape, row: Count) -> StateArray:
        def halves(d: int) -> Array:
            return self._shifted(tape, row, (0, (self.imag + self.real)[d]))

        straight = [scale * halves(d) for d, scale in coefficients.items() if d < len(self.imag)]
        crossed = [scale * halves(d)[::-1] for d, scale in coefficients.items() if d >= len(self.imag)]
        return interleaved_sum([*straight, *([_quarter_turn(interleaved_sum(crossed))] if crossed else [])])


class ScatteredKets(Form):
    """The work is proportional to the number of entries. Each row is cut into strips of one width.

    Attributes:
        table: B and A.
        rows: The row of each strip, or None if each row is one strip.
    """

    table: Float[Array, "C 2 width strips"]
    columns: Int[Array, "width strips"]
    rows: Int[Array, " strips"] | None
    levels: int = eqx.field(static=True)
    sink: int | None = eqx.field(static=True)

    @property
    def grid(self) -> tuple[int, ...]:
        return 2, self.levels

    @staticmethod
    def of(
        stacks: tuple[Any, Any], couplings: Pattern, kind: np.dtype, sink: int | None
    ) -> "tuple[ScatteredKets, Spectra]":
        size, (_, rows, columns) = couplings.shape[-1], couplings.indices
        lengths = np.bincount(rows, minlength=size)
        # Rows of like lengths are one strip each. Otherwise a long row is cut into several, which are summed.
        even = lengths.max() <= min(2 * lengths.mean(), _WIDEST_STRIP)
        width = int(lengths.max() if even else min(np.ceil(lengths.mean() / 2), _WIDEST_STRIP))
        strips, along = -(-lengths // width), np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
        owners, grid = np.repeat(np.arange(size), strips), np.full((width, strips.sum()), -1)
        grid[along % width, (np.cumsum(strips) - strips)[rows] + along // width] = columns

        operators = np.arange(1 + len(stacks[1])).reshape(-1, 1, 1)
        entries, own = (
            entries_of(stacks, operators, owners[None, None], grid[None]).astype(kind),
            (grid == owners)[None],
        )
        discs = jnp.where(own, entries.real, 0).sum(1), jnp.where(own, 0, jnp.abs(entries)).sum(1)
        spectra = Spectra.of_discs(*(jax.ops.segment_sum(part.T, owners, size).T for part in discs))
        entries = jnp.concatenate([with_sink_factor(entries, operators, sink), own.astype(kind)])
        several = jnp.asarray(owners, jnp.int32) if len(owners) > size else None
        return ScatteredKets(
            jnp.stack([entries.imag, entries.real], 1),
            jnp.asarray(grid.clip(0), jnp.int32),
            several,
            size,
            sink,
        ), spectra

    def at(self, weights: Weights) -> Generator:
        return combine(weights[:, 0], self.table)

    def adjoint(self) -> Self:
        return _negated(self, np.arange(len(self.table)))

    def apply(self, generator: Generator, states: StateArray) -> StateArray:
        imag, real = generator[..., None]
        top, bottom = (half.at[self.columns].get(mode="promise_in_bounds") for half in states)
        strips = jnp.stack([total(list(imag * top + real * bottom)), total(list(imag * bottom - real * top))])
        if self.rows is None:
            return strips
        return (
            jnp.zeros_like(states)
            .at[:, self.rows]
            .add(strips, indices_are_sorted=True, mode="promise_in_bounds")
        )


def with_identity(hamiltonians: Complex[Array, "1+K N N"]) -> Complex[Array, "2+K N N"]:
    return jnp.concatenate([hamiltonians, jnp.eye(hamiltonians.shape[-1], dtype=hamiltonians.dtype)[None]])
