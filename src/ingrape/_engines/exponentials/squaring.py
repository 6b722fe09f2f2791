"""One segment by scaling and squaring its whole matrix, at a cost logarithmic in ‖LΔt‖.

The matrix is halved until Taylor's series is short, and the result is squared as often. Wilcox's integral is
the Fréchet derivative of the exponential, and is carried through the same steps (Al-Mohy and Higham, SIAM J.
Matrix Anal. Appl. 30, 1639, 2009). Both work on e^T − 1, which keeps a slow rate beside a fast one.
"""

from collections.abc import Callable
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._transforms.blocks import in_blocks
from ..generators.form import Segment

_SCALED_NORM = 0.25
_FEWEST_TERMS = 3

StateArray = Float[Array, "D S"]
Matrix = Float[Array, "D D"]


def count_squarings(norm: Float[Array, "*M"]) -> Int[Array, "*M"]:
    return jnp.ceil(jnp.log2(jnp.maximum(norm / _SCALED_NORM, 1))).astype(jnp.int32)


def _count_terms(norm: Float[Array, ""]) -> Int[Array, ""]:
    """How many Taylor terms take θ^m/m!, the first that the gradient omits, below one rounding."""
    eps = float(np.finfo(norm.dtype).eps)
    reaches = np.array([(eps * factorial(m)) ** (1 / m) for m in range(_FEWEST_TERMS, 16)], norm.dtype)
    return _FEWEST_TERMS + jnp.sum(reaches < norm, dtype=jnp.int32)


def exponential(
    matrix: Matrix,
    direction: Matrix | None,
    norm: Float[Array, ""],
    plain: bool,
    times: Callable[[Matrix, Matrix], Matrix] = jnp.matmul,
) -> tuple[Matrix, Any]:
    """e^T − 1, and ∫₀¹ e^{αT} direction e^{(1−α)T} dα. Leaving out the 1 keeps slow modes' digits.

    Unless T is `plain`, it acts on the coordinates of density matrices, and their trace is kept.
    """
    squarings = count_squarings(norm)
    scale = jnp.ldexp(jnp.ones((), matrix.dtype), -squarings)
    terms = _count_terms(norm * scale)
    identity = jnp.asarray(np.eye(round(len(matrix) ** 0.5)).reshape(1, -1), matrix.dtype)
    if not plain:
        # What leaves a level is what the others gain. Their sum keeps a decay that a difference would lose.
        own = jnp.eye(len(matrix), dtype=bool) & (identity > 0)
        gains = jnp.where(own, 0, matrix) @ identity.T
        matrix = jnp.where(own, -gains, matrix)

    # The integral is the derivative of each step along `direction`, by the product rule.
    def horner(k: Array, carry: tuple[Matrix, Any]) -> tuple[Matrix, Any]:
        change, integral = carry
        factor = scale / (terms - k).astype(matrix.dtype)
        if direction is not None:
            integral = (direction + direction @ change + matrix @ integral) * factor
        return (matrix + times(matrix, change)) * factor, integral

    def square(_: Array, carry: tuple[Matrix, Any]) -> tuple[Matrix, Any]:
        change, integral = carry
        if direction is not None:
            integral = 2 * integral + change @ integral + integral @ change
        # (1 + E)² − 1 = 2E + E².
        change = 2 * change + times(change, change)
        if plain:
            return change, integral
        # Each squaring would double the rounding in the trace, which no decay removes. The large entries
        # caused it and give it back, so that a slow rate is left alone.
        shares = jax.lax.stop_gradient(jnp.abs(change)) * identity
        shares = shares / jnp.maximum(shares.sum(1, keepdims=True), np.finfo(shares.dtype).tiny)
        return change - (change @ identity.T) * shares, integral

    start = jax.tree.map(jnp.zeros_like, (matrix, direction))
    return jax.lax.fori_loop(0, squarings, square, jax.lax.fori_loop(0, terms, horner, start))


def _lane_by_lane(function: Callable[..., Any], like: Any, states: StateArray, *others: Any) -> Any:
    """Under `vmap`, run a large matrix's lanes in turn. XLA reserves memory even for a loop not entered."""
    if len(states) <= 100:
        return function(states, *others)
    return in_blocks(lambda arguments: function(*arguments), like, (states, *others), width=1)


def advance(segment: Segment, states: StateArray, norm: Float[Array, ""], plain: bool) -> StateArray:
    """The states after the segment."""

    def run(states: StateArray, segment: Segment, norm: Array) -> StateArray:
        change, _ = exponential(segment.form.matrix(segment.generator, states.dtype), None, norm, plain)
        return states + change.T @ states

    return _lane_by_lane(run, states, states, segment, norm)


def pull_back(
    segment: Segment,
    states: StateArray,
    costates: StateArray,
    norm: Float[Array, ""],
    plain: bool,
    slopes: tuple[int, ...] | None,
) -> tuple[StateArray, Any]:
    """The costates before the segment, and its Wilcox integral as a `Segment.pairing`."""

    def run(
        states: StateArray, segment: Segment, costates: StateArray, norm: Array
    ) -> tuple[StateArray, Any]:
        matrix = segment.form.matrix(segment.generator, states.dtype)
        change, integral = exponential(matrix, costates @ states.T, norm, plain)
        factors = integral, jnp.eye(len(matrix), dtype=matrix.dtype)
        return costates + change @ costates, segment.pairing(slopes, *map(segment.form.on_grid, factors))

    like = costates, segment.blank_pairing(slopes, jnp.zeros((), states.dtype))
    return _lane_by_lane(run, like, states, segment, costates, norm)
