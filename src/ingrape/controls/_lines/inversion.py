"""The step response of a line, from its frequency response on the real axis alone.

    S(t) = H(0)/2 + (1/π) Im ∫₀^∞ H(ω)·exp(iωt)/ω dω

A line may rise in picoseconds and droop over milliseconds, which no FFT spans. So H/ω is fitted by a
polynomial in each octave, or on shorter panels where it needs them, and each polynomial is integrated against
the oscillation exactly. That is Filon's method, with spherical Bessel functions as the integrals of
Legendre's polynomials. Its cost does not depend on t. S is then fitted in the same way, on panels in time.

A delay would make H oscillate for ever, so it is measured and taken out first. An echo is a second delay,
which stays in. Where its oscillation becomes too fast to follow, H gives way to its mean trend, as a measured
table does at its end. That rounds off the echo's corner, over about a thousandth of its delay.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .step_response import StepResponse, from_panels

Response = Callable[[np.ndarray], np.ndarray]

_TERMS = 16
_POINTS, _ = legendre.leggauss(_TERMS)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, _TERMS - 1)).T
_OCTAVES = 2.0 ** np.arange(-100, 101)
_TOLERANCE, _ROUGH_TOLERANCE, _FAILED = 1e-11, 1e-6, 1e-3  # beside the largest gain
_MOST_IN_AN_OCTAVE, _MOST_IN_TIME, _SPLIT_AT_ONCE = 256, 512, 32  # panels
_MOST_RADIANS = 2.0**17  # of a delay's phase. Beyond it, rounding would show.
_FADE = 0.8  # of the highest frequency, from which H gives way to its trend


class Panels(NamedTuple):
    """A function as Legendre's series between each pair of edges."""

    edges: np.ndarray
    series: np.ndarray

    @staticmethod
    def of(function: Response, edges: np.ndarray) -> "Panels":
        return Panels(edges, _series(function, edges[:-1], edges[1:]))

    @property
    def errors(self) -> np.ndarray:
        return abs(self.series[:, -2:]).max(1)

    def split(self, function: Response, chosen: np.ndarray) -> "Panels":
        """With these panels halved, on a logarithmic scale if they span more than an octave."""
        low, high = self.edges[chosen], self.edges[chosen + 1]
        is_wide = (low * high > 0) & (abs(high - low) > 1.5 * np.minimum(abs(low), abs(high)))
        middle = np.where(is_wide, np.sign(low) * np.sqrt(abs(low * high)), (low + high) / 2)
        left, right = np.split(_series(function, np.r_[low, middle], np.r_[middle, high]), 2)
        series = self.series.copy()
        series[chosen] = left
        return Panels(np.insert(self.edges, chosen + 1, middle), np.insert(series, chosen + 1, right, 0))


def _series(function: Response, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    points = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _POINTS
    return function(points.ravel()).reshape(points.shape) @ _TO_LEGENDRE


class Spectrum(NamedTuple):
    """H(ω)/ω without its delay. Below and above its panels, H has the real values `ends`."""

    delay: float
    panels: Panels
    ends: tuple[float, float]
    gain: float
    tolerance: float

    def step_at(self, times: np.ndarray) -> np.ndarray:
        """S at these times after the delay."""
        from scipy.special import sici  # noqa: PLC0415 - slow to load

        edges, series = self.panels
        centres, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        inside = [
            (halves * np.exp(1j * centres * t) * _against_waves(series, halves * t)).imag.sum(1)
            for t in np.array_split(times[:, None], 1 + times.size * len(halves) // 2**14)
        ]
        low, high = (
            np.pi / 2 + sici(edges[0] * times)[0],
            np.sign(times) * np.pi / 2 - sici(edges[-1] * times)[0],
        )
        return (np.concatenate(inside) + self.ends[0] * low + self.ends[1] * high) / np.pi

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spectrum) and self._key == other._key

    @property
    def _key(self) -> tuple[object, ...]:
        return self.delay, self.ends, self.tolerance, *(array.tobytes() for array in self.panels)


_FINE_POINTS, _FINE_WEIGHTS = legendre.leggauss(28)
_TO_FINE = legendre.legvander(_FINE_POINTS, _TERMS - 1).T * _FINE_WEIGHTS


def _against_waves(series: np.ndarray, z: np.ndarray) -> np.ndarray:
    """∫ Σ_n c_n P_n(x)·exp(izx) dx over [−1, 1], which is 2 Σ_n c_n·iⁿ·j_n(z), for z (times, panels)."""
    is_far = abs(z) > _TERMS  # Only there is the recurrence for j_n stable. Elsewhere Gauss's rule is exact.
    inverse = 1 / np.where(is_far, z, np.inf)
    last, this, total = np.cos(z) * inverse, np.sin(z) * inverse, np.zeros(z.shape, complex)
    for n in range(_TERMS):
        total += 2 * 1j**n * series[:, n] * this
        last, this = this, (2 * n + 1) * inverse * this - last
    rows, columns = np.nonzero(~is_far)
    lower, upper = np.split(series @ _TO_FINE, 2, 1)
    angles = z[rows, columns, None] * _FINE_POINTS[len(_FINE_POINTS) // 2 :]
    even, odd = (upper + sign * lower[:, ::-1] for sign in (1, -1))
    total[rows, columns] = (np.cos(angles) * even[columns] + 1j * np.sin(angles) * odd[columns]).sum(1)
    return total


def _delay_of(response: Response, octaves: np.ndarray) -> float:
    """The group delay at the highest frequency that has the digits for it, where only a pure delay is left.

    The phase is followed over ever longer baselines, each of which the one before has unwrapped.
    """
    baselines = octaves[:, None] * 2.0 ** np.arange(-40, 0)
    values = response(np.c_[octaves, octaves[:, None] + baselines].ravel()).reshape(len(octaves), -1)
    delays, phases = np.zeros(len(octaves)), np.angle(values[:, 1:]) - np.angle(values[:, :1])
    for baseline, phase in zip(baselines.T, phases.T, strict=True):
        delays -= np.angle(np.exp(1j * (phase + delays * baseline))) / baseline
    usable = np.flatnonzero((abs(values) > 1e-250).all(1) & np.isfinite(delays))
    if not len(usable):
        return 0.0
    radians = abs(delays * octaves)[usable]
    best = np.argmax(radians > 2.0**30) if radians.max() > 2.0**30 else -1
    return float(delays[usable[best]]) if radians[best] > np.pi else 0.0


def with_trend(response: Response, highest: float) -> Response:
    """The same up to near `highest`. Beyond it, the first terms in 1/ω of what fits the octave below."""
    x = (3 + _FINE_POINTS[:, None] / 64 + np.linspace(-63 / 64, 63 / 64, 64)).ravel() / 4
    values, weights = response(highest * x), np.sin(2 * np.pi * x) ** 2  # An oscillation averages out.
    fits = [
        (powers, np.linalg.lstsq(weights[:, None] / x[:, None] ** powers, weights * part)[0])
        for powers, part in ((np.array([0, 2]), np.real(values)), (np.array([1, 3]), np.imag(values)))
    ]

    def continued(omega: np.ndarray) -> np.ndarray:
        x = np.maximum(omega / highest, _FADE)
        real, imaginary = (x[:, None] ** -powers @ fit for powers, fit in fits)
        share = np.minimum((x - _FADE) / (1 - _FADE), 1)
        share = share**3 * (10 - 15 * share + 6 * share**2)
        return (1 - share) * response(np.minimum(omega, highest)) + share * (real + 1j * imaginary)

    return continued


def _octaves_that_matter(response: Response, octaves: np.ndarray, tolerance: float) -> np.ndarray:
    """Those between which H differs from its values at both ends."""
    values = response(octaves)
    low, high = (abs(values - end.real) > tolerance for end in values[[0, -1]])
    if not low.any() or not high.any():  # a plain gain
        return octaves[len(octaves) // 2 :][:2]
    first, last = sorted((int(np.argmax(low)), len(octaves) - 1 - int(np.argmax(high[::-1]))))
    return octaves[max(first - 1, 0) : last + 2]


def _fitted(response: Response, edges: np.ndarray, tolerance: float) -> tuple[Panels, np.ndarray]:
    """H/ω on as many panels as it needs or may have, and what each may still add to the error of S."""

    def function(omega: np.ndarray) -> np.ndarray:
        return response(omega) / omega

    panels = Panels.of(function, edges)
    while True:
        errors, octave = panels.errors * np.diff(panels.edges), np.searchsorted(edges, panels.edges[1:])
        is_rough = (errors > tolerance) & (np.diff(panels.edges) > 1e-9 * panels.edges[1:])
        is_rough &= np.bincount(octave, 1 + is_rough)[octave] <= _MOST_IN_AN_OCTAVE
        if not is_rough.any():
            return panels, np.bincount(octave, errors)[octave]
        panels = panels.split(function, np.flatnonzero(is_rough))


def _spectrum(response: Response, delay: float, panels: Panels, gain: float, tolerance: float) -> Spectrum:
    low, high = np.real(response(panels.edges[[0, -1]])).tolist()
    return Spectrum(delay, panels, (low, high), gain, tolerance * gain)


def spectrum_of_formula(formula: Response, name: str) -> Spectrum:
    """`formula` takes any angular frequencies above 0."""
    values = formula(_OCTAVES)
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) < 40 or np.ptp(finite) >= len(finite):  # A high power may overflow at the far ends.
        bad = _OCTAVES[~np.isfinite(values)]
        raise ValueError(f"`{name}` must be finite, but is not at ω = {bad[np.argmin(abs(np.log(bad)))]:g}.")
    octaves, sizes = _OCTAVES[finite[1:-2]], abs(values[finite[1:-2]])
    gain = float(sizes.max())
    if gain > 100 * sizes[16:-16].max():
        end = "0" if np.argmax(sizes) < 16 else "∞"
        raise ValueError(f"`{name}` must stay bounded, as a passive line does, but it grows as ω → {end}.")
    delay, tolerance = _delay_of(formula, octaves), max(_TOLERANCE, 8 * float(np.finfo(values.dtype).eps))

    def without_delay(omega: np.ndarray) -> np.ndarray:
        if not np.isfinite(values := formula(omega)).all():
            raise ValueError(
                f"`{name}` must be finite, but is not at ω = {omega[~np.isfinite(values)][0]:g}."
            )
        return values * np.exp(1j * delay * omega)

    def fit(response: Response, *corners: float) -> tuple[Panels, np.ndarray]:
        edges = np.union1d(_octaves_that_matter(response, octaves, tolerance * gain), corners)
        return _fitted(response, edges, tolerance * gain)

    response, corners = without_delay, ()
    if delay:
        highest = 2.0 ** np.floor(np.log2(_MOST_RADIANS / abs(delay)))
        response, corners = with_trend(without_delay, highest), (_FADE * highest, highest)
    panels, errors = fit(response, *corners)
    if (is_lost := errors > _ROUGH_TOLERANCE * gain).any():
        highest, tolerance = (
            2.0 ** np.floor(np.log2(panels.edges[np.argmax(is_lost)])),
            _ROUGH_TOLERANCE / 100,
        )
        panels, _ = fit(response := with_trend(without_delay, highest), _FADE * highest, highest)
    return _spectrum(response, delay, panels, gain, tolerance)


def spectrum_of_table(response: Response, delay: float, knots: np.ndarray, noise: float) -> Spectrum:
    """`response` is without the delay, and is a smooth curve between each pair of `knots`.

    Ripples well below the `noise` in its values are not worth following.
    """
    gain, continued = float(abs(response(knots)).max()), with_trend(response, knots[-1])
    octaves = _octaves_that_matter(continued, _OCTAVES, _ROUGH_TOLERANCE * gain / 100)
    edges = np.union1d(octaves, np.r_[knots[knots > 0][::6], _FADE * knots[-1], knots[-1]])
    panels = Panels.of(lambda omega: continued(omega) / omega, edges)
    return _spectrum(continued, delay, panels, gain, max(_ROUGH_TOLERANCE / 10, noise / gain / 30))


class Inverted(NamedTuple):
    table: StepResponse
    reach: float
    """The time up to which the table follows the response."""


@lru_cache(maxsize=32)
def inverted(spectrum: Spectrum, causal: bool, offset: float = 0.0) -> Inverted:
    """S less `offset`. A `causal` one is 0 before time 0. Every table has as many panels, to share code."""
    delay, frequencies = spectrum.delay, spectrum.panels.edges
    shortest = 0.25 / frequencies[-1]
    later = shortest * 16.0 ** np.arange(2 + np.log2(frequencies[-1] / frequencies[0]) // 4)
    earlier = np.r_[later[later < delay], delay] if causal else later
    panels = Panels.of(spectrum.step_at, np.unique(np.r_[-earlier, 0, later]))
    while (room := _MOST_IN_TIME - len(panels.series)) > 0:
        is_rough = (panels.errors > 10 * spectrum.tolerance) & (np.diff(panels.edges) > shortest)
        if not len(rough := np.flatnonzero(is_rough)):
            break
        # A pulse feels the early response, so that goes first if there are not panels enough for all.
        first = rough[np.argsort(abs(panels.edges[rough] + panels.edges[rough + 1]), kind="stable")]
        panels = panels.split(spectrum.step_at, np.sort(first[: min(room, _SPLIT_AT_ONCE)]))
    edges, series = panels
    is_lost = (
        (panels.errors > _FAILED * spectrum.gain + 10 * spectrum.tolerance)
        & (edges[:-1] > 16 * shortest)
        & (room <= 0)
    )
    to_powers = np.array(
        [np.pad(legendre.leg2poly(row[: k + 1]), (0, _TERMS - 1 - k)) for k, row in enumerate(np.eye(_TERMS))]
    )
    powers, after = series @ to_powers - offset * np.eye(1, _TERMS), spectrum.ends[0] - offset
    edges, powers = np.pad(edges, (0, room), "edge"), np.pad(powers, [(0, room), (0, 0)])
    reach = delay + panels.edges[np.argmax(is_lost)] if is_lost.any() else np.inf
    return Inverted(from_panels(delay, edges, powers, 0.0, after), float(reach))
