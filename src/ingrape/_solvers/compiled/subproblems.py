"""A search in legs, each of which starts afresh from the best point.

Between legs, a slew-limited control turns to the other direction of time, and an ensemble's power rises.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.pulses.control import Control, as_pulse
from ..._problems.problem import PULL, Evaluation
from ..methods.method import Point, rounding
from ..methods.space import Box

if TYPE_CHECKING:
    from .task import Task

_MOST_TURNS = 100  # while a bound holds. Each softer power gets so many more than the one before
_GOOD_PROGRESS = 0.1  # of the loss, in that many turns. While it lasts, the power stays


class Subproblem(NamedTuple):
    first_value: Float[Array, ""]
    turns: Int[Array, ""]
    number: Int[Array, ""]
    level: Int[Array, ""]
    """Of the softer power."""
    mark: Float[Array, ""]
    """The value when progress was last checked."""

    def after_turn(self, point: Point, active: Bool[Array, ""]) -> "Subproblem":
        first_value = jnp.where(self.turns == 0, point.value, self.first_value)
        mark = jnp.where(self.turns % _MOST_TURNS == 0, point.value, self.mark)
        return Subproblem(first_value, self.turns + active.astype(jnp.int32), self.number, self.level, mark)

    def _is_slow(self, point: Point) -> Bool[Array, ""]:
        return self.mark - point.value < _GOOD_PROGRESS * jnp.abs(self.mark)

    def next(self, point: Point, ended: Bool[Array, ""]) -> "Subproblem":
        level = self.level + (ended | self._is_slow(point)).astype(jnp.int32)
        return self._replace(turns=0 * self.turns, number=self.number + 1, level=level)

    def is_cornered(self, task: "Task", point: Point, box: Box) -> Bool[Array, ""]:
        """At a corner of a slew limit, the gradient need not vanish at a minimum."""
        return jnp.any(box.blocked(point.x, point.grad)) & task.can_turn()

    def is_overdue(self, task: "Task", point: Point, box: Box) -> Bool[Array, ""]:
        spent = task.is_softened(self.level) & (self.turns > _MOST_TURNS * self.level) & self._is_slow(point)
        return (self.turns % _MOST_TURNS == 0) & (spent | self.is_cornered(task, point, box))

    def needs_another(self, task: "Task", point: Point) -> Bool[Array, ""]:
        """If its descent ends here."""
        gained = self.first_value - point.value > rounding(point.value) ** 0.5 * jnp.abs(point.value)
        return task.is_softened(self.level) | (((self.number == 0) | gained) & task.can_turn())


_REELING = 50
_POWERS = np.array([4, 32, 256, 4096, 2**16, 2**20, np.inf])


def softer_power(level: Int[Array, ""]) -> Float[Array, ""]:
    """An ensemble's worst case has a kink wherever two members tie, so it is approached through these."""
    return jnp.asarray(_POWERS)[jnp.minimum(level, len(_POWERS) - 1)]


def with_slew_penalty(found: Evaluation, control: Control) -> Evaluation:
    """Higher by a factor that grows with what a slew limit cuts off, so that no parameter stays out of reach.

    The limit holds exactly without this, and the factor is 1 for a pulse that keeps to it.
    """
    wanted, played = control._unlimited().u, as_pulse(control).u
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(wanted), jnp.abs(played)).max(0, keepdims=True))
    wanted, played = (u / jnp.where(size > 0, size, 1) for u in (wanted, played))
    cut = jnp.sum((wanted - played) ** 2, 0) / jnp.maximum(jnp.sum(wanted**2 + played**2, 0), 0.5)
    factor = (1 + _REELING * cut.sum() / max(1, len(cut))).astype(found.total.dtype)
    pull = found.total * (jnp.where(found.total < 0, 1 / factor, factor) - 1)
    residuals = (
        None if found.residuals is None else found.residuals * jnp.sqrt(factor).astype(found.residuals.dtype)
    )
    return Evaluation(found.terms | {PULL: found.terms.get(PULL, 0) + pull}, residuals)
