"""A search in legs, each of which starts afresh from the best point.

Between legs, a slew-limited control turns to the other direction of time, and an ensemble's power rises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..methods.method import Point, rounding
from ..methods.space import Box
from .task import Task

_MOST_TURNS = 100  # while a bound holds. Each softer power gets so many more than the one before


class Leg(NamedTuple):
    first_value: Float[Array, ""]
    turns: Int[Array, ""]
    number: Int[Array, ""]

    def after_turn(self, point: Point, active: Bool[Array, ""]) -> "Leg":
        first_value = jnp.where(self.turns == 0, point.value, self.first_value)
        return Leg(first_value, self.turns + active.astype(jnp.int32), self.number)

    def next(self) -> "Leg":
        return Leg(self.first_value, 0 * self.turns, self.number + 1)

    def is_cornered(self, task: Task, point: Point, box: Box) -> Bool[Array, ""]:
        """At a corner of a slew limit, the gradient need not vanish at a minimum."""
        return jnp.any(box.blocked(point.x, point.grad)) & task.can_turn()

    def is_overdue(self, task: Task, point: Point, box: Box) -> Bool[Array, ""]:
        softened = task.is_softened(self.number) & (self.turns >= _MOST_TURNS * (self.number + 1))
        return softened | (self.is_cornered(task, point, box) & (self.turns >= _MOST_TURNS))

    def needs_another(self, task: Task, point: Point) -> Bool[Array, ""]:
        """If its descent ends here."""
        gained = self.first_value - point.value > rounding(point.value) ** 0.5 * jnp.abs(point.value)
        return task.is_softened(self.number) | (((self.number == 0) | gained) & task.can_turn())
