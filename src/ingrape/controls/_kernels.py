"""A filter's impulse response on a grid of equal cells, at the lags that one pulse can feel.

A kernel is given at 2·cells lags in the order of an FFT: 0, 1, …, and then the negative ones. Convolving
with it is then exact for a pulse of so many cells, with nothing wrapped round.

For a response H, with θ the angle by which a frequency turns in one cell, the kernel is

    h_k = (1/π) Re ∫₀^π H(θ/step)·exp(iθk) dθ

An inverse FFT is the trapezoidal rule for this, and adds to h_k the response whole periods later. A droop may
outlast any period that could be afforded, but it is narrow in frequency, and at 0. So a smooth window takes
the lowest frequencies out of the FFT, and Gauss's rule sums those on panels that shrink geometrically towards
0, as for any integrand that is nearly singular at an end (Davis and Rabinowitz, Methods of Numerical
Integration, §2.12). Slow ringing and long delays are not at 0, and need a longer period: see `wrap_error`.
"""

from collections.abc import Callable
from functools import cache
from math import erfc, isqrt, log, sqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Complex, Float

from .._support.arrays import AnyArray, complex_type, module_of, product

Transfer = Callable[[Float[Array, " F"]], Complex[Array, " F"]]

# In the FFT's bins. The window is 1 at bin 0 and 0 at the last, and its own kernel is over within three
# quarters of a period, each to 1e-14.
_WINDOW_END, _WINDOW_WIDTH = 27, 2.4
_SHRINKING_PANELS, _NODES = 14, 10


def lags(count: int) -> np.ndarray:
    """How far from 0 each entry of a kernel is."""
    return np.minimum(np.arange(count), count - np.arange(count))


def gaussian_kernel(
    bandwidth: Float[Array, ""], step: Float[Array, ""], count: int
) -> Float[Array, " count"]:
    """Integrated over each cell, so that it is positive however narrow it is."""
    sigma, distances = sqrt(log(2)) / bandwidth / step, jnp.asarray(lags(count), step.dtype)
    return ndtr((0.5 - distances) / sigma) - ndtr((-0.5 - distances) / sigma)


class GaussianResponse(NamedTuple):
    """The same filter in continuous time, as the `Kernel` of a line."""

    bandwidth: Float[Array, ""]
    delay: float = 0.0

    def step(self, lags: Array) -> Array:
        return ndtr(lags * self.bandwidth / sqrt(log(2)))

    def ramp(self, lags: Array) -> Array:
        sigma = sqrt(log(2)) / self.bandwidth
        return lags * self.step(lags) + sigma * jnp.exp(-((lags / sigma) ** 2) / 2) / sqrt(2 * np.pi)


def response_at(transfer: Transfer, omega: AnyArray) -> AnyArray:
    """In NumPy where it can be, since JAX would compile each operation on it for each new size."""
    response = jnp.asarray(transfer(jnp.asarray(omega)), complex_type(omega.dtype))
    if response.shape != omega.shape:
        raise ValueError(
            f"`transfer` must work elementwise, but maps shape {omega.shape} to {response.shape}."
        )
    return module_of(response).asarray(response)


def _window(bins: np.ndarray) -> np.ndarray:
    return np.array([erfc(x) / 2 for x in (bins - _WINDOW_END / 2) / _WINDOW_WIDTH])


@cache
def _low_nodes() -> tuple[np.ndarray, np.ndarray]:
    """In bins, with their weights under the window."""
    edges = np.r_[0, 4.0 ** np.arange(1 - _SHRINKING_PANELS, 0), np.arange(1, _WINDOW_END + 1, 2)]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    bins = (edges[:-1, None] + halves * (nodes + 1)).ravel()
    return bins, (halves * weights).ravel() * _window(bins)


def _sum_of_waves(amplitudes: AnyArray, angles: np.ndarray, cells: int) -> AnyArray:
    """Re Σ a·exp(iθk) at a kernel's lags. With k = coarse + fine, two small tables suffice."""
    block = isqrt(2 * cells) + 1
    coarse, fine = (
        np.exp(1j * np.outer(steps, angles)).astype(amplitudes.dtype)
        for steps in (np.arange(-cells, cells, block), np.arange(block))
    )
    waves = product(amplitudes[None] * coarse, fine.T).real.ravel()[: 2 * cells]
    return module_of(waves).roll(waves, cells)


def transfer_kernel(transfer: Transfer, step: AnyArray, cells: int, period: int) -> AnyArray:
    """The FFT's period is a number of cells, at least 4·cells."""
    period = max(period, 2 * _WINDOW_END + 2)
    (low, weights), bins = _low_nodes(), np.arange(period // 2 + 1)
    angles = 2 * np.pi / period * np.r_[bins, low]
    response = response_at(transfer, angles.astype(step.dtype) / step)
    passed = np.ones(len(bins))
    passed[: _WINDOW_END + 1] -= _window(bins[: _WINDOW_END + 1])
    response = response * np.r_[passed, 2 / period * weights].astype(response.dtype)
    xp = module_of(response)
    fast = xp.fft.irfft(response[: len(bins)], period).astype(step.dtype)
    slow = _sum_of_waves(response[len(bins) :], angles[len(bins) :], cells)
    return xp.concatenate([fast[:cells], fast[-cells:]]) + slow


def wrap_error(transfer: Transfer, step: AnyArray, cells: int, period: int) -> AnyArray:
    """How much of the response wraps round with this period, beside the filter's gain.

    It is compared with that of a longer period, which is no multiple, so that no delay fits both.
    """
    own, finer = (
        transfer_kernel(transfer, step, cells, each) for each in (period, 4 * period + 2 * cells + 2)
    )
    xp = module_of(own)
    # A response that is not real at the highest frequency rings there, which no period cures.
    kept = np.cos(np.pi * np.fft.rfftfreq(2 * cells)).astype(own.dtype) ** 4
    taper = np.cos(np.pi / 2 * lags(2 * cells) / cells).astype(own.dtype) ** 2
    gain = abs(xp.fft.rfft(finer)).max()
    return (abs(xp.fft.rfft((own - finer) * taper)) * kept).max() / xp.where(gain > 0, gain, 1)
