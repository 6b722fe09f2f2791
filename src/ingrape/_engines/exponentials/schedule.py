"""How each segment is exponentiated: by one series, in substeps, or through a shortcut.

The bounds on each operator's rotation and decay, times the segment's weights, bound its generator.
`ellipses.py` turns those into a series and a number of substeps. A segment that needs many substeps takes a
shortcut if there is one: scaling and squaring for a small system, or the steady state for a large one.

The three methods are the tiers of `Engine.tier`, so that a pulse which needs only the first compiles no
other. Each lane of a batch has its own `Lengths`, and a block of lanes shares one `Schedule` that covers them
all.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._model.systems.lindbladian import Norms
from ..._support.text import counted
from ..._transforms.lanes import most_of_any_lane
from ..generators import costs
from ..generators.form import Form, combine
from . import ellipses, relaxation, squaring
from .ellipses import MAX_SUBSTEPS, Series
from .waiting import may_be_long, warn_if_long

# Each weight's G, which a steady-state solve needs. None where no segment can go to its steady state.
Settling = Complex[Array, "C N N"] | None
SERIES, SUBSTEPS, SHORTCUTS = range(3)
MOST_FIXED_SUBSTEPS = 16
_LARGEST_NEVER_SPLIT = 25  # numbers in a state. Up to here, substeps never repay their compilation.
_PRODUCTS_OF_A_SERIES, _MOST_SQUARINGS = 12, 60
_MICROSECONDS_TO_START, _MICROSECONDS_TO_COPY = 5, 4e-3  # a run of segments, and each number that it keeps
_MICROSECONDS_TO_SETTLE = 100  # for each number in a state


@dataclass(frozen=True)
class Setting:
    """What the choice of methods depends on, besides the numbers.

    Attributes:
        size: The numbers in one state.
        apply_time: The microseconds for which the generator is applied to all states.
        decays: Whether the system is open, and may so have a steady state.
        tier: The last of the methods to compile, or None for all of them.
        keeps_trace: Whether the states are density matrices that lose nothing to sinks.
        branch: On an accelerator, which of the fixed lengths, if that has been chosen already.
        differentiable: Whether the loops must be plain ones, which JAX can differentiate forwards.
    """

    kets: bool
    size: int
    apply_time: float
    decays: bool
    accelerator: bool
    tier: int | None
    keeps_trace: bool = False
    branch: int | None = None
    differentiable: bool = False

    def _reaches(self, tier: int) -> bool:
        return self.tier is None or self.tier >= tier

    @property
    def can_square(self) -> bool:
        """Whether the generator is small enough to form as a matrix."""
        return self.size <= costs.LARGEST_SQUARED**2

    @property
    def never_splits(self) -> bool:
        return self.size <= _LARGEST_NEVER_SPLIT and not self.accelerator

    @property
    def splits(self) -> bool:
        return self._reaches(SUBSTEPS) and not self.never_splits

    @property
    def squares(self) -> bool:
        return self._reaches(SHORTCUTS) and self.can_square

    @property
    def settles(self) -> bool:
        """A large system has no matrix to square. Its only shortcut is to skip what has decayed for good."""
        return self._reaches(SHORTCUTS) and self.decays and not self.can_square


class Lengths(NamedTuple):
    """Bounds on the two parts of each segment's LΔt, and whether it must take the shortcut."""

    rotation: Float[Array, " M"]
    decay: Float[Array, " M"]
    shortcut: Bool[Array, " M"]


class Schedule(NamedTuple):
    """The method for each segment."""

    norm: Float[Array, " M"]
    substeps: Int[Array, " M"]
    series: Series
    shortcut: Bool[Array, " M"]
    """Whether to square, or for large N to go straight to the steady state."""


def _bounded(weights: Float[Array, "M C"], bounds: Norms) -> tuple[Norms, Bool[Array, " M"]]:
    """Each segment's bounds, and whether they are finite. A NaN must not set the work, so it counts as 0."""
    with jax.default_matmul_precision("highest"):
        rotation, decay = (combine(bound, jnp.abs(jax.lax.stop_gradient(weights)).T) for bound in bounds)
    finite = jnp.isfinite(rotation + decay)
    return Norms(jnp.where(finite, rotation, 0), jnp.where(finite, decay, 0)), finite


def _norm(rotation: Array, decay: Array, setting: Setting) -> Array:
    """Squaring takes the energies of kets from 0, and not from their centre."""
    return (2 * rotation if setting.kets else rotation) + decay


def _squaring_time(squarings: Any, setting: Setting) -> Any:
    return (_PRODUCTS_OF_A_SERIES + squarings) * costs.product_time(*[setting.size] * 3)


def segment_time(setting: Setting) -> float:
    """The microseconds of a typical segment's gradient. A shortcut takes as long for one state as for all."""
    series = (50 if setting.kets else 60) * setting.apply_time
    if setting.tier != SHORTCUTS:
        return series
    return series + (
        4 * _squaring_time(0, setting) if setting.can_square else _MICROSECONDS_TO_SETTLE * setting.size
    )


def _times(norms: Norms, setting: Setting) -> tuple[Array, Array | float]:
    """The microseconds that each segment would take by its series, and by squaring."""
    squarings = squaring.count_squarings(_norm(*norms, setting)).astype(norms.decay.dtype)
    return ellipses.roughly(*norms)[1] * setting.apply_time, _squaring_time(squarings, setting)


def _is_squared(norms: Norms, setting: Setting) -> Bool[Array, " M"]:
    pieces = ellipses.roughly(*norms)[0]
    if setting.never_splits:
        return pieces > 1
    by_series, by_squaring = _times(norms, setting)
    is_long = pieces > (MOST_FIXED_SUBSTEPS if setting.accelerator else 1)
    return is_long & ((by_squaring < by_series) | (pieces > MAX_SUBSTEPS))


def tier_needed(weights: Float[Array, "M C"], bounds: Norms, setting: Setting) -> Int[Array, ""]:
    """The last method that any lane of a batch may need."""
    norms = Norms._make(most_of_any_lane(jnp.stack(_bounded(weights, bounds)[0])))
    tiers = jnp.where(ellipses.roughly(*norms)[0] > 1, SUBSTEPS, SERIES)
    if setting.can_square:
        tiers = jnp.where(_is_squared(norms, setting), SHORTCUTS, tiers)
    elif setting.decays:
        tiers = jnp.where(relaxation.is_promising(norms), SHORTCUTS, tiers)
    return tiers.max().astype(jnp.int32)


def measure_segments(
    form: Form, settling: Settling, weights: Float[Array, "M C"], bounds: Norms, setting: Setting
) -> tuple[Float[Array, " M"], Lengths]:
    """The fraction of each segment that has to be computed, or NaN if it cannot be, and its lengths."""
    norms, usable = _bounded(weights, bounds)
    shortcut, fraction = jnp.zeros(len(weights), bool), jnp.ones_like(norms.decay)
    if setting.squares:
        shortcut = _is_squared(norms, setting)
    elif settling is not None:
        shortcut, fraction = relaxation.examine(form, settling, weights, norms, setting.apply_time)
    if setting.splits and not setting.can_square:
        usable &= shortcut | (norms.total * fraction <= ellipses.REACH * MAX_SUBSTEPS)
    norms = Norms._make(jnp.where(usable, part * fraction, 0) for part in norms)
    longest = _squaring_time(_MOST_SQUARINGS, setting) if setting.can_square else np.inf
    if (setting.splits or setting.squares) and may_be_long(len(weights) * longest):
        by_series, by_squaring = _times(norms, setting)
        times = jnp.where(shortcut, by_squaring if setting.can_square else 0, by_series)
        norms = warn_if_long(norms, times.sum())
    return jnp.where(usable, fraction, jnp.nan), Lengths(*norms, shortcut)


def plan_segments(lengths: Lengths, columns: int, setting: Setting) -> tuple[Float[Array, " M"], Schedule]:
    """The factor that turns each segment's weights into those that its method takes, and the schedule.

    All lanes of a `vmap` share them, so that the loops have one length. There are so many `columns` of
    states.
    """
    rotation, decay, marked = most_of_any_lane(jnp.stack([x.astype(lengths.decay.dtype) for x in lengths]))
    series, radius, substeps = ellipses.fit(rotation, decay)
    norm, most = _norm(rotation, decay, setting), MAX_SUBSTEPS if setting.splits else 1
    shortcut = marked > 0 if setting.squares or setting.settles else jnp.zeros(len(norm), bool)
    if setting.squares:
        shortcut |= substeps > most
        # Each run of series between shortcuts copies the states of the whole pulse, which may cost more.
        runs = jnp.sum(shortcut[:-1] & ~shortcut[1:], dtype=norm.dtype)
        copying = _MICROSECONDS_TO_START + _MICROSECONDS_TO_COPY * len(norm) * setting.size * columns
        shortcut |= runs * copying > len(norm) * _squaring_time(0, setting)
    # A series takes the generator over its ellipse's radius, for one substep. A shortcut takes it whole.
    factor = jnp.where(substeps > most, jnp.nan, 1 / (radius * substeps.astype(radius.dtype)))
    substeps = jnp.where(shortcut | (substeps > most), 1, substeps)
    if setting.differentiable:  # Each derivative takes a factor L from every term, so more terms are needed.
        norm, series = jnp.maximum(norm, 1), series._replace(terms=series.terms + ellipses.SPARE_TERMS)
    return jnp.where(shortcut, 1, factor), Schedule(norm, substeps, series, shortcut)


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
