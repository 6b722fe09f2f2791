"""The test that tells a minimum from a saddle, in turns of the solver's own loop.

Conjugate gradients solve (H + δ)·z = b for a fixed random b. They meet a direction of negative curvature if H
has an eigenvalue below −δ, and otherwise converge (Royer, O'Neill and Wright, Math. Program. 180, 451, 2020).
Each product with the Hessian H is a difference of two gradients, and so one evaluation. The test therefore
compiles no engine of its own, and works wherever the loop does.

A direction that is found is tried in both senses and at ever shorter lengths. If none is found, z lies mostly
where H vanishes, and one step is tried along it: a ladder of levels at rest is a saddle of fourth order or more.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._transforms.lanes import select
from ..._transforms.linalg import inv
from ..methods.method import Point, rounding
from ..methods.space import Box, Vector, length, unit

_IDLE, _CENTRE, _PRODUCTS, _STEPS = range(4)
_LONGEST, _FLAT, _SHORTENING, _MOST_TRIES = 1.0, 0.25, 4, 10
_CONVERGED = 0.01  # for the residual of a b whose entries are about 1, and so its part along each eigenvector


class SaddleTest(NamedTuple):
    """All zeros is a test that is not running. Vectors are in natural units."""

    phase: Int[Array, ""]
    turns: Int[Array, ""]
    """The products so far, or the steps that are left to try."""
    centre_grad: Vector
    solution: Vector
    residual: Vector
    direction: Vector
    """The next along which to take a product, or the next step to try."""
    size: Float[Array, ""]
    """‖Hb‖/‖b‖, which is the unit of H."""

    @staticmethod
    def blank(x: Vector) -> "SaddleTest":
        zeros = jnp.zeros_like(x)
        return SaddleTest(jnp.int32(_IDLE), jnp.int32(0), zeros, zeros, zeros, zeros, zeros[0])

    @property
    def is_running(self) -> Bool[Array, ""]:
        return self.phase != _IDLE

    def begun_if(self, begins: Bool[Array, ""], goes_on: Bool[Array, ""]) -> "SaddleTest":
        return self._replace(phase=jnp.where(begins, _CENTRE, jnp.where(goes_on, self.phase, _IDLE)))


class Neighbourhood(NamedTuple):
    """A stationary point, and the directions in which it is free to move."""

    point: Point
    box: Box
    normals: Float[Array, "m P"] | None
    """Those of the limits that bind, or else rows of zeros."""
    steepest: Float[Array, ""]

    @property
    def _reach(self) -> float:
        """The length of a difference."""
        return rounding(self.point.x) ** 0.4

    def _free(self) -> Bool[Array, " P"]:
        """An entry at its bound is free too, if nothing pushes it there."""
        (down, up), near, point = self.box.room(self.point.x), 2 * self._reach, self.point
        push = abs(point.grad * self.box.scale) > self._reach * jnp.maximum(self.steepest, abs(point.value))
        return (up - down > 2 * near) & ~(push & ((down > -near) | (up < near)))

    def _tangent(self, vector: Vector) -> Vector:
        vector = jnp.where(free := self._free(), vector, 0)
        if self.normals is None:
            return vector
        rows = jnp.stack([unit(jnp.where(free, row, 0)) for row in self.normals])
        gram = rows @ rows.T + rounding(vector) ** 0.75 * jnp.eye(len(rows), dtype=rows.dtype)
        return vector - inv(gram) @ (rows @ vector) @ rows

    def _inwards(self) -> Vector:
        """Differences are taken about a centre just inside the bounds."""
        (down, up), reach = self.box.room(self.point.x), self._reach
        return jnp.where(self._free(), jnp.clip(0, down + reach, up - reach), 0)

    def _centred(self, test: SaddleTest) -> SaddleTest:
        """If the centre is the point itself, its gradient is known."""
        is_known = (test.phase == _CENTRE) & jnp.all(self._inwards() == 0)
        return select(is_known, self._first_product(test, self.point), test)

    def proposal(self, test: SaddleTest) -> Vector:
        test = self._centred(test)
        near = self._inwards() + jnp.where(test.phase == _PRODUCTS, self._reach * unit(test.direction), 0)
        return self.box.move(self.point.x, jnp.where(test.phase == _STEPS, test.direction, near))

    def _first_product(self, test: SaddleTest, trial: Point) -> SaddleTest:
        # Its mean is not 0, since a pulse's area matters more than its roughness.
        noise = 0.5 + np.random.default_rng(0).normal(size=len(trial.x))
        source = self._tangent(jnp.asarray(noise, trial.x.dtype))
        return SaddleTest(
            jnp.int32(_PRODUCTS), 0 * test.turns, trial.grad, 0 * source, source, source, 0 * test.size
        )

    def _after_product(
        self, test: SaddleTest, trial: Point, most: Int[Array, ""], has_moved: Array
    ) -> SaddleTest:
        direction, eps = test.direction, rounding(trial.x)
        image = self._tangent((trial.grad - test.centre_grad) * self.box.scale) / self._reach
        size = jnp.where(test.turns == 0, length(image), test.size)
        is_flat = size <= eps**0.25 * abs(self.point.value)
        image = image * length(direction) / jnp.where(size > 0, size, 1) + eps**0.25 * direction
        curvature, squares = direction @ image, test.residual @ test.residual
        solution = test.solution + squares / curvature * direction
        residual = test.residual - squares / curvature * image
        following = residual + (residual @ residual) / squares * direction
        going = SaddleTest(test.phase, test.turns + 1, test.centre_grad, solution, residual, following, size)

        is_negative = curvature < 0
        ends = is_negative | ~(length(residual) > _CONVERGED) | (going.turns >= most) | (is_flat & ~has_moved)
        has_null_space = (length(solution) > 0.1 * eps**-0.25) & (going.turns < most)
        step = jnp.where(is_negative | is_flat, unit(direction), unit(solution))
        step *= jnp.where(is_negative | ~has_moved, _LONGEST, _FLAT)
        tries = jnp.where(is_negative | ~has_moved, _MOST_TRIES, 2).astype(jnp.int32)
        has_step = (length(direction) > _CONVERGED**2) & (is_negative | is_flat | has_null_space)
        phase = jnp.where(trial.finite & has_step, _STEPS, _IDLE)
        return select(ends, going._replace(phase=phase.astype(jnp.int32), turns=tries, direction=step), going)

    def after(
        self, test: SaddleTest, trial: Point, most: Int[Array, ""], has_moved: Bool[Array, ""]
    ) -> tuple[SaddleTest, Bool[Array, ""]]:
        """The test after its trial, and whether that is lower. It takes at `most` so many products."""
        test = self._centred(test)
        noise = rounding(trial.x) ** 0.75 * jnp.maximum(abs(self.point.value), test.size)
        is_lower = (test.phase == _STEPS) & trial.finite & (trial.value < self.point.value - noise)
        stepped = test._replace(
            phase=jnp.where(is_lower | (test.turns <= 1), _IDLE, test.phase),
            turns=test.turns - 1,
            direction=-test.direction / jnp.where(test.turns % 2 == 0, 1, _SHORTENING).astype(trial.x.dtype),
        )
        later = select(test.phase == _STEPS, stepped, self._after_product(test, trial, most, has_moved))
        return select(test.phase == _CENTRE, self._first_product(test, trial), later), is_lower
