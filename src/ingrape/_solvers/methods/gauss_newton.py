"""Gauss–Newton steps in a trust region, for few residuals and many parameters.

This is the Levenberg–Marquardt method in Moré's form (Lecture Notes in Mathematics 630, 105, 1978), where the
damping is chosen to make the step as long as the region allows. With R residuals and P ≫ R parameters, the
step comes from the R × R matrix JJᵀ. An entry that would cross its bound is held there, and the others are
solved for again. If R is the larger, as for a spectrum of noise, a QR decomposition first leaves P + 1 rows.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._transforms.lanes import fill_where
from ..._transforms.linalg import eigh, triangular_factor
from .method import Landscape, Method, Point, Verdict, lowers, rounding, too_short
from .space import Vector, length

_FIRST_RADIUS = 1.0
_FEW_ROWS = 32  # With no more residuals than this, JJᵀ is small enough to do without a QR decomposition.
# As the first stage of the default, it gives way once this many turns have not halved the loss.
_PATIENCE = 10


class TrustRegion(NamedTuple):
    """The radius, the loss at which it last halved, and the number of turns since then."""

    radius: Float[Array, ""]
    milestone: Float[Array, ""]
    waited: Int[Array, ""]


def _with_fewest_rows(jacobian: Float[Array, "R P"], residuals: Float[Array, " R"]) -> tuple[Array, Array]:
    """Others with the same ‖r + J·step‖ for every step."""
    if len(residuals) <= max(jacobian.shape[1] + 1, _FEW_ROWS):
        return jacobian, residuals
    triangle = triangular_factor(jnp.concatenate([jacobian, residuals[:, None]], 1))
    return triangle[:, :-1], triangle[:, -1]


def _shortest_solution(
    jacobian: Float[Array, "R P"], residuals: Float[Array, " R"], radius: Float[Array, ""]
) -> Vector:
    """The shortest step within `radius` that minimises ‖r + J·step‖, through the R × R matrix JJᵀ."""
    largest = jnp.max(jnp.abs(jacobian))
    norm = jnp.where(largest > 0, largest, 1)
    jacobian = jacobian / norm
    squares, vectors = eigh(jacobian @ jacobian.T)
    squares = jnp.maximum(squares, 0)
    wanted = (residuals @ vectors) / norm
    reach = jnp.sqrt(squares) * jnp.abs(wanted) / radius
    # This is a lower bound on the damping that keeps the step within the radius.
    damping = jnp.maximum(jnp.max(reach - squares), 16 * rounding(squares) * jnp.maximum(squares[-1], 1))
    for _ in range(2):  # Newton's method on 1/length, which is nearly linear in the damping
        parts = (reach / (squares + damping)) ** 2
        total, slope = jnp.sum(parts), jnp.sum(parts / (squares + damping))
        damping += jnp.where(total > 1, (jnp.sqrt(total) - 1) * total / slope, 0)
    return -(vectors @ (wanted / (squares + damping))) @ jacobian


class GaussNewton(Method):
    gives_way: bool = eqx.field(static=True, default=False)

    name = "gauss_newton"
    least_squares = True
    scale_free = True

    def start(self, x: Vector, landscape: Landscape) -> TrustRegion:
        return TrustRegion(jnp.asarray(_FIRST_RADIUS, x.dtype), jnp.asarray(jnp.inf, x.dtype), jnp.int32(0))

    def propose(self, point: Point, memory: TrustRegion, landscape: Landscape) -> tuple[Vector, TrustRegion]:
        assert point.jacobian is not None
        assert point.residuals is not None
        box = landscape.box
        jacobian, residuals = _with_fewest_rows(point.jacobian * box.scale[None], point.residuals)
        down, up = box.room(point.x)
        free = ~box.blocked(point.x, point.grad)
        step = _shortest_solution(jnp.where(free[None], jacobian, 0), residuals, memory.radius)
        inside = (down <= step) & (step <= up)

        def without_those_that_leave() -> Vector:
            kept = free & inside
            held = jnp.where(kept, 0, jnp.clip(step, down, up))
            return held + _shortest_solution(
                jnp.where(kept[None], jacobian, 0), residuals + jacobian @ held, memory.radius
            )

        return box.move(point.x, fill_where(~jnp.all(inside), without_those_that_leave, step)), memory

    def judge(self, point: Point, trial: Point, memory: TrustRegion, landscape: Landscape) -> Verdict:
        assert point.jacobian is not None
        assert point.residuals is not None
        change = point.jacobian @ (trial.x - point.x)
        promised, gained = -change @ (2 * point.residuals + change), point.value - trial.value
        accepted, distance = lowers(point, trial), length((trial.x - point.x) / landscape.box.scale)
        # The region grows if the linear model predicted the gain well, and shrinks if it did not.
        radius = jnp.where(gained > 0.5 * promised, jnp.maximum(memory.radius, 2 * distance), memory.radius)
        radius = jnp.where(gained < 0.2 * promised, 0.5 * distance, radius)
        radius = jnp.where(accepted, radius, 0.4 * jnp.minimum(distance, memory.radius))
        halved = accepted & (trial.value < memory.milestone / 2)
        region = TrustRegion(
            radius, jnp.where(halved, trial.value, memory.milestone), jnp.where(halved, 0, memory.waited + 1)
        )
        crawling = self.gives_way & (region.waited >= _PATIENCE)
        return Verdict(accepted, crawling | (~accepted & too_short(point, distance, promised)), region)
