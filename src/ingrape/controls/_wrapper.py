"""The base of controls that are built around another one.

Playing a nest of wrappers takes two passes. A `Context` goes inwards, and tells each control what the
wrappers outside ask of it, such as a duration. The pulse then comes outwards, and each wrapper transforms
it. So a slew rate or a carrier sees real time wherever a `FreeDuration` stands. In continuous time, a `Shape`
comes outwards in the same way.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeGuard, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import require
from .._model.pulses.control import (
    ChangeOfVariables,
    Control,
    Scales,
    UnlessField,
    as_pulse,
    checked_pulse,
    hides_shape,
    is_outdated,
    shape_of,
    variables_of,
)
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Shape
from .._support.module import replaced
from .._support.recording import runs_declared_code
from .._support.wrong_arguments import kind_of
from ._grid import Grid

W = TypeVar("W", bound="Wrapper")


class Context(NamedTuple):
    """What the wrappers around a control ask of it.

    Attributes:
        duration (Array | None): The time to which it is stretched, by a `FreeDuration`.
        frozen (Array | None): A mask of the innermost control's samples of u that a `Frozen` holds.
        limits_slew (bool): False while a solver asks what the pulse would be without its slew limits.

    Examples:
        >>> import ingrape as ig
        >>> free = ig.controls.FreeDuration(ig.PiecewiseConstant([1.0], duration=2.0))
        >>> print(free.inner_context(ig.extend.Context()).duration)
        2.0
    """

    duration: Float[Array, ""] | None = None
    frozen: Any = None
    limits_slew: bool = True


class Wrapper(Control):
    """The base of controls that transform another's pulse. Declare `control`, and define `transform_pulse`.

    The control inside keeps its bounds, slew rate and real time, and is optimised as it would be alone. Any
    floating-point arrays of the wrapper's own are trained too. For `substeps` to follow a smooth control
    through it, define `transform_shape` as well.

    Attributes:
        control (Control): The control inside.
        keeps_limits (bool): Set it in the class to hold the transformed pulse to the inner one's bounds,
            pinned values and slew rate as well. Otherwise those hold only before the transformation.
        keeps_grid (bool): Set it in the class if the duration is unchanged, and equal segments stay equal.
            That only saves work.
        keeps_even_grid (bool): The same, if only the second of those holds.
        keeps_steps (bool): The same, if a true staircase stays one.
        place (str): Where it acts, which tells `waveform` what to give: `"design"`, the default, before
            the generator; `"generator"`; or `"line"`, on the way from there to the system.

    Examples:
        >>> import ingrape as ig
        >>> class Reversed(ig.extend.Wrapper):
        ...     control: ig.Control
        ...
        ...     def transform_pulse(self, pulse, context):
        ...         return ig.Pulse(pulse.u[::-1], pulse.n[::-1], pulse.dt[::-1])
        >>> print(Reversed(ig.PiecewiseConstant([1.0, 2.0], duration=1.0))().u[:, 0])
        [2. 1.]
    """

    control: eqx.AbstractVar[Control]
    keeps_limits: ClassVar[bool] = False
    keeps_grid: ClassVar[bool] = False
    keeps_even_grid: ClassVar[bool] = False
    keeps_steps: ClassVar[bool] = False
    place: ClassVar[Literal["design", "generator", "line"]] = "design"

    @abstractmethod
    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        """The wrapper's pulse, from that of the control inside, whose `dt` is in real time."""

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        """The same in continuous time. Its `pulse` must be what `transform_pulse` gives.

        By default a staircase stays one, and what becomes of any other shape is unknown.
        """
        unknown = shape.function and hides_shape(self, "smooth control", "transform_shape")
        return Shape(self.transform_pulse(shape.pulse, context), unknown=unknown)

    def inner_context(self, context: Context) -> Context:
        """What to ask of the control inside, if `context` is asked of the wrapper.

        By default a duration becomes the inner one that leads to it. The wrapper's duration must be a
        multiple of the inner one plus a constant, as when it repeats or pads the pulse.
        """
        if context.duration is None or self.keeps_grid:
            return context
        own = play(self.control, plain := Context(limits_slew=False))
        single, double = (self.transform_pulse(stretched(own, k), plain).duration for k in (1, 2))
        factor = 1 + (context.duration.astype(single.dtype) - single) / (double - single)
        return context._replace(duration=factor * own.duration)

    def result_warnings(self, context: Context, is_continuous: bool) -> dict[str, Any]:
        """Messages about the control that a solver has found, each with a flag that says whether it holds.

        The flags are traced. `is_continuous` says whether the loss has `substeps`. By default there are none.
        """
        return {}

    def __call__(self) -> Pulse:
        return _transformed(self, Context())

    def continuous_shape(self) -> Shape:
        return _transformed_shape(self, Context())

    def waveform(self) -> Pulse:
        """What the generator must play: see `Control.waveform`."""
        return play(*generator_of(self))

    if not TYPE_CHECKING:
        waveform = UnlessField(waveform)

    def pulse_limits(self) -> Limits:
        return limits_after(self) if self.keeps_limits else Limits()

    def change_of_variables(self) -> ChangeOfVariables | None:
        if (change := variables_of(stored_control(self))) is None:
            return None

        def restore(wrapper: Wrapper) -> Wrapper:
            return with_stored_control(wrapper, change.restore(stored_control(wrapper)))

        return ChangeOfVariables(with_stored_control(self, change.control), restore)


def _inner_field(wrapper: Wrapper) -> str:
    fields = vars(wrapper)
    return "control" if "control" in fields else next(k for k in fields if isinstance(fields[k], Control))


def stored_control(wrapper: Wrapper) -> Control:
    """The control inside, as the pytree holds it. In a `Frozen`, `control` is computed from this."""
    return getattr(wrapper, _inner_field(wrapper))


def with_stored_control(wrapper: W, control: Control) -> W:
    return replaced(wrapper, **{_inner_field(wrapper): control})


def passes_context(control: Control) -> TypeGuard[Wrapper]:
    """A wrapper with a `__call__` of its own is played as a whole, like any other control."""
    return isinstance(control, Wrapper) and type(control).__call__ is Wrapper.__call__


def has_even_grid(control: Control) -> bool:
    """Whether its segments are known to be equal, without their numbers."""
    while passes_context(control) and (control.keeps_grid or control.keeps_even_grid):
        control = stored_control(control)
    grid = getattr(control, "_grid", None) if runs_declared_code(type(control)) else None
    return isinstance(grid, Grid) and grid.uneven() is None


def stretched(pulse: Pulse, factor: Any) -> Pulse:
    return Pulse(pulse.u, pulse.n, pulse.dt * factor)


def _kept_limits(wrapper: Wrapper, context: Context) -> Limits:
    limits = wrapper.control.pulse_limits()
    return limits if context.limits_slew else limits._replace(rate=None)


def _transformed(wrapper: Wrapper, context: Context) -> Pulse:
    inner = play(wrapper.control, wrapper.inner_context(context))
    pulse = wrapper.transform_pulse(inner, context)
    if not (wrapper.keeps_limits and isinstance(pulse, Pulse)):
        return pulse
    return _kept_limits(wrapper, context).enforce(pulse, inner)


def _transformed_shape(wrapper: Wrapper, context: Context) -> Shape:
    inner = play_shape(wrapper.control, wrapper.inner_context(context))
    if is_outdated(wrapper, "transform_shape", by="transform_pulse"):
        shape = Wrapper.transform_shape(wrapper, inner, context)
        parent = next(kind for kind in type(wrapper).__mro__ if "transform_shape" in vars(kind))
        if parent is not Wrapper and not wrapper.keeps_steps:
            shape = shape._replace(unknown=hides_shape(wrapper, parent.__name__, "transform_shape"))
    elif not isinstance(shape := wrapper.transform_shape(inner, context), Shape):
        raise TypeError(
            f"`{type(wrapper).__name__}.transform_shape` must return a Shape, but returned {kind_of(shape)}."
        )
    if wrapper.keeps_limits:
        shape = _kept_limits(wrapper, context).enforce_on_shape(shape, inner.pulse)
    return shape if wrapper.place == "generator" else shape._replace(unknown=shape.unknown or inner.unknown)


def play(control: Control, context: Context) -> Pulse:
    """The control's pulse, as the wrappers around it ask for it."""
    if not passes_context(control):
        return _lasting(as_pulse(control), control, context)
    return _lasting(checked_pulse(_transformed(control, context), control), control, context)


def play_shape(control: Control, context: Context) -> Shape:
    """The same in continuous time."""
    is_whole = not passes_context(control) or type(control).continuous_shape is not Wrapper.continuous_shape
    shape = shape_of(control) if is_whole else _transformed_shape(control, context)  # pyright: ignore
    pulse = shape.pulse if is_whole else checked_pulse(shape.pulse, control)
    return shape._replace(pulse=_lasting(pulse, control, context, is_whole))


def nest_of(control: Control) -> list[tuple[Control, Context]]:
    """The control and each one inside it, from the outermost, with what is asked of them."""
    nest = [(control, context := Context())]
    while passes_context(control):
        control, context = control.control, control.inner_context(context)
        nest.append((control, context))
    return nest


def generator_of(control: Control) -> tuple[Control, Context]:
    """The control within this one whose pulse the generator plays, and what is asked of it."""
    nest = nest_of(control)
    places = [each.place if isinstance(each, Wrapper) else "design" for each, _ in nest[:-1]]
    if "generator" in places:
        return nest[places.index("generator")]
    return nest[max((depth + 1 for depth, place in enumerate(places) if place == "line"), default=0)]


def _lasting(pulse: Pulse, control: Control, context: Context, is_whole: bool = False) -> Pulse:
    """The pulse at the duration that is asked for. A wrapper that passes that on must have it already."""
    if context.duration is None:
        return pulse
    if is_whole or not passes_context(control):
        return stretched(pulse, context.duration.astype(pulse.dt.dtype) / pulse.duration)
    if control.keeps_grid:
        return pulse
    error = abs(pulse.duration / context.duration.astype(pulse.dt.dtype) - 1)
    is_off = ~(error <= float(np.finfo(error.dtype).eps) ** 0.5)
    expected = (
        f"{type(control).__name__} must last as long as FreeDuration asks: its relative error should be 0"
    )
    return pulse._after(lambda dt: require(dt, is_off, expected, error, "Define its `inner_context`."))


def limits_after(wrapper: Wrapper) -> Limits:
    """Those of the control inside, on the grid that comes out, so that an outer wrapper holds the same."""
    if (limits := wrapper.control.pulse_limits()).dt is None and wrapper.keeps_grid:
        return limits
    inner = as_pulse(wrapper.control)
    outer = wrapper.transform_pulse(inner, Context())
    before, after = jax.lax.stop_gradient((inner.dt, outer.dt))
    return limits.on(before).on(after)


def inner_step_sizes(wrapper: W, kind: type, scales: Scales) -> W | None:
    """For a `kind` of wrapper that leaves the pulse's size as it is. A subclass of it might not."""
    sizes = wrapper.control.natural_step_sizes(scales) if type(wrapper) is kind else None
    return None if sizes is None else with_stored_control(wrapper, sizes)
