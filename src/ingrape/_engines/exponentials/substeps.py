"""A long segment as many short ones, in memory that does not grow with their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..generators.form import Count, Generator, Segment, States
from . import series

_RADIX, _DIGITS = 16, 6
MAX_SUBSTEPS = _RADIX**_DIGITS


class _Sum(NamedTuple):
    """Kahan's running total, for float32, where a slow rate's share of one substep is below rounding."""

    total: Any
    lost: Any

    @staticmethod
    def of(start: Any) -> "_Sum":
        single = jax.tree.leaves(start)[0].dtype != np.float64
        return _Sum(start, jax.tree.map(jnp.zeros_like, start) if single else None)

    def plus(self, change: Any) -> "_Sum":
        if self.lost is None:
            return _Sum(jax.tree.map(jnp.add, self.total, change), None)
        change = jax.tree.map(jnp.add, change, self.lost)
        total = jax.tree.map(jnp.add, self.total, change)
        return _Sum(total, jax.tree.map(lambda x, new, old: x - (new - old), change, total, self.total))


def _substep(segment: Segment, states: _Sum, terms: Count) -> _Sum:
    if states.lost is None:
        return _Sum(series.advance(segment, states.total, terms), None)
    return states.plus(series.change(segment, states.total, terms))


def count_substeps(norm: Float[Array, ""]) -> Count:
    return jnp.clip(jnp.ceil(norm / series.REACH), 1, MAX_SUBSTEPS).astype(jnp.int32)


def advance(segment: Segment, states: States, terms: Count, substeps: Count) -> States:
    """`segment` is one substep."""
    return jax.lax.fori_loop(0, substeps, lambda _, x: _substep(segment, x, terms), _Sum.of(states)).total


def pull_back(
    segment: Segment, adjoint: Segment, states: States, costates: States, terms: Count, substeps: Count
) -> tuple[States, Generator]:
    """The sum of the substeps' integrals.

    Their number is not known when memory is laid out, so states are recomputed from checkpoints. Substep p
    is kept in the slot given by its digit sum in base 16, which leaves every prefix of p's digits in place.
    """
    places = jnp.asarray(_RADIX ** np.arange(_DIGITS), jnp.int32)
    tapes = series.blank_tapes(segment.form, states)

    def slot(position: Count) -> Count:
        return jnp.sum(position // places % _RADIX, dtype=jnp.int32)

    def recompute(position: Count, saved: _Sum) -> _Sum:
        later = _substep(segment, jax.tree.map(lambda slots: slots[slot(position)], saved), terms)
        return jax.tree.map(lambda slots, new: slots.at[slot(position + 1)].set(new), saved, later)

    def substep(done: Count, carry: tuple[_Sum, _Sum, _Sum]) -> tuple[_Sum, _Sum, _Sum]:
        saved, costates, integrals = carry
        position = substeps - 1 - done
        stale = jnp.max(jnp.where((position + 1) % places == 0, places, 1)) - 1
        saved = jax.lax.fori_loop(jnp.where(done == 0, 0, position - stale), position, recompute, saved)
        earlier, integral, _ = series.pull_back(
            segment, adjoint, saved.total[slot(position)], costates.total, terms, tapes
        )
        costates = _Sum(earlier, None) if costates.lost is None else _substep(adjoint, costates, terms)
        return saved, costates, integrals.plus(integral)

    saved = jnp.broadcast_to(states, ((_RADIX - 1) * _DIGITS + 1, *states.shape))
    start = map(_Sum.of, (saved, costates, jax.tree.map(jnp.zeros_like, segment.generator)))
    _, earlier, integrals = jax.lax.fori_loop(0, substeps, substep, tuple(start))
    return earlier.total, integrals.total
