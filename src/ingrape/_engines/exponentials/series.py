"""One segment by the series of `ellipses.py`, and its Wilcox integral from the same terms.

With X the generator over its ellipse's radius, the series is Σ d_k·P_k(X), and its polynomials obey P_{k+1} =
X·P_k + σ·P_{k−1}. Clenshaw's recurrence sums it from the last term to the first. Run on the costates, that
recurrence's partial sums are just the factors that Wilcox's integral needs beside P_k(X)ρ, so the gradient
costs two series and no quadrature.

Terms are written to a tape, an array with one row for each, from which the next term reads them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..generators.form import SHORT_TAPE, Count, Form, Generator, Segment, StateArray, Tape, entry, total
from .ellipses import SPARE_TERMS, Series, most_terms


@dataclass(frozen=True)
class Summation:
    """How the loops over terms are compiled.

    Attributes:
        turns: A fixed number of terms, at least the series' own, or None to stop at the last of those.
        slopes: The weights whose derivatives are summed directly, in place of the whole generator's.
        groups: The groups of the generator's entries whose derivatives are summed beside those.
        compact: Whether short code matters more than speed, as when it will be differentiated again.
    """

    turns: int | None = None
    slopes: tuple[int, ...] | None = None
    groups: tuple[int, ...] = ()
    compact: bool = False

    def _count(self, series: Series) -> Count:
        return self.turns or series.terms

    def change(self, segment: Segment, states: StateArray, series: Series) -> StateArray:
        """e^L − 1 applied to the states. Summing it apart from the 1 keeps the trace and slow rates."""
        form, coefficients, last = segment.form, series.coefficients(), self._count(series) - 1
        tape = form.write(form.tape(states, 2), 0, states)
        velocity = form.apply_to_row(segment.generator, tape, 0, states)

        # Two rows of the tape take turns, since each term needs only the two before it.
        def clenshaw(k: Array, carry: tuple[StateArray, Tape]) -> tuple[StateArray, Tape]:
            following, tape = _following(segment, series.sigma, *carry, k & 1, 1 - (k & 1), k > 0)
            return following + entry(coefficients, last - 1 - k) * velocity, tape

        return loop(0, last, clenshaw, (entry(coefficients, last) * velocity, tape))[0]

    def blank_tapes(self, form: Form, like: StateArray) -> tuple[Tape, Tape]:
        """The room that `pull_back` works in. All segments share it, so it is cleared only once."""
        rows = (self.turns or most_terms(like.dtype) + SPARE_TERMS) + max(SHORT_TAPE, form.columns_an_outer)
        return form.tape(like, rows), form.tape(like, rows if self.slopes is None else SHORT_TAPE)

    def blank_sums(self, segment: Segment, like: StateArray, tapes: tuple[Tape, Tape]) -> Any:
        """Zeros in the shape of the integral that `pull_back` gives."""
        if self.slopes is None:
            return jax.tree.map(jnp.zeros_like, segment.generator)
        shaped = [like] * len(self.slopes) + [segment.form.pair(g, like, tapes[1], 0) for g in self.groups]
        return list(map(jnp.zeros_like, shaped))

    def pull_back(
        self,
        segment: Segment,
        adjoint: Segment,
        states: StateArray,
        costates: StateArray,
        series: Series,
        tapes: tuple[Tape, Tape],
    ) -> tuple[StateArray, Any, tuple[Tape, Tape]]:
        """e^{Lᵀ} applied to the costates, and Wilcox's integral W = ∫₀¹ e^{αLᵀ}λ (e^{(1−α)L}ρ)ᵀ dα.

        Term by term the integral is Σ_k g_k (P_k ρ)ᵀ, with g_k the partial sums of Clenshaw's recurrence
        for the costates. It comes as a cotangent of the generator, or entry by entry for `slopes` and
        `groups`.
        """
        earlier, sums, tapes = self._both_series(segment, adjoint, states, costates, series, tapes)
        if self.slopes is None:
            rows = 1 if self.compact else max(1, segment.form.columns_an_outer // states.shape[-1])
            sums = _integral(segment, *tapes, self._count(series), rows, states)
        return earlier, sums, tapes

    def _both_series(
        self,
        segment: Segment,
        adjoint: Segment,
        states: StateArray,
        costates: StateArray,
        series: Series,
        tapes: tuple[Tape, Tape],
    ) -> tuple[StateArray, Any, tuple[Tape, Tape]]:
        """Clenshaw's recurrence on the costates, and then the polynomials on the states."""
        form, sigma, count, d = segment.form, series.sigma, self._count(series), series.coefficients()
        coefficients = jnp.concatenate([jnp.ones(1, d.dtype), d[:-2]]) - sigma * d[1:]  # of e^L itself

        def backward(done: Array, carry: tuple[StateArray, Tape]) -> tuple[StateArray, Tape]:
            row = count - 1 - done
            following, tape = _following(adjoint, sigma, *carry, row, row + 1, done > 0)
            return following + entry(coefficients, row) * costates, tape

        earlier, partials = loop(0, count, backward, (entry(coefficients, count) * costates, tapes[0]))

        def forward(k: Array, carry: tuple[StateArray, Tape]) -> tuple[StateArray, Tape]:
            rows = (
                (k, jnp.abs(k - 1))
                if self.slopes is None
                else (k & (SHORT_TAPE - 1), (k - 1) & (SHORT_TAPE - 1))
            )
            return _following(segment, sigma, *carry, *rows, k > 0)

        # Without `slopes` both tapes are kept whole, and `_integral` pairs their rows.
        if (slopes := self.slopes) is None:
            return earlier, None, (partials, loop(0, count, forward, (states, tapes[1]))[1])

        def several(block: Array, carry: tuple[tuple[StateArray, Tape], list[StateArray]]) -> Any:
            """A sum over several terms at once passes over memory less often."""
            first = block * SHORT_TAPE
            if self.turns:
                terms = loop(0, SHORT_TAPE, lambda k, terms: forward(first + k, terms), carry[0])
            else:
                terms = loop(first, jnp.minimum(first + SHORT_TAPE, count), forward, carry[0])
            lefts = [
                jnp.where(first + k < count, 1, 0).astype(sigma.dtype)
                * form.read(partials, first + k, states)
                for k in range(SHORT_TAPE)
            ]
            parts = [
                *(
                    [left * form.apply_part(c, terms[1], k, states) for k, left in enumerate(lefts)]
                    for c in slopes
                ),
                *([form.pair(g, left, terms[1], k) for k, left in enumerate(lefts)] for g in self.groups),
            ]
            return terms, [total([before, *new]) for before, new in zip(carry[1], parts, strict=True)]

        start = (states, tapes[1]), self.blank_sums(segment, states, tapes)
        (_, powers), sums = loop(0, (count + SHORT_TAPE - 1) // SHORT_TAPE, several, start)
        return earlier, sums, (partials, powers)


def loop(first: Count, last: Count, step: Callable[[Array, Any], Any], start: Any) -> Any:
    """A `fori_loop`. If its limits are known now it is a `scan`, for which no host has to wait."""
    if isinstance(first, int) and isinstance(last, int):
        return jax.lax.scan(
            lambda carry, k: (step(k, carry), None), start, jnp.arange(first, last, dtype=jnp.int32)
        )[0]
    return jax.lax.fori_loop(jnp.asarray(first, jnp.int32), last, step, start)


def _following(
    segment: Segment, sigma: Array, current: StateArray, tape: Tape, row: Count, before: Count, begun: Array
) -> tuple[StateArray, Tape]:
    """The next term, X·current + σ·(row `before`). The current one goes on the tape first, to save a copy."""
    form, tape = segment.form, segment.form.write(tape, row, current)
    previous = jnp.where(begun, sigma, 0) * form.read(tape, before, current)
    return form.apply_to_row(segment.generator, tape, row, current) + previous, tape


def _integral(
    segment: Segment, left: Tape, right: Tape, used: Count, rows: int, like: StateArray
) -> Generator:
    """Σ left·rightᵀ over the first `used` rows, reduced to the entries that the form stores."""
    form = segment.form

    def side_by_side(tape: Tape, index: Count) -> StateArray:
        """One block of rows, as further columns."""
        if rows == 1:
            return form.read(tape, index, like)

        def read(row: Array) -> StateArray:
            return jnp.where(row < used, form.read(tape, row, like), 0)

        block = jax.vmap(read, out_axes=-2)(index * rows + jnp.arange(rows, dtype=jnp.int32))
        return block.reshape(*like.shape[:-1], -1)

    def block(index: Count) -> Generator:
        return form.outer(segment.generator, side_by_side(left, index), side_by_side(right, index))

    def add_block(index: Array, before: Generator) -> Generator:
        return jax.tree.map(jnp.add, before, block(index))

    count = (used + rows - 1) // rows
    if rows > SHORT_TAPE:  # One block is often enough, and adding it to zeros would cost as much again.
        return loop(1, count, add_block, block(0))
    return loop(0, count, add_block, jax.tree.map(jnp.zeros_like, segment.generator))
