"""A pulse as a generator takes it: evenly spaced samples I + iQ, in fractions of full scale."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._model.pulses.pulse import Pulse
from ..._support.text import counted, python_or_cli


class Samples(NamedTuple):
    values: Complex[np.ndarray, "M C"]
    """A column for each pair of drives. No modulus is above 1."""
    period: float
    scale: Float[np.ndarray, " C"]


def _check_fits(pulse: Pulse, what: str) -> None:
    u, n, dt = (np.asarray(part, float) for part in (pulse.u, pulse.n, pulse.dt))
    if not all(np.isfinite(part).all() for part in (u, n, dt)):
        raise ValueError(f"the pulse is not finite, so it cannot be written as {what}.")
    if not u.size or not dt.any():
        raise ValueError(
            f"{what} holds coherent drives, but the pulse has {'no length' if u.size else 'none'}."
        )
    if n.any():
        cure = python_or_cli(
            "Save Pulse(pulse.u, None, pulse.dt) for the drives alone, and the whole pulse as CSV.",
            "Choose the drives alone with --drives, and export the whole pulse as CSV.",
        )
        raise ValueError(f"{what} has no place for the incoherent control n, which is not 0. {cure}")
    if np.ptp(dt) > 1e-9 * dt.max() + 4 * np.finfo(pulse.dt.dtype).eps * dt.sum():
        cure = python_or_cli(
            "Optimise on equal segments, by giving the control a `duration` and not `times`, or save CSV.",
            "Optimise on equal segments, with control.duration and control.segments.",
        )
        raise ValueError(
            f"{what} needs equal segments, but these are uneven, from {dt.min():.6g} to {dt.max():.6g}. "
            f"{cure}"
        )


def as_samples(pulse: Pulse, scale: np.ndarray | None, what: str) -> Samples:
    """A last drive with no partner has Q = 0. With no `scale`, each column's peak is full scale."""
    _check_fits(pulse, what)
    u = np.asarray(pulse.u, float)
    u = np.pad(u, ((0, 0), (0, u.shape[1] % 2)))
    values, name = u[:, 0::2] + 1j * u[:, 1::2], python_or_cli("`scale`", "--scale")
    peaks = abs(values).max(0)
    scale = np.where(peaks > 0, peaks, 1) if scale is None else scale.astype(float)
    if scale.shape not in ((), peaks.shape):
        raise ValueError(
            f"{name} must be one number, or one for each of {counted(len(peaks), 'pair')} of drives."
        )
    scale = np.broadcast_to(scale, peaks.shape)
    # A pulse on its bound may be past it by the rounding of a sine and a cosine.
    for column in np.flatnonzero(peaks > scale * (1 + 4 * np.finfo(pulse.u.dtype).eps))[:1]:
        drives = f"|u{2 * column + 1}{f' + i·u{2 * column + 2}' * int(2 * column + 2 <= pulse.u.shape[1])}|"
        polar = python_or_cli("a Polar control", 'kind = "polar"')
        raise ValueError(
            f"{drives} is {peaks[column]:.10g} in segment {abs(values[:, column]).argmax()}, which is past "
            f"the full scale of {scale[column]:.10g}. Nothing is clipped. Give the drive at the generator's "
            f"full scale as {name}, or optimise {polar} with that bound on its amplitude."
        )
    values = values / scale
    values = values / np.where(abs(values) > 1, abs(values) * (1 + 2**-51), 1)
    return Samples(values, float(np.mean(np.asarray(pulse.dt, float))), scale)
