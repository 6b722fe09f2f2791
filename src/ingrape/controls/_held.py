"""A control whose staircase is what is really played."""

from typing import Self

from .._model.pulses.control import Control, Scales, check_control
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Shape
from .._support.recording import self_contained
from ._wrapper import Context, Wrapper, inner_step_sizes


@self_contained
class Held(Wrapper):
    """Any control, played by a generator that holds each sample for its segment.

    The pulse is the same, but it is now the truth: `substeps` keeps it as steps, and it has no sampling
    error. Give the control inside one segment for each of the generator's samples.

    Args:
        control: The control. Its limits still hold.

    Examples:
        >>> import ingrape as ig
        >>> bump = ig.controls.Held(ig.controls.Fourier([2.0], [1.0], duration=5.0, segments=4))
        >>> print(ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0])).sampling_error(bump))
        0.0
    """

    control: Control

    keeps_grid = keeps_steps = True
    place = "generator"

    def __init__(self, control: Control) -> None:
        self.control = check_control(control)

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        return pulse

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        return Shape(shape.pulse)

    def pulse_limits(self) -> Limits:
        return self.control.pulse_limits()

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        return inner_step_sizes(self, Held, scales)
