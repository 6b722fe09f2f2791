"""A long segment as many short ones, in memory that does not grow with their number.

The number of substeps is known only at run time, so the backward pass cannot keep a state for each. It keeps
a fixed set of checkpoints and recomputes between them, in the manner of Griewank (Optim. Methods Softw. 1,
35, 1992), with a schedule that follows the digits of the substep's index.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..generators.form import Count, Segment, StateArray, Tape, entry, total
from .ellipses import MAX_SUBSTEPS, Series
from .series import Summation

_BITS = 4  # in a digit
_RADIX, _DIGITS = 1 << _BITS, (MAX_SUBSTEPS.bit_length() - 1) // _BITS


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
        summed = jax.tree.map(jnp.add, self.total, change)
        return _KahanSum(
            summed, jax.tree.map(lambda x, new, old: x - (new - old), change, summed, self.total)
        )


def blank_checkpoints(like: StateArray) -> _KahanSum:
    return _KahanSum.of(jnp.zeros(((_RADIX - 1) * _DIGITS + 1, *like.shape), like.dtype))


def _slot(position: Array) -> Array:
    """The sum of its digits. Substeps kept there leave those of every prefix of its digits in place."""
    shifts = (np.int32(_BITS * k) for k in range(_DIGITS))
    return total(jax.lax.shift_right_logical(position, shift) & (_RADIX - 1) for shift in shifts)


def _kept(saved: _KahanSum, slot: Count, states: _KahanSum) -> _KahanSum:
    update = partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0, allow_negative_indices=False)
    return jax.tree.map(update, saved, states)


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
        if costates.lost is None:
            return _KahanSum(earlier, None), integrals.plus(integral), tapes
        # In float32 the costates' change is summed again by itself, unless the segment is in one piece.
        is_split = self.number > 1
        later = self._with_terms(jnp.where(is_split, self.series.terms, 0))._substep(adjoint, costates)
        return (
            later._replace(total=jnp.where(is_split, later.total, earlier)),
            integrals.plus(integral),
            tapes,
        )

    def advance(self, segment: Segment, states: StateArray) -> StateArray:
        return jax.lax.fori_loop(
            0, self.number, lambda _, x: self._substep(segment, x), _KahanSum.of(states)
        ).total

    def pull_back(
        self, segment: Segment, adjoint: Segment, states: StateArray, costates: StateArray, workspace: Any
    ) -> tuple[StateArray, Any, Any]:
        """The earlier costates, the sum of the substeps' integrals, and the workspace to reuse."""

        def recompute(position: Array, saved: _KahanSum) -> _KahanSum:
            states = jax.tree.map(lambda slots: entry(slots, _slot(position)), saved)
            return _kept(saved, _slot(position + 1), self._substep(segment, states))

        def substep(done: Array, carry: tuple[_KahanSum, Any]) -> tuple[_KahanSum, Any]:
            first = position = self.number - 1 - done
            # Going back past a multiple of 16^k, the checkpoints of the k lower digits must be filled again.
            for mask in (_RADIX**k - 1 for k in range(1, _DIGITS)):
                first = jax.lax.select(position & mask == mask, position - mask, first)
            saved = jax.lax.fori_loop(jnp.where(done == 0, 0, first), position, recompute, carry[0])
            return saved, self._pull(segment, adjoint, entry(saved.total, _slot(position)), carry[1])

        blank = _KahanSum.of(self.summation.blank_sums(segment, states, workspace[1]))
        saved = _kept(workspace[0], 0, _KahanSum.of(states))
        start = saved, (_KahanSum.of(costates), blank, workspace[1])
        saved, (earlier, integrals, tapes) = jax.lax.fori_loop(np.int32(0), self.number, substep, start)
        return earlier.total, integrals.total, (saved, tapes)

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
        start = _KahanSum.of(costates), _KahanSum.of(self.summation.blank_sums(segment, states, tapes)), tapes
        earlier, integrals, _ = jax.lax.scan(substep, start, inputs, reverse=True)[0]
        return earlier.total, integrals.total
