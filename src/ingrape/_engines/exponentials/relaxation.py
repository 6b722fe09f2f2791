"""Stiff segments of systems too large to square: proofs that a segment forgets its initial state.

Such a segment sends every state to the one steady state, as do all generators near it. So a shortcut
to that state has the same value and the same derivatives.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._model.systems.lindbladian import Norms
from ..._transforms.blocks import in_blocks
from ..._transforms.lanes import any_lane
from ..generators.form import Form, Segment, combine, entry
from . import ellipses
from .ellipses import MAX_SUBSTEPS
from .series import Summation
from .steady import Matrices, Preconditioner, is_solvable, probes, traceless
from .waiting import warn_if_long

# Below this ‖LΔt‖, substeps are cheaper than the tests here.
_WORTH_TESTING = 300.0
_MICROSECONDS_AT_FIRST = 20e6  # for which decay is followed before anyone is warned of a wait


def _random_probes(like: Matrices) -> Matrices:
    """Random matrices, all of which a slow mode escapes only with a chance below 1e-19."""
    return probes(like, 4 if like.dtype == np.float64 else 8)


def _contracts(segment: Segment, adjoint: Segment, like: Matrices) -> Bool[Array, ""]:
    """Whether (L + Lᵀ)/2 < ln(rounding) on traceless matrices, which bounds ‖e^L‖ there by one rounding.

    Conjugate gradients converge without meeting negative curvature only on a definite matrix.
    """
    eps = float(np.finfo(like.dtype).eps)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, size, residual, direction = carry
        image = float(np.log(eps)) * direction - (segment(direction) + adjoint(direction)) / 2
        curvature = jnp.sum(direction * image)
        residual = traceless(residual - size / curvature * image)
        size, before = jnp.sum(residual**2), size
        return count + 1, curvature > 0, size, residual, traceless(residual + size / before * direction)

    def undecided(carry: tuple[Array, ...]) -> Array:
        return carry[1] & (carry[0] < len(like) ** 2) & (carry[2] > eps)

    start = _random_probes(like)
    _, definite, size, _, _ = jax.lax.while_loop(
        undecided, iterate, (jnp.int32(0), jnp.array(True), jnp.sum(start**2), start, start)
    )
    return definite & (size <= eps)


def _needed_fraction(
    form: Form, weights: Float[Array, "C 1"], like: Matrices, norm: Float[Array, ""], most: Float[Array, ""]
) -> Float[Array, ""]:
    """A part of the segment after which nothing is left to decay, or 1 if `most` substeps show none.

    This covers strong one-way decay, which relaxes without contracting.
    """
    series, radius = ellipses.widest_circle(like.dtype)
    substep, vectors = form.segment(weights * (ellipses.REACH / radius / norm)), _random_probes(like)
    # Four times the time that takes the probes to this size takes it below one rounding.
    small = float(np.finfo(like.dtype).eps) ** 0.25 / 10
    stride = 4 * ellipses.REACH / norm

    def decaying(carry: tuple[Array, Matrices, Array]) -> Array:
        count, _, size = carry
        return (count * stride < 1) & (count < most) & (size > small)

    def decay(carry: tuple[Array, Matrices, Array]) -> tuple[Array, Matrices, Array]:
        left = carry[1] + Summation().change(substep, carry[1], series)
        return carry[0] + 1, left, jnp.linalg.norm(left)

    def follow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """One at a time, since the first that does not decay ends the search."""
        vector = jax.lax.dynamic_slice_in_dim(vectors, carry[0], 1, 2, allow_negative_indices=False)
        count, _, size = jax.lax.while_loop(decaying, decay, (0 * norm, vector, 1 + 0 * norm))
        return carry[0] + 1, jnp.maximum(
            carry[1], jnp.where(size <= small, jnp.minimum(count * stride, 1), 1)
        )

    def hopeful(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < vectors.shape[-1]) & (carry[1] < 1)

    return jax.lax.while_loop(hopeful, follow, (jnp.int32(0), 0 * norm))[1]


class _Found(NamedTuple):
    settles: Bool[Array, "*M"]
    fraction: Float[Array, "*M"]
    undecided: Bool[Array, "*M"]


def _examine_one(
    form: Form,
    one_sided: Complex[Array, "C N N"],
    weights: Float[Array, "C 1"],
    norm: Float[Array, ""],
    most: Float[Array, ""],
    is_first: Bool[Array, ""],
) -> _Found:
    """The cheap proof comes first. If it fails, the decay of random matrices is followed for `most` substeps.

    A segment is left undecided if those run out, or if it contracts but its steady state cannot be found.
    """
    like = jnp.zeros((*form.grid, 1), norm.dtype)

    def solvable() -> Array:
        scaled = weights / norm
        return is_solvable(form.segment(scaled), Preconditioner.of(combine(scaled[:, 0], one_sided)), like)

    contracts = is_first & _contracts(form.segment(weights), form.adjoint().segment(weights), like)
    fraction = _needed_fraction(form, weights, like, norm, jnp.where(contracts, 0, most))
    settles = jax.lax.cond(contracts | (fraction < 1), solvable, lambda: jnp.array(False))
    ran_out = (fraction == 1) & (contracts | (4 * ellipses.REACH * most < norm))
    return _Found(settles, jnp.where(settles, 1, fraction), ran_out & ~settles)


def _examine_lane(
    apply_time: float,
    norms: Float[Array, " M"],
    form: Form,
    one_sided: Complex[Array, "C N N"],
    weights: Float[Array, "M C"],
) -> tuple[Bool[Array, " M"], Float[Array, " M"]]:
    """In two rounds. The first is brief, and a warning comes before the second if that may be long."""
    substep_time = apply_time * int(ellipses.widest_circle(norms.dtype)[0].terms)

    def one_round(number: Array, found: _Found) -> _Found:
        whole = jnp.minimum(norms / ellipses.REACH, MAX_SUBSTEPS)
        time = jnp.where(found.undecided & (number > 0), whole * substep_time, 0).sum()
        brief = _MICROSECONDS_AT_FIRST / substep_time / jnp.sum(found.undecided, dtype=norms.dtype)
        most = warn_if_long(jnp.minimum(jnp.where(number == 0, brief, np.inf), MAX_SUBSTEPS / 4), time)

        def segment(j: Array) -> _Found:
            before, own = jax.tree.map(lambda rows: entry(rows, j), found), entry(weights, j)[:, None]
            examined = partial(_examine_one, form, one_sided, own, entry(norms, j), most, number == 0)
            return jax.lax.cond(before.undecided, examined, lambda: before)

        return jax.lax.map(segment, jnp.arange(len(norms)))

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, 2, one_round, _Found(norms < 0, jnp.ones_like(norms), norms > 0))[:2]


def is_promising(norms: Norms) -> Bool[Array, " M"]:
    """Which segments are worth testing.

    The Hamiltonian keeps lengths, so nothing shrinks by more than e^−decay. That must be below one rounding.
    """
    return (norms.total > _WORTH_TESTING) & (norms.decay > -float(np.log(np.finfo(norms.decay.dtype).eps)))


def examine(
    form: Form,
    one_sided: Complex[Array, "C N N"],
    weights: Float[Array, "M C"],
    norms: Norms,
    apply_time: float,
) -> tuple[Bool[Array, " M"], Float[Array, " M"]]:
    """For each segment, whether it settles, and otherwise the fraction of it that has to be computed."""
    promising = is_promising(norms)
    nothing = jnp.zeros(len(weights), bool), jnp.ones_like(norms.decay)
    operands = jnp.where(promising, norms.total, 0), *jax.lax.stop_gradient((form, one_sided, weights))
    # Lanes are examined one at a time, since each takes its own branches.
    return jax.lax.cond(
        any_lane(promising),
        lambda: in_blocks(partial(_examine_lane, apply_time), nothing, *operands, width=1),
        lambda: nothing,
    )
