"""The subproblem of sequential quadratic programming, solved exactly and without a P × P matrix.

    minimise  g·s + s·B·s/2 + Σ_i penalty_i·max(0, excess_i + a_i·s),  within bounds on s

The penalties keep it solvable where the linearised limits are not (Fletcher's Sℓ₁QP), and are upper bounds on
the multipliers. The conditions for an optimum are a linear complementarity problem, whose active set is found
by block principal pivoting (Júdice and Pires, Comput. Oper. Res. 21, 587, 1994). That takes about two passes,
and does not cycle as a plain exchange does where most entries are at their bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._transforms.linalg import inv
from ..method import rounding
from ..space import Vector
from .hessian import Hessian

_BLOCK_TRIES, _MOST_PASSES = 3, 60


class QuadraticProgram(NamedTuple):
    hessian: Hessian
    grad: Vector
    normals: Float[Array, "m P"]
    """Each has length 1, or is 0."""
    excesses: Float[Array, " m"]
    penalties: Float[Array, " m"]
    room: tuple[Vector, Vector]

    def _with_sides(self, sides: Int[Array, " P+m"], held: Float[Array, " P+m"]) -> Float[Array, " P+m"]:
        """The step and the multipliers, of which those with a side are `held` and the rest are solved for."""
        size, normals = len(self.grad), self.normals
        (free, binds), (step, multipliers) = (jnp.split(x, [size]) for x in (sides == 0, held))
        force = self.grad + multipliers @ normals + self.hessian.times(step[None])[0]
        solved = self.hessian.solve(jnp.concatenate([force[None], normals]), free)
        step, responses = step - solved[0], solved[1:]
        # The small ridge is for limits that are parallel, or that no free entry can move.
        ridge = (
            rounding(step) ** 0.7 * jnp.sum(normals**2 / self.hessian.diagonal[None], 1) + rounding(step) ** 2
        )
        gram = jnp.where(binds[:, None] & binds[None], normals @ responses.T, 0)
        added = inv(gram + jnp.diag(jnp.where(binds, ridge, 1))) @ jnp.where(
            binds, self.excesses + normals @ step, 0
        )
        return jnp.concatenate([step - added @ responses, multipliers + added])

    def solve(self, multipliers: Float[Array, " m"]) -> tuple[Vector, Float[Array, " m"]]:
        """The step and the multipliers. The given ones suggest the first active set."""
        size, slope = len(self.grad), self.grad + jnp.minimum(multipliers, self.penalties) @ self.normals
        low, high = jnp.append(self.room[0], 0 * multipliers), jnp.append(self.room[1], self.penalties)
        places = jnp.arange(len(low), dtype=jnp.int32)

        def sides_of(at_low: Array, at_high: Array) -> Int[Array, " P+m"]:
            return jnp.where(at_low | (low == high), -1, at_high.astype(jnp.int32))

        def exchange(state: tuple[Array, ...]) -> tuple[Array, ...]:
            sides, _, _, fewest, tries, count = state
            found = self._with_sides(sides, jnp.where(sides < 0, low, jnp.where(sides > 0, high, 0)))
            step, multipliers = jnp.split(found, [size])
            forces = jnp.append(
                self.grad + multipliers @ self.normals + self.hessian.times(step[None])[0],
                -self.excesses - self.normals @ step,
            )
            stays = jnp.where(sides == 0, found < low, (sides < 0) & (forces >= 0))
            wanted = sides_of(stays, jnp.where(sides == 0, found > high, (sides > 0) & (forces <= 0)))
            wrong = jnp.sum(wanted != sides, dtype=jnp.int32)
            # Exchanging only the last wrong entry always ends (Murty's rule), so it takes over if need be.
            tries = jnp.where(wrong < fewest, _BLOCK_TRIES, tries - 1)
            moves = (tries >= 0) | (places == jnp.where(wanted != sides, places, 0).max())
            return jnp.where(moves, wanted, sides), found, wrong, jnp.minimum(fewest, wrong), tries, count + 1

        first = sides_of(
            jnp.append((low[:size] >= 0) & (slope > 0), multipliers <= 0),
            jnp.append((high[:size] <= 0) & (slope < 0), multipliers >= self.penalties),
        )
        many, none = jnp.int32(len(low) + 1), jnp.int32(0)
        state = first, jnp.zeros_like(low), many, many, none, none
        found = jax.lax.while_loop(lambda x: (x[2] > 0) & (x[5] < _MOST_PASSES), exchange, state)[1]
        step, multipliers = jnp.split(jnp.clip(jnp.nan_to_num(found), low, high), [size])
        return step, multipliers
