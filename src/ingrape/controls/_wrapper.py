"""Controls that are built around another one."""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.inputs import as_positive
from .._model.pulses.control import (
    Control,
    Scales,
    Surroundings,
    as_pulse,
    check_control,
    is_built_in,
    played,
)
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Region
from .._model.pulses.pulse import Pulse
from ._bounds import Bounds, BoundsInput, as_bounds, clip, rounded_inwards
from ._grid import filled


class Wrapper(Control):
    """Passes the solvers' questions on to the control inside."""

    control: Control

    @abstractmethod
    def _played(self, around: Surroundings) -> Pulse: ...

    def __call__(self) -> Pulse:
        return self._played(Surroundings())

    def _around(self, control: Control) -> Self:
        return (
            self if control is self.control else eqx.tree_at(lambda wrapper: wrapper.control, self, control)
        )

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = self.control._step_sizes(scales) if is_built_in(self) else None
        return None if sizes is None else self._around(sizes)

    def _region(self) -> Region:
        return self.control._region()

    def _hides_samples(self) -> bool:
        return is_built_in(self, "__call__") and self.control._hides_samples()

    def _direct(self) -> Self:
        return self._around(self.control._direct()) if is_built_in(self, "parameter_bounds") else self

    def _like(self, original: Any) -> Self:
        return self._around(self.control._like(original.control))


def subdivided(pulse: Pulse, pieces: int) -> Pulse:
    return Pulse(*(jnp.repeat(values, pieces, 0) for values in (pulse.u, pulse.n, pulse.dt / pieces)))


class FreeDuration(Wrapper):
    """Any control with its grid stretched to a trainable total time, which starts at its own.

    Shapes stretch with it, those of a `Parametric` and of a filter inside too. Carriers' frequencies, a slew
    rate and the t of a `Mapped` stay in real time.

    Args:
        control: The control whose values and relative segment lengths are kept.
        bounds: `(shortest, longest)`. The default allows anything above a millionth of the start.

    Attributes:
        duration (Array): The total time T, a number.

    Examples:
        >>> import equinox as eqx
        >>> import ingrape as ig
        >>> free = ig.controls.FreeDuration(ig.PiecewiseConstant([1, 2], times=[0, 1, 4]), bounds=(2, 8))
        >>> print(eqx.tree_at(lambda c: c.duration, free, free.duration * 1.5)().dt)
        [1.5 4.5]
    """

    duration: Float[Array, ""]
    _bounds: Bounds

    def __init__(self, control: Control, *, bounds: BoundsInput = None) -> None:
        self.control = check_control(control)
        start = as_positive(as_pulse(control).duration, "control's duration")
        self.duration = jnp.asarray(start)
        shortest, longest = as_bounds(bounds, "bounds", 1, floor=0).raw
        self._bounds = Fixed((shortest + (shortest == 0) * 1e-6 * start, longest))

    def _inside(self, around: Surroundings) -> Surroundings:
        own = clip(self.duration, self._bounds)[0, 0]
        return around._replace(duration=own) if around.duration is None else around

    def _played(self, around: Surroundings) -> Pulse:
        return played(self.control, self._inside(around))

    def parameter_bounds(self) -> tuple[Self, Self]:
        shortest, longest = rounded_inwards(self._bounds, self.duration.dtype)
        low, high = super().parameter_bounds()
        return filled(low, duration=shortest[0, 0]), filled(high, duration=longest[0, 0])

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = super()._step_sizes(scales)
        return None if sizes is None else filled(sizes, duration=scales.dt * self.duration)
