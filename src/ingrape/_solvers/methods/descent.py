"""The paper's gradient descent, whose step grows after a success and shrinks after a failure."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.arrays import AnyArray
from .method import Landscape, Method, Point, Verdict, lowers, rounding
from .space import Vector

StepSize = Float[Array, ""]


class AdaptiveDescent(Method):
    h0: AnyArray
    grow: AnyArray
    shrink: AnyArray

    name = "adaptive_descent"

    def most_rejections(self) -> Any:
        """Enough to shrink the step across the whole range of float64, within reason."""
        return jnp.minimum(-1500 / jnp.log(self.shrink), 1e5).astype(jnp.int32) + 1

    def start(self, x: Vector, landscape: Landscape) -> StepSize:
        return jnp.asarray(self.h0, x.dtype)

    def propose(self, point: Point, memory: StepSize, landscape: Landscape) -> tuple[Vector, StepSize]:
        return landscape.box.clip(point.x - memory * point.grad), memory

    def judge(self, point: Point, trial: Point, memory: StepSize, landscape: Landscape) -> Verdict:
        accepted = lowers(point, trial)
        promised = jnp.sum(point.grad * (point.x - trial.x))
        stuck = ~accepted & (promised <= rounding(promised) * jnp.abs(point.value))
        step = memory * jnp.where(
            accepted, jnp.asarray(self.grow, memory.dtype), jnp.asarray(self.shrink, memory.dtype)
        )
        return Verdict(accepted, stuck, jnp.minimum(step, jnp.finfo(step.dtype).max))
