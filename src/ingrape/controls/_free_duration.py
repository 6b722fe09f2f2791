"""A control whose total time is trained."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.inputs import as_positive
from .._model.pulses.control import ChangeOfVariables, Control, Scales, as_pulse, check_control
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Shape
from .._support.recording import self_contained
from ._bounds import Bounds, BoundsInput, as_bounds, clip, rounded_inwards
from ._grid import filled
from ._wrapper import Context, Wrapper, inner_step_sizes


@self_contained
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

    control: Control
    duration: Float[Array, ""]
    _bounds: Bounds

    keeps_grid = keeps_steps = True

    def __init__(self, control: Control, *, bounds: BoundsInput = None) -> None:
        self.control = check_control(control)
        start = as_positive(as_pulse(control).duration, "control's duration")
        self.duration = jnp.asarray(start)
        shortest, longest = as_bounds(bounds, "bounds", 1, floor=0).raw
        self._bounds = Fixed((shortest + (shortest == 0) * 1e-6 * start, longest))

    def inner_context(self, context: Context) -> Context:
        own = clip(self.duration, self._bounds)[0, 0]
        return context._replace(duration=own) if context.duration is None else context

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        return pulse

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        return shape

    def pulse_limits(self) -> Limits:
        return self.control.pulse_limits()

    def change_of_variables(self) -> ChangeOfVariables | None:
        return super().change_of_variables()  # The bounds below are on the duration alone.

    def parameter_bounds(self) -> tuple[Self, Self]:
        shortest, longest = rounded_inwards(self._bounds, self.duration.dtype)
        low, high = super().parameter_bounds()
        return filled(low, duration=shortest[0, 0]), filled(high, duration=longest[0, 0])

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        sizes = inner_step_sizes(self, FreeDuration, scales)
        return None if sizes is None else filled(sizes, duration=scales.dt * self.duration)
