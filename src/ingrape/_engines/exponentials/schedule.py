"""How each segment is exponentiated: by one series, in substeps, or through a shortcut.

The bounds on each operator's rotation and decay, times the segment's weights, bound its generator.
`ellipses.py` turns those into a series and a number of substeps. A segment that needs many substeps takes a
shortcut if there is one: scaling and squaring for a small system, or the steady state for a large one.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._model.systems.lindbladian import Norms
from ..._support.text import counted
from ..._transforms.lanes import most_of_any_lane
from ..generators import costs
from ..generators.form import Form, StateArray, combine, flat
from . import ellipses, relaxation, squaring
from .ellipses import MAX_SUBSTEPS, Series

# Each weight's G, which a steady-state solve needs. None where no segment can go to its steady state.
Settling = Complex[Array, "C N N"] | None
MOST_FIXED_SUBSTEPS = 16


@dataclass(frozen=True)
class Setting:
    """What the choice of methods depends on, besides the numbers."""

    kets: bool
    apply_time: float
    accelerator: bool
    only_squares: bool = False
    branch: int | None = None
    """On an accelerator, which of the fixed lengths, if that has been chosen already."""
    differentiable: bool = False
    """Whether the loops must be plain ones, which JAX can differentiate forwards."""


class Schedule(NamedTuple):
    """The method for each segment. All but `weights` is the same in every lane of a batch."""

    norm: Float[Array, " M"]
    substeps: Int[Array, " M"]
    series: Series
    shortcut: Bool[Array, " M"]
    """Whether to square, or for large N to go straight to the steady state."""
    weights: Float[Array, "M C"] | None
    """A copy that carries no gradient, if a steady state may be needed."""


def for_higher_derivatives(schedule: Schedule) -> Schedule:
    """Each derivative takes a factor L from every term, so that the series needs more of them."""
    series = schedule.series._replace(terms=schedule.series.terms + ellipses.SPARE_TERMS)
    return schedule._replace(norm=jnp.maximum(schedule.norm, 1), series=series)


def can_square(states: StateArray) -> bool:
    """Whether the generator of such states is small enough to form as a matrix."""
    return prod(states.shape[:-1]) <= costs.LARGEST_SQUARED**2


def always_squares(states: StateArray, setting: Setting) -> bool:
    """Whether every long segment is squared. For a small matrix, substeps never repay their compilation."""
    return prod(states.shape[:-1]) <= 25 and not setting.accelerator


def plan_segments(
    form: Form,
    settling: Settling,
    weights: Float[Array, "M C"],
    bounds: Norms,
    like: StateArray,
    setting: Setting,
) -> tuple[Float[Array, " M"], Schedule]:
    """The factor that turns each segment's weights into those that its method takes, and the schedule."""
    weights = jax.lax.stop_gradient(weights)
    with jax.default_matmul_precision("highest"):
        rotation, decay = (combine(bound, jnp.abs(weights).T) for bound in bounds)
    shortcut, factor = jnp.zeros(len(weights), bool), jnp.ones_like(decay)
    usable = jnp.isfinite(rotation + decay)  # a NaN lane must not set the work for the others
    # A large system has no matrix to square. Its only shortcut is to skip what has decayed for good.
    if not can_square(like):
        if settling is not None:
            norms = jnp.where(usable, rotation + decay, 0)
            shortcut, factor = relaxation.examine(form, settling, weights, norms, decay, flat(like))
        usable &= shortcut | ((rotation + decay) * factor <= ellipses.REACH * MAX_SUBSTEPS)
    # All lanes of a batch share one series, that of the worst, so that the loops have one length.
    rotation, decay = (most_of_any_lane(jnp.where(usable, x * factor, 0)) for x in (rotation, decay))
    series, radius, substeps = ellipses.fit(rotation, decay)
    norms = (
        2 * rotation if setting.kets else rotation + decay
    )  # squaring takes energies from 0, not their centre
    if can_square(like):
        size = prod(form.grid)
        # Squaring takes about a dozen products for its series, and one for each halving.
        products = (12 + squaring.count_squarings(norms)).astype(norms.dtype)
        series_time = substeps.astype(norms.dtype) * series.terms.astype(norms.dtype) * setting.apply_time
        cheaper = products * costs.product_time(size, size, size) < series_time
        in_pieces = substeps > (MOST_FIXED_SUBSTEPS if setting.accelerator else 1)
        shortcut = in_pieces & (cheaper | (substeps > MAX_SUBSTEPS))
        if always_squares(like, setting):
            shortcut = jnp.broadcast_to(in_pieces.any() | setting.only_squares, in_pieces.shape)
    substeps = jnp.where(shortcut, 1, jnp.minimum(substeps, MAX_SUBSTEPS))
    # A series takes the generator over its ellipse's radius, for one substep. A shortcut takes it whole.
    factor = jnp.where(usable, factor, jnp.nan) / jnp.where(
        shortcut, 1, radius * substeps.astype(radius.dtype)
    )
    kept = None if settling is None else weights * factor[:, None]
    return factor, Schedule(norms, substeps, series, shortcut, kept)


def _span(values: np.ndarray) -> str:
    return f"{values.min():,}" if values.min() == values.max() else f"{values.min():,} to {values.max():,}"


def describe_schedule(schedule: Schedule, squares: bool) -> list[str]:
    """A schedule in sentences, for `explain`."""
    shortcut, sigma, terms, substeps = map(
        np.asarray, (schedule.shortcut, schedule.series.sigma, schedule.series.terms, schedule.substeps)
    )
    lines = []
    for chosen, method, cause in (
        (sigma > 0.7, "Chebyshev's series (Faber's, on a thin ellipse)", "the spectrum is nearly imaginary"),
        (
            (sigma > 0) & (sigma <= 0.7),
            "Faber's series on a wider ellipse",
            "it is the shortest that is proved exact",
        ),
        (
            sigma == 0,
            "Taylor's series",
            "decay is too strong, or the segment too short, for an ellipse to be shorter",
        ),
    ):
        if (chosen := chosen & ~shortcut).any():
            pieces = f" in each of {_span(substeps[chosen])} substeps" if substeps[chosen].max() > 1 else ""
            count = counted(chosen.sum(), "segment")
            lines.append(f"{count} by {method}, with {_span(terms[chosen])} terms{pieces}: {cause}.")
    if shortcut.any():
        method = (
            "by scaling and squaring: a series would be longer" if squares else "straight to the steady state"
        )
        lines.append(f"{counted(shortcut.sum(), 'segment')} {method}.")
    return lines


def describe_device(accelerator: bool) -> str:
    return (
        "Its loops have fixed lengths, for an accelerator."
        if accelerator
        else "Its loops are arranged for a CPU."
    )
