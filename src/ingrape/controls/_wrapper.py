"""The base of controls that are built around another one.

Playing a nest of wrappers takes two passes. A `Context` goes inwards, and tells each control what the
wrappers outside ask of it, such as a duration. The pulse then comes outwards, and each wrapper transforms
it. So a slew rate or a carrier sees real time wherever a `FreeDuration` stands.
"""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import require
from .._model.pulses.control import ChangeOfVariables, Control, Scales, as_pulse, checked_pulse, variables_of
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from .._support.module import replaced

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
    floating-point arrays of the wrapper's own are trained too.

    Attributes:
        control (Control): The control inside.
        keeps_limits (bool): Set it in the class to hold the transformed pulse to the inner one's bounds,
            pinned values and slew rate as well. Otherwise those hold only before the transformation.
        keeps_grid (bool): Set it in the class if the duration is unchanged, and equal segments stay equal.
            That only saves work.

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

    @abstractmethod
    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        """The wrapper's pulse, from that of the control inside, whose `dt` is in real time."""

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

    def __call__(self) -> Pulse:
        return _transformed(self, Context())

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


def stretched(pulse: Pulse, factor: Any) -> Pulse:
    return Pulse(pulse.u, pulse.n, pulse.dt * factor)


def subdivided(pulse: Pulse, pieces: int) -> Pulse:
    return Pulse(*(jnp.repeat(values, pieces, 0) for values in (pulse.u, pulse.n, pulse.dt / pieces)))


def _transformed(wrapper: Wrapper, context: Context) -> Pulse:
    inner = play(wrapper.control, wrapper.inner_context(context))
    pulse = wrapper.transform_pulse(inner, context)
    if not (wrapper.keeps_limits and isinstance(pulse, Pulse)):
        return pulse
    limits = wrapper.control.pulse_limits()
    return (limits if context.limits_slew else limits._replace(rate=None)).enforce(pulse, inner)


def play(control: Control, context: Context) -> Pulse:
    """The control's pulse, as the wrappers around it ask for it."""
    if not passes_context(control):
        pulse = as_pulse(control)
        if context.duration is None:
            return pulse
        return stretched(pulse, context.duration.astype(pulse.dt.dtype) / pulse.duration)
    pulse = checked_pulse(_transformed(control, context), control)
    if context.duration is None or control.keeps_grid:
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
