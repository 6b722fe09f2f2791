"""Samples as places in the windows that a slew limit leaves open, each given the sample before it."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.pulses.control import Control, Surroundings, as_pulse, is_built_in, played
from .._model.pulses.fixed import is_fixed
from .._model.pulses.pulse import Pulse
from .._support.module import replaced
from ._bounds import between, rounded_inwards
from ._frozen import Frozen, stored_inside
from ._limiter import Columns, Corridor, angle, corridor_of, length, longest_steps, pinned_at, wrapped
from ._piecewise import PiecewiseConstant
from ._polar import Polar, columns
from ._slew import SlewLimited, has_samples
from ._wrapper import FreeDuration, Wrapper


def _ends(last: Array, corridor: Corridor) -> tuple[Array, Array]:
    """Of the window, as steps from the last value."""
    low, high, step = corridor
    return between(-step, low - last, np.inf), between(step, -np.inf, high - last)


def _window(last: Array, corridor: Corridor) -> tuple[Array, Array]:
    """The value at place 0, and its change with the place. An endless window has places of any size."""
    down, up = _ends(last, corridor)
    has_low, has_high = jnp.isfinite(down), jnp.isfinite(up)
    down, up, closed = jnp.where(has_low, down, 0), jnp.where(has_high, up, 0), has_low & has_high
    origin = jnp.where(has_low, corridor.low, jnp.where(has_high, corridor.high, 0))
    return jnp.where(closed, last + (up + down) / 2, origin), jnp.where(closed, (up - down) / 2, 1)


def place_bounds(corridor: Corridor) -> tuple[Columns, Columns]:
    has_low, has_high = map(jnp.isfinite, _ends(jnp.zeros_like(corridor.step), corridor))
    far = (has_low & has_high).astype(corridor.step.dtype)
    return jnp.where(has_low, -far, -np.inf), jnp.where(has_high, far, np.inf)


def _before(values: Columns) -> Columns:
    return jnp.pad(values[:-1], [(1, 0), (0, 0)])


def places_of(values: Columns, corridor: Corridor) -> Columns:
    origin, unit = _window(_before(values), corridor)
    low, high = place_bounds(corridor)
    wide = (high - low > 2) | (unit > 16 * float(np.finfo(values.dtype).eps) * jnp.abs(origin))
    return jnp.clip(jnp.where(wide, (values - origin) / jnp.where(wide, unit, 1), 0), low, high)


@jax.jit
def values_at(places: Columns, corridor: Corridor) -> Columns:
    def step(last: Array, row: tuple[Array, Corridor]) -> tuple[Array, Array]:
        place, (low, high, step) = row
        origin, unit = _window(last, row[1])
        value = origin + place * unit
        # Rounding must not carry it past a limit, where its derivative would be lost.
        inside = jax.lax.stop_gradient(jnp.clip(jnp.clip(value, last - step, last + step), low, high))
        value = inside + (value - jax.lax.stop_gradient(value))
        return value, value

    return jax.lax.scan(step, jnp.zeros_like(places[0]), (places, corridor))[1]


def _innermost(control: Control) -> Any:
    return _innermost(stored_inside(control)) if isinstance(control, Wrapper | Frozen) else control


def has_slew_limit(control: Control) -> bool:
    """On samples that are themselves the parameters."""
    if not (is_built_in(control) and isinstance(control, Wrapper | Frozen)):
        return False
    return (isinstance(control, SlewLimited) and has_samples(control)) or has_slew_limit(
        stored_inside(control)
    )


def can_slide(control: Control) -> bool:
    """A `Polar` cannot: places for a phase would keep it from unwinding."""
    return has_slew_limit(control) and isinstance(_innermost(control), PiecewiseConstant)


class _Samples(NamedTuple):
    """The control that holds the samples, and the slew limit on them."""

    leaf: Any
    around: Surroundings
    limiter: SlewLimited
    around_limiter: Surroundings

    @staticmethod
    def of(control: Any) -> "_Samples":
        around, limiter = Surroundings(), None
        while isinstance(control, Wrapper | Frozen):
            if limiter is None and isinstance(control, SlewLimited) and has_samples(control):
                limiter = control, around
            around = control._inside(around) if isinstance(control, Frozen | FreeDuration) else around
            control = control.control
        assert limiter is not None
        return _Samples(control, around, *limiter)

    def limited(self) -> Columns:
        return played(self.limiter, self.around_limiter).u

    def _ordered(self, values: Columns, backwards: Bool[Array, ""]) -> Columns:
        return jnp.where((backwards & jnp.isfinite(self.limiter._rates()))[None], values[::-1], values)

    def corridor(self, backwards: Bool[Array, ""]) -> Corridor:
        pulse, frozen = played(self.leaf, self.around), self.around.frozen
        sides = rounded_inwards(self.leaf._u_bounds, pulse.u.dtype)
        sides = sides if frozen is None else pinned_at(sides, frozen, pulse.u)
        low, high = (self._ordered(side, backwards) for side in sides)
        dt = jnp.where(backwards, pulse.dt[::-1], pulse.dt)
        return corridor_of((low, high), longest_steps(self.limiter._rates(), dt))

    def places(self, values: Columns, backwards: Bool[Array, ""]) -> Columns:
        """In the order in which they are taken, so that their bounds and sizes suit both directions."""
        return places_of(self._ordered(values, backwards), self.corridor(backwards))

    def values(self, places: Columns, backwards: Bool[Array, ""]) -> Columns:
        return self._ordered(values_at(places, self.corridor(backwards)), backwards)


def _holding(control: Any, **arrays: Columns) -> Any:
    """With these in place of the innermost control's parameters."""
    if isinstance(control, Wrapper | Frozen):
        return control._around(_holding(stored_inside(control), **arrays))

    def replace(name: str) -> Any:
        return jax.tree.map(
            lambda old: old if is_fixed(old) else arrays[name].reshape(old.shape).astype(old.dtype),
            getattr(control, name),
            is_leaf=is_fixed,
        )

    return replaced(control, **{name: replace(name) for name in arrays})


class _Sliding(Control):
    coded: Control
    """It has places where its samples should be."""
    direction: Float[Array, ""]
    """1 or −1. It is a parameter so as to be kept with the others, but has no gradient."""

    def _values(self, samples: _Samples) -> Columns:
        stored = filter(eqx.is_array, jax.tree.leaves(_innermost(self.coded).u, is_leaf=is_fixed))
        return samples.values(next(stored, jnp.zeros_like(samples.leaf.u)), self.direction < 0)

    def _decoded(self) -> Control:
        return _holding(self.coded, u=self._values(_Samples.of(self.coded)))

    def __call__(self) -> Pulse:
        return as_pulse(self._decoded())

    def parameter_bounds(self) -> tuple[Self, Self]:
        places = place_bounds(_Samples.of(self.coded).corridor(jnp.array(False)))
        low, high = (
            type(self)(_holding(copy, u=side), jnp.full_like(self.direction, end))
            for copy, side, end in zip(self.coded.parameter_bounds(), places, (-2, 2), strict=True)
        )
        return low, high

    def _hides_samples(self) -> bool:
        return self.coded._hides_samples()

    def _unlimited(self) -> Pulse:
        return self._decoded()._unlimited()

    def _can_turn(self) -> bool:
        return True

    def _turned(self) -> Self:
        samples = _Samples.of(self.coded)
        places = samples.places(self._values(samples), self.direction > 0)
        return type(self)(_holding(self.coded, u=places), -self.direction)

    def _like(self, original: Any) -> Any:
        return self._decoded()._like(original)


def sliding(control: Control) -> Control:
    """The same pulse, in places if it can be. `_like` undoes this."""
    if not can_slide(control):
        return control
    places = (samples := _Samples.of(control)).places(samples.limited(), jnp.array(False))
    return _Sliding(_holding(control, u=places), jnp.ones((), places.dtype))


def settled(control: Control) -> Control:
    """The same pulse, from samples that keep to the slew limit themselves."""
    if not has_slew_limit(control):
        return control
    leaf, u = (samples := _Samples.of(control)).leaf, samples.limited()
    if not isinstance(leaf, Polar):
        return _holding(control, u=u)
    pairs, phase = u.reshape(len(u), -1, 2), columns(leaf.phase)
    size, negative = length(pairs), columns(leaf.amplitude) < 0
    turn = jnp.where(size > 0, wrapped(angle(jnp.where(negative[..., None], -pairs, pairs)) - phase), 0)
    return _holding(control, amplitude=jnp.where(negative, -size, size), phase=phase + turn)
