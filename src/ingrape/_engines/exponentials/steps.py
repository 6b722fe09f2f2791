"""One segment forwards and backwards, by the method that its row of the schedule names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..generators.form import Form, Generator, Segment, StateArray, Tape, Weights, combine, flat
from . import squaring, steady, substeps
from .schedule import Schedule, Setting, Settling, always_squares, can_square
from .series import Summation

Tapes = tuple[Tape, Tape]
# The cotangents of those of a form's arrays that are wanted, and of one segment's weights.
Cotangents = tuple[Form, Float[Array, " C"]]


@dataclass(frozen=True)
class Steps:
    """Takes segments that are each one series.

    Attributes:
        wanted: Shaped like the form, and true where its cotangent is needed.
    """

    form: Form
    summation: Summation
    wanted: Any

    def forward(self, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        return states + self.summation.change(self.form.segment(weights), states, plan.series)

    def _pull(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        tapes: Tapes,
    ) -> tuple[StateArray, Cotangents, Tapes]:
        earlier, sums, tapes = self.summation.pull_back(*pair, states, costates, plan.series, tapes)
        return earlier, self._of_sums(weights, sums), tapes

    def backward(
        self,
        adjoint: Form,
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        tapes: Tapes,
    ) -> tuple[StateArray, Cotangents, Tapes]:
        pair = self.form.segment(weights), adjoint.segment(weights)
        return self._pull(pair, weights, states, costates, plan, tapes)

    def _of_generator(self, weights: Weights, integral: Generator) -> Cotangents:
        varied, constant = eqx.partition(self.form, self.wanted)
        contract = jax.vjp(lambda part, weights: eqx.combine(part, constant).at(weights), varied, weights)[1]
        form_part, weights_part = contract(integral)
        return form_part, weights_part[:, 0]

    def _of_sums(self, weights: Weights, sums: Any) -> Cotangents:
        if (slopes := self.summation.slopes) is None:
            return self._of_generator(weights, sums)
        found = dict(zip(slopes, map(jnp.sum, sums), strict=True))
        zero = jnp.zeros((), weights.dtype)
        return eqx.filter(self.form, False), jnp.stack([found.get(c, zero) for c in range(len(weights))])


@dataclass(frozen=True)
class FixedSubsteps(Steps):
    """Takes every segment in `count` turns, of which those that it does not need do nothing."""

    count: int

    def forward(self, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        pieces = substeps.Substeps(self.summation, plan.series, plan.substeps)
        return pieces.advance_fixed(self.form.segment(weights), states, self.count)[0]

    def _pull(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        tapes: Tapes,
    ) -> tuple[StateArray, Cotangents, Tapes]:
        pieces = substeps.Substeps(self.summation, plan.series, plan.substeps)
        earlier, sums = pieces.pull_back_fixed(*pair, states, costates, tapes, self.count)
        return earlier, self._of_sums(weights, sums), tapes


@dataclass(frozen=True)
class AnySteps(Steps):
    """Takes segments of any length."""

    settling: Settling
    setting: Setting

    def _by_method(
        self,
        like: StateArray,
        plan: Schedule,
        split: Callable[[substeps.Substeps], Any],
        square: Callable[[], Any],
        settle: Callable[[steady.OneSided], Any],
    ) -> Any:
        """Only the methods that the schedule could name are compiled."""
        pieces = substeps.Substeps(self.summation, plan.series, plan.substeps)
        if always_squares(like, self.setting):
            return square()
        if can_square(like):
            return jax.lax.cond(plan.shortcut, square, lambda: split(pieces))
        if (settling := self.settling) is None:
            return split(pieces)
        return jax.lax.cond(
            plan.shortcut, lambda: settle(combine(plan.weights, settling)), lambda: split(pieces)
        )

    def forward(self, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        segment, on_grid = self.form.segment(weights), self.form.on_grid
        return self._by_method(
            states,
            plan,
            split=lambda pieces: pieces.advance(segment, states),
            square=lambda: on_grid(squaring.advance(segment, flat(states), plan.norm, self.setting.kets)),
            settle=lambda one_sided: on_grid(steady.settle(segment, one_sided, flat(states).T, plan.norm).T),
        )

    def _pull(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        tapes: Tapes,
    ) -> tuple[StateArray, Cotangents, Tapes]:
        def split(pieces: substeps.Substeps) -> tuple[StateArray, Cotangents]:
            earlier, sums = pieces.pull_back(*pair, states, costates)
            return earlier, self._of_sums(weights, sums)

        def square() -> tuple[StateArray, Cotangents]:
            earlier, integral = squaring.pull_back(
                pair[0], flat(states), flat(costates), plan.norm, self.setting.kets
            )
            return self.form.on_grid(earlier), self._of_generator(weights, integral)

        def settle(one_sided: steady.OneSided) -> tuple[StateArray, Cotangents]:
            earlier, integral = steady.pull_back(
                pair[0], one_sided, flat(states).T, flat(costates).T, plan.norm
            )
            return self.form.on_grid(earlier.T), self._of_generator(weights, integral)

        return *self._by_method(states, plan, split, square, settle), tapes
