"""What the method is doing: descending, restoring feasibility, or bisecting on a linear objective.

It descends until nothing is left to gain. If the limits are missed and the penalties can do no more, it goes
back to the closest point so far and lowers the misses alone. That restores feasibility, or comes as close
as it can. The objective may have led it into a trap, as a duration does that falls too far. So before it
gives up, it starts over once from the guess, and lowers the misses alone from there.

If the objective is linear, as a duration is, and falls steadily but slowly, the method bisects on it, as
level-set methods do (Aravkin et al., Math. Program. 174, 359, 2019). It leaps to a lower value, seeks
feasibility at that value, and returns if it finds none. Under a carrier, the feasible set winds round with
the carrier's phase at the end of the pulse, and a descent would have to follow every turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._transforms.lanes import select
from ..space import Vector
from .hessian import Pairs

DESCENDING, RETREATING, RESTORING, LEAPING, AFTER_LEAP, RETURNING, STARTING_OVER = range(7)
JUMPS = np.array([RETREATING, LEAPING, RETURNING, STARTING_OVER], np.int32)
"""Each takes one turn, whose trial is accepted as it is."""
FIRST_LEAP, _LEAST_LEAP = 0.25, 0.02  # shares of the objective
_WINDOW, _MOST_TURNS_AFTER_LEAP = 8, 40
_SLOWEST, _FASTEST, _STEADY = 1e-3, 0.03, 0.8  # A crawl gains such a share in one window after another.
_CALM_TURNS, _MOST_RESTORATIONS = 2, 3


class Turn(NamedTuple):
    """What came of a trial. Its figures are those of the point from which the search goes on."""

    x: Vector
    objective: Float[Array, ""]
    excess: Float[Array, ""]
    is_feasible: Bool[Array, ""]
    accepted: Bool[Array, ""]
    is_calm: Bool[Array, ""]
    """Whether the proposal promised nothing that matters."""
    has_landed: Bool[Array, ""]
    is_exhausted: Bool[Array, ""]
    """Whether no shorter step could show a gain."""
    has_spent_penalties: Bool[Array, ""]
    is_linear: Bool[Array, ""]


class Bisection(NamedTuple):
    anchor: Vector
    """The point from which the present leap began."""
    objective: Float[Array, ""]
    share: Float[Array, ""]
    has_failed: Bool[Array, ""]
    has_succeeded: Bool[Array, ""]
    pairs: Pairs
    """The descent's, which it gets back if no leap succeeds."""

    @staticmethod
    def beginning(x: Vector, objective: Float[Array, ""], pairs: Pairs) -> "Bisection":
        return Bisection(
            x, objective, jnp.full_like(objective, FIRST_LEAP), jnp.array(False), jnp.array(False), pairs
        )

    def after(self, turn: Turn, succeeds: Bool[Array, ""], fails: Bool[Array, ""]) -> "Bisection":
        return Bisection(
            *select(succeeds, (turn.x, turn.objective), self[:2]),
            jnp.where(fails | (succeeds & self.has_failed), self.share / 2, self.share),
            self.has_failed | fails,
            self.has_succeeded | succeeds,
            self.pairs,
        )


class Course(NamedTuple):
    phase: Int[Array, ""]
    turns: Int[Array, ""]
    """In this phase."""
    calm_turns: Int[Array, ""]
    recent: Float[Array, " _"]
    """What this phase has been lowering, after each of its last turns."""
    closest: Vector
    """The last point with the least excess."""
    least_excess: Float[Array, ""]
    restorations: Int[Array, ""]
    pause: Int[Array, ""]
    """The turns of descent before it may bisect, which grow with each attempt that gains nothing."""
    bisection: Bisection
    guess: Vector
    dead_ends: Int[Array, ""]
    """The restorations that have failed."""

    @staticmethod
    def beginning(x: Vector, pairs: Pairs) -> "Course":
        none, recent = jnp.int32(0), jnp.zeros(2 * _WINDOW + 1, x.dtype)
        return Course(
            none,
            none,
            none,
            recent,
            x,
            recent[0] + np.inf,
            none,
            none,
            Bisection.beginning(x, recent[0], pairs),
            x,
            none,
        )

    def _crawls(self) -> Bool[Array, ""]:
        first, middle, last = self.recent[::_WINDOW]
        is_slow = (middle - last > _SLOWEST * abs(last)) & (middle - last < _FASTEST * abs(last))
        is_steady = (first > middle) & (middle - last > _STEADY * (first - middle))
        return is_slow & is_steady & (self.turns >= len(self.recent) + self.pause)

    def _leap_ends(self, turn: Turn) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether it has succeeded, and whether it has failed."""
        leap, is_slow = self.bisection, (self.turns > _WINDOW) & (self.recent[-1] > self.recent[_WINDOW] / 2)
        is_lower = turn.objective < leap.objective - _LEAST_LEAP / 2 * abs(leap.objective)
        is_hopeless = turn.is_exhausted | is_slow | (self.calm_turns > _CALM_TURNS) | ~is_lower
        is_hopeless |= self.turns > _MOST_TURNS_AFTER_LEAP
        succeeds = (self.phase == AFTER_LEAP) & turn.is_feasible & is_lower
        fails = jnp.where(self.phase == LEAPING, ~turn.accepted, (self.phase == AFTER_LEAP) & is_hopeless)
        return succeeds, fails & ~succeeds

    def after(self, turn: Turn, pairs: Pairs) -> tuple["Course", Pairs, Bool[Array, ""], Bool[Array, ""]]:
        """The course and the pairs for the next turn, and whether the method has converged or is stuck."""
        descends, restores, feasible = self.phase == DESCENDING, self.phase == RESTORING, turn.is_feasible
        now = self._replace(
            closest=jnp.where(turn.excess <= self.least_excess, turn.x, self.closest),
            least_excess=jnp.minimum(turn.excess, self.least_excess),
            turns=self.turns + 1,
            calm_turns=jnp.where(turn.is_calm, self.calm_turns + 1, 0),
            recent=jnp.append(self.recent[1:], jnp.where(descends, turn.objective, turn.excess)),
        )
        is_calm = now.calm_turns >= _CALM_TURNS
        is_dead_end = restores & ~feasible & (is_calm | turn.is_exhausted)
        starts_over = is_dead_end & (self.dead_ends == 0)
        goes_back = is_dead_end & (self.dead_ends == 1) & (turn.excess > now.least_excess)
        converged = (descends & feasible & is_calm & turn.has_landed) | (
            is_dead_end & ~starts_over & ~goes_back
        )
        stuck = feasible & (
            (descends & turn.is_exhausted) | (restores & (self.restorations >= _MOST_RESTORATIONS))
        )
        must_restore = descends & ~feasible & (turn.is_exhausted | turn.has_spent_penalties)

        begins, (succeeds, fails) = (
            descends & turn.is_linear & now._crawls() & ~converged,
            now._leap_ends(turn),
        )
        leap, is_over = self.bisection.after(turn, succeeds, fails), succeeds | (self.phase == RETURNING)
        goes_on, in_vain = (
            is_over & leap.has_succeeded & (leap.share >= _LEAST_LEAP),
            is_over & ~leap.has_succeeded,
        )
        changes = {
            STARTING_OVER: starts_over,
            RETREATING: must_restore | goes_back,
            RESTORING: (self.phase == RETREATING) | (self.phase == STARTING_OVER),
            LEAPING: begins | goes_on,
            RETURNING: fails,
            DESCENDING: is_over | (restores & feasible),
            AFTER_LEAP: self.phase == LEAPING,
        }
        phase = jnp.select(list(changes.values()), list(map(jnp.int32, changes)), self.phase)
        course = now._replace(
            phase=phase,
            turns=jnp.where(phase == self.phase, now.turns, 0),
            calm_turns=jnp.where(phase == self.phase, now.calm_turns, 0),
            restorations=self.restorations + must_restore.astype(jnp.int32),
            pause=jnp.where(in_vain, 2 * self.pause + len(self.recent), self.pause),
            bisection=select(begins, Bisection.beginning(turn.x, turn.objective, pairs), leap),
            dead_ends=self.dead_ends + is_dead_end.astype(jnp.int32),
        )
        return (
            course,
            select(
                begins | must_restore | starts_over | goes_back,
                pairs.cleared(),
                select(in_vain, leap.pairs, pairs),
            ),
            converged,
            stuck,
        )
