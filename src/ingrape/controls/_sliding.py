"""Parameters in which a slew limit is a box, so that an optimiser can leave the limit as well as reach it.

Behind the limiter, a sample that is out of reach has no gradient, and a descent ends at a false minimum. So
each sample is replaced by its place, from −1 to 1, in the window that the one before it leaves open.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.control import Control, Surroundings, as_pulse, is_built_in, played
from .._model.fixed import is_fixed
from .._model.pulse import Pulse
from .._model.region import Sides
from ._bounds import between, rounded_inwards
from ._frozen import Frozen, frozen_entries
from ._limiter import Columns, Corridor, angle, corridor_of, length, longest_steps, pinned_at, wrapped
from ._polar import Polar, columns
from ._slew import SlewLimited, has_samples
from ._wrappers import FreeDuration, Wrapper

_SOFT = 0.05  # rounds off the root that says how far the phase may turn while the amplitude changes


def _window(last: Array, corridor: Corridor) -> tuple[Array, Array, Array]:
    """Whether it is finite, and then its middle and half of its width."""
    low, high, step = corridor
    down, up = between(-step, low - last, np.inf), between(step, -np.inf, high - last)
    finite = jnp.isfinite(down) & jnp.isfinite(up)
    down, up = jnp.where(finite, down, 0), jnp.where(finite, up, 0)
    return finite, last + (up + down) / 2, (up - down) / 2


def _before(values: Columns) -> Columns:
    return jnp.pad(values[:-1], [(1, 0), (0, 0)])


def _places(values: Columns, corridor: Corridor) -> Columns:
    """Where the window has no end, a value stands for itself."""
    finite, middle, half = _window(_before(values), corridor)
    wide = half > 16 * float(np.finfo(values.dtype).eps) * jnp.abs(middle)
    places = jnp.where(wide, (values - middle) / jnp.where(wide, half, 1), 0)
    return jnp.where(finite, jnp.clip(places, -1, 1), values)


@jax.jit
def _values(places: Columns, corridor: Corridor) -> Columns:
    def step(last: Array, row: tuple[Array, Corridor]) -> tuple[Array, Array]:
        place, (low, high, step) = row
        finite, middle, half = _window(last, row[1])
        value = jnp.where(finite, middle + place * half, between(place, low, high))
        # Rounding must not carry it past a limit, where its derivative would be lost.
        inside = jax.lax.stop_gradient(jnp.clip(jnp.clip(value, last - step, last + step), low, high))
        value = inside + (value - jax.lax.stop_gradient(value))
        return value, value

    return jax.lax.scan(step, jnp.zeros_like(places[0]), (places, corridor))[1]


class _Samples(NamedTuple):
    """The control that holds the samples, and the slew limit on them."""

    leaf: Any
    around: Surroundings
    limiter: SlewLimited
    around_limiter: Surroundings
    turns_freely: bool
    """Whether there is a phase, and none of it is frozen."""

    @property
    def name(self) -> str:
        return "amplitude" if isinstance(self.leaf, Polar) else "u"

    def values(self) -> Columns:
        return columns(getattr(self.leaf, self.name))

    def steps(self) -> Columns:
        rates = self.limiter._rates()
        rates = rates if self.name == "u" else rates.reshape(-1, 2).min(1)
        dt = self.leaf._grid.dt(self.values().dtype)
        duration = self.around.duration
        return longest_steps(rates, dt if duration is None else dt * (duration.astype(dt.dtype) / dt.sum()))

    def sides(self) -> Sides:
        values, frozen = self.values(), self.around.frozen
        sides = rounded_inwards(getattr(self.leaf, f"_{self.name}_bounds"), values.dtype)
        return sides if frozen is None else pinned_at(sides, columns(frozen), between(values, *sides))

    def corridor(self) -> Corridor:
        return corridor_of(self.sides(), self.steps())

    def turns(self, amplitude: Columns) -> Corridor:
        """From |Δz|² = ΔA² + 4AA′sin²(Δφ/2), but a little short of that where its slope is infinite."""
        steps, before = self.steps(), _before(amplitude)
        limited = jnp.isfinite(steps)
        steps = jnp.where(limited, steps, 1)
        left = between(1 - ((amplitude - before) / steps) ** 2, 0, 1)
        root = left * ((1 + _SOFT**2) ** 0.5 + _SOFT) / (jnp.sqrt(left + _SOFT**2) + _SOFT)
        product = amplitude / steps * (before / steps)
        free = product <= root**2 / 7
        sine = root / 2 / jnp.sqrt(jnp.where(free, 1, product))
        most = jnp.where(free, np.pi, between(2 * sine + sine**3 / 3, 0, np.pi))
        endless = jnp.full_like(steps, np.inf)
        return Corridor(-endless, endless, jnp.where(limited, most, np.inf))

    def limited(self) -> dict[str, Columns]:
        """The parameters that give what the limiter lets through."""
        u = played(self.limiter, self.around_limiter).u
        if self.name == "u":
            return {"u": u}
        pairs, phase, negative = u.reshape(len(u), -1, 2), columns(self.leaf.phase), self.values() < 0
        turn = wrapped(angle(jnp.where(negative[..., None], -pairs, pairs)) - phase)
        size = length(pairs)
        return {"amplitude": jnp.where(negative, -size, size), "phase": phase + jnp.where(size > 0, turn, 0)}

    def as_places(self) -> dict[str, Columns]:
        values, corridor = self.limited(), self.corridor()
        places = {self.name: _places(values[self.name], corridor)}
        if self.turns_freely:
            turns = self.turns(_values(places[self.name], corridor))
            places["phase"] = _places(jnp.unwrap(values["phase"], axis=0), turns)
        return places

    def from_places(self) -> dict[str, Columns]:
        values = {self.name: _values(self.values(), self.corridor())}
        if self.turns_freely:
            values["phase"] = _values(columns(self.leaf.phase), self.turns(values[self.name]))
        return values

    def place_bounds(self, side: int) -> dict[str, Columns]:
        corridor, end = self.corridor(), 2 * side - 1
        finite = _window(jnp.zeros_like(corridor.step), corridor)[0]
        bounds = {self.name: jnp.where(finite, end, self.sides()[side])}
        if self.turns_freely:
            bounds["phase"] = jnp.where(jnp.isfinite(corridor.step), end, end * np.inf)
        return bounds


def _chain(control: Control) -> Iterator[Control]:
    """It and the controls inside it, as far as they are the library's own."""
    while is_built_in(control):
        yield control
        if not isinstance(control, Wrapper | Frozen):
            return
        control = control.control


def has_slew_limit(control: Control) -> bool:
    """On samples that are themselves the parameters."""
    while is_built_in(control) and isinstance(control, Wrapper | Frozen):
        if isinstance(control, SlewLimited) and has_samples(control):
            return True
        control = control._remainder if isinstance(control, Frozen) else control.control
    return False


def _samples_of(control: Control) -> _Samples:
    around, limiter, part = Surroundings(), None, control
    for part in _chain(control):
        if limiter is None and isinstance(part, SlewLimited) and has_samples(part):
            limiter = part, around
        around = part._inside(around) if isinstance(part, Frozen | FreeDuration) else around
    assert limiter is not None
    turns_freely = isinstance(part, Polar) and frozen_entries(control, Surroundings(), "phase") is None
    return _Samples(part, around, *limiter, turns_freely)


def _holding(control: Any, arrays: dict[str, Columns]) -> Any:
    """With these in place of the innermost control's, except where those are frozen."""
    if isinstance(control, Wrapper | Frozen):
        inner = control._remainder if isinstance(control, Frozen) else control.control
        return control._around(_holding(inner, arrays))

    def replace(name: str) -> Any:
        return jax.tree.map(
            lambda old: old if is_fixed(old) else arrays[name].reshape(old.shape).astype(old.dtype),
            getattr(control, name),
            is_leaf=is_fixed,
        )

    return eqx.tree_at(
        lambda leaf: [getattr(leaf, name) for name in arrays], control, list(map(replace, arrays))
    )


class _Sliding(Control):
    coded: Control
    """It has places where its samples should be."""

    def _decoded(self) -> Control:
        return _holding(self.coded, _samples_of(self.coded).from_places())

    def __call__(self) -> Pulse:
        return as_pulse(self._decoded())

    def parameter_bounds(self) -> tuple[Self, Self]:
        samples, copies = _samples_of(self.coded), self.coded.parameter_bounds()
        low, high = (type(self)(_holding(copies[side], samples.place_bounds(side))) for side in (0, 1))
        return low, high

    def _like(self, original: Any) -> Any:
        return self._decoded()._like(original)


def sliding(control: Control) -> Control:
    """The same pulse, in places if it has a slew limit. `_like` undoes this."""
    return (
        _Sliding(_holding(control, _samples_of(control).as_places())) if has_slew_limit(control) else control
    )


def settled(control: Control) -> Control:
    """The same pulse, from samples that keep to the slew limit themselves."""
    return _holding(control, _samples_of(control).limited()) if has_slew_limit(control) else control
