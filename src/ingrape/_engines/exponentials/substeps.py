"""A long segment as many short ones, in memory that does not grow with their number.

The number of substeps is known only at run time, so the backward pass cannot keep a state for each. It keeps
a fixed set of checkpoints and recomputes between them, in the manner of Griewank (Optim. Methods Softw. 1,
35, 1992), with a schedule that follows the digits of the substep's index.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..generators.form import Count, Segment, StateArray, Tape
from .ellipses import MAX_SUBSTEPS, Series
from .series import Summation

_RADIX = 16
_DIGITS = (MAX_SUBSTEPS.bit_length() - 1) // 4


class _KahanSum(NamedTuple):
    """Kahan's running total, for float32, where a slow rate's share of one substep is below rounding."""

    total: Any
    lost: Any

    @staticmethod
    def of(start: Any) -> "_KahanSum":
        single = any(leaf.dtype != np.float64 for leaf in jax.tree.leaves(start))
        return _KahanSum(start, jax.tree.map(jnp.zeros_like, start) if single else None)

    def plus(self, change: Any) -> "_KahanSum":
        if self.lost is None:
            return _KahanSum(jax.tree.map(jnp.add, self.total, change), None)
        change = jax.tree.map(jnp.add, change, self.lost)
        total = jax.tree.map(jnp.add, self.total, change)
        return _KahanSum(total, jax.tree.map(lambda x, new, old: x - (new - old), change, total, self.total))


class Substeps(NamedTuple):
    """A segment as `number` equal substeps. The `Segment` that a method is given is one of them."""

    summation: Summation
    series: Series
    number: Array

    def _substep(self, segment: Segment, states: _KahanSum) -> _KahanSum:
        return states.plus(self.summation.change(segment, states.total, self.series))

    def _pull(
        self, segment: Segment, adjoint: Segment, states: StateArray, carry: tuple[_KahanSum, _KahanSum, Any]
    ) -> tuple[_KahanSum, _KahanSum, Any]:
        costates, integrals, tapes = carry
        earlier, integral, tapes = self.summation.pull_back(
            segment, adjoint, states, costates.total, self.series, tapes
        )
        costates = _KahanSum(earlier, None) if costates.lost is None else self._substep(adjoint, costates)
        return costates, integrals.plus(integral), tapes

    def _blank_integral(self, segment: Segment, like: StateArray) -> _KahanSum:
        if (slopes := self.summation.slopes) is None:
            return _KahanSum.of(jax.tree.map(jnp.zeros_like, segment.generator))
        return _KahanSum.of([jnp.zeros_like(like)] * len(slopes))

    def advance(self, segment: Segment, states: StateArray) -> StateArray:
        return jax.lax.fori_loop(
            0, self.number, lambda _, x: self._substep(segment, x), _KahanSum.of(states)
        ).total

    def pull_back(
        self, segment: Segment, adjoint: Segment, states: StateArray, costates: StateArray
    ) -> tuple[StateArray, Any]:
        """The sum of the substeps' integrals.

        Their number is not known when memory is laid out, so states are recomputed from checkpoints.
        Substep p is kept in the slot given by its digit sum in base 16, which leaves every prefix of p's
        digits in place.
        """
        places = jnp.asarray(_RADIX ** np.arange(_DIGITS), jnp.int32)

        def slot(position: Count) -> Count:
            return jnp.sum(position // places % _RADIX, dtype=jnp.int32)

        def recompute(position: Count, saved: _KahanSum) -> _KahanSum:
            later = self._substep(segment, jax.tree.map(lambda slots: slots[slot(position)], saved))
            return jax.tree.map(lambda slots, new: slots.at[slot(position + 1)].set(new), saved, later)

        def substep(done: Count, carry: tuple[_KahanSum, Any]) -> tuple[_KahanSum, Any]:
            position = self.number - 1 - done
            # Going back past a multiple of 16^k, the checkpoints of the k lower digits must be filled again.
            stale = jnp.max(jnp.where((position + 1) % places == 0, places, 1)) - 1
            saved = jax.lax.fori_loop(
                jnp.where(done == 0, 0, position - stale), position, recompute, carry[0]
            )
            return saved, self._pull(segment, adjoint, saved.total[slot(position)], carry[1])

        saved = _KahanSum.of(jnp.broadcast_to(states, ((_RADIX - 1) * _DIGITS + 1, *states.shape)))
        start = (
            _KahanSum.of(costates),
            self._blank_integral(segment, states),
            self.summation.blank_tapes(segment.form, states),
        )
        earlier, integrals, _ = jax.lax.fori_loop(0, self.number, substep, (saved, start))[1]
        return earlier.total, integrals.total

    def _terms(self, turns: int) -> Array:
        """The length of each substep's series. Those past `number` have none, and leave the states alone."""
        return jnp.where(jnp.arange(turns, dtype=self.number.dtype) < self.number, self.series.terms, 0)

    def _with_terms(self, terms: Array) -> "Substeps":
        return self._replace(series=self.series._replace(terms=terms))

    def advance_fixed(self, segment: Segment, states: StateArray, turns: int) -> tuple[StateArray, Array]:
        """Advance in a loop of fixed length, at least `number`. Also give the states before each substep."""

        def substep(states: _KahanSum, terms: Array) -> tuple[_KahanSum, StateArray]:
            return self._with_terms(terms)._substep(segment, states), states.total

        final, starts = jax.lax.scan(substep, _KahanSum.of(states), self._terms(turns))
        return final.total, starts

    def pull_back_fixed(
        self,
        segment: Segment,
        adjoint: Segment,
        states: StateArray,
        costates: StateArray,
        tapes: tuple[Tape, Tape],
        turns: int,
    ) -> tuple[StateArray, Any]:
        def substep(carry: Any, inputs: tuple[Array, StateArray]) -> tuple[Any, None]:
            return self._with_terms(inputs[0])._pull(segment, adjoint, inputs[1], carry), None

        inputs = self._terms(turns), self.advance_fixed(segment, states, turns)[1]
        start = _KahanSum.of(costates), self._blank_integral(segment, states), tapes
        earlier, integrals, _ = jax.lax.scan(substep, start, inputs, reverse=True)[0]
        return earlier.total, integrals.total
