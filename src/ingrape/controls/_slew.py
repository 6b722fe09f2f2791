"""A control whose drives cannot change faster than a given rate."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_positive
from .._model.pulses.control import Control, Scales, as_pulse, check_control
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Limits, length, pinned_at, shape_within, with_pins, within
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Shape
from .._support.arrays import AnyArray, is_traced, module_of
from .._support.recording import self_contained
from ._free_duration import FreeDuration
from ._frozen import Frozen, frozen_entries
from ._held import Held
from ._piecewise import PiecewiseConstant
from ._polar import Polar
from ._wrapper import Context, Wrapper, inner_step_sizes, stored_control


def _as_rate(rate: ArrayInput, drives: int) -> AnyArray:
    if not drives:
        raise ValueError("`control` has no drive u to limit: the slew `rate` does not apply to n.")
    open_ended = np.False_ if is_traced(rate) else np.asarray(rate, object) == np.inf
    rate = as_positive(np.where(open_ended, 1, rate) if np.any(open_ended) else rate, "rate")
    if rate.shape not in ((), (drives,)):
        raise ValueError(f"`rate` must be a number or have shape ({drives},), but has shape {rate.shape}.")
    xp = module_of(rate)
    return xp.broadcast_to(xp.where(open_ended, np.inf, rate), (drives,))


@self_contained
class SlewLimited(Wrapper):
    """Any control, with a limit on how fast each drive changes between the segments' midpoints.

        |u_k(t′) − u_k(t)| ≤ rate_k·(t′ − t)

    A pulse that keeps to the limit passes unchanged. Any other is followed as fast as the limit allows, and
    left early enough to meet the bounds and pinned values ahead. For a `Polar` the limit is on the length of
    each pair's change, so that it does not depend on the phase. To limit the rise from 0, pin the ends.
    In continuous time, a smooth control is held to the rate from the midpoints on both sides.

    Args:
        control: The control. Its bounds, pinned values and frozen samples still hold.
        rate: The most change in a unit of time: a number, or (K,) with `inf` for a drive that has no limit.

    Examples:
        >>> import ingrape as ig
        >>> square = ig.PiecewiseConstant([9] * 6, duration=6.0, u_bounds=(0, [0, 3, 3, 3, 3, 0]))
        >>> print(ig.controls.SlewLimited(square, rate=1.0)().u[:, 0])
        [0. 1. 2. 2. 1. 0.]
    """

    control: Control
    _rate: Fixed[AnyArray]

    keeps_grid = keeps_steps = True

    def __init__(self, control: Control, rate: ArrayInput) -> None:
        self.control = check_control(control)
        with jax.ensure_compile_time_eval():  # concrete bounds that cannot be met are refused now
            self._rate = Fixed(_as_rate(rate, as_pulse(control).u.shape[1]))
            self.transform_pulse(as_pulse(control), Context())

    def _rates(self) -> Float[Array, " K"]:
        own, inner = jnp.asarray(self._rate.value), self.control.pulse_limits().rate
        return own if inner is None else jnp.minimum(own, jnp.asarray(inner, own.dtype))

    def pulse_limits(self) -> Limits:
        return self.control.pulse_limits()._replace(rate=self._rates())

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        return inner_step_sizes(self, SlewLimited, scales)

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        if not context.limits_slew:
            return pulse
        limits = with_pins(self.pulse_limits().on(pulse.dt), pulse)
        if has_samples(self.control) and (frozen := frozen_entries(self.control, context)) is not None:
            frozen = frozen.reshape(len(frozen), -1)
            if limits.radii is None:
                limits = limits._replace(u=pinned_at(limits.u, frozen, pulse.u))
            else:
                sizes = length(pulse.u.reshape(len(frozen), -1, 2))
                limits = limits._replace(radii=pinned_at(limits.radii, frozen, sizes))
        return within(limits, pulse)

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        limited = shape._replace(pulse=self.transform_pulse(shape.pulse, context))
        if shape.function is None or not context.limits_slew:
            return limited
        # What is pinned has kept its shape inside, and follows a carrier there.
        return shape_within(self.pulse_limits().on(shape.pulse.dt), limited)


def has_samples(control: Control, kinds: tuple[type, ...] = (PiecewiseConstant, Polar)) -> bool:
    """Whether the parameters are the samples themselves, with nothing in between that reshapes them.

    That follows from the formulas of these very classes, which a subclass may change.
    """
    while isinstance(control, Wrapper) and type(control) in (Frozen, FreeDuration, Held, SlewLimited):
        control = stored_control(control)
    return type(control) in kinds
