"""A control as it arrives after a line of limited bandwidth.

The pulse is averaged onto a fine uniform grid, and convolved with the filter's kernel from `_kernels.py` by
an FFT of twice its length, so that nothing wraps round. The result is then held to the control's own limits.
In continuous time, the convolution is that of a line, in `_lines/convolution.py`.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.inputs import ArrayInput, as_choice, as_count, as_positive, require
from .._model.pulses.bounds import computed_between
from .._model.pulses.control import Control, Scales, as_pulse, check_control
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Fractions, Samples, Shape, subdivided
from .._support.arrays import AnyArray, is_traced, module_of
from .._support.recording import self_contained
from .._support.text import warn
from .._support.wrong_arguments import check_function
from .._transforms.guards import guard, is_in_solver
from ._kernels import (
    GaussianResponse,
    Transfer,
    gaussian_kernel,
    lags,
    response_at,
    transfer_kernel,
    wrap_error,
)
from ._lines.convolution import delayed_breaks, output_at, source_of
from ._lines.inversion import inverted, spectrum_of_formula
from ._lines.responses import on_host
from ._lines.step_response import Kernel
from ._wrapper import (
    Context,
    Wrapper,
    has_even_grid,
    inner_step_sizes,
    play,
    stretched,
)

_LEAST_PADDING, _LONGEST_PERIOD = 4, 2**18
_WRAP_ERROR, _MOST_CUT = 1e-4, 1e-3


def segment_means(
    values: Float[Array, "M controls"], dt: Float[Array, " M"], other_dt: Float[Array, " cells"]
) -> Float[Array, "cells controls"]:
    """The means of a step function over the segments of another grid of the same duration.

    Each is the value at its start, plus a share of every jump inside it. A plateau so stays exact.
    """
    edges, points = jnp.cumsum(dt)[:-1], jnp.cumulative_sum(other_dt, include_initial=True)
    cell = jnp.searchsorted(points, edges) - 1
    inside, cell = (cell >= 0) & (cell < len(other_dt)), jnp.clip(cell, 0, len(other_dt) - 1)
    shares = jnp.where(inside, points[cell + 1] - edges, 0) / jnp.where(inside, other_dt[cell], 1)
    starts = values[jnp.searchsorted(edges, points[:-1], side="right")]
    return starts.at[cell].add(jnp.diff(values, axis=0) * shares[:, None])


def _cut_off() -> str:
    return (
        "keeping the control's limits changes the output of `Filtered(transfer=…)`, which is then not what "
        "the line would give. Use `Line`, whose limits hold at its input only."
    )


def _unresolved() -> str:
    return (
        "the filter passes detail of the shortest segments that its uniform grid cannot hold, and they are "
        "averaged with their neighbours. Raise `oversample`."
    )


def _wraps_round() -> str:
    return (
        "`transfer` rings or echoes for so long that over 1e-4 of its response wraps round into the pulse. "
        "Damp it, soften any sharp edge, or build the filter outside `jit` and `vmap`, where its period can "
        "adapt."
    )


@self_contained
class Filtered(Wrapper):
    """Any control, convolved with a filter on a finer grid. Outside the pulse its input is 0.

    The spectrum of each control is multiplied by the response H(ω), which for a `bandwidth` is

        H(ω) = 2^(−ω²/(2·bandwidth²))

    The finer grid is uniform. If `on` leaves some controls out, it divides each of the control's own segments
    instead, so that those controls pass unchanged. A warning says if a segment is too short for the grid.

    Args:
        control: The control before the filter, of M segments. Its bounds, pinned values and slew rate hold
            after the filter too.
        bandwidth: The angular frequency at which a Gaussian filter passes 1/√2 of the amplitude.
        transfer: Instead of `bandwidth`, the response H(ω) to exp(iωt) for angular frequencies ω ≥ 0,
            such as `lambda w: 1 / (1 + 1j * w * tau)`. It may have a tail far longer than the pulse.
            A warning says if the limits change its output, which a real line would not: see `Line`.
        oversample: Fine segments for each of the control's own. The pulse has M·`oversample`.
        on: What is filtered: `"both"`, `"u"` or `"n"`.

    Examples:
        >>> import ingrape as ig
        >>> ig.controls.Filtered(ig.controls.paper_guess(duration=5.0, segments=10), bandwidth=6.0)()
        Pulse(40 segments, u: (40, 1), n: (40, 1))
    """

    control: Control
    _bandwidth: Fixed[AnyArray] | None
    _transfer: Transfer | None = eqx.field(static=True)
    _oversample: int = eqx.field(static=True)
    _on: str = eqx.field(static=True)
    _padding: int = eqx.field(static=True, default=_LEAST_PADDING, kw_only=True)
    """The period of the FFT that turns `transfer` into a kernel, in durations of the pulse."""

    keeps_grid = True

    def __init__(
        self,
        control: Control,
        bandwidth: ArrayInput | None = None,
        *,
        transfer: Transfer | None = None,
        oversample: int = 4,
        on: str = "both",
    ) -> None:
        if (bandwidth is None) == (transfer is None):
            raise ValueError("give exactly one of `bandwidth` and `transfer`.")
        if transfer is not None:
            check_function(transfer, "transfer", "the angular frequency")
        self.control, self._transfer = check_control(control), transfer
        self._bandwidth = None if bandwidth is None else Fixed(as_positive(bandwidth, "bandwidth", ndim=0))
        self._oversample = as_count(oversample, "oversample")
        self._on = as_choice(on, "on", ("both", "u", "n"))
        with jax.ensure_compile_time_eval():  # a concrete filter is checked now, and not at each run
            pulse = as_pulse(control)
            dt = module_of(pulse.dt).asarray(pulse.dt)
            cells = len(dt) * self._oversample
            step = dt.sum() / cells
            # Three things can be wrong with a filter: it wraps round, is wider than the pulse, or outruns the
            # grid.
            self._padding, wrapped = self._fitting_padding(step, cells)
            outside = self._share_outside(step, cells)
            too_wide, wraps = ~(outside <= 0.1), wrapped > _WRAP_ERROR
            unresolved = self._misses_detail(dt, step, self._keeps_segments(pulse))
        expected = (
            f"the filter given by `{'transfer' if bandwidth is None else 'bandwidth'}` is wider than the "
            "pulse: at most 0.1 of its response's energy may lie more than half the duration away"
        )
        control = require(control, too_wide, expected, outside)
        control = guard(control, wraps, _wraps_round, fatal=False)
        self.control = guard(control, unresolved, _unresolved, fatal=False)
        if on != "both" and not getattr(pulse, on).size:
            warn(f"`on` is {on!r}, but `control` has no {on}, so nothing is filtered.")

    def _fitting_padding(self, step: AnyArray, cells: int) -> tuple[int, AnyArray]:
        """The least padding that keeps the response from wrapping round, and how much of it still does."""
        padding = _LEAST_PADDING
        if self._transfer is None:
            return padding, np.zeros(())
        while True:
            error = wrap_error(self._transfer, step, cells, padding * cells)
            if is_traced(error) or not error > _WRAP_ERROR or 4 * padding * cells > _LONGEST_PERIOD:
                return padding, error
            padding *= 4

    def _share_outside(self, step: AnyArray, cells: int) -> AnyArray:
        """The share of the response's energy that lies more than half the duration away."""
        period = _LEAST_PADDING * cells
        if self._transfer is None:
            kernel = gaussian_kernel(self._own_bandwidth(step), step, period)
        else:
            response = response_at(
                self._transfer, (2 * np.pi * np.fft.rfftfreq(period)).astype(step.dtype) / step
            )
            kernel = module_of(response).fft.irfft(response, period)
        xp = module_of(kernel)
        power = xp.asarray(kernel) ** 2
        return xp.where(lags(period) > cells / 2, power, 0).sum() / power.sum()

    def _own_bandwidth(self, step: AnyArray) -> Float[Array, ""]:
        assert self._bandwidth is not None
        return jnp.asarray(self._bandwidth.value, step.dtype)

    def _gain(self, omega: AnyArray) -> AnyArray:
        """H(ω)."""
        if self._transfer is not None:
            return response_at(self._transfer, omega)
        return 2 ** (-((omega / self._own_bandwidth(omega)) ** 2) / 2)

    def _keeps_segments(self, pulse: Pulse) -> bool:
        """Whether some control is not filtered, and so must keep its own segments."""
        return self._on != "both" and bool((pulse.n if self._on == "u" else pulse.u).size)

    def _misses_detail(self, dt: AnyArray, step: AnyArray, keeps_segments: bool) -> AnyArray:
        """Whether segments under half a cell long have frequencies that the cells would treat wrongly."""
        if has_even_grid(self.control):  # a check at run time would keep a program out of JAX's cache
            return False
        xp = module_of(dt)
        shortest = xp.where(dt > 0, dt, np.inf).min()
        gains = self._gain(np.pi / step * (step / shortest) ** np.linspace(0, 1, 8, dtype=dt.dtype))
        passed = gains[0].real.astype(gains.dtype) if keeps_segments else 0
        return (shortest < step / 2) & (abs(gains - passed).max() > 0.1)

    def _kernel(self, step: Float[Array, ""], cells: int) -> Float[Array, " 2*cells"]:
        if self._transfer is None:
            return gaussian_kernel(self._own_bandwidth(step), step, 2 * cells)
        return transfer_kernel(self._transfer, step, cells, self._padding * cells)

    def _segments(self, pulse: Pulse) -> Float[Array, " cells"]:
        """The lengths of the segments that the filter makes of this pulse's."""
        cells = len(pulse.dt) * self._oversample
        if self._keeps_segments(pulse):
            return jnp.repeat(pulse.dt / self._oversample, self._oversample)
        return jnp.full(cells, pulse.duration / cells)

    def pulse_limits(self) -> Limits:
        """Those of the control inside, on the output grid, so that an outer wrapper holds the same."""
        if (limits := self.control.pulse_limits()).dt is None:
            return limits
        pulse = jax.lax.stop_gradient(as_pulse(self.control))
        return limits.on(pulse.dt).on(self._segments(pulse))

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        return inner_step_sizes(self, Filtered, scales)

    def _convolved(self, pulse: Pulse, context: Context) -> Pulse:
        fine, is_even = subdivided(pulse, self._oversample), has_even_grid(self.control)
        cells = len(fine.dt)
        uniform = jnp.full(cells, pulse.duration / cells)
        # The response stretches with a free duration, so the kernel is that of the unstretched grid.
        step = (pulse if context.duration is None else as_pulse(self.control)).duration / cells
        spectrum = jnp.fft.rfft(self._kernel(step, cells))[:, None]

        def passed(name: str) -> Float[Array, "cells controls"]:
            own = getattr(fine, name)
            if self._on not in ("both", name) or not own.size:
                return own
            means = own if is_even else segment_means(getattr(pulse, name), pulse.dt, uniform)
            filtered = jnp.fft.irfft(jnp.fft.rfft(means, 2 * cells, axis=0) * spectrum, axis=0)[:cells]
            if is_even or not self._keeps_segments(pulse):
                return filtered
            # Detail that is finer than the cells passes with the gain of their highest frequency.
            direct = self._gain(np.pi / step[None])[0].real
            return direct * own + segment_means(filtered - direct * means, uniform, fine.dt)

        return Pulse(passed("u"), computed_between(passed("n"), 0, np.inf), self._segments(pulse))

    def _kept_limits(self, context: Context) -> Limits:
        """An unfiltered u is still a staircase, to which the rate does not apply on the finer grid."""
        limits, keeps_rate = self.control.pulse_limits(), context.limits_slew and self._on != "n"
        return limits if keeps_rate else limits._replace(rate=None)

    def _may_cut(self) -> bool:
        """Whether limits could change what a `transfer` makes of u."""
        if self._transfer is None or self._on == "n":
            return False
        with jax.ensure_compile_time_eval():
            u, _, *others, _ = self.control.pulse_limits()
        is_bounded = u is not None and (is_traced(u) or any(np.isfinite(side).any() for side in u))
        return is_bounded or any(each is not None for each in others)

    def _with_cut(self, pulse: Pulse, context: Context) -> tuple[Pulse, Bool[Array, ""] | bool]:
        """The output, and whether the limits have cut more than a trace off a `transfer`'s u."""
        free = self._convolved(pulse, context)
        kept = self._kept_limits(context).enforce(free, pulse)
        if not (free.u.size and self._may_cut()):
            return kept, False
        return kept, (abs(free.u - kept.u).max(0) > _MOST_CUT * abs(free.u).max(0)).any()

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        kept, is_cut = self._with_cut(pulse, context)
        # A solver warns of its result, and not of each trial.
        return kept if is_in_solver() else kept._after(lambda dt: guard(dt, is_cut, _cut_off, fatal=False))

    def result_warnings(self, context: Context, is_continuous: bool) -> dict[str, Any]:
        return (
            {_cut_off(): self._with_cut(play(self.control, context), context)[1]} if self._may_cut() else {}
        )

    def _response(self, like: Array) -> tuple[Kernel, bool]:
        """The filter in continuous time, and whether it has a delay."""
        if (transfer := self._transfer) is None:
            return GaussianResponse(self._own_bandwidth(like)), False
        spectrum = spectrum_of_formula(
            on_host(lambda omega: transfer(jnp.asarray(omega)), "transfer"), "transfer"
        )
        return inverted(spectrum, causal=False).table, spectrum.delay > 0

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        free, fine = self._convolved(shape.pulse, context), shape.subdivided(self._oversample)
        limits, is_even = self._kept_limits(context), has_even_grid(self.control)
        try:
            kernel, is_delayed = self._response(free.dt)
        except (TypeError, ValueError) as error:
            return Shape(limits.enforce(free, shape.pulse), unknown=str(error))
        # The response stretches with a free duration, which is the same as leaving the grid unstretched.
        factor = 1 if context.duration is None else as_pulse(self.control).duration / shape.pulse.duration
        own = fine if is_even or shape.function else shape
        own, grid = own._replace(pulse=stretched(own.pulse, factor)), None if is_even else free.dt * factor

        def function(fractions: Fractions) -> Samples:
            def passed(name: str) -> Float[Array, "cells P controls"]:
                if self._on not in ("both", name) or not getattr(free, name).size:
                    return fine.at(fractions)["un".index(name)]
                return output_at(kernel, source_of(own, name, len(fractions)), fractions, grid, False)

            return passed("u"), computed_between(passed("n"), 0, np.inf)

        breaks = fine.breaks + (delayed_breaks(own, kernel.delay) if is_delayed and is_even else ())
        return limits.enforce_on_shape(Shape(free, function, breaks), shape.pulse)
