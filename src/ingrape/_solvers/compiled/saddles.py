"""The test that tells a minimum from a saddle, in turns of the solver's own loop.

Conjugate gradients solve (H + δ)·z = b for a fixed random b. They meet a direction of negative curvature if H
has an eigenvalue below −δ, and otherwise converge (Royer, O'Neill and Wright, Math. Program. 180, 451, 2020).
Each product with the Hessian H is a difference of two gradients, and so one evaluation. The test therefore
compiles no engine of its own, and works wherever the loop does.

A direction that is found is tried in both senses and at ever shorter lengths. So is one on which H vanishes,
since a ladder of levels at rest is a saddle of fourth order or more.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._transforms.linalg import inv
from ..methods.method import Point, rounding
from ..methods.space import Box, Vector, length, positive

_IDLE, _CENTRE, _PRODUCTS, _STEPS = range(4)
_LONGEST, _MOST_TRIES, _SHORTENING = 1.0, 10, 4
# After a descent, a flat direction is most often a valley of minima, and gets one short try each way.
_IN_A_VALLEY, _TRIES_IN_A_VALLEY = 0.25, 2
_CONVERGED = 0.1  # for the residual of a b whose entries are about 1, and so its part along each eigenvector


class SaddleTest(NamedTuple):
    """All zeros is a test that is not running. Vectors are in natural units."""

    phase: Int[Array, ""]
    turns: Int[Array, ""]
    """The products so far, or the steps that are left to try."""
    offset: Vector
    """From the stationary point to the next that is to be evaluated."""
    centre_grad: Vector
    residual: Vector
    direction: Vector
    size: Float[Array, ""]
    """‖Hb‖/‖b‖, which is the unit of H."""

    @staticmethod
    def blank(x: Vector) -> "SaddleTest":
        zeros = jnp.zeros_like(x)
        return SaddleTest(jnp.int32(_IDLE), jnp.int32(0), zeros, zeros, zeros, zeros, zeros[0])

    @property
    def is_running(self) -> Bool[Array, ""]:
        return self.phase != _IDLE

    def only_if(self, goes_on: Bool[Array, ""]) -> "SaddleTest":
        return self._replace(phase=jnp.where(goes_on, self.phase, _IDLE))

    def shows_saddle(self, point: Point, trial: Point, box: Box) -> Bool[Array, ""]:
        """Whether the trial is a step that gains more than rounding and the remaining slope explain."""
        by_slope = length(box.project(point.x, point.grad) * box.scale) * length(self.offset)
        noise = rounding(point.x) ** 0.75 * jnp.maximum(abs(point.value), self.size)
        return (self.phase == _STEPS) & (trial.value < point.value - by_slope - noise)


class Neighbourhood(NamedTuple):
    """A stationary point of a run."""

    point: Point
    box: Box
    normals: Float[Array, "m P"] | None
    """Those of the limits that bind, or else rows of zeros."""
    steepest: Float[Array, ""]
    most_products: Int[Array, ""]
    has_descended: Bool[Array, ""]

    def _tangent(self, vector: Vector, free: Bool[Array, " P"]) -> Vector:
        vector = jnp.where(free, vector, 0)
        if self.normals is None:
            return vector
        rows = jnp.stack([own / positive(length(own)) for own in jnp.where(free[None], self.normals, 0)])
        gram = rows @ rows.T + rounding(vector) ** 0.75 * jnp.eye(len(rows), dtype=rows.dtype)
        return vector - inv(gram) @ (rows @ vector) @ rows

    def after(self, test: SaddleTest, trial: Point) -> SaddleTest:
        """The test after a turn in which it found nothing lower. One that is not running begins."""
        point, box, eps = self.point, self.box, rounding(trial.x)
        reach, shift, (down, up) = eps**0.4, eps**0.25, box.room(point.x)
        begins, centres, multiplies, steps = (test.phase == each for each in range(4))
        # An entry at its bound is free too if nothing pushes it there, so differences are taken just inside.
        is_pushed = abs(point.grad * box.scale) > reach * jnp.maximum(self.steepest, abs(point.value))
        free = (up - down > 2 * reach) & ~(is_pushed & ((down > -reach) | (up < reach)))
        inwards = jnp.where(free, jnp.clip(0, down + reach, up - reach), 0)

        # The mean of b is not 0, since a pulse's area matters more than its roughness.
        source = jnp.asarray(0.5 + np.random.default_rng(0).normal(size=len(free)), trial.x.dtype)
        change = (trial.grad - test.centre_grad) * box.scale / reach
        found = self._tangent(jnp.where(begins, source, change), free)
        own = length(found)
        size = jnp.where(multiplies & (test.turns == 0), own, jnp.where(begins, 0, test.size))
        span = jnp.linalg.norm(test.direction)
        image = found / positive(size) * span + shift * test.direction
        curvature, squares = test.direction @ image, test.residual @ test.residual
        residual = test.residual - squares / curvature * image
        left = residual @ residual

        is_flat = own <= shift * jnp.maximum(size, jnp.where(self.has_descended, 0, abs(point.value)))
        is_valley = self.has_descended & is_flat
        tries = multiplies & ((curvature < 0) | is_flat)
        goes_on = multiplies & ~tries & (left > _CONVERGED**2) & (test.turns + 1 < self.most_products)
        direction = jnp.where(
            begins, found, jnp.where(goes_on, residual + left / squares * test.direction, test.direction)
        )
        first = jnp.where(jnp.any(inwards != 0), _CENTRE, _PRODUCTS)
        phase = jnp.select(
            [begins, centres | goes_on, tries | (steps & (test.turns > 1))], [first, _PRODUCTS, _STEPS], _IDLE
        )
        unit = direction / positive(jnp.linalg.norm(direction))
        turned = -test.offset / jnp.where(test.turns % 2 == 0, 1, _SHORTENING).astype(unit.dtype)
        step = jnp.where(steps, turned, jnp.where(is_valley, _IN_A_VALLEY, _LONGEST) * unit)
        count = jnp.where(is_valley, _TRIES_IN_A_VALLEY, _MOST_TRIES)
        return SaddleTest(
            phase=jnp.where(jnp.any(direction != 0), phase, _IDLE).astype(jnp.int32),
            turns=jnp.select([tries, steps, goes_on], [count, test.turns - 1, test.turns + 1], 0).astype(
                jnp.int32
            ),
            offset=jnp.where(phase == _STEPS, step, inwards + jnp.where(phase == _PRODUCTS, reach * unit, 0)),
            centre_grad=jnp.where(begins, point.grad, jnp.where(centres, trial.grad, test.centre_grad)),
            residual=jnp.where(begins, found, jnp.where(goes_on, residual, test.residual)),
            direction=direction,
            size=size,
        )
