"""One segment by the series of `ellipses` applied to the states, and its Wilcox integral from the same terms.

A segment here is X, the generator over its ellipse's radius.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._batching.loops import one_kernel
from ..generators.form import Count, Form, Generator, Segment, States, Tape, entry
from .ellipses import SPARE_TERMS, Series, most_terms

_COLUMNS_A_PRODUCT = 8


@dataclass(frozen=True)
class Summation:
    """How the loops over terms are compiled.

    Attributes:
        turns: A fixed number of terms, at least the series' own, or None to stop at the last of those.
        as_kernels: Whether each loop is `one_kernel`, which cannot be differentiated.
        slopes: The weights whose derivatives are summed directly, in place of the whole generator's.
    """

    turns: int | None = None
    as_kernels: bool = False
    slopes: tuple[int, ...] | None = None

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return (one_kernel(function) if self.as_kernels else function)(*arguments)

    def _count(self, series: Series) -> Count:
        return self.turns or series.terms

    def _loop(self, series: Series, step: Callable[[Array, Any], Any], start: Any) -> Any:
        if self.turns:
            orders = jnp.arange(self.turns, dtype=series.terms.dtype)
            return jax.lax.scan(lambda carry, k: (step(k, carry), None), start, orders)[0]
        return jax.lax.fori_loop(jnp.zeros_like(series.terms), series.terms, step, start)

    def change(self, segment: Segment, states: States, series: Series) -> States:
        """e^L − 1 applied to the states. Summing it apart from the 1 keeps the trace and slow rates."""
        return self._run(self._change, segment, states, series)

    def _change(self, segment: Segment, states: States, series: Series) -> States:
        form, coefficients, last = segment.form, series.coefficients(), self._count(series) - 1
        tape = form.write(form.tape(states, 2), 0, states)
        velocity = form.apply_to_row(segment.generator, tape, 0, states)

        def clenshaw(carry: tuple[Array, States, Tape]) -> tuple[Array, States, Tape]:
            k, current, tape = carry
            following, tape = _following(segment, series.sigma, current, tape, k & 1, 1 - (k & 1), k > 0)
            return k + 1, following + entry(coefficients, last - 1 - k) * velocity, tape

        start = jnp.zeros_like(series.terms), entry(coefficients, last) * velocity, tape
        if self.turns:
            return jax.lax.scan(lambda carry, _: (clenshaw(carry), None), start, length=self.turns - 1)[0][1]
        return jax.lax.while_loop(lambda carry: carry[0] < last, clenshaw, start)[1]

    def blank_tapes(self, form: Form, like: States) -> tuple[Tape, Tape]:
        """Room for `pull_back` to work in. It is passed from segment to segment, to be cleared only once."""
        rows = (self.turns or most_terms(like.dtype) + SPARE_TERMS) + _COLUMNS_A_PRODUCT
        return form.tape(like, rows), form.tape(like, rows if self.slopes is None else 2)

    def pull_back(
        self,
        segment: Segment,
        adjoint: Segment,
        states: States,
        costates: States,
        series: Series,
        tapes: tuple[Tape, Tape],
    ) -> tuple[States, Any, tuple[Tape, Tape]]:
        """e^{Lᵀ} applied to the costates, and Wilcox's integral W = ∫₀¹ e^{αLᵀ}λ (e^{(1−α)L}ρ)ᵀ dα.

        Term by term the integral is Σ_k g_k (P_k ρ)ᵀ, with g_k the partial sums of Clenshaw's recurrence
        for the costates. It comes as a cotangent of the generator, or as the form's sums for `slopes`.
        """
        earlier, sums, tapes = self._run(self._both_series, segment, adjoint, states, costates, series, tapes)
        if self.slopes is None:
            sums = _integral(segment, *tapes, self._count(series), states)
        return earlier, sums, tapes

    def _both_series(
        self,
        segment: Segment,
        adjoint: Segment,
        states: States,
        costates: States,
        series: Series,
        tapes: tuple[Tape, Tape],
    ) -> tuple[States, Any, tuple[Tape, Tape]]:
        form, sigma, count, d = segment.form, series.sigma, self._count(series), series.coefficients()
        coefficients = jnp.concatenate([jnp.ones(1, d.dtype), d[:-2]]) - sigma * d[1:]  # of e^L itself

        def backward(done: Array, carry: tuple[States, Tape]) -> tuple[States, Tape]:
            row = count - 1 - done
            following, tape = _following(adjoint, sigma, *carry, row, row + 1, done > 0)
            return following + entry(coefficients, row) * costates, tape

        earlier, partials = self._loop(series, backward, (entry(coefficients, count) * costates, tapes[0]))

        def forward(k: Array, carry: tuple[States, Tape, Any]) -> tuple[States, Tape, Any]:
            row, before = (k, jnp.abs(k - 1)) if self.slopes is None else (k & 1, 1 - (k & 1))
            following, tape = _following(segment, sigma, carry[0], carry[1], row, before, k > 0)
            if self.slopes is None:
                return following, tape, None
            return (
                following,
                tape,
                form.add_slopes(carry[2], self.slopes, form.read(partials, k, states), tape, row),
            )

        sums = None if self.slopes is None else form.blank_slopes(self.slopes, states)
        _, powers, sums = self._loop(series, forward, (states, tapes[1], sums))
        return earlier, sums, (partials, powers)


def _following(
    segment: Segment, sigma: Array, current: States, tape: Tape, row: Count, before: Count, begun: Array
) -> tuple[States, Tape]:
    """X·current + σ·(the term `before`). The current term goes on the tape first, so no loop copies it."""
    form, tape = segment.form, segment.form.write(tape, row, current)
    previous = jnp.where(begun, sigma, 0) * form.read(tape, before, current)
    return form.apply_to_row(segment.generator, tape, row, current) + previous, tape


def _integral(segment: Segment, left: Tape, right: Tape, used: Count, like: States) -> Generator:
    """Σ left·rightᵀ over the first `used` rows, reduced to the entries that the form stores."""
    form, rows = segment.form, max(1, _COLUMNS_A_PRODUCT // like.shape[-1])

    def add_block(block: Array, total: Generator) -> Generator:
        indices = [block * rows + k for k in range(rows)]
        lefts = [jnp.where(index < used, form.read(left, index, like), 0) for index in indices]
        rights = jnp.concatenate([form.read(right, index, like) for index in indices], -1)
        (outer,) = jax.vjp(lambda generator: form.apply(generator, rights), segment.generator)[1](
            jnp.concatenate(lefts, -1)
        )
        return jax.tree.map(jnp.add, total, outer)

    return jax.lax.fori_loop(
        0, (used + rows - 1) // rows, add_block, jax.tree.map(jnp.zeros_like, segment.generator)
    )
