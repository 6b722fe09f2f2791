"""Natural sizes for a control's variables, so that neither their units nor their packing matters.

The system gives the change in each u and n that moves the final state by about 1. A variable's size is then
the change in it that moves the pulse by that much, which is one over the length of its column in the pulse's
Jacobian. A control may state its sizes. Otherwise they are estimated from a few random pull-backs, as the
diagonal of a matrix is by Hutchinson's method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._engines.evolution import Evolution, initial_factor
from ..._model.pulses.control import Scales
from ..._model.pulses.pulse import Pulse
from ..._support.arrays import complex_type
from ..._transforms.lanes import any_lane, select
from ..methods.space import GROUPS, Box, Space, Vector, length
from .parametrization import Parametrization

COHERENT_GROUPS = GROUPS // 2
"""The drives share the groups below this. The baths share the others but the last, which has the rest."""
_WEAK = 0.03
_PROBES = 32  # for each group. They give an entry's effect exactly if it reaches no more segments than this
_GROWTH, _MOST_ROUNDS = 8, 16


class Units(NamedTuple):
    """The size of each variable, and its group. They are all zeros until they have been measured."""

    scale: Vector
    groups: Int[Array, " P"]
    weak_guess: Bool[Array, ""]
    """Whether the guess's u is too weak to move a state."""


def _shares(pulse: Pulse) -> Float[Array, "M 1"]:
    return jnp.sqrt(pulse.dt / pulse.duration)[:, None]


def scales_of_system(evolution: Evolution, pulse: Pulse) -> Scales:
    """One over the angle by which a unit of each control turns the initial states during the pulse."""
    own = evolution.system
    system, widened = own._sampled(pulse)
    start = initial_factor(evolution).astype(complex_type(pulse.dt.dtype))
    strengths, time = system._strengths(start), pulse.duration
    if evolution.is_steady:  # The controls act for as long as the system remembers.
        decay = strengths[0] - system._closed()._strengths(start)[0]
        decay += jnp.sum(strengths[1 + system.num_drives :] * jnp.abs(widened.n).mean(0))
        time = jnp.where(decay > 0, 1 / decay, time)
    drift, drives, baths = jnp.split(strengths * time, [1, 1 + system.num_drives])
    if system is not own:  # Known terms are part of the drift.
        for each, values, count in ((drives, widened.u, own.num_drives), (baths, widened.n, own.num_baths)):
            drift += jnp.sum((each * jnp.abs(values).mean(0))[count:])
    angles = drives[: own.num_drives], baths[: own.num_baths], drift[0]
    u, n, dt = (1 / jnp.where(angle > 0, angle, 1) for angle in angles)
    return Scales(u, n, jnp.minimum(dt, 0.5))


def scales_of_guess(pulse: Pulse) -> Scales:
    """Where no system is known, each control is as large as its guess. One that is 0 is like the others."""

    def sizes(values: Float[Array, "M C"], otherwise: Array | int) -> Float[Array, " C"]:
        each = jax.vmap(length, 1)(values * _shares(pulse))
        largest = each.max(initial=0)
        return jnp.where(each > 0, each, jnp.where(largest > 0, largest, otherwise))

    return Scales(sizes(pulse.u, 1 / pulse.duration), sizes(pulse.n, 1), jnp.asarray(0.5, pulse.dt.dtype))


def _groups_of(scales: Scales) -> np.ndarray:
    """The group of each u, of each n, and of dt."""
    baths = COHERENT_GROUPS + np.arange(len(scales.n)) % (GROUPS - COHERENT_GROUPS - 1)
    return np.r_[np.arange(len(scales.u)) % COHERENT_GROUPS, baths, GROUPS - 1]


def natural_units(variables: Parametrization, box: Box, scales: Scales) -> Units:
    space, pulse = Space(variables.start), variables.pulse(variables.start)
    weak_guess = jnp.sum((pulse.u / scales.u[None] * _shares(pulse)) ** 2) < _WEAK**2
    if (known := variables.step_sizes(variables.start, scales)) is None:
        return Units(*_measure(variables, box, scales), weak_guess)

    # Each known size is a power of one scale, so marking the scales with their groups shows which. One
    # that follows none joins the last group.
    def factors(marks: np.ndarray) -> Vector:
        parts = np.split(marks, np.cumsum([len(scales.u), len(scales.n)]))
        pairs = zip(scales, parts, strict=True)
        marked = Scales._make(x * part.reshape(x.shape).astype(x.dtype) for x, part in pairs)
        return jnp.log(space.ravel(variables.step_sizes(variables.start, marked)) / space.ravel(known))

    groups = jnp.rint(factors(2.0 ** (owners := _groups_of(scales))) / factors(2.0 + 0 * owners))
    return Units(space.ravel(known), jnp.where(groups >= 0, groups, GROUPS - 1).astype(jnp.int32), weak_guess)


class _Sensitivities(NamedTuple):
    rates: Vector
    """The most that each entry has been seen to move the pulse, for a change of 1."""
    groups: Int[Array, " P"]
    """The group whose part of the pulse it then moved most."""
    reach: Vector
    """The size that each entry has been tried at."""
    signs: Vector
    growing: Bool[Array, ""]
    rounds: Int[Array, ""]


def _measure(variables: Parametrization, box: Box, scales: Scales) -> tuple[Vector, Int[Array, " P"]]:
    """One over each entry's greatest effect on the pulse, on the way to a pulse about one unit away.

    The guess alone would not do: there w has no effect on n = w² near 0, nor has a phase on a weak pulse.
    """
    space = Space(variables.start)
    x = box.clip(space.ravel(variables.start))
    if variables.time_reversed is not None:  # Slew windows are measured in the middle, where none has closed.
        x = jnp.where((box.low == -1) & (box.high == 1), 0, x)
    sample = variables.unlimited_pulse or variables.pulse
    start, owners = sample(space.unravel(x)), _groups_of(scales)
    groups, probes = np.unique(owners), min(_PROBES, len(start.dt))
    # Each probe pulls back random signs on some segments of one group. Its squares estimate the Jacobian's.
    noise = jnp.asarray(np.random.default_rng(0).choice([-1, 1], (len(start.dt), len(owners))), x.dtype)
    slots = (np.searchsorted(groups, owners) * probes + np.arange(len(noise))[:, None] % probes).astype(
        np.int32
    )

    def natural(x: Vector) -> Float[Array, "M K+B+1"]:
        pulse = sample(space.unravel(x))
        parts = pulse.u / scales.u[None], pulse.n / scales.n[None], (pulse.dt / start.dt / scales.dt)[:, None]
        return (_shares(start) * jnp.concatenate(parts, 1)).astype(x.dtype)

    # Each round measures at a point further from the guess, until no variable's size grows any more.
    def look_further(found: _Sensitivities) -> _Sensitivities:
        _, pull_back = jax.vjp(natural, box.clip(x + found.signs * found.reach / len(x) ** 0.5))

        def in_group(group: Array) -> tuple[Vector, Vector]:
            def probe(slot: Array, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
                (slope,) = pull_back(jnp.where(slots == group * probes + slot, noise, 0))
                return jnp.hypot(sums[0], slope), sums[1] + slope

            return jax.lax.fori_loop(jnp.int32(0), jnp.int32(probes), probe, (jnp.zeros_like(x),) * 2)

        rates, trends = jax.lax.map(in_group, np.arange(len(groups), dtype=np.int32))
        totals = jax.vmap(length, 1)(rates)
        greater = jnp.isfinite(totals) & (totals > found.rates)
        # A duration turns a carrier's phase too, but curves nothing like the drive's own samples.
        most = jnp.where(rates[-1] > 0, GROUPS - 1, jnp.asarray(groups, jnp.int32)[rates.argmax(0)])
        rates, most = select(greater, (totals, most), (found.rates, found.groups))
        linear = 1 / rates
        # An entry that is 0 has no size of its own to start from, and one with no effect no reason to grow.
        further = jnp.where(found.reach > 0, _GROWTH * found.reach, jnp.where(x != 0, jnp.abs(x), linear))
        reach = jnp.where(jnp.isfinite(linear), jnp.minimum(linear, further), jnp.abs(x))
        signs = jnp.where(trends.sum(0) < 0, -1, 1).astype(x.dtype)
        signs = jnp.where(found.reach > 0, found.signs, jnp.where(box.blocked(x, -signs), -signs, signs))
        return _Sensitivities(rates, most, reach, signs, jnp.any(reach > 1.5 * found.reach), found.rounds + 1)

    def is_open(found: _Sensitivities) -> Bool[Array, ""]:
        return found.growing & (found.rounds < _MOST_ROUNDS)

    zeros = jnp.zeros_like(x)
    found = jax.lax.while_loop(
        lambda found: any_lane(is_open(found)),
        lambda found: select(is_open(found), look_further(found), found),
        _Sensitivities(zeros, box.groups, zeros, zeros, jnp.array(True), jnp.int32(0)),
    )
    # An entry that never moves the pulse may still enter a loss of the user's own.
    scale, otherwise = 1 / found.rates, jnp.where(x != 0, jnp.abs(x), 1)
    return jnp.where(jnp.isfinite(scale), scale, otherwise), found.groups
