"""How each segment is exponentiated: by a series, in substeps, or through a shortcut."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._batching.lanes import most_of_any_lane
from ..._model.lindbladian import Norms
from ..generators import costs
from ..generators.form import Form, States
from . import relaxation, series, squaring
from .substeps import MAX_SUBSTEPS, count_substeps

# Each weight's G, which a steady-state solve needs. None where no segment can go to its steady state.
Settling = Complex[Array, "C N N"] | None


class Schedule(NamedTuple):
    """It is the same in every lane of a batch."""

    norm: Float[Array, " M"]
    substeps: Int[Array, " M"]
    terms: Int[Array, " M"]
    shortcut: Bool[Array, " M"]
    """Whether to square, or for large N to go straight to the steady state."""
    weights: Float[Array, "M C"]
    """A copy that carries no gradient."""


def for_higher_derivatives(schedule: Schedule) -> Schedule:
    """Each derivative takes a factor L from every term, so short segments need a longer one's terms."""
    least = jnp.ones((), schedule.norm.dtype)
    return schedule._replace(
        norm=jnp.maximum(schedule.norm, least), terms=jnp.maximum(schedule.terms, series.count_terms(least))
    )


def can_square(states: States) -> bool:
    return states.shape[-1] <= costs.LARGEST_SQUARED**2


def always_squares(states: States) -> bool:
    """For a small matrix, substeps never save enough to repay their compilation."""
    return states.shape[-1] <= 25


def plan_segments(
    form: Form,
    settling: Settling,
    weights: Float[Array, "M C"],
    bounds: Norms,
    like: States,
    apply_time: float,
) -> tuple[Float[Array, "M C"], Schedule]:
    """The weights of one substep of each segment, and the schedule."""
    sizes = jnp.abs(jax.lax.stop_gradient(weights))
    norms = sizes @ bounds.total
    norms = jnp.where(jnp.isfinite(norms), norms, 0)  # a NaN lane must not set the work for the others
    shortcut = jnp.zeros(len(norms), bool)
    if not can_square(like):
        fraction = jnp.ones_like(norms)
        if settling is not None:
            shortcut, fraction = relaxation.examine(
                form, settling, weights, norms, sizes @ bounds.decay, like
            )
        norms = norms * fraction
        beyond = ~shortcut & (norms > series.REACH * MAX_SUBSTEPS)
        weights = weights * jnp.where(beyond, jnp.nan, fraction)[:, None]
        norms = jnp.where(beyond, 0, norms)
    norms = most_of_any_lane(norms)
    substeps = count_substeps(norms)
    terms = series.count_terms(norms / substeps.astype(norms.dtype))
    if can_square(like):
        size = like.shape[-1]
        products = (12 + squaring.count_squarings(norms)).astype(norms.dtype)
        series_time = substeps.astype(norms.dtype) * terms.astype(norms.dtype) * apply_time
        cheaper = products * costs.product_time(size, size, size) < series_time
        shortcut = (substeps > 1) & (cheaper | always_squares(like))
    substeps = jnp.where(shortcut, 1, substeps)
    weights = weights / substeps.astype(weights.dtype)[:, None]
    return weights, Schedule(norms, substeps, terms, shortcut, jax.lax.stop_gradient(weights))
