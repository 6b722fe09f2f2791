"""A control as the system sees it, after a function of each sample."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.inputs import as_count
from .._model.pulses.bounds import between
from .._model.pulses.control import Control, as_pulse, check_control
from .._model.pulses.limits import Limits, pinned_entries
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Fractions, Samples, Shape, subdivided
from .._model.time_dependence.sampling import as_function, midpoints, tracing_function
from .._support.recording import reads_first_argument, self_contained
from ._dependence import may_vary
from ._parametric import as_sample
from ._wrapper import Context, Wrapper


@self_contained
class Mapped(Wrapper):
    """Any control, passed sample by sample through a function: a mixer, saturation or crosstalk.

    The function may change the numbers of controls, so that one knob can set both a u and an n.

    Args:
        control: The control that is trained. Its bounds hold before the function.
        function: `function(t, u, n)`, written with `jax.numpy`, for one number t and arrays (K,) and (B,). It
            gives the `(u, n)` that the system sees, each a number, a vector or `None`. A negative n is
            clipped at 0.
        oversample: Fine segments for each of the control's own. Without `substeps`, t is the midpoint of a
            fine one.

    Attributes:
        control (Control): Call it for the samples before the function.

    Examples:
        >>> import jax.numpy as jnp
        >>> import ingrape as ig
        >>> knob = ig.PiecewiseConstant([0.1, 3.0], duration=1.0)
        >>> print(ig.controls.Mapped(knob, lambda t, u, n: (jnp.tanh(u), n))().u[:, 0].round(4))
        [0.0997 0.9951]
    """

    control: Control
    _function: Callable[[Array, Array, Array], Any] = eqx.field(static=True)
    _oversample: int = eqx.field(static=True)

    keeps_grid = True
    place = "line"

    def __init__(
        self, control: Control, function: Callable[[Array, Array, Array], Any], *, oversample: int = 1
    ) -> None:
        self.control, self._function = check_control(control), as_function(function, "t", "u", "n")
        self._oversample = as_count(oversample, "oversample")
        jax.eval_shape(lambda: self.transform_pulse(as_pulse(control), Context()))

    def _sample(self, t: Array, u: Array, n: Array) -> tuple[Array, Array]:
        with tracing_function():
            value = self._function(t, u, n)
        if not isinstance(value, tuple) or len(value) != 2:
            raise TypeError(
                "`function` must return the tuple (u, n). To leave n alone, return it as it came."
            )
        return as_sample(*value, t.dtype)

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        pulse = subdivided(pulse, self._oversample)
        u, n = jax.vmap(self._sample)(midpoints(pulse.dt), pulse.u, pulse.n)
        return Pulse(u, between(n, 0, np.inf), pulse.dt)

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        fine, pulse = shape.subdivided(self._oversample), self.transform_pulse(shape.pulse, context)
        example = (jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in (pulse.dt, fine.pulse.u, fine.pulse.n))
        if shape.function is None and not reads_first_argument(self._sample, *example):
            return Shape(pulse)

        def function(fractions: Fractions) -> Samples:
            u, n = jax.vmap(jax.vmap(self._sample))(fine.times(fractions), *fine.at(fractions))
            return u, between(n, 0, np.inf)

        return Shape(pulse, function, fine.breaks)

    def pulse_limits(self) -> Limits:
        """In a segment that has pinned values, what provably depends on those alone is pinned too."""
        inner = self.control.pulse_limits()
        pulse = jax.lax.stop_gradient(subdivided(as_pulse(self.control), self._oversample))
        if (pinned := pinned_entries(inner, pulse)) is None:
            return Limits()

        def varies(t: Array, samples: Array, free: Array) -> Array:
            def mapped(samples: Array) -> Array:
                return jnp.concatenate(self._sample(t, *jnp.split(samples, [pulse.u.shape[1]])))

            return may_vary(mapped, samples, free)

        samples, times = jnp.concatenate([pulse.u, pulse.n], 1), midpoints(pulse.dt)
        fixed = ~jax.vmap(varies)(times, samples, ~pinned)
        # What is fixed even without this segment's own pins, such as a constant, is no pin but a shape.
        throughout = jnp.broadcast_to(pinned.all(0, keepdims=True), pinned.shape)
        held = fixed & jax.vmap(varies)(times, samples, ~throughout)
        return Limits(held=held, dt=None if inner.dt is None else pulse.dt)
