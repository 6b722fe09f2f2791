"""Parameters in which a slew limit is a box, so that an optimiser can leave the limit as well as reach it.

Behind the limiter, a sample that is out of reach has no gradient, and a descent ends at a false minimum. So
each sample is replaced by its place, from −1 to 1, in the window that its neighbour leaves open. Where such a
window closes or changes its kind a descent can still be caught, but not in both directions of time at once.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.control import Control, Surroundings, as_pulse, is_built_in, played
from .._model.fixed import is_fixed
from .._model.pulse import Pulse
from .._support.module import replaced
from ._bounds import between, rounded_inwards
from ._frozen import Frozen, frozen_entries
from ._limiter import Columns, Corridor, angle, corridor_of, length, longest_steps, pinned_at, wrapped
from ._polar import Polar, columns
from ._slew import SlewLimited, has_samples
from ._windows import phase_corridor, place_bounds, places_of, values_at
from ._wrappers import FreeDuration, Wrapper

Arrays = dict[str, Columns]


class _Samples(NamedTuple):
    """The control that holds the samples, and the slew limit on them."""

    leaf: Any
    around: Surroundings
    limiter: SlewLimited
    around_limiter: Surroundings
    names: tuple[str, ...]
    """Of the parameters that become places: u, or the amplitude and, unless any is frozen, the phase."""

    def _rates(self) -> Float[Array, " C"]:
        rates = self.limiter._rates()
        return rates.reshape(-1, 2).min(1) if isinstance(self.leaf, Polar) else rates

    def _ordered(self, values: Columns, backwards: Bool[Array, ""]) -> Columns:
        return jnp.where((backwards & jnp.isfinite(self._rates()))[None], values[::-1], values)

    def _corridor(self, backwards: Bool[Array, ""]) -> Corridor:
        values, duration = columns(getattr(self.leaf, self.names[0])), self.around.duration
        sides = rounded_inwards(getattr(self.leaf, f"_{self.names[0]}_bounds"), values.dtype)
        if self.around.frozen is not None:
            sides = pinned_at(sides, columns(self.around.frozen), between(values, *sides))
        low, high = (self._ordered(side, backwards) for side in sides)
        dt = self.leaf._grid.dt(values.dtype)
        dt = dt if duration is None else dt * (duration.astype(dt.dtype) / dt.sum())
        return corridor_of((low, high), longest_steps(self._rates(), jnp.where(backwards, dt[::-1], dt)))

    def limited(self) -> Arrays:
        """The parameters that give what the limiter lets through."""
        u = played(self.limiter, self.around_limiter).u
        if not isinstance(self.leaf, Polar):
            return {"u": u}
        pairs, phase = u.reshape(len(u), -1, 2), columns(self.leaf.phase)
        size, negative = length(pairs), columns(self.leaf.amplitude) < 0
        turn = wrapped(angle(jnp.where(negative[..., None], -pairs, pairs)) - phase)
        return {"amplitude": jnp.where(negative, -size, size), "phase": phase + jnp.where(size > 0, turn, 0)}

    def places(self, values: Arrays, backwards: Bool[Array, ""]) -> Arrays:
        """In the order in which they are taken, so that their bounds and sizes suit both directions."""
        corridor, first = self._corridor(backwards), self.names[0]
        places = {first: places_of(self._ordered(values[first], backwards), corridor)}
        if "phase" in self.names:
            turns = phase_corridor(values_at(places[first], corridor), corridor.step)
            places["phase"] = places_of(jnp.unwrap(self._ordered(values["phase"], backwards), axis=0), turns)
        return places

    def values(self, places: Arrays, backwards: Bool[Array, ""]) -> Arrays:
        corridor, first = self._corridor(backwards), self.names[0]
        values = {first: values_at(places[first], corridor)}
        if "phase" in self.names:
            values["phase"] = values_at(places["phase"], phase_corridor(values[first], corridor.step))
        return {name: self._ordered(array, backwards) for name, array in values.items()}

    def bounds(self, side: int) -> Arrays:
        corridor = self._corridor(jnp.array(False))
        corridors = corridor, phase_corridor(jnp.zeros_like(corridor.step), corridor.step)
        return {name: place_bounds(each)[side] for name, each in zip(self.names, corridors, strict=False)}


def _inner(control: Wrapper | Frozen) -> Control:
    """As it is stored, with any frozen parts out of place."""
    return control._remainder if isinstance(control, Frozen) else control.control


def _chain(control: Control) -> Iterator[Control]:
    yield control
    if isinstance(control, Wrapper | Frozen):
        yield from _chain(control.control)


def has_slew_limit(control: Control) -> bool:
    """On samples that are themselves the parameters."""
    while is_built_in(control) and isinstance(control, Wrapper | Frozen):
        if isinstance(control, SlewLimited) and has_samples(control):
            return True
        control = _inner(control)
    return False


def _samples_of(control: Control) -> _Samples:
    around, limiter, part = Surroundings(), None, control
    for part in _chain(control):
        if limiter is None and isinstance(part, SlewLimited) and has_samples(part):
            limiter = part, around
        around = part._inside(around) if isinstance(part, Frozen | FreeDuration) else around
    assert limiter is not None
    if not isinstance(part, Polar):
        return _Samples(part, around, *limiter, ("u",))
    free = frozen_entries(control, Surroundings(), "phase") is None
    return _Samples(part, around, *limiter, ("amplitude", "phase")[: 1 + free])


def _holding(control: Any, arrays: Arrays) -> Any:
    """With these in place of the innermost control's parameters."""
    if isinstance(control, Wrapper | Frozen):
        return control._around(_holding(_inner(control), arrays))

    def replace(name: str) -> Any:
        return jax.tree.map(
            lambda old: old if is_fixed(old) else arrays[name].reshape(old.shape).astype(old.dtype),
            getattr(control, name),
            is_leaf=is_fixed,
        )

    return replaced(control, **{name: replace(name) for name in arrays})


def _held(control: Any, samples: _Samples) -> Arrays:
    """What `_holding` put there. An array that is all frozen has no use for places."""
    while isinstance(control, Wrapper | Frozen):
        control = _inner(control)

    def read(name: str) -> Columns:
        arrays = filter(eqx.is_array, jax.tree.leaves(getattr(control, name), is_leaf=is_fixed))
        return columns(next(arrays, jnp.zeros_like(getattr(samples.leaf, name))))

    return {name: read(name) for name in samples.names}


class _Sliding(Control):
    coded: Control
    """It has places where its samples should be."""
    direction: Float[Array, ""]
    """1 or −1. It is a parameter so as to be kept with the others, but has no gradient."""

    def _values(self, samples: _Samples) -> Arrays:
        return samples.values(_held(self.coded, samples), self.direction < 0)

    def _decoded(self) -> Control:
        return _holding(self.coded, self._values(_samples_of(self.coded)))

    def __call__(self) -> Pulse:
        return as_pulse(self._decoded())

    def parameter_bounds(self) -> tuple[Self, Self]:
        samples, copies, end = (
            _samples_of(self.coded),
            self.coded.parameter_bounds(),
            jnp.ones_like(self.direction),
        )
        low, high = (
            type(self)(_holding(copies[k], samples.bounds(k)), (2 * k - 1) * 2 * end) for k in (0, 1)
        )
        return low, high

    def _hides_samples(self) -> bool:
        return self.coded._hides_samples()

    def _unlimited(self) -> Pulse:
        return self._decoded()._unlimited()

    def _can_turn(self) -> bool:
        return True

    def _turned(self) -> Self:
        samples = _samples_of(self.coded)
        places = samples.places(self._values(samples), self.direction > 0)
        return type(self)(_holding(self.coded, places), -self.direction)

    def _like(self, original: Any) -> Any:
        return self._decoded()._like(original)


def sliding(control: Control) -> Control:
    """The same pulse, in places if it has a slew limit. `_like` undoes this."""
    if not has_slew_limit(control):
        return control
    places = (samples := _samples_of(control)).places(samples.limited(), jnp.array(False))
    return _Sliding(_holding(control, places), jnp.ones((), places[samples.names[0]].dtype))


def settled(control: Control) -> Control:
    """The same pulse, from samples that keep to the slew limit themselves."""
    return _holding(control, _samples_of(control).limited()) if has_slew_limit(control) else control
