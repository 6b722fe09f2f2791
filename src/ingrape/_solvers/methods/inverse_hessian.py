"""L-BFGS's model of the inverse Hessian, and the step that it gives within bounds.

The model is a diagonal H₀, corrected by the curvature along the last few steps. H₀ is learned for each group
of parameters. The corrections are in the compact form of Byrd, Nocedal and Schnabel (Math. Program. 63, 129,
1994), so that applying them takes four products and no loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._transforms.lanes import any_lane, select
from ..._transforms.platforms import for_accelerator
from .space import GROUPS, Vector, length

FADING = 0.8  # of a step's weight, with each later one
_WIDEST_RATIO, _HIGHEST_GAIN = 1e4, 1.5


def _members(groups: Int[Array, " P"]) -> Bool[Array, "groups P"]:
    return jnp.arange(GROUPS, dtype=groups.dtype)[:, None] == groups[None]


def _ratios(squares: Float[Array, "2 groups"], groups: Int[Array, " P"]) -> Vector:
    """Each group's inverse curvature, as its steps over its changes of gradient, beside that of all."""
    steps, changes = squares
    ratios = jnp.sqrt(steps / steps.sum() * (changes.sum() / changes))
    ratios = jnp.where((steps > 0) & (changes > 0), jnp.clip(ratios, 1 / _WIDEST_RATIO, _WIDEST_RATIO), 1)
    return ratios.at[groups].get(mode="promise_in_bounds")


def _by_groups(squares: Float[Array, "2 P"], groups: Int[Array, " P"]) -> Float[Array, "2 groups"]:
    return jnp.where(_members(groups)[None], squares[:, None], 0).sum(2)


def group_ratios(
    squares: Float[Array, "2 pairs P"], weights: Float[Array, " pairs"], groups: Int[Array, " P"]
) -> Vector:
    """`InitialHessian.ratios`, from the squares of many steps and changes at once."""
    return _ratios(_by_groups(weights @ squares, groups), groups)


class InitialHessian(NamedTuple):
    """H₀, the inverse curvature to assume in directions that no remembered step has tried.

    Each group of parameters has its own, since a penalty or a plateau may curve only some controls.
    """

    inverse: Float[Array, ""]
    """The inverse curvature over all groups, or 0 before the first step."""
    gain: Float[Array, ""]
    """A factor on it, which grows while steps turn out too short."""
    ratios: Vector
    """A further factor, for each parameter's group."""
    squares: Float[Array, "2 groups"]
    """The squares of recent steps and changes of the gradient, summed over each group."""

    @staticmethod
    def blank(size: int, dtype: np.dtype) -> "InitialHessian":
        one = jnp.ones((), dtype)
        return InitialHessian(0 * one, one, jnp.ones(size, dtype), jnp.zeros((2, GROUPS), dtype))

    def diagonal(self) -> Vector:
        return jnp.where(self.inverse > 0, self.inverse * self.gain, 1) * self.ratios

    def after(
        self, step: Vector, change: Vector, best: Float[Array, ""], groups: Int[Array, " P"]
    ) -> "InitialHessian":
        """H₀ after one more step, for which step·change must be 1.

        `best` is the multiple of the model's step that would have gained most. It is NaN where the loss is no
        parabola, and so says nothing of the model.
        """
        own = jnp.stack([step, jnp.where(step == 0, 0, change)]) ** 2
        ratios = _ratios(squares := FADING * self.squares + _by_groups(own, groups), groups)
        # Between Barzilai and Borwein's two estimates. The usual, lower one is far too timid along a valley.
        low, high = 1 / jnp.sum(own[1] * ratios), jnp.sum(own[0] / ratios)
        inverse = jnp.sqrt(low) * jnp.sqrt(high)
        factor = jnp.where(jnp.isnan(best), 1 / jnp.sqrt(self.gain), best)
        gain = self.gain * jnp.sqrt(jnp.clip(factor, 0.25, 4))
        return InitialHessian(inverse, jnp.clip(gain, low / inverse, _HIGHEST_GAIN), ratios, squares)


_MOST_PASSES, _MOST_CORRECTIONS, _CLOSE_ENOUGH = 3, 12, 0.01
_SYMMETRIC = 0.1  # the most that two steps may disagree on the curvature between them


class CurvaturePairs(NamedTuple):
    """BFGS's H = (1 − TᵀY)·H₀·(1 − YᵀT) + TᵀT, for any diagonal H₀. Unused rows are 0.

    This is the compact form of Byrd, Nocedal and Schnabel with its triangular solve folded into T, so that
    the order of the rows no longer matters.
    """

    steps: Float[Array, "pairs P"]
    """T: each step, less its parts along the later ones."""
    changes: Float[Array, "pairs P"]
    """Y: the change in the gradient over each step."""
    next: Int[Array, ""]
    """The row of the oldest pair, which is replaced next."""

    def _conjugate(self, step: Vector, change: Vector) -> tuple[Vector, Vector]:
        """A new pair, less its parts along the newest one, which then still holds (Vlček and Lukšan)."""
        last_step, last_change = (jax.lax.dynamic_index_in_dim(x, self.next - 1, 0, False) for x in self[:2])
        along, back = last_change @ step, last_step @ change
        agree = (jnp.abs(along - back) < _SYMMETRIC) & (along * back > 0) & (along * back < 0.99)
        along, back = select(agree, (along, back), (0, 0))
        norm = jnp.sqrt(1 - along * back)
        return (step - along * last_step) / norm, (change - back * last_change) / norm

    def adding(self, step: Vector, change: Vector, wanted: Bool[Array, ""]) -> "CurvaturePairs":
        """The pairs with this one in place of the oldest, if it is `wanted`. step·change must be 1."""
        step, change = (jnp.where(wanted, vector, 0) for vector in self._conjugate(step, change))
        place = (wanted & (jnp.arange(len(self.steps), dtype=jnp.int32) == self.next))[:, None]
        return CurvaturePairs(
            jnp.where(place, step[None], self.steps - (self.steps @ change)[:, None] * step[None]),
            jnp.where(place, change[None], self.changes),
            jax.lax.rem(self.next + wanted.astype(jnp.int32), jnp.int32(len(self.steps))),
        )

    def times(self, diagonal: Vector, vector: Vector) -> Vector:
        """H·vector, where H₀ is this diagonal."""
        along = self.steps @ vector
        rest = diagonal * (vector - along @ self.changes)
        return rest + (along - self.changes @ rest) @ self.steps


class _Corrections(NamedTuple):
    step: Vector
    direction: Vector
    error: Float[Array, ""]
    taken: Int[Array, ""]


def _holding(
    pairs: CurvaturePairs, diagonal: Vector, step: Vector, held: Bool[Array, " P"], at: Vector
) -> Vector:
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
        corrected = _Corrections(step, direction, error, state.taken)
        return select(is_open(state), corrected, state)._replace(taken=state.taken + 1)

    first = _Corrections(step, jnp.zeros_like(step), jnp.ones((), step.dtype), jnp.int32(0))
    if for_accelerator():  # the host would wait for each test
        return jax.lax.fori_loop(0, _MOST_CORRECTIONS, lambda _, state: correct(state), first).step
    return jax.lax.while_loop(
        lambda state: any_lane(is_open(state)) & (state.taken < _MOST_CORRECTIONS), correct, first
    ).step


def bounded_step(
    pairs: CurvaturePairs,
    diagonal: Vector,
    grad: Vector,
    blocked: Bool[Array, " P"],
    room: tuple[Vector, Vector],
    radius: Float[Array, ""],
) -> Vector:
    """Newton's step. An entry that would meet its bound within the radius stops, and the rest adapt."""
    down, up = room

    # Each pass holds the entries that the last one took past a bound, and lets the others adapt.
    def hold(state: tuple[Vector, Array, Vector], _: None) -> tuple[tuple[Vector, Array, Vector], Vector]:
        step, held, at = state
        step = _holding(pairs, diagonal, step, held, at)
        within = step * jnp.minimum(1, radius / length(jnp.where(held, 0, step)))
        leaves = ~held & ((within < down) | (within > up))
        following = step, held | leaves, jnp.where(leaves, jnp.clip(step, down, up), at)
        return following, jnp.where(held, at, step)

    free_step = -pairs.times(diagonal, jnp.where(blocked, 0, grad))
    return jax.lax.scan(hold, (free_step, blocked, jnp.zeros_like(grad)), length=_MOST_PASSES)[1][-1]
