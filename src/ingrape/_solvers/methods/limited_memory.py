"""L-BFGS within bounds, whose steps never leave a trust radius.

The radius keeps it from jumping to large n, where every state is mixed and the loss is flat.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._batching.lanes import select
from .curvature import Pairs, bounded_step
from .method import Landscape, Method, Point, Verdict, lowers, rounding, too_short
from .space import GROUPS, Box, Vector, length, unit

import os
E=lambda k,v: float(os.environ.get(k,v))
_FIRST_RADIUS, _GROWTH = E("R0",0.5), E("GROW",2.5)
PAIRS = int(E("PAIRS",100))
_FADING, _WIDEST_RATIO, _BOLDEST, _ADA = E("FADE",0.7), E("WIDE",1e4), E("BOLD",3), E("ADA",.5)


class _Guide(NamedTuple):
    """H₀: the inverse curvature to assume in directions that no step has tried."""

    inverse: Float[Array, ""]
    """0 before the first pair."""
    boldness: Float[Array, ""]
    """A factor on it, which grows while steps fall short and shrinks while they overshoot."""
    squares: Float[Array, "2 groups"]
    """Of recent steps and changes of the gradient, summed over each group of parameters."""

    def ratios(self, members: Bool[Array, "groups P"]) -> Vector:
        """Each parameter's group's inverse curvature, over that of all."""
        steps, changes = self.squares
        ratios = jnp.sqrt(steps / changes * (changes.sum() / steps.sum()))
        ratios = jnp.where((steps > 0) & (changes > 0), jnp.clip(ratios, 1 / _WIDEST_RATIO, _WIDEST_RATIO), 1)
        return jnp.sum(jnp.where(members, ratios[:, None], 0), 0)

    def after(self, step: Vector, change: Vector, best: Array, members: Bool[Array, "groups P"]) -> "_Guide":
        """step·change must be 1. `best` is the multiple of the model's step that would have gained most."""
        squares = jnp.stack([step, jnp.where(step == 0, 0, change)]) ** 2
        squares_by_group = jnp.sum(jnp.where(members[None], squares[:, None], 0), 2)
        guide = self._replace(squares=_FADING * self.squares + squares_by_group)
        ratios = guide.ratios(members)
        # Barzilai and Borwein's two estimates. The usual, lower one is far too timid along a valley.
        low, high = 1 / jnp.sum(squares[1] * ratios), jnp.sum(squares[0] / ratios)
        inverse = jnp.sqrt(low) * jnp.sqrt(high)
        boldness = jnp.clip(self.boldness * jnp.clip(best, 0.25, 4)**_ADA, low / inverse, _BOLDEST)
        return _Guide(inverse, boldness, guide.squares)


class _Memory(NamedTuple):
    """In natural units, and with the loss in units of `size`."""

    pairs: Pairs
    guide: _Guide
    size: Float[Array, ""]
    """The length of the first gradient. Squares of a loss in joules would underflow in float32."""
    radius: Float[Array, ""]
    stretch: Float[Array, ""]
    """Above 1 where the loss curves downwards, and the model's step is too timid."""
    fraction: Float[Array, ""]
    """Of the model's step, that the last proposal took."""
    forgot: Bool[Array, ""]
    """Whether it has started afresh since its last accepted step."""


def _members(box: Box) -> Bool[Array, "groups P"]:
    return jnp.arange(GROUPS, dtype=box.groups.dtype)[:, None] == box.groups[None]


class QuasiNewton(Method):
    pairs: int = eqx.field(static=True, default=PAIRS)

    name = "quasi_newton"
    scale_free = True

    def start(self, x: Vector, landscape: Landscape) -> _Memory:
        rows, zero, one = jnp.zeros((self.pairs, len(x)), x.dtype), *(jnp.asarray(k, x.dtype) for k in (0, 1))
        guide = _Guide(zero, one, jnp.zeros((2, GROUPS), x.dtype))
        pairs = Pairs(rows, rows, jnp.int32(0))
        return _Memory(pairs, guide, zero, _FIRST_RADIUS * one, one, one, jnp.array(False))

    def propose(self, point: Point, memory: _Memory, landscape: Landscape) -> tuple[Vector, _Memory]:
        box, guide = landscape.box, memory.guide
        grad, blocked, room = point.grad * box.scale, box.blocked(point.x, point.grad), box.room(point.x)
        learned = guide.inverse > 0
        size = jnp.where(learned, memory.size, length(jnp.where(blocked, 0, grad)))
        grad = jnp.where(blocked, 0, grad / jnp.where(size > 0, size, 1))
        diagonal = jnp.where(learned, guide.inverse * guide.boldness, 1) * guide.ratios(_members(box))
        step = memory.stretch * bounded_step(memory.pairs, diagonal, grad, blocked, room, memory.radius)
        fraction = jnp.minimum(1, memory.radius / length(step))
        descends = learned & (jnp.sum(jnp.clip(fraction * step, *room) * grad) < 0)
        steepest = -diagonal * grad
        reach = jnp.where(learned, jnp.minimum(length(steepest), memory.radius), memory.radius)
        step = jnp.where(descends, fraction * step, reach * unit(steepest))
        # A parabola that stays above 0 has its lowest point where the tangent has fallen by at most twice.
        fall = -jnp.sum(jnp.clip(step, *room) * grad) * size
        possible = T["lin"] * point.value
        cut = jnp.where(landscape.never_negative & (fall > possible) & (possible > 0), possible / fall, 1)
        step, fraction = cut * step, cut * fraction
        return box.move(point.x, step), memory._replace(size=size, fraction=jnp.where(descends, fraction, 0))

    def judge(self, point: Point, trial: Point, memory: _Memory, landscape: Landscape) -> Verdict:
        scale = landscape.box.scale
        step, change = (trial.x - point.x) / scale, (trial.grad - point.grad) * scale / memory.size
        slope, gained = jnp.sum(step * point.grad * scale), point.value - trial.value
        accepted, distance, curvature = lowers(point, trial), length(step), jnp.sum(step * change)

        parabola = jnp.clip(jnp.nan_to_num(slope / (2 * (slope + gained))), 0.1, 0.5)
        radius = jnp.where(
            accepted,
            jnp.maximum(memory.radius, _GROWTH * distance),
            parabola * jnp.minimum(distance, memory.radius),
        )
        # A rejected trial shows the curvature too, unless it went so far as to be of another place.
        convex = curvature > rounding(step) ** 0.5 * distance * length(jnp.where(step == 0, 0, change))
        convex &= trial.finite & (-gained < E("REJ",30) * jnp.abs(slope))
        stretch = jnp.where(
            accepted, jnp.where(convex, 1, jnp.minimum(3 * memory.stretch, 1e12)), memory.stretch
        )
        best = jnp.where(memory.fraction > 0, -slope / memory.size / curvature * memory.fraction, 1)
        step, change = (vector / jnp.sqrt(curvature) for vector in (step, change))
        guide = select(convex, memory.guide.after(step, change, best, _members(landscape.box)), memory.guide)
        pairs = memory.pairs.adding(step, change, convex)
        updated = memory._replace(pairs=pairs, guide=guide, radius=radius, stretch=stretch)

        # Before giving up, forget the model and try the gradient itself.
        exhausted = ~accepted & too_short(point, distance, slope)
        restart = exhausted & (memory.guide.inverse > 0) & ~memory.forgot
        fresh = self.start(point.x, landscape)._replace(radius=_FIRST_RADIUS / 100)
        updated = select(restart, fresh, updated)._replace(forgot=restart | (memory.forgot & ~accepted))
        return Verdict(accepted, exhausted & ~restart, updated)
