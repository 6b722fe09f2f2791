"""One segment forwards and backwards, by the method that its row of the schedule names."""

from collections.abc import Callable
from typing import Any

import jax

from ..generators.form import Generator, Segment, States, Tape, combine
from . import series, squaring, steady, substeps
from .schedule import Schedule, Settling, always_squares, can_square

Tapes = tuple[Tape, Tape]
Pulled = tuple[States, Generator, Tapes]


def short_step(segment: Segment, states: States, plan: Schedule) -> States:
    return series.advance(segment, states, plan.terms)


def short_pull(
    segment: Segment, adjoint: Segment, states: States, costates: States, plan: Schedule, tapes: Tapes
) -> Pulled:
    return series.pull_back(segment, adjoint, states, costates, plan.terms, tapes)


def _by_method(
    settling: Settling,
    like: States,
    plan: Schedule,
    split: Callable[[], Any],
    square: Callable[[], Any],
    settle: Callable[[steady.OneSided], Any],
) -> Any:
    """Only the methods that the schedule could name are compiled."""
    if always_squares(like):
        return square()
    if can_square(like):
        return jax.lax.cond(plan.shortcut, square, split)
    if settling is None:
        return split()
    return jax.lax.cond(plan.shortcut, lambda: settle(combine(plan.weights, settling)), split)


def any_step(settling: Settling, segment: Segment, states: States, plan: Schedule) -> States:
    return _by_method(
        settling,
        states,
        plan,
        split=lambda: substeps.advance(segment, states, plan.terms, plan.substeps),
        square=lambda: squaring.advance(segment, states, plan.norm),
        settle=lambda one_sided: steady.settle(segment, one_sided, states, plan.norm),
    )


def any_pull(
    settling: Settling,
    segment: Segment,
    adjoint: Segment,
    states: States,
    costates: States,
    plan: Schedule,
    tapes: Tapes,
) -> Pulled:
    earlier, integral = _by_method(
        settling,
        states,
        plan,
        split=lambda: substeps.pull_back(segment, adjoint, states, costates, plan.terms, plan.substeps),
        square=lambda: squaring.pull_back(segment, states, costates, plan.norm),
        settle=lambda one_sided: steady.pull_back(segment, one_sided, states, costates, plan.norm),
    )
    return earlier, integral, tapes
