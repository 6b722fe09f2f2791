"""Stiff segments of systems too large to square: proofs that a segment forgets its initial state.

Such a segment sends every state to the one steady state, as do all generators near it. So a shortcut
to that state has the same value and the same derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._transforms.lanes import any_lane
from ..generators.form import Form, Segment, combine, flat
from . import ellipses
from .ellipses import MAX_SUBSTEPS
from .series import Summation
from .steady import StateArray, is_solvable, probes, traceless

# Below this ‖LΔt‖, substeps are cheaper than the tests here.
_WORTH_TESTING = 300.0


def _random_probes(like: StateArray) -> StateArray:
    """Random matrices, all of which a slow mode escapes only with a chance below 1e-19."""
    return probes(like, 4 if like.dtype == np.float64 else 8)


def _contracts(segment: Segment, adjoint: Segment, like: StateArray) -> Bool[Array, ""]:
    """Whether (L + Lᵀ)/2 < ln(rounding) on traceless matrices, which bounds ‖e^L‖ there by one rounding.

    Conjugate gradients converge without meeting negative curvature only on a definite matrix.
    """
    eps = float(np.finfo(like.dtype).eps)

    def shifted(x: StateArray) -> StateArray:
        return -traceless(segment.on_rows(x) + adjoint.on_rows(x)) / 2 + float(np.log(eps)) * x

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

    start = _random_probes(like)
    _, definite, residual, _ = jax.lax.while_loop(
        undecided, iterate, (jnp.zeros((), int), jnp.array(True), start, start)
    )
    return definite & (jnp.linalg.norm(residual) <= eps**0.5)


def _needed_fraction(
    form: Form, weights: Float[Array, "C 1"], like: StateArray, norm: Float[Array, ""]
) -> Float[Array, ""]:
    """A part of the segment after which nothing is left to decay, or 1 if there is none.

    This covers strong one-way decay, which relaxes without contracting.
    """
    series, radius, _ = ellipses.fit(jnp.zeros_like(norm), jnp.full_like(norm, ellipses.REACH))
    substep = form.segment(weights * (ellipses.REACH / radius / norm))
    # Four times the time that takes the probes to this size takes it below one rounding.
    small = float(np.finfo(like.dtype).eps) ** 0.25 / 10
    stride = 4 * ellipses.REACH / norm

    def decaying(carry: tuple[Array, StateArray]) -> Array:
        count, left = carry
        return (count * stride < 1) & (4 * count < MAX_SUBSTEPS) & (jnp.linalg.norm(left) > small)

    def decay(carry: tuple[Array, StateArray]) -> tuple[Array, StateArray]:
        return carry[0] + 1, carry[1] + flat(Summation().change(substep, form.on_grid(carry[1].T), series)).T

    vectors = _random_probes(like)

    def follow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """One at a time, since the first that does not decay ends the search."""
        start = jnp.zeros((), like.dtype), jax.lax.dynamic_slice_in_dim(vectors, carry[0], 1)
        count, left = jax.lax.while_loop(decaying, decay, start)
        needed = jnp.where(jnp.linalg.norm(left) > small, 1, jnp.minimum(count * stride, 1))
        return carry[0] + 1, jnp.maximum(carry[1], needed)

    def hopeful(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < len(vectors)) & (carry[1] < 1)

    return jax.lax.while_loop(hopeful, follow, (jnp.int32(0), jnp.zeros((), like.dtype)))[1]


def _examine_one(
    form: Form,
    one_sided: Complex[Array, "C N N"],
    weights: Float[Array, "C 1"],
    norm: Float[Array, ""],
    like: StateArray,
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether one segment settles, and otherwise the fraction of it that has to be computed.

    The steady state is tried last, once every lane is known to reach it.
    """
    one = jnp.ones((), like.dtype)

    def measure() -> Array:
        return _needed_fraction(form, weights, like, norm)

    def solvable() -> Array:
        return ~any_lane(
            ~is_solvable(form.segment(weights / norm), combine(weights[:, 0] / norm, one_sided), like)
        )

    # The cheap proof comes first. If it fails, the decay of random matrices is measured.
    contracts = _contracts(form.segment(weights), form.adjoint().segment(weights), like)
    measured = any_lane(~contracts)
    fraction = jax.lax.cond(measured, measure, lambda: one)
    settles = jax.lax.cond(any_lane(~contracts & ~(fraction < 1)), lambda: jnp.array(False), solvable)
    return settles, jax.lax.cond(settles | measured, lambda: jnp.where(settles, 1, fraction), measure)


def examine(
    form: Form,
    one_sided: Complex[Array, "C N N"],
    weights: Float[Array, "M C"],
    norms: Float[Array, " M"],
    decays: Float[Array, " M"],
    like: Float[Array, "D S"],
) -> tuple[Bool[Array, " M"], Float[Array, " M"]]:
    """For each segment, whether it settles, and otherwise the fraction of it that has to be computed.

    `decays` bounds the dissipator's norm. The Hamiltonian keeps lengths, so nothing shrinks by more than
    e^−decay, and a segment for which that is above one rounding is not even tested.
    """
    form, weights = jax.lax.stop_gradient((form, weights))
    promising = (norms > _WORTH_TESTING) & (decays > -float(np.log(np.finfo(like.dtype).eps)))

    def segment(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        weights, norm, promising = inputs
        return jax.lax.cond(
            any_lane(promising),
            lambda: _examine_one(form, one_sided, weights[:, None], jnp.maximum(norm, 1), like.T),
            lambda: (jnp.array(False), jnp.ones((), like.dtype)),
        )

    return jax.lax.cond(
        any_lane(promising),
        lambda: jax.lax.map(segment, (weights, norms, promising)),
        lambda: (jnp.zeros(len(norms), bool), jnp.ones_like(norms)),
    )
