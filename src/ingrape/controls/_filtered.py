"""A control as it arrives after a line of limited bandwidth."""

from collections.abc import Callable
from math import log, sqrt

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Complex, Float

from .._model.control import Control, Surroundings, as_pulse, check_control, played
from .._model.fixed import Fixed
from .._model.inputs import ArrayInput, as_choice, as_count, as_positive, require
from .._model.pulse import Pulse
from .._support.arrays import Unchecked, complex_type
from .._support.slips import check_function
from ._limiter import pinning, within
from ._wrappers import Wrapper

Transfer = Callable[[Float[Array, " F"]], Complex[Array, " F"]]
_PADDING = 4  # keeps a slow response from wrapping around to the start


def _cell_means(
    values: Float[Array, "M controls"], dt: Float[Array, " M"], cells: int
) -> Float[Array, "cells controls"]:
    """The means of a step function over equal cells."""
    shares = dt / dt.sum()
    edges = jnp.cumulative_sum(shares, include_initial=True)
    areas = jnp.cumulative_sum(values * shares[:, None], axis=0, include_initial=True)
    points = jnp.arange(cells + 1, dtype=dt.dtype) / cells
    index = jnp.clip(jnp.searchsorted(edges, points, side="right") - 1, 0, len(dt) - 1)
    return jnp.diff(areas[index] + values[index] * (points - edges[index])[:, None], axis=0) * cells


class Filtered(Wrapper):
    """Any control, convolved with a filter on a finer uniform grid. Outside the pulse its input is 0.

    The spectrum of each control is multiplied by the response H(ω), which for a `bandwidth` is

        H(ω) = 2^(−ω²/(2·bandwidth²))

    Args:
        control: The control before the filter, of M segments. Its bounds, pinned values and slew rate hold
            after the filter too.
        bandwidth: The angular frequency at which a Gaussian filter passes 1/√2 of the amplitude.
        transfer: Instead of `bandwidth`, the response H(ω) to exp(iωt) for angular frequencies ω ≥ 0,
            such as `lambda w: 1 / (1 + 1j * w * tau)`.
        oversample: Fine segments for each of the control's own. The pulse has M·`oversample`.
        on: What is filtered: `"both"`, `"u"` or `"n"`.

    Examples:
        >>> import ingrape as ig
        >>> ig.controls.Filtered(ig.controls.paper_guess(duration=5.0, segments=10), bandwidth=6.0)()
        Pulse(40 segments, u: (40, 1), n: (40, 1))
    """

    _bandwidth: Fixed[Unchecked] | None
    _transfer: Transfer | None = eqx.field(static=True)
    _oversample: int = eqx.field(static=True)
    _on: str = eqx.field(static=True)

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
        self._oversample, self._on = (
            as_count(oversample, "oversample"),
            as_choice(on, "on", ("both", "u", "n")),
        )
        with jax.ensure_compile_time_eval():  # a concrete filter is checked now, and not at each run
            pulse = as_pulse(control)
            cells = len(pulse.dt) * self._oversample
            power = jnp.fft.irfft(self._response(pulse.duration / cells, cells)) ** 2
            lags = np.arange(len(power))
            outside = jnp.where(np.minimum(lags, len(power) - lags) > cells / 2, power, 0).sum() / power.sum()
            too_wide = ~(outside <= 0.1)
        self.control = require(
            self.control,
            too_wide,
            f"the filter given by `{'transfer' if bandwidth is None else 'bandwidth'}` is wider than "
            "the pulse: "
            "at most 0.1 of its response's energy may lie more than half the duration away",
            outside,
        )

    def _response(self, step: Float[Array, ""], cells: int) -> Complex[Array, " F"]:
        size = _PADDING * cells
        if self._bandwidth is not None:
            # Integrated over each cell, the kernel is positive however narrow it is.
            sigma = sqrt(log(2)) / jnp.asarray(self._bandwidth.value, step.dtype) / step
            lags = jnp.asarray(np.minimum(np.arange(size), size - np.arange(size)), step.dtype)
            return jnp.fft.rfft(ndtr((0.5 - lags) / sigma) - ndtr((-0.5 - lags) / sigma))
        assert self._transfer is not None
        omega = jnp.asarray(2 * np.pi * np.fft.rfftfreq(size), step.dtype) / step
        response = jnp.asarray(self._transfer(omega), complex_type(step.dtype))
        if response.shape != omega.shape:
            raise ValueError(
                f"`transfer` must work elementwise, but maps shape {omega.shape} to {response.shape}."
            )
        return response

    def _played(self, around: Surroundings) -> Pulse:
        pulse = played(self.control, around)
        cells = len(pulse.dt) * self._oversample
        step = pulse.duration / cells
        unstretched = pulse if around.duration is None else as_pulse(self.control)
        response = self._response(unstretched.duration / cells, cells)[:, None]

        def passed(values: Float[Array, "M controls"], name: str) -> Float[Array, "cells controls"]:
            values = _cell_means(values, pulse.dt, cells)
            if self._on not in ("both", name) or not values.size:
                return values
            return jnp.fft.irfft(jnp.fft.rfft(values, _PADDING * cells, axis=0) * response, axis=0)[:cells]

        n = passed(pulse.n, "n")
        filtered = Pulse(passed(pulse.u, "u"), jnp.where(n < 0, 0, n), step)
        region = pinning(self._region().on(pulse.dt), pulse).on(filtered.dt)
        return within(region._replace(rate=None) if around.unlimited else region, filtered)
