"""A search as a sequence of subproblems, each of which starts afresh from the best point so far.

A quasi-Newton method can be caught at a kink, and two kinds are common. At a corner of a slew limit, the next
subproblem takes the limit's windows in the other direction of time. A loss with kinks of its own, such as an
ensemble's worst case, is approached through ever closer smooth ones, which is the method of continuation
(Nocedal and Wright, Numerical Optimization, §11.3). Results always hold the true loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.pulses.pulse import Pulse
from ..._problems.loss import Evaluation, smooth_total
from ..methods.method import Point, rounding
from ..methods.space import Box

_TURNS_BETWEEN_CHECKS = 100  # Each level of smoothing is allowed so many more than the one before.
_GOOD_PROGRESS = 0.1  # While the loss falls by this share between checks, the smoothing stays.
_SLEW_PENALTY = 50


class Subproblem(NamedTuple):
    """The progress of the present one."""

    first_value: Float[Array, ""]
    turns: Int[Array, ""]
    number: Int[Array, ""]
    """How many came before it."""
    level: Int[Array, ""]
    """The level of its smoothing."""
    checked_value: Float[Array, ""]
    """The value when progress was last checked."""

    def after_turn(self, point: Point, active: Bool[Array, ""]) -> "Subproblem":
        return self._replace(
            first_value=jnp.where(self.turns == 0, point.value, self.first_value),
            turns=self.turns + active.astype(jnp.int32),
            checked_value=jnp.where(self.turns % _TURNS_BETWEEN_CHECKS == 0, point.value, self.checked_value),
        )

    def is_slow(self, point: Point) -> Bool[Array, ""]:
        return self.checked_value - point.value < _GOOD_PROGRESS * jnp.abs(self.checked_value)

    def next(self, point: Point, ended: Bool[Array, ""]) -> "Subproblem":
        level = self.level + (ended | self.is_slow(point)).astype(jnp.int32)
        return self._replace(turns=0 * self.turns, number=self.number + 1, level=level)


class Restarts(NamedTuple):
    """When one subproblem gives way to the next."""

    can_reverse: bool
    smoothing_levels: Int[Array, ""] | None
    has_limits: bool

    def _is_smoothed(self, subproblem: Subproblem) -> Bool[Array, ""]:
        return jnp.array(False) if self.smoothing_levels is None else subproblem.level < self.smoothing_levels

    def is_at_corner(self, point: Point, box: Box) -> Bool[Array, ""]:
        """At a corner of a slew limit, the gradient need not vanish at a minimum."""
        return jnp.any(box.blocked(point.x, point.grad)) & self.can_reverse

    def is_overdue(self, subproblem: Subproblem, point: Point, box: Box) -> Bool[Array, ""]:
        """Whether to move on although the descent has not ended."""
        is_long = subproblem.turns > _TURNS_BETWEEN_CHECKS * subproblem.level
        is_spent = self._is_smoothed(subproblem) & is_long & subproblem.is_slow(point)
        return (subproblem.turns % _TURNS_BETWEEN_CHECKS == 0) & (is_spent | self.is_at_corner(point, box))

    def has_next(self, subproblem: Subproblem, point: Point) -> Bool[Array, ""]:
        """Whether another subproblem would follow, if this one's descent ended at this point."""
        # Under limits, a descent ends well above rounding, and its objective may rise as it nears them.
        least = rounding(point.value) ** (0.25 if self.has_limits else 0.5) * jnp.abs(point.value)
        gained = jnp.abs(subproblem.first_value - point.value) > least
        return self._is_smoothed(subproblem) | (((subproblem.number == 0) | gained) & self.can_reverse)


def with_slew_penalty(found: Evaluation, wanted: Pulse, played: Pulse) -> Evaluation:
    """A surrogate that is higher by a factor which grows with what a slew limit cuts off the wanted pulse.

    It draws back any variable that is out of the limit's reach, and so has no gradient. The limit holds
    exactly without it, and the factor is 1 for a pulse that keeps to the limit.
    """
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(wanted.u), jnp.abs(played.u)).max(0, keepdims=True))
    before, after = (pulse.u / jnp.where(size > 0, size, 1) for pulse in (wanted, played))
    cut = jnp.sum((before - after) ** 2, 0) / jnp.maximum(jnp.sum(before**2 + after**2, 0), 0.5)
    total = smooth_total(found)
    factor = (1 + _SLEW_PENALTY * cut.sum() / max(1, len(cut))).astype(total.dtype)
    penalty = total * (jnp.where(total < 0, 1 / factor, factor) - 1)
    residuals = jax.tree.map(lambda each: each * jnp.sqrt(factor).astype(each.dtype), found.residuals)
    return Evaluation(
        found.terms, residuals, penalty if found.smoothing is None else found.smoothing + penalty
    )
