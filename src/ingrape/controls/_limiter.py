"""Holding a pulse to a region: to its bounds, its discs and its slew rate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.inputs import require
from .._model.pulses.limits import Region, Sides
from .._model.pulses.parameter_bounds import inwards
from .._model.pulses.pulse import Pulse
from .._support.arrays import safe_root
from ._bounds import between, computed_between

Columns = Float[Array, "M C"]
Pairs = Float[Array, "*rows P 2"]

_INFEASIBLE = (
    "the slew `rate` is too low for the bounds, pinned or frozen values on this grid. Raise it or the "
    "duration: the distance that it leaves uncovered should be 0"
)


class Corridor(NamedTuple):
    """Where a value may be if all later ones are to meet their bounds, and its longest step to get there."""

    low: Columns
    high: Columns
    step: Columns


def _rounding(*values: Array) -> Array:
    """A value that is past a limit by only this much is let be, and so keeps its own derivative."""
    return 8 * float(np.finfo(values[0].dtype).eps) * sum(map(jnp.abs, values[1:]), jnp.abs(values[0]))


def longest_steps(rate: Float[Array, " C"], dt: Float[Array, " M"]) -> Columns:
    """Into each segment. The first has no limit."""
    limited, rate = jnp.isfinite(rate)[None], rate.astype(dt.dtype)[None]
    steps = jnp.where(limited, jnp.where(limited, rate, 0) * ((dt[1:] + dt[:-1]) / 2)[:, None], np.inf)
    return jnp.pad(steps, [(1, 0), (0, 0)], constant_values=np.inf)


@jax.jit
def _narrowed(low: Columns, high: Columns, steps: Columns) -> tuple[Columns, Columns]:
    def back(reach: Sides, row: tuple[Array, ...]) -> tuple[Sides, Sides]:
        low, high = between(row[0], reach[0], np.inf), between(row[1], -np.inf, reach[1])
        return (low - row[2], high + row[2]), (low, high)

    return jax.lax.scan(back, (low[-1], high[-1]), (low, high, steps), reverse=True)[1]


def corridor_of(sides: Sides, steps: Columns) -> Corridor:
    low, high = (jnp.broadcast_to(side, steps.shape) for side in sides)
    if len(sides[0]) > 1:
        low, high = _narrowed(low, high, steps)
        bad = low - high > len(steps) * _rounding(low, high) + _rounding(jnp.nan_to_num(steps, posinf=0))
        low, high = require((low, high), bad, _INFEASIBLE, low - high)
    return Corridor(low, high, steps)


def _nearly_between(value: Array, low: Array, high: Array, slack: Array) -> Array:
    return jnp.where(value < low - slack, low, jnp.where(value > high + slack, high, value))


@jax.jit
def _follow(values: Columns, corridor: Corridor) -> Columns:
    def step(last: Array, row: tuple[Array, Corridor]) -> tuple[Array, Array]:
        value, (low, high, step) = row
        value = _nearly_between(value, last - step, last + step, _rounding(value, last))
        value = _nearly_between(value, low, high, _rounding(value, last))
        return value, value

    followed = jax.lax.scan(step, jnp.zeros_like(values[0]), (values, corridor))[1]
    return jnp.where(jnp.isnan(corridor.low), np.nan, followed)  # a solver's mark for a refused trial


def length(pairs: Pairs) -> Array:
    origin = (pairs == 0).all(-1)
    return jnp.where(origin, 0, jnp.hypot(jnp.where(origin, 1, pairs[..., 0]), pairs[..., 1]))


def angle(pairs: Pairs) -> Array:
    size = length(pairs)
    units = pairs / jnp.where(size > 0, size, 1)[..., None]
    return jnp.arctan2(units[..., 1], jnp.where(size > 0, units[..., 0], 1))


def from_polar(amplitude: Array, phase: Array) -> Pairs:
    return amplitude[..., None] * jnp.stack([jnp.cos(phase), jnp.sin(phase)], -1)


def wrapped(angles: Array) -> Array:
    return angles - 2 * np.pi * jnp.round(angles / (2 * np.pi))


def _outside(size: Array, low: Array, high: Array, slack: Array) -> Bool[Array, "..."]:
    return (size < low - slack) | (size > high + slack)


def _into_rings(pairs: Pairs, low: Array, high: Array) -> Pairs:
    size = length(pairs)
    moved = from_polar(between(size, low, high), angle(pairs))
    return jnp.where(_outside(size, low, high, _rounding(size))[..., None], moved, pairs)


@jax.jit
def _follow_in_rings(pairs: Pairs, corridor: Corridor) -> Pairs:
    """Straight towards each point. Where that would leave the ring, it goes along the ring's edge."""

    def step(last: Pairs, row: tuple[Pairs, Corridor]) -> tuple[Pairs, Pairs]:
        wanted, (low, high, step) = row
        before, distance = length(last), length(wanted - last)
        slack = _rounding(before, length(wanted))
        far = distance > step + 4 * slack
        share = jnp.where(far, step, 1) / jnp.where(far, distance, 1)
        near = jnp.where(far[:, None], last + share[:, None] * (wanted - last), wanted)
        size = between(length(near), low, high)
        # From |Δz|² = ΔA² + 4AA′sin²(Δφ/2).
        free = (step >= size + before) | (size == 0) | (before == 0)
        reach, one, other = (jnp.where(free, 1, x) for x in (step, size, before))
        sine = safe_root((reach - one + other) / one * ((reach + one - other) / other)) / 2
        most = jnp.where(free | (sine >= 1), np.pi, 2 * jnp.arcsin(jnp.where(sine >= 1, 0, sine)))
        turned = angle(last) + between(wrapped(angle(wanted) - angle(last)), -most, most)
        point = jnp.where(_outside(length(near), low, high, slack)[:, None], from_polar(size, turned), near)
        return point, point

    followed = jax.lax.scan(step, jnp.zeros_like(pairs[0]), (pairs, corridor))[1]
    return jnp.where(jnp.isnan(corridor.low)[..., None], np.nan, followed)


def sides_in(sides: Sides | None, like: Array) -> Sides:
    if sides is None:
        return tuple(np.full((1, like.shape[1]), end, like.dtype) for end in (-np.inf, np.inf))  # pyright: ignore[reportReturnType]
    return inwards(*sides, like.dtype)


def pinned_at(sides: Sides | None, mask: Bool[Array, "M C"], values: Columns) -> Sides:
    low, high = sides_in(sides, values)
    return jnp.where(mask, values, low), jnp.where(mask, values, high)


def pinning(region: Region, pulse: Pulse) -> Region:
    """With equal bounds in place of what is `held`. Both must be on one grid."""
    if region.held is None:
        return region
    u, n = jnp.split(region.held, [pulse.u.shape[1]], 1)
    return region._replace(u=pinned_at(region.u, u, pulse.u), n=pinned_at(region.n, n, pulse.n), held=None)


def within(region: Region, pulse: Pulse) -> Pulse:
    """A pulse that is in the region already stays as it is."""
    u, n, dt = pulse.u, pulse.n, pulse.dt
    if region.radii is not None:
        rings = inwards(*region.radii, u.dtype)
        pairs = _into_rings(u.reshape(len(u), -1, 2), *rings)
        if region.rate is not None:
            steps = longest_steps(region.rate.reshape(-1, 2).min(1), dt)
            pairs = _follow_in_rings(pairs, corridor_of(rings, steps))
        u = jnp.where(jnp.repeat(rings[1] == 0, 2, 1), 0, pairs.reshape(u.shape))
    elif region.u is not None or region.rate is not None:
        sides = sides_in(region.u, u)
        if region.rate is not None:
            u = _follow(computed_between(u, *sides), corridor_of(sides, longest_steps(region.rate, dt)))
        u = computed_between(u, *sides)
    return Pulse(u, n if region.n is None else computed_between(n, *sides_in(region.n, n)), dt)


def pinned_entries(region: Region, pulse: Pulse) -> Bool[Array, "M K+B"] | None:
    """What no parameter can move, or None if bounds are the same in every segment."""
    region = pinning(region.on(pulse.dt), pulse)
    if all(sides is None or len(sides[0]) == 1 for sides in region[:3]):
        return None
    u, n = (jnp.equal(*sides_in(sides, x)) for sides, x in ((region.u, pulse.u), (region.n, pulse.n)))
    u = u if region.radii is None else jnp.repeat(region.radii[1] == 0, 2, 1)
    return jnp.concatenate([jnp.broadcast_to(u, pulse.u.shape), jnp.broadcast_to(n, pulse.n.shape)], 1)
