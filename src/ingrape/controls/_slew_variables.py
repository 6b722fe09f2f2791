"""Variables in which a slew limit is a box, so that an optimiser can leave the limit as well as reach it.

Behind the limiter, a sample that is out of reach has no gradient, and a descent ends at a false minimum.
Given the sample before it, each sample must lie in a window that the rate and the bounds leave open. So it is
replaced by its position in that window, from −1 to 1. Where a window closes, or one of its ends changes from
the rate to a bound, a descent can still be caught, but not in both directions of time at once. A solver
therefore reverses the direction in which the windows are taken, and goes on.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.pulses.bounds import between
from .._model.pulses.control import Control, as_pulse, shape_of
from .._model.pulses.fixed import is_fixed
from .._model.pulses.limits import (
    Columns,
    Corridor,
    angle,
    corridor_of,
    length,
    longest_steps,
    pinned_at,
    wrapped,
)
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Shape
from .._support.module import replaced
from .._support.recording import self_contained
from ._bounds import rounded_inwards
from ._frozen import innermost
from ._piecewise import PiecewiseConstant
from ._polar import Polar, columns
from ._slew import SlewLimited, has_samples
from ._wrapper import Context, Wrapper, passes_context, play, stored_control, with_stored_control


def _ends(last: Array, corridor: Corridor) -> tuple[Array, Array]:
    """The two ends of the window, as steps from the last value."""
    low, high, step = corridor
    return between(-step, low - last, np.inf), between(step, -np.inf, high - last)


def _window(last: Array, corridor: Corridor) -> tuple[Array, Array]:
    """The value at position 0, and its change with the position, which in an endless window has no bound."""
    down, up = _ends(last, corridor)
    has_low, has_high = jnp.isfinite(down), jnp.isfinite(up)
    down, up, closed = jnp.where(has_low, down, 0), jnp.where(has_high, up, 0), has_low & has_high
    origin = jnp.where(has_low, corridor.low, jnp.where(has_high, corridor.high, 0))
    return jnp.where(closed, last + (up + down) / 2, origin), jnp.where(closed, (up - down) / 2, 1)


def position_bounds(corridor: Corridor) -> tuple[Columns, Columns]:
    has_low, has_high = map(jnp.isfinite, _ends(jnp.zeros_like(corridor.step), corridor))
    far = (has_low & has_high).astype(corridor.step.dtype)
    return jnp.where(has_low, -far, -np.inf), jnp.where(has_high, far, np.inf)


def _before(values: Columns) -> Columns:
    return jnp.pad(values[:-1], [(1, 0), (0, 0)])


def positions_of(values: Columns, corridor: Corridor) -> Columns:
    origin, unit = _window(_before(values), corridor)
    low, high = position_bounds(corridor)
    wide = (high - low > 2) | (unit > 16 * float(np.finfo(values.dtype).eps) * jnp.abs(origin))
    return jnp.clip(jnp.where(wide, (values - origin) / jnp.where(wide, unit, 1), 0), low, high)


@jax.jit
def values_at(positions: Columns, corridor: Corridor) -> Columns:
    def step(last: Array, row: tuple[Array, Corridor]) -> tuple[Array, Array]:
        position, (low, high, step) = row
        origin, unit = _window(last, row[1])
        value = origin + position * unit
        # Rounding must not carry it past a limit, where its derivative would be lost.
        inside = jax.lax.stop_gradient(jnp.clip(jnp.clip(value, last - step, last + step), low, high))
        value = inside + (value - jax.lax.stop_gradient(value))
        return value, value

    return jax.lax.scan(step, jnp.zeros_like(positions[0]), (positions, corridor))[1]


def has_slew_limit(control: Control) -> bool:
    """Whether it limits samples that are themselves the parameters.

    A wrapper that merely inherits its transformation may read those parameters in ways of its own.
    """
    if not passes_context(control) or "transform_pulse" not in vars(type(control)):
        return False
    return (isinstance(control, SlewLimited) and has_samples(control)) or has_slew_limit(
        stored_control(control)
    )


def has_windows(control: Control) -> bool:
    """A `Polar` has none, since a window for a phase would keep it from unwinding."""
    return has_slew_limit(control) and isinstance(innermost(control), PiecewiseConstant)


def hides_samples(control: Control) -> bool:
    """Whether a slew limit can leave parameters without a gradient, whichever variables are chosen."""
    while passes_context(control):
        if isinstance(control, SlewLimited):
            return not has_samples(control, (PiecewiseConstant,))
        control = stored_control(control)
    return False


class _Samples(NamedTuple):
    """The control that holds the samples, and the slew limit on them."""

    leaf: Any
    context: Context
    limiter: SlewLimited
    limiter_context: Context

    @staticmethod
    def of(control: Any) -> "_Samples":
        context, limiter = Context(), None
        while isinstance(control, Wrapper):
            if limiter is None and isinstance(control, SlewLimited) and has_samples(control):
                limiter = control, context
            context = control.inner_context(context)
            control = control.control
        assert limiter is not None
        return _Samples(control, context, *limiter)

    def limited(self) -> Columns:
        return play(self.limiter, self.limiter_context).u

    def _ordered(self, values: Columns, backwards: Bool[Array, ""]) -> Columns:
        return jnp.where((backwards & jnp.isfinite(self.limiter._rates()))[None], values[::-1], values)

    def corridor(self, backwards: Bool[Array, ""]) -> Corridor:
        pulse, frozen = play(self.leaf, self.context), self.context.frozen
        sides = rounded_inwards(self.leaf._u_bounds, pulse.u.dtype)
        sides = sides if frozen is None else pinned_at(sides, frozen, pulse.u)
        low, high = (self._ordered(side, backwards) for side in sides)
        dt = jnp.where(backwards, pulse.dt[::-1], pulse.dt)
        return corridor_of((low, high), longest_steps(self.limiter._rates(), dt))

    def positions(self, values: Columns, backwards: Bool[Array, ""]) -> Columns:
        """The values' positions, in the order they are taken, so that one box suits both directions."""
        return positions_of(self._ordered(values, backwards), self.corridor(backwards))

    def values(self, positions: Columns, backwards: Bool[Array, ""]) -> Columns:
        return self._ordered(values_at(positions, self.corridor(backwards)), backwards)


def _holding(control: Any, **arrays: Columns) -> Any:
    """The control with these arrays in place of its innermost control's parameters."""
    if isinstance(control, Wrapper):
        return with_stored_control(control, _holding(stored_control(control), **arrays))

    def replace(name: str) -> Any:
        return jax.tree.map(
            lambda old: old if is_fixed(old) else arrays[name].reshape(old.shape).astype(old.dtype),
            getattr(control, name),
            is_leaf=is_fixed,
        )

    return replaced(control, **{name: replace(name) for name in arrays})


@self_contained
class InWindows(Control):
    """A slew-limited control whose parameters are the positions of its samples in their windows."""

    coded: Control
    """It has positions where its samples should be."""
    direction: Float[Array, ""]
    """1 or −1. It is a parameter so as to be kept with the others, but has no gradient."""

    keeps_steps = True

    def _values(self, samples: _Samples) -> Columns:
        stored = filter(eqx.is_array, jax.tree.leaves(innermost(self.coded).u, is_leaf=is_fixed))
        return samples.values(next(stored, jnp.zeros_like(samples.leaf.u)), self.direction < 0)

    def decoded(self) -> Control:
        """The control with its samples back in place."""
        return _holding(self.coded, u=self._values(_Samples.of(self.coded)))

    def __call__(self) -> Pulse:
        return as_pulse(self.decoded())

    def continuous_shape(self) -> Shape:
        return shape_of(self.decoded())

    def parameter_bounds(self) -> tuple[Self, Self]:
        positions = position_bounds(_Samples.of(self.coded).corridor(jnp.array(False)))
        low, high = (
            type(self)(_holding(copy, u=side), jnp.full_like(self.direction, end))
            for copy, side, end in zip(self.coded.parameter_bounds(), positions, (-2, 2), strict=True)
        )
        return low, high

    def time_reversed(self) -> Self:
        """The same pulse, with its windows taken in the other direction of time."""
        samples = _Samples.of(self.coded)
        positions = samples.positions(self._values(samples), self.direction > 0)
        return type(self)(_holding(self.coded, u=positions), -self.direction)


def in_windows(control: Control) -> InWindows:
    """The same pulse, for a control that `has_windows`."""
    positions = (samples := _Samples.of(control)).positions(samples.limited(), jnp.array(False))
    return InWindows(_holding(control, u=positions), jnp.ones((), positions.dtype))


def projected(control: Control) -> Control:
    """The same pulse from samples that keep to the limit themselves, if the control `has_slew_limit`."""
    leaf, u = (samples := _Samples.of(control)).leaf, samples.limited()
    if not isinstance(leaf, Polar):
        return _holding(control, u=u)
    pairs, phase = u.reshape(len(u), -1, 2), columns(leaf.phase)
    size, negative = length(pairs), columns(leaf.amplitude) < 0
    turn = jnp.where(size > 0, wrapped(angle(jnp.where(negative[..., None], -pairs, pairs)) - phase), 0)
    return _holding(control, amplitude=jnp.where(negative, -size, size), phase=phase + turn)
