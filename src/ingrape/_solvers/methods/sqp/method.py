"""Sequential quadratic programming with a quasi-Newton model (Nocedal and Wright, chapter 18).

Each step solves `quadratic_program.py` for the model of `hessian.py`, and is cut to a trust radius as in
`quasi_newton.py`. It is accepted if the Lagrangian falls, which unlike an ℓ₁ merit does not reject good steps
along a curved limit. `prices.py` has that merit and its penalties, and `phases.py` decides when to stop, and
when to seek feasibility alone.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._transforms.lanes import select
from ..method import Landscape, Method, Point, Verdict, rounding, too_short
from ..quasi_newton import FIRST_RADIUS, is_informative, next_radius
from ..space import Vector, length, positive, unit
from .hessian import Hessian, Pairs
from .phases import (
    AFTER_LEAP,
    DESCENDING,
    FIRST_LEAP,
    JUMPS,
    LEAPING,
    RESTORING,
    RETREATING,
    RETURNING,
    STARTING_OVER,
    Course,
    Turn,
)
from .prices import Prices, Standing
from .quadratic_program import QuadraticProgram

_PAIRS = 30
_MOST_ROUNDS = 3  # of raising the penalties, within one turn
_CONVERGED, _LANDED = 1e-4, 2e-6  # shares of the objective: still to gain, and lost by keeping off the limits
_STRAIGHT = 0.03  # the most that a linear objective's gradient may change over a leap


class SqpMemory(NamedTuple):
    pairs: Pairs
    prices: Prices
    course: Course
    radius: Float[Array, ""]
    gain: Float[Array, ""]
    """What the model's whole step promised."""
    restarted: Bool[Array, ""]
    """Whether it has started afresh since its last accepted step."""


def _solved(x: Vector, at: Standing, memory: SqpMemory, landscape: Landscape) -> tuple[Vector, SqpMemory]:
    """The model's step, with the multipliers and the gain that belong to it."""
    prices, course, box, units = memory.prices, memory.course, landscape.box, memory.prices.units(at)
    descends = course.phase == DESCENDING
    own, normals = descends.astype(x.dtype), at.across(at.slopes[1:], course.phase == AFTER_LEAP)
    penalties = jnp.where(descends, prices.penalties, units.min() / units)
    # Without the objective, a step aims as far inside as it starts outside, as Polyak's does for a square.
    excesses = at.terms[1:] - at.limits + prices.margins(at)[0] + (1 - own) * at.misses
    before = jnp.where(course.turns == 0, jnp.where(at.misses > 0, penalties, 0), prices.multipliers[1:])
    before = jnp.where(descends, jnp.clip(before, prices.remembered / 10, penalties), before)
    slope = length(box.project(x, own * at.slopes[0] + before @ normals))
    hessian, size = Hessian.of(
        memory.pairs, jnp.append(own, before), box.groups, positive(slope) / memory.radius
    )
    lengths = positive(jax.vmap(length)(normals))
    program = QuadraticProgram(
        hessian,
        own * at.slopes[0] / size,
        normals / lengths[:, None],
        excesses / lengths,
        penalties * (lengths / size),
        box.room(x),
    )
    step, scaled = program.solve(before * (lengths / size))
    multipliers = jnp.append(
        own, jnp.where(scaled >= program.penalties, penalties, scaled * (size / lengths))
    )
    gain = abs((own * at.slopes[0] + multipliers[1:] @ normals) @ step)
    return step, memory._replace(prices=prices._replace(multipliers=multipliers), gain=gain)


def _is_calm(x: Vector, at: Standing, memory: SqpMemory, landscape: Landscape) -> Bool[Array, ""]:
    """Whether the last proposal promised nothing that matters to this phase."""
    prices, phase, units = memory.prices, memory.course.phase, memory.prices.units(at)
    weights, objective = prices.multipliers[1:], at.slopes[0]
    # The objective may have an offset, so the error must be small beside the price of the limits too.
    is_close = memory.gain <= jnp.minimum(_CONVERGED * abs(at.terms[0]), weights @ units / 10)
    # A model that is too stiff promises little anywhere, but the multipliers must also balance the objective.
    left = landscape.box.project(x, prices.multipliers @ at.slopes) @ unit(objective)
    has_converged = is_close & (abs(left) <= length(objective) / 10) & landscape.stops_early
    share = jnp.where(phase == RESTORING, rounding(x) ** 0.5, 0.1)
    return jnp.where(
        phase == DESCENDING, has_converged, memory.gain <= share * (units.min() / units) @ at.misses
    )


def _has_landed(at: Standing, prices: Prices) -> Bool[Array, ""]:
    """Whether the limits that bind are met with no room to speak of."""
    room = jnp.maximum(at.limits - at.terms[1:] - 2 * prices.margins(at)[1], 0)
    return prices.multipliers[1:] @ room <= _LANDED * abs(at.terms[0])


def _is_linear(at: Standing, pairs: Pairs) -> Bool[Array, ""]:
    slope, curvature = length(at.slopes[0]), jax.vmap(length)(pairs.changes[:, 0]).max()
    return curvature * (FIRST_LEAP * abs(at.terms[0]) / positive(slope)) <= _STRAIGHT * slope


class Sqp(Method):
    pairs: int = eqx.field(static=True, default=_PAIRS)

    name = "sqp"
    scale_free = takes_limits = True

    def most_rejections(self) -> int:
        return 512  # Each of its phases may use up the usual number.

    def start(self, x: Vector, landscape: Landscape) -> SqpMemory:
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, x.dtype)

        count = len(landscape.limits)
        pairs = Pairs(zeros(self.pairs, len(x)), zeros(self.pairs, 1 + count, len(x)))
        prices = Prices(
            zeros(1 + count), zeros(count), zeros(count), zeros(1 + count), zeros(count), jnp.int32(0)
        )
        return SqpMemory(
            pairs, prices, Course.beginning(x, pairs), zeros() + FIRST_RADIUS, zeros(), jnp.array(False)
        )

    def lagrangian(self, point: Point, memory: SqpMemory, landscape: Landscape) -> tuple[Point, Array]:
        assert point.slopes is not None
        at, weights = Standing.of(point, landscape), memory.prices.multipliers
        binds = (weights[1:] > 0) & (at.misses == 0)
        value = weights @ (at.terms - jnp.append(0, at.limits))
        return Point(point.x, value, weights @ point.slopes), jnp.where(binds[:, None], at.slopes[1:], 0)

    def propose(self, point: Point, memory: SqpMemory, landscape: Landscape) -> tuple[Vector, SqpMemory]:
        at, box, phase = Standing.of(point, landscape), landscape.box, memory.course.phase

        def attempt(state: tuple[Vector, SqpMemory, Array, Array]) -> tuple[Vector, SqpMemory, Array, Array]:
            step, solved = _solved(point.x, at, state[1], landscape)
            raised, is_due = solved.prices.raised(at, solved.gain)
            again = is_due & (phase == DESCENDING) & (state[3] < _MOST_ROUNDS)
            return step, solved._replace(prices=select(again, raised, solved.prices)), again, state[3] + 1

        memory = memory._replace(
            prices=memory.prices.before_step(at, phase == DESCENDING, memory.course.restorations)
        )
        first = jnp.zeros_like(point.x), memory, jnp.array(True), jnp.int32(1)
        step, memory, _, _ = jax.lax.while_loop(lambda state: state[2], attempt, first)
        step *= jnp.minimum(1, memory.radius / positive(length(step)))
        leap, downhill = memory.course.bisection, -box.project(point.x, at.slopes[0])
        jump = unit(downhill) * (leap.share * abs(at.terms[0]) / positive(length(downhill)))
        x = box.move(point.x, jnp.where(phase == LEAPING, jump, step))
        places = {
            RETURNING: leap.anchor,
            RETREATING: memory.course.closest,
            STARTING_OVER: memory.course.guess,
        }
        return jnp.select([phase == each for each in places], list(places.values()), x), memory

    def judge(self, point: Point, trial: Point, memory: SqpMemory, landscape: Landscape) -> Verdict:
        (at, there), prices, phase = (
            (Standing.of(x, landscape) for x in (point, trial)),
            memory.prices,
            memory.course.phase,
        )
        step, jumps = (trial.x - point.x) / landscape.box.scale, jnp.isin(phase, JUMPS)
        distance, rises = length(step), (there.terms - at.terms, at.slopes @ step)
        gained, slope = prices.fall(at, rises[0]), -prices.fall(at, rises[1])
        accepted = trial.finite & (prices.prefer(there, at) | jumps)

        learns = trial.finite & ~jumps & (distance > 0) & (accepted | is_informative(gained, slope))
        changes = jnp.where(learns, at.across(there.slopes - at.slopes, phase == AFTER_LEAP) / distance, 0)
        pairs = select(learns, memory.pairs.adding(unit(step), changes), memory.pairs)
        errors = jnp.where(learns, (rises[0] - rises[1])[1:], 0)

        # Before giving up, forget the model and try the gradient itself.
        merit = point._replace(value=prices.multipliers @ abs(at.terms))
        exhausted = ~accepted & too_short(merit, distance, slope)
        restarts = exhausted & ~memory.restarted & (phase != AFTER_LEAP) & jnp.any(pairs.steps != 0)
        x, now = select(accepted, (trial.x, there), (point.x, at))
        turn = Turn(
            x,
            now.terms[0],
            jnp.sum(now.misses / prices.units(at)),
            now.is_feasible,
            accepted,
            is_calm=_is_calm(point.x, at, memory, landscape),
            has_landed=_has_landed(now, prices),
            is_exhausted=exhausted & ~restarts,
            has_spent_penalties=prices.are_spent(now),
            is_linear=_is_linear(now, pairs),
        )
        course, pairs, converged, stuck = memory.course.after(turn, select(restarts, pairs.cleared(), pairs))
        radius = jnp.where(
            restarts, FIRST_RADIUS / 100, next_radius(memory.radius, accepted, distance, gained, slope)
        )
        updated = SqpMemory(
            pairs,
            prices.after_step(jnp.nan_to_num(changes @ unit(step)), errors),
            course,
            jnp.where(course.phase == phase, radius, FIRST_RADIUS),
            memory.gain,
            restarts | (memory.restarted & ~accepted & (course.phase == phase)),
        )
        return Verdict(accepted, stuck, updated, converged)
