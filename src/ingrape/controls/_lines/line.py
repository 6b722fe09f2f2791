"""A control as it arrives at the end of a real line."""

from collections.abc import Callable
from math import ceil
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.inputs import ArrayInput, as_count, as_nonnegative
from ..._model.pulses.control import Control, as_pulse, check_control
from ..._model.pulses.fixed import Fixed
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.shape import Fractions, Samples, Shape, subdivided
from ..._support.arrays import is_traced
from ..._support.memory import require_host_memory
from ..._support.recording import self_contained
from ..._support.text import counted, warn
from .._wrapper import Context, Wrapper, has_even_grid
from .convolution import Source, delayed_breaks, mean_output, output_at, source_of
from .responses import Known, as_response, as_step_response, is_table
from .step_response import StepResponse


def _for_each_drive(
    value: Any, name: str, drives: int, read: Callable[[Any, str], Known]
) -> list[Known | None]:
    """One response for all drives, or one for each."""
    if not drives:
        raise ValueError("`control` has no drive u to send through the line, which does not apply to n.")
    if not isinstance(value, list | tuple) or is_table(value):
        return [read(value, name)]
    if len(value) != drives or all(each is None for each in value):
        raise ValueError(
            f"a list in `{name}` must have a response for each drive, or None where one has no line, but has "
            f"{counted(sum(each is not None for each in value), 'response')} in a list of {len(value)}, for "
            f"{counted(drives, 'drive')}. A measured table is a pair of two columns."
        )
    return [None if each is None else read(each, f"{name}[{k}]") for k, each in enumerate(value)]


def _count_tail(tail: ArrayInput, dt: Array, oversample: int) -> int:
    tail = as_nonnegative(tail, "tail", ndim=0)
    if is_traced(tail) or (tail and is_traced(dt)):
        raise TypeError(
            "`tail` sets the number of segments, so neither it nor the control's duration may be traced. "
            "Build the Line outside `jit` and `vmap`."
        )
    if not tail:
        return 0
    count = float(tail) * oversample / float(np.asarray(dt)[-1])
    require_host_memory(64 * count, f"A `tail` of {count:.3g} segments", "Check its unit of time.")
    return ceil(count * (1 - 64 * float(np.finfo(dt.dtype).eps)))


@self_contained
class Line(Wrapper):
    """Any control, sent through a causal linear line that is at rest before t = 0.

        u_out(t) = ∫₀ᵗ h(t − s)·u(s) ds,   with H(ω) = ∫ h(t)·exp(−iωt) dt

    The line may overshoot, ring, delay and droop, so the control's limits hold only at its input, which
    `waveform` gives. Each fine segment has the output's mean, and `substeps` follows the output itself. The
    line stays in real time under a `FreeDuration`. n passes through unchanged.

    Args:
        control: The control before the line, of M segments.
        response: H(ω), the response to exp(iωt): a function of an array of angular frequencies, such as
            `lambda w: 1 / (1 + 1j * w * tau)`; a `scipy.signal.lti`; or a measured table
            `(frequencies, values)`. A list has one for each drive, with `None` for a drive that has no line.
            A warning says if a table does not cover the pulse's band.
        oversample: Fine segments for each of the control's own.
        tail: For how long the pulse goes on with u and n at 0 at the input, rounded up to whole fine
            segments.
        step_response: Instead of `response`, `(times, values)` of the response to a unit step at t = 0, or a
            list of those. Straight lines join the values, which may be traced. The last holds from then on.

    Attributes:
        control (Control): The control before the line.

    Examples:
        >>> import ingrape as ig
        >>> square = ig.PiecewiseConstant([1.0], duration=1.0, u_bounds=(0, 1))
        >>> line = ig.controls.Line(square, lambda w: (1 + 6j * w) / (1 + 5j * w), oversample=2, tail=0.5)
        >>> print(line().u[:, 0].round(3), line.waveform().u[:, 0])
        [ 1.19   1.172 -0.035] [1.]
    """

    control: Control
    _responses: Fixed[tuple[StepResponse | None, ...]]
    _delayed: tuple[int, ...] = eqx.field(static=True)
    """One of the responses for each delay that is not 0."""
    _oversample: int = eqx.field(static=True)
    _tail: int = eqx.field(static=True)
    """In fine segments."""

    keeps_even_grid = True
    place = "line"

    def __init__(
        self,
        control: Control,
        response: Any = None,
        *,
        oversample: int,
        tail: ArrayInput = 0,
        step_response: Any = None,
    ) -> None:
        if (response is None) == (step_response is None):
            raise ValueError("give exactly one of `response` and `step_response`.")
        self.control, self._oversample = check_control(control), as_count(oversample, "oversample")
        with jax.ensure_compile_time_eval():
            pulse = as_pulse(control)
        self._tail, drives = _count_tail(tail, pulse.dt, self._oversample), pulse.u.shape[1]
        if step_response is None:
            known = _for_each_drive(response, "response", drives, as_response)
        else:
            known = _for_each_drive(step_response, "step_response", drives, as_step_response)
        tables = tuple(each and each.table for each in known)
        delays = {float(each.delay): k for k, each in enumerate(tables) if each is not None and each.delay}
        self._responses, self._delayed = Fixed(tables), tuple(delays.values())
        if not is_traced(pulse.dt):
            dt = np.asarray(pulse.dt, float)
            duration = dt.sum() + self._tail * dt[-1] / self._oversample
            for gap in (gap for each in known if each for gap in each.gaps(dt[dt > 0].min(), duration)):
                warn(gap)

    def inner_context(self, context: Context) -> Context:
        if context.duration is None or not self._tail:
            return context
        dt = as_pulse(self.control).dt
        share = dt.sum() / (dt.sum() + self._tail * dt[-1] / self._oversample)
        return context._replace(duration=context.duration.astype(dt.dtype) * share)

    def _at_rest_after(self, values: Array) -> Array:
        return jnp.pad(values, [(0, self._tail)] + [(0, 0)] * (values.ndim - 1))

    def _sent(self, send: Callable[[StepResponse, Source], Array], source: Source, direct: Array) -> Array:
        """Each drive through its line, or `direct` where it has none."""
        source = source.padded(self._tail) if has_even_grid(self.control) else source
        if len(tables := self._responses.value) == 1 and tables[0] is not None:
            return send(tables[0], source)
        direct = self._at_rest_after(direct)
        columns = (
            direct[..., k : k + 1] if each is None else send(each, source.column(k))
            for k, each in enumerate(tables)
        )
        return jnp.concatenate(list(columns), -1)

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        fine, is_even = subdivided(pulse, self._oversample), has_even_grid(self.control)
        dt, source = (
            jnp.pad(fine.dt, (0, self._tail), "edge"),
            source_of(Shape(fine if is_even else pulse), "u", 1),
        )
        u = self._sent(
            lambda table, source: mean_output(table, source, None if is_even else dt), source, fine.u
        )
        return Pulse(u, self._at_rest_after(fine.n), dt)

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        fine, pulse = shape.subdivided(self._oversample), self.transform_pulse(shape.pulse, context)
        grid = None if has_even_grid(self.control) else pulse.dt

        def function(fractions: Fractions) -> Samples:
            u, n = fine.at(fractions)
            source = source_of(fine if grid is None or shape.function else shape, "u", len(fractions))
            u = self._sent(lambda table, source: output_at(table, source, fractions, grid, True), source, u)
            return u, self._at_rest_after(n)

        # On an uneven grid a delayed edge falls somewhere else in each segment, so no step can end there.
        tables: Any = self._responses.value
        delayed = [delayed_breaks(fine, tables[k].delay) for k in self._delayed] if grid is None else []
        return Shape(pulse, function, sum(delayed, fine.breaks))
