"""`Filtered` and `Mapped` as they were when checkpoints of formats 1 to 4 were written.

A checkpoint knows its problem by the loss, and a result file its control by the pulse. Mending these two
wrappers changed some pulses. The classes here play the earlier ones, faults included, and serve only to
recognise such files.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.pulses.control import as_pulse
from .._model.pulses.limits import Limits, pinned_entries, with_pins, within
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import subdivided
from .._model.time_dependence.sampling import midpoints
from .._support.recording import self_contained
from ._filtered import Filtered, segment_means
from ._mapped import Mapped
from ._wrapper import Context

T = TypeVar("T")


@self_contained
class _UncorrectedFiltered(Filtered):
    """It averages every control onto the uniform grid, and its response wraps round after four durations."""

    def pulse_limits(self) -> Limits:
        return self.control.pulse_limits()

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        cells = len(pulse.dt) * self._oversample
        uniform, period = jnp.full(cells, pulse.duration / cells), 4 * cells
        step = (pulse if context.duration is None else as_pulse(self.control)).duration / cells
        if self._transfer is None:
            spectrum = jnp.fft.rfft(self._kernel(step, period // 2))
        else:
            spectrum = self._gain(jnp.asarray(2 * np.pi * np.fft.rfftfreq(period), step.dtype) / step)

        def passed(name: str) -> Float[Array, "cells controls"]:
            means = segment_means(getattr(pulse, name), pulse.dt, uniform)
            if self._on not in ("both", name) or not means.size:
                return means
            return jnp.fft.irfft(jnp.fft.rfft(means, period, axis=0) * spectrum[:, None], axis=0)[:cells]

        limits = with_pins(self.pulse_limits().on(pulse.dt), pulse).on(uniform)
        filtered = Pulse(passed("u"), jnp.maximum(passed("n"), 0), uniform)
        return within(limits if context.limits_slew else limits._replace(rate=None), filtered)


@self_contained
class _UncorrectedMapped(Mapped):
    """It pins whatever has no slope in the free samples, at the present point."""

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        """Stated again, so that a solver picks the same variables as for a `Mapped`."""
        return super().transform_pulse(pulse, context)

    def pulse_limits(self) -> Limits:
        inner = self.control.pulse_limits()
        pulse = jax.lax.stop_gradient(subdivided(as_pulse(self.control), self._oversample))
        if (pinned := pinned_entries(inner, pulse)) is None:
            return Limits()

        def mapped(samples: Array, t: Array) -> Array:
            return jnp.concatenate(self._sample(t, *jnp.split(samples, [pulse.u.shape[1]])))

        slopes = jax.vmap(jax.jacrev(mapped))(jnp.concatenate([pulse.u, pulse.n], 1), midpoints(pulse.dt))
        has_own_pins = (pinned & ~pinned.all(0, keepdims=True)).any(1, keepdims=True)
        held = has_own_pins & ((slopes == 0) | pinned[:, None]).all(2)
        return Limits(held=held, dt=None if inner.dt is None else pulse.dt)


_UNCORRECTED = {Filtered: _UncorrectedFiltered, Mapped: _UncorrectedMapped}


def uncorrected(control: T) -> T:
    """The same parameters, with these classes in place of today's at any depth."""

    def replaced(node: Any) -> Any:
        if type(node) not in _UNCORRECTED:
            return node
        earlier = object.__new__(_UNCORRECTED[type(node)])
        vars(earlier).update(vars(node), control=uncorrected(node.control))
        return earlier

    return jax.tree.map(replaced, control, is_leaf=lambda node: type(node) in _UNCORRECTED)
