"""Projected L-BFGS whose steps never leave a trust radius.

The radius keeps it from jumping to large n, where every state is mixed and the loss is flat.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .method import Landscape, Method, Point, Verdict, lowers, rounding, too_short
from .space import Vector, length, unit

_FIRST_RADIUS = 0.5
PAIRS = 20


class _Curvature(NamedTuple):
    """In natural units. Rows run from the oldest to the newest; unused ones are 0."""

    steps: Float[Array, "pairs P"]
    changes: Float[Array, "pairs P"]
    """Of the gradient."""
    inverse: Float[Array, ""]
    """1/curvature along the last step, or 0 before the first."""
    radius: Float[Array, ""]
    stretch: Float[Array, ""]
    """Above 1 where the loss curves downwards, and the model's step is too timid."""


def _newton_direction(memory: _Curvature, grad: Vector, free: Bool[Array, " P"]) -> Vector:
    """−H·grad on the free variables, by the compact form of Byrd, Nocedal and Schnabel."""
    steps, changes = (jnp.where(free[None], rows, 0) for rows in (memory.steps, memory.changes))
    products = steps @ changes.T
    curvature = jnp.diagonal(products)
    usable = curvature > rounding(grad) ** 0.5 * jnp.linalg.norm(steps, axis=1) * jnp.linalg.norm(
        changes, axis=1
    )
    triangle = jnp.where(usable[:, None] & usable[None], products, jnp.eye(len(steps), dtype=grad.dtype))
    first = solve_triangular(triangle, jnp.where(usable, steps @ grad, 0))
    rest = memory.inverse * (grad - first @ changes)
    second = solve_triangular(triangle, jnp.where(usable, curvature * first - changes @ rest, 0), trans="T")
    return -(rest + second @ steps)


class QuasiNewton(Method):
    pairs: int = eqx.field(static=True, default=PAIRS)

    name = "quasi_newton"
    scale_free = True

    def start(self, x: Vector, landscape: Landscape) -> _Curvature:
        rows = jnp.zeros((self.pairs, len(x)), x.dtype)
        return _Curvature(rows, rows, *(jnp.asarray(value, x.dtype) for value in (0, _FIRST_RADIUS, 1)))

    def propose(self, point: Point, memory: _Curvature, landscape: Landscape) -> tuple[Vector, _Curvature]:
        box = landscape.box
        grad, (down, up) = box.project(point.x, point.grad) * box.scale, box.room(point.x)
        steepest = -memory.inverse * grad
        # A variable about to hit its bound is left out of the model, or clipping would spoil the rest.
        free = (
            ~box.blocked(point.x, point.grad)
            & ((down < steepest) | (grad <= 0))
            & ((steepest < up) | (grad >= 0))
        )
        step = memory.stretch * jnp.where(free, _newton_direction(memory, grad, free), steepest)
        descends = jnp.sum(step * grad) < 0
        size = jnp.where(descends, jnp.minimum(length(step), memory.radius), memory.radius)
        return box.move(point.x, size * unit(jnp.where(descends, step, -grad))), memory

    def judge(self, point: Point, trial: Point, memory: _Curvature, landscape: Landscape) -> Verdict:
        scale = landscape.box.scale
        step, change = (trial.x - point.x) / scale, (trial.grad - point.grad) * scale
        slope, gained = jnp.sum(step * point.grad * scale), point.value - trial.value
        accepted, distance, curvature = lowers(point, trial), length(step), jnp.sum(step * change)

        parabola = jnp.clip(jnp.nan_to_num(slope / (2 * (slope + gained))), 0.1, 0.5)
        radius = jnp.where(
            accepted,
            jnp.maximum(memory.radius, 3 * distance),
            parabola * jnp.minimum(distance, memory.radius),
        )
        convex = accepted & (curvature > 0)
        stretch = jnp.where(
            accepted, jnp.where(convex, 1, jnp.minimum(3 * memory.stretch, 1e12)), memory.stretch
        )
        moved = jnp.where(step == 0, 0, change)
        inverse = jnp.where(convex, curvature / length(moved) / length(moved), memory.inverse)

        # Before giving up, forget the model and try the gradient itself.
        exhausted = ~accepted & too_short(point, distance, slope)
        restart = exhausted & (memory.inverse > 0)

        def remember(rows: Array, row: Vector) -> Array:
            return jnp.where(restart, 0, jnp.where(convex, jnp.concatenate([rows[1:], row[None]]), rows))

        updated = _Curvature(
            remember(memory.steps, step),
            remember(memory.changes, change),
            jnp.where(restart, 0, inverse),
            jnp.where(restart, _FIRST_RADIUS / 100, radius),
            stretch,
        )
        return Verdict(accepted, exhausted & ~restart, updated)
