"""L-BFGS within bounds, whose steps never leave a trust radius.

The model of the inverse Hessian is in `inverse_hessian.py`. There is no line search: a rejected trial shrinks
the radius to the minimum of a parabola through it, and still teaches the model its curvature. The radius
keeps the method from jumping to large n, where every state is mixed and the loss is flat. See Nocedal and
Wright, Numerical Optimization, chapters 4 and 7.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._transforms.lanes import select
from .inverse_hessian import CurvaturePairs, InitialHessian, bounded_step
from .method import Landscape, Method, Point, Verdict, lowers, rounding, too_short
from .space import Vector, length, unit

PAIRS = 100
FIRST_RADIUS = 0.5
_PARABOLIC = 0.03  # the most that a step's gain may differ from a parabola's, over the curvature along it
_FARTHEST_RISE = 30  # times the fall that the tangent promised


def next_radius(radius: Array, accepted: Array, distance: Array, gained: Array, slope: Array) -> Array:
    """After a rejection, it shrinks to the minimum of the parabola through both points."""
    parabola = jnp.clip(jnp.nan_to_num(slope / (2 * (slope + gained))), 0.1, 0.5)
    return jnp.where(accepted, jnp.maximum(radius, 2 * distance), parabola * jnp.minimum(distance, radius))


def is_informative(gained: Float[Array, ""], slope: Float[Array, ""]) -> Bool[Array, ""]:
    """A rejected trial shows the curvature too, unless it went so far as to be of another place."""
    return -gained < _FARTHEST_RISE * jnp.abs(slope)


class QuasiNewtonMemory(NamedTuple):
    """All of it is in natural units, with the loss in units of `size`."""

    pairs: CurvaturePairs
    model: InitialHessian
    size: Float[Array, ""]
    """The length of the first gradient. Squares of a loss in joules would underflow in float32."""
    radius: Float[Array, ""]
    stretch: Float[Array, ""]
    """Above 1 where the loss curves downwards, and the model's step is too timid."""
    fraction: Float[Array, ""]
    """How much of the model's step the last proposal took, or NaN if it went another way."""
    restarted: Bool[Array, ""]
    """Whether it has started afresh since its last accepted step."""


class QuasiNewton(Method):
    pairs: int = eqx.field(static=True, default=PAIRS)

    name = "quasi_newton"
    scale_free = True

    def start(self, x: Vector, landscape: Landscape) -> QuasiNewtonMemory:
        rows, one = jnp.zeros((self.pairs, len(x)), x.dtype), jnp.ones((), x.dtype)
        pairs, model = CurvaturePairs(rows, rows, jnp.int32(0)), InitialHessian.blank(len(x), x.dtype)
        return QuasiNewtonMemory(pairs, model, one, FIRST_RADIUS * one, one, one, jnp.array(False))

    def propose(
        self, point: Point, memory: QuasiNewtonMemory, landscape: Landscape
    ) -> tuple[Vector, QuasiNewtonMemory]:
        box, radius, learned = landscape.box, memory.radius, memory.model.inverse > 0
        blocked, room, diagonal = box.blocked(point.x, point.grad), box.room(point.x), memory.model.diagonal()
        grad = jnp.where(blocked, 0, point.grad * box.scale)
        size = jnp.where(learned, memory.size, length(grad))
        grad /= jnp.where(size > 0, size, 1)

        def fall(step: Vector) -> Float[Array, ""]:
            return -jnp.sum(jnp.clip(step, *room) * grad) * size

        step = memory.stretch * bounded_step(memory.pairs, diagonal, grad, blocked, room, radius)
        fraction = jnp.minimum(1, radius / length(step))
        # If the bounds turn the model's step uphill, or there is no model yet, the step follows the gradient.
        descends, steepest = learned & (fall(fraction * step) > 0), -diagonal * grad
        reach = jnp.where(learned, jnp.minimum(length(steepest), radius), radius)
        step = jnp.where(descends, fraction * step, reach * unit(steepest))
        # A parabola that stays above 0 is at its lowest before its tangent has fallen by twice its value.
        excess = jnp.where(landscape.never_negative & (point.value > 0), fall(step) / (2 * point.value), 1)
        cut = 1 / jnp.maximum(excess, 1)
        fraction = jnp.where(descends, cut * fraction, jnp.nan)
        return box.move(point.x, cut * step), memory._replace(size=size, fraction=fraction)

    def judge(self, point: Point, trial: Point, memory: QuasiNewtonMemory, landscape: Landscape) -> Verdict:
        scale, size = landscape.box.scale, memory.size
        step, change = (trial.x - point.x) / scale, (trial.grad - point.grad) * scale / size
        slope, gained = jnp.sum(step * point.grad * scale), point.value - trial.value
        accepted, distance, curvature = lowers(point, trial), length(step), jnp.sum(step * change)

        radius = next_radius(memory.radius, accepted, distance, gained, slope)
        convex = curvature > rounding(step) ** 0.5 * distance * length(jnp.where(step == 0, 0, change))
        convex &= trial.finite & is_informative(gained, slope)
        # Where the loss curves downwards BFGS learns nothing, so each success triples the next step.
        stretch = jnp.where(
            accepted, jnp.where(convex, 1, jnp.minimum(3 * memory.stretch, 1e12)), memory.stretch
        )
        # Only a loss that is nearly a parabola along the step says how far off the model was.
        parabolic = jnp.abs((gained + slope) / size / curvature + 0.5) < _PARABOLIC
        best = jnp.where(parabolic, -slope / size / curvature * memory.fraction, jnp.nan)
        step, change = step / jnp.sqrt(curvature), change / jnp.sqrt(curvature)
        model = select(convex, memory.model.after(step, change, best, landscape.box.groups), memory.model)
        pairs = memory.pairs.adding(step, change, convex)
        updated = memory._replace(pairs=pairs, model=model, radius=radius, stretch=stretch)

        # Before giving up, forget the model and try the gradient itself.
        exhausted = ~accepted & too_short(point, distance, slope)
        restart = exhausted & (memory.model.inverse > 0) & ~memory.restarted
        fresh = self.start(point.x, landscape)._replace(radius=FIRST_RADIUS / 100)
        updated = select(restart, fresh, updated)._replace(restarted=restart | (memory.restarted & ~accepted))
        return Verdict(accepted, exhausted & ~restart, updated)
