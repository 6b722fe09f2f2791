"""BFGS's model of the Lagrangian's Hessian, as a diagonal with two corrections for each remembered step.

The gradient's changes are kept term by term, and the model is built afresh in each turn. So it is always that
of the present multipliers, which change by orders of magnitude on the way. A Lagrangian need not be convex,
so the updates are damped (Powell, Lecture Notes in Mathematics 630, 144, 1978).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...._transforms.linalg import inv
from ..inverse_hessian import FADING, group_ratios
from ..method import rounding
from ..space import Vector, length, positive

_DAMPING = 0.2  # A step is taken to show at least this share of the curvature that the model expects.
_RECENT = 5  # steps, whose curvature is assumed in all other directions


class Pairs(NamedTuple):
    """Steps of length 1, oldest first, and the change in each term's gradient. Unused ones are 0."""

    steps: Float[Array, "pairs P"]
    changes: Float[Array, "pairs 1+m P"]

    def adding(self, step: Vector, changes: Float[Array, "1+m P"]) -> "Pairs":
        return Pairs._make(
            jnp.concatenate([old[1:], new[None]]) for old, new in zip(self, (step, changes), strict=True)
        )

    def cleared(self) -> "Pairs":
        return Pairs._make(map(jnp.zeros_like, self))


class Hessian(NamedTuple):
    """diag(diagonal) + Σ ±rowᵀ·row, where the signs alternate."""

    diagonal: Vector
    rows: Float[Array, "2*pairs P"]

    @staticmethod
    def of(
        pairs: Pairs, weights: Float[Array, " 1+m"], groups: Int[Array, " P"], otherwise: Float[Array, ""]
    ) -> tuple["Hessian", Float[Array, ""]]:
        """That of the weighted sum of the terms, and its unit, which is `otherwise` if no step shows one."""
        steps, changes = pairs.steps, jnp.einsum("t,ktp->kp", weights, pairs.changes)
        changes /= (largest := positive(abs(changes).max()))
        seen, curvatures = jnp.where(steps == 0, 0, changes), jnp.sum(steps * changes, 1)
        convex = curvatures > rounding(steps) ** 0.5 * jax.vmap(length)(seen)
        ages = jnp.cumsum(convex[::-1].astype(steps.dtype))[::-1]
        squares = jnp.stack([steps, seen]) ** 2
        ratios = group_ratios(squares, jnp.where(convex, FADING**ages / curvatures, 0), groups)
        # The diagonal is between Barzilai and Borwein's two estimates, as for `InitialHessian`.
        spans, counts = squares[0] @ (1 / ratios), convex & (ages <= _RECENT)
        each = jnp.log(jnp.where(counts, jnp.sqrt(squares[1] @ ratios / spans) * curvatures / spans, 1)) / 2
        mean = jnp.exp(each.sum() / positive(counts.sum(dtype=steps.dtype)))
        unit = jnp.where(convex.any(), largest * mean, otherwise)
        first = Hessian(1 / ratios, jnp.zeros((2 * len(steps), steps.shape[1]), steps.dtype))
        updates = 2 * jnp.arange(len(steps), dtype=jnp.int32), steps, changes * (largest / unit)
        return jax.lax.scan(lambda model, each: (model._after(*each), None), first, updates)[0], unit

    def _after(self, place: Int[Array, ""], step: Vector, change: Vector) -> "Hessian":
        expected = self.times(step[None])[0]
        modelled, seen = step @ expected, step @ change
        share = jnp.where(seen < _DAMPING * modelled, (1 - _DAMPING) * modelled / (modelled - seen), 1)
        change = share * change + (1 - share) * expected
        rows = jnp.stack([change / jnp.sqrt(step @ change), expected / jnp.sqrt(modelled)])
        rows = jnp.where(jnp.isfinite(rows).all(), rows, 0)
        return self._replace(rows=jax.lax.dynamic_update_slice_in_dim(self.rows, rows, place, 0))

    def _signs(self) -> Float[Array, " 2*pairs"]:
        return jnp.tile(jnp.array([1, -1], self.rows.dtype), len(self.rows) // 2)

    def times(self, vectors: Float[Array, "count P"]) -> Float[Array, "count P"]:
        return self.diagonal[None] * vectors + (vectors @ self.rows.T * self._signs()[None]) @ self.rows

    def solve(self, sources: Float[Array, "count P"], free: Bool[Array, " P"]) -> Float[Array, "count P"]:
        """With the other entries held at 0, by Woodbury's identity. That loses digits, so it is refined."""
        inverse = jnp.where(free, 1 / self.diagonal, 0)[None]
        scaled = self.rows * inverse
        middle = inv(jnp.diag(self._signs()) + scaled @ self.rows.T)

        def once(sources: Array) -> Array:
            return sources * inverse - sources @ scaled.T @ middle @ scaled

        first = once(sources)
        return first + once(sources - self.times(first))
