"""Stiff segments of systems too large to square: proofs that a segment forgets its initial state.

Such a segment sends every state to the one steady state, as do all generators near it. So a shortcut
to that state has the same value and the same derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..generators.form import Segment, States
from . import series
from .steady import probe, traceless

# Below this ‖LΔt‖, substeps are cheaper than the tests here.
WORTH_TESTING = 300.0


def contracts(segment: Segment, adjoint: Segment, like: States) -> Bool[Array, ""]:
    """Whether (L + Lᵀ)/2 < ln(rounding) on traceless matrices, which bounds ‖e^L‖ there by one rounding.

    Conjugate gradients converge without meeting negative curvature only on a definite matrix.
    """
    eps = float(np.finfo(like.dtype).eps)

    def shifted(x: States) -> States:
        return -traceless(segment(x) + adjoint(x)) / 2 + float(np.log(eps)) * x

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, residual, direction = carry
        image = shifted(direction)
        curvature, size = jnp.vdot(direction, image), jnp.vdot(residual, residual)
        residual = traceless(residual - size / curvature * image)
        return (
            count + 1,
            curvature > 0,
            residual,
            traceless(residual + jnp.vdot(residual, residual) / size * direction),
        )

    def undecided(carry: tuple[Array, ...]) -> Array:
        count, definite, residual, _ = carry
        return definite & (count < like.shape[-1]) & (jnp.linalg.norm(residual) > eps**0.5)

    start = probe(like)
    _, definite, residual, _ = jax.lax.while_loop(
        undecided, iterate, (jnp.zeros((), int), jnp.array(True), start, start)
    )
    return definite & (jnp.linalg.norm(residual) <= eps**0.5)


def needed_fraction(substep: Segment, like: States, norm: Float[Array, ""]) -> Float[Array, ""]:
    """A part of the segment after which nothing is left to decay, or 1 if there is none.

    This covers strong one-way decay, which relaxes without contracting. `substep` has norm `REACH`.
    """
    terms = jnp.int32(series.most_terms(like.dtype))
    # Four times the time that takes the probe to this size takes it below one rounding.
    small = float(np.finfo(like.dtype).eps) ** 0.25 / 10
    stride = 4 * series.REACH / norm

    def decaying(carry: tuple[Array, States]) -> Array:
        count, left = carry
        return (count * stride < 1) & (4 * count < series.MAX_SUBSTEPS) & (jnp.linalg.norm(left) > small)

    def decay(carry: tuple[Array, States]) -> tuple[Array, States]:
        return carry[0] + 1, series.advance(substep, carry[1], terms)

    count, left = jax.lax.while_loop(decaying, decay, (jnp.zeros((), like.dtype), probe(like)))
    return jnp.where(jnp.linalg.norm(left) > small, 1, jnp.minimum(count * stride, 1))
