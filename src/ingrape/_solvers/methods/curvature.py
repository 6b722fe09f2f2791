"""What past steps say of the inverse Hessian, and the step that this gives within bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._batching.lanes import any_lane, select
from ..._batching.platforms import for_accelerator
from .space import Vector, length

import os
_MOST_PASSES, _MOST_CORRECTIONS, _CLOSE_ENOUGH = int(os.environ.get("PASSES",3)), int(os.environ.get("CG",12)), float(os.environ.get("CLOSE",0.01))


class Pairs(NamedTuple):
    """BFGS's H = (1 − TᵀY)·H₀·(1 − YᵀT) + TᵀT, for any diagonal H₀. Unused rows are 0.

    This is the compact form of Byrd, Nocedal and Schnabel with its triangular solve folded into T, so that
    the order of the rows no longer matters.
    """

    steps: Float[Array, "pairs P"]
    """T: each step, less its parts along the later ones."""
    changes: Float[Array, "pairs P"]
    """Y: the change in the gradient over each step."""
    count: Int[Array, ""]

    def adding(self, step: Vector, change: Vector, wanted: Bool[Array, ""]) -> "Pairs":
        """In place of the oldest. step·change must be 1."""
        step, change = select(wanted, (step, change), (0, 0))
        rows = jnp.arange(len(self.steps), dtype=jnp.int32)
        place = (wanted & (rows == jax.lax.rem(self.count, jnp.int32(len(rows)))))[:, None]
        return Pairs(
            jnp.where(place, step[None], self.steps - (self.steps @ change)[:, None] * step[None]),
            jnp.where(place, change[None], self.changes),
            self.count + wanted.astype(jnp.int32),
        )

    def times(self, diagonal: Vector, vector: Vector) -> Vector:
        along = self.steps @ vector
        rest = diagonal * (vector - along @ self.changes)
        return rest + (along - self.changes @ rest) @ self.steps


class _Corrections(NamedTuple):
    step: Vector
    direction: Vector
    error: Float[Array, ""]
    count: Int[Array, ""]


def _holding(pairs: Pairs, diagonal: Vector, step: Vector, held: Bool[Array, " P"], at: Vector) -> Vector:
    """The model's best step whose `held` entries are `at`, by conjugate gradients in the forces on those.

    Leaving them out of the pairs instead would misread every step in which they moved.
    """

    def is_open(state: _Corrections) -> Bool[Array, ""]:
        missed, moved = jnp.sum(jnp.where(held, state.step - at, 0) ** 2), jnp.where(held, at, state.step)
        return missed > _CLOSE_ENOUGH**2 * jnp.sum(moved**2)

    def correct(state: _Corrections) -> _Corrections:
        missed = jnp.where(held, state.step - at, 0)
        error = jnp.sum(missed**2 / diagonal)
        direction = missed / diagonal + error / state.error * state.direction
        response = pairs.times(diagonal, direction)
        step = state.step - error / jnp.sum(direction * response) * response
        corrected = _Corrections(step, direction, error, state.count)
        return select(is_open(state), corrected, state)._replace(count=state.count + 1)

    first = _Corrections(step, jnp.zeros_like(step), jnp.ones((), step.dtype), jnp.int32(0))
    if for_accelerator():  # the host would wait for each test
        return jax.lax.fori_loop(0, _MOST_CORRECTIONS, lambda _, state: correct(state), first).step
    return jax.lax.while_loop(
        lambda state: any_lane(is_open(state)) & (state.count < _MOST_CORRECTIONS), correct, first
    ).step


def bounded_step(
    pairs: Pairs,
    diagonal: Vector,
    grad: Vector,
    blocked: Bool[Array, " P"],
    room: tuple[Vector, Vector],
    radius: Float[Array, ""],
) -> Vector:
    """Newton's step. An entry that would cross its bound within the radius stops there, and the rest adapt."""
    down, up = room

    def hold(state: tuple[Vector, Array, Vector], _: None) -> tuple[tuple[Vector, Array, Vector], Vector]:
        step, held, at = state
        step = _holding(pairs, diagonal, step, held, at)
        within = step * jnp.minimum(1, radius / length(jnp.where(held, 0, step)))
        leaves = ~held & ((within < down) | (within > up))
        following = step, held | leaves, jnp.where(leaves, jnp.clip(step, down, up), at)
        return following, jnp.where(held, at, step)

    free_step = -pairs.times(diagonal, jnp.where(blocked, 0, grad))
    return jax.lax.scan(hold, (free_step, blocked, jnp.zeros_like(grad)), length=_MOST_PASSES)[1][-1]
