"""H₀ of L-BFGS: the inverse curvature to assume in directions that no remembered step has tried."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .space import GROUPS, Vector

_FADING = 0.8  # of a step's weight, with each later one
_WIDEST_RATIO, _BOLDEST = 1e4, 1.5


def _members(groups: Int[Array, " P"]) -> Bool[Array, "groups P"]:
    return jnp.arange(GROUPS, dtype=groups.dtype)[:, None] == groups[None]


class FirstModel(NamedTuple):
    """Each group of parameters has its own, since a penalty or a plateau may curve only some controls."""

    inverse: Float[Array, ""]
    """Over all groups, or 0 before the first step."""
    boldness: Float[Array, ""]
    """A factor on that."""
    ratios: Vector
    """A further factor, for each parameter's group."""
    squares: Float[Array, "2 groups"]
    """Of recent steps and changes of the gradient, summed over each group."""

    @staticmethod
    def blank(size: int, dtype: np.dtype) -> "FirstModel":
        one = jnp.ones((), dtype)
        return FirstModel(0 * one, one, jnp.ones(size, dtype), jnp.zeros((2, GROUPS), dtype))

    def diagonal(self) -> Vector:
        return jnp.where(self.inverse > 0, self.inverse * self.boldness, 1) * self.ratios

    def after(
        self, step: Vector, change: Vector, best: Float[Array, ""], groups: Int[Array, " P"]
    ) -> "FirstModel":
        """step·change must be 1. `best` is the multiple of the model's step that would have gained most.

        Where the loss is no parabola that says nothing of the model, and `best` is NaN.
        """
        own, members = jnp.stack([step, jnp.where(step == 0, 0, change)]) ** 2, _members(groups)
        steps, changes = squares = _FADING * self.squares + jnp.where(members[None], own[:, None], 0).sum(2)
        ratios = jnp.sqrt(steps / steps.sum() * (changes.sum() / changes))
        ratios = jnp.where((steps > 0) & (changes > 0), jnp.clip(ratios, 1 / _WIDEST_RATIO, _WIDEST_RATIO), 1)
        ratios = ratios.at[groups].get(mode="promise_in_bounds")
        # Between Barzilai and Borwein's two estimates. The usual, lower one is far too timid along a valley.
        low, high = 1 / jnp.sum(own[1] * ratios), jnp.sum(own[0] / ratios)
        inverse = jnp.sqrt(low) * jnp.sqrt(high)
        factor = jnp.where(jnp.isnan(best), 1 / jnp.sqrt(self.boldness), best)
        boldness = self.boldness * jnp.sqrt(jnp.clip(factor, 0.25, 4))
        return FirstModel(inverse, jnp.clip(boldness, low / inverse, _BOLDEST), ratios, squares)
