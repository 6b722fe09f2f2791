"""Controls that are built around another one."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.control import Control, Scales, as_pulse, check_control
from .._model.fixed import Fixed
from .._model.inputs import as_positive
from .._model.pulse import Pulse
from ._bounds import Bounds, BoundsInput, as_bounds, clip, rounded_inwards
from ._grid import filled


class Wrapper(Control):
    """Passes the solvers' questions on to the control inside."""

    control: Control

    def _around(self, control: Control) -> Self:
        return (
            self if control is self.control else eqx.tree_at(lambda wrapper: wrapper.control, self, control)
        )

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = self.control._step_sizes(scales) if type(self).__module__.startswith("ingrape.") else None
        return None if sizes is None else self._around(sizes)

    def _clip(self, pulse: Pulse) -> Pulse:
        return self.control._clip(pulse)

    def _direct(self) -> Self:
        return self._around(self.control._direct())

    def _like(self, original: Any) -> Self:
        return self._around(self.control._like(original.control))


class FreeDuration(Wrapper):
    """Any control with its grid stretched to a trainable total time, which starts at its own.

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

    def __call__(self) -> Pulse:
        pulse = as_pulse(self.control)
        duration = clip(self.duration.astype(pulse.dt.dtype), self._bounds)[0, 0]
        return Pulse(pulse.u, pulse.n, pulse.dt * (duration / pulse.duration))

    def _limits(self) -> tuple[Self, Self]:
        shortest, longest = rounded_inwards(self._bounds, self.duration.dtype)
        low, high = super()._limits()
        return filled(low, duration=shortest[0, 0]), filled(high, duration=longest[0, 0])

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = super()._step_sizes(scales)
        return None if sizes is None else filled(sizes, duration=scales.dt * self.duration)
