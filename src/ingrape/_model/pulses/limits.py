"""The limits that a pulse keeps, and the holding of any pulse to them.

Bounds and discs are met by clipping. A slew rate is met in two passes. A backward pass narrows each segment's
bounds to the corridor from which all later bounds can still be reached. A forward pass then follows the pulse
through that corridor, as fast as the rate allows. This is the reachability analysis of time-optimal path
following (Pham and Pham, IEEE Trans. Robot. 34, 645, 2018), in one dimension.

Between two samples, a shape is held to what the rate lets it reach from both. Where those are as far apart as
the rate allows, that is the straight line between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support.arrays import AnyArray, module_of, safe_root
from ..inputs import require
from ..time_dependence.sampling import midpoints
from .bounds import Sides, between, computed_between, inwards
from .pulse import Pulse
from .shape import Fractions, Samples, Shape


class Limits(NamedTuple):
    """What a control promises of its pulse, so that a wrapper can hold its own pulse to the same.

    Each side of a pair `(low, high)` is a number, one row (controls,), or a row for each segment
    (M, controls). `None` promises nothing.

    Attributes:
        u (tuple | None): The lowest and the highest value of each drive. Equal sides pin a value.
        n (tuple | None): The same for each bath.
        radii (tuple | None): The least and the greatest length of each pair of drives, in place of `u`.
        held (Array | None): A mask (M, K + B) of the entries of u and n that no parameter can move.
        rate (Array | None): The fastest change of each drive, (K,).
        dt (Array | None): The segments' lengths, in any unit, unless they are equal.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.extend.Limits(u=(-1, 1)).enforce(ig.Pulse(u=[0.5, 3.0], n=None, dt=1.0)).u[:, 0])
        [0.5 1. ]
    """

    u: Sides | None = None
    n: Sides | None = None
    radii: Sides | None = None
    held: Bool[Array, "M K+B"] | None = None
    rate: Float[Array, " K"] | None = None
    dt: Float[Array, " M"] | None = None

    def on(self, dt: Float[Array, " M"]) -> "Limits":
        """The same on another grid. A segment takes the row that is at the same fraction of the duration."""
        u, n, radii = (x and (self._rows(x[0], dt), self._rows(x[1], dt)) for x in self[:3])
        held = None if self.held is None else self._rows(self.held, dt, bool)
        return Limits(u, n, radii, held, self.rate, None if self.dt is None else dt)

    def enforce(self, pulse: Pulse, source: Pulse | None = None) -> Pulse:
        """The pulse within these limits. `source` is the one that they were stated for, if it is another."""
        return within(self._for(pulse, pulse if source is None else source), pulse)

    def enforce_on_shape(self, shape: Shape, source: Pulse | None = None) -> Shape:
        """The same at every time, for a `Shape`."""
        limits = self._for(shape.pulse, shape.pulse if source is None else source)
        return shape_within(limits, shape._replace(pulse=within(limits, shape.pulse)))

    def _for(self, pulse: Pulse, source: Pulse) -> "Limits":
        if (pulse.u.shape[1], pulse.n.shape[1]) != (source.u.shape[1], source.n.shape[1]):
            raise ValueError(f"the limits of a {source} cannot be kept by a {pulse}, whose controls differ.")
        return with_pins(self.on(source.dt), source).on(pulse.dt)

    def _rows(self, values: AnyArray, dt: Float[Array, " M"], kind: type = float) -> AnyArray:
        if getattr(values, "ndim", 0) < 2 or not (kind is bool or jnp.issubdtype(values.dtype, jnp.floating)):
            values = module_of(values).atleast_2d(module_of(values).asarray(values, kind))
        if len(values) == 1:
            return values
        if self.dt is None and len(dt) % len(values) == 0:
            return jnp.repeat(values, len(dt) // len(values), 0)
        own = jnp.ones(len(values), dt.dtype) if self.dt is None else self.dt
        middles, ends = midpoints(dt) / dt.sum(), jnp.cumsum(own) / own.sum()
        # A pinned end holds however short it is.
        index = jnp.searchsorted(ends[:-1], middles).at[0].set(0).at[-1].set(len(values) - 1)
        return jnp.asarray(values)[index]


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
    """The slack within which a value is let past a limit, so that it keeps its own derivative."""
    return 8 * float(np.finfo(values[0].dtype).eps) * sum(map(jnp.abs, values[1:]), jnp.abs(values[0]))


def longest_steps(rate: Float[Array, " C"], dt: Float[Array, " M"]) -> Columns:
    """The largest change into each segment that the rate allows. The first has no limit."""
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
    """The corridor of these bounds and steps. Bounds that no pulse can meet are refused."""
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
    """The values, followed as closely as the corridor allows."""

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
    """`_follow` for pairs, which go straight to each point, or along the ring's edge to stay on it."""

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


def with_pins(limits: Limits, pulse: Pulse) -> Limits:
    """The limits with equal bounds in place of what is `held`. They must be on the pulse's grid."""
    if limits.held is None:
        return limits
    u, n = jnp.split(limits.held, [pulse.u.shape[1]], 1)
    return limits._replace(u=pinned_at(limits.u, u, pulse.u), n=pinned_at(limits.n, n, pulse.n), held=None)


def within(limits: Limits, pulse: Pulse) -> Pulse:
    """The pulse, held to limits that are on its grid. One that keeps to them already is unchanged."""
    u, n, dt = pulse.u, pulse.n, pulse.dt
    if limits.rate is not None:
        limits = limits._replace(rate=jnp.broadcast_to(jnp.asarray(limits.rate), u.shape[1:]))
    if limits.radii is not None:
        rings = inwards(*limits.radii, u.dtype)
        pairs = _into_rings(u.reshape(len(u), -1, 2), *rings)
        if limits.rate is not None:
            steps = longest_steps(limits.rate.reshape(-1, 2).min(1), dt)
            pairs = _follow_in_rings(pairs, corridor_of(rings, steps))
        u = jnp.where(jnp.repeat(rings[1] == 0, 2, 1), 0, pairs.reshape(u.shape))
    elif limits.u is not None or limits.rate is not None:
        sides = sides_in(limits.u, u)
        if limits.rate is not None:
            u = _follow(computed_between(u, *sides), corridor_of(sides, longest_steps(limits.rate, dt)))
        u = computed_between(u, *sides)
    return Pulse(u, n if limits.n is None else computed_between(n, *sides_in(limits.n, n)), dt)


def _within_reach(u: Array, pulse: Pulse, rate: Array, fractions: Fractions) -> Float[Array, "M P K"]:
    """Samples within the segments, held to the rate from the midpoints on both sides."""
    limited = jnp.broadcast_to(jnp.isfinite(rate), u.shape[2:])[None, None]
    rate = jnp.where(limited, jnp.broadcast_to(rate.astype(u.dtype), limited.shape), 0)
    is_late, own = (fractions > 0.5)[None, :, None], pulse.u[:, None]

    def neighbours(values: Array) -> Array:
        """The nearer one. The first and the last segment stand in for the one that they lack."""
        padded = jnp.pad(values, [(1, 1), (0, 0), (0, 0)], "edge")
        return jnp.where(is_late, padded[2:], padded[:-2])

    dt = pulse.dt[:, None, None]
    near = rate * dt * abs(fractions - 0.5)[None, :, None]
    far, rise = rate * (dt + neighbours(dt)) / 2 - near, neighbours(own) - own
    change = between(u - own, jnp.maximum(-near, rise - far), jnp.minimum(near, rise + far))
    return jnp.where(limited, own + change, u)


def shape_within(limits: Limits, shape: Shape) -> Shape:
    """The shape, held to limits that are on its grid, and that its staircase keeps already."""
    if shape.function is None:
        return shape

    def function(fractions: Fractions) -> Samples:
        (u, n), pulse = shape.at(fractions), shape.pulse
        if limits.rate is not None:
            u = _within_reach(u, pulse, jnp.asarray(limits.rate), fractions)
        if limits.radii is not None:
            low, high = (side[:, None] for side in inwards(*limits.radii, u.dtype))
            u = _into_rings(u.reshape(*u.shape[:2], -1, 2), low, high).reshape(u.shape)
        elif limits.u is not None:
            u = computed_between(u, *(side[:, None] for side in sides_in(limits.u, pulse.u)))
        if limits.n is not None:
            n = computed_between(n, *(side[:, None] for side in sides_in(limits.n, pulse.n)))
        return u, n

    return shape._replace(function=function)


def pinned_entries(limits: Limits, pulse: Pulse) -> Bool[Array, "M K+B"] | None:
    """A mask of what no parameter can move, or None if the bounds are the same in every segment."""
    limits = with_pins(limits.on(pulse.dt), pulse)
    if all(sides is None or len(sides[0]) == 1 for sides in limits[:3]):
        return None
    u, n = (jnp.equal(*sides_in(sides, x)) for sides, x in ((limits.u, pulse.u), (limits.n, pulse.n)))
    u = u if limits.radii is None else jnp.repeat(limits.radii[1] == 0, 2, 1)
    return jnp.concatenate([jnp.broadcast_to(u, pulse.u.shape), jnp.broadcast_to(n, pulse.n.shape)], 1)
