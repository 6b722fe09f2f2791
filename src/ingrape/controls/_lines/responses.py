"""A line's response in the forms that users have it: a formula, SciPy's `lti`, or a measurement."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.inputs import as_array, as_real, require
from ..._support.arrays import is_traced, module_of
from ..._support.wrong_arguments import check_function, kind_of
from .inversion import Response, Spectrum, inverted, spectrum_of_formula, spectrum_of_table
from .step_response import StepResponse, from_samples

_BATCH = 4096  # A formula in jax.numpy is compiled for each size that it meets.
_FEWEST_ROWS, _MOST_KNOTS = 8, 2048
_MOST_PRECURSOR, _NEGLIGIBLE = 0.1, 0.01  # beside the largest gain


class TracedResponse(TypeError):
    """A response depends on a traced value. A sweep then builds its lanes one by one."""


class Known(NamedTuple):
    """A response, and the limits of what is known of it."""

    table: StepResponse
    name: str
    lowest: float = 0.0
    """The lowest frequency above 0 that was measured."""
    highest: float = np.inf
    """The highest, unless the line passes nothing there."""
    unresolved: float | None = None
    """A frequency near which the rows are too far apart."""
    measured_until: float = np.inf
    """The last time of a step response that has not settled by then."""
    reach: float = np.inf

    def gaps(self, shortest: float, duration: float) -> list[str]:
        """What it lacks for a pulse with this shortest segment and this duration."""
        table = f"the table in `{self.name}` does not cover the pulse's band:"
        gaps = {
            f"{table} it ends at ω = {self.highest:.4g}, but the samples reach π/Δt = "
            f"{np.pi / shortest:.4g}, and its last trend is continued. Measure further, and check that the "
            "frequencies are angular and in the pulse's unit of "
            "time.": self.highest * shortest < np.pi * (1 - 1e-9),
            f"{table} it begins at ω = {self.lowest:.4g}, above π/T = {np.pi / duration:.4g}, so it misses "
            "any slow droop. Measure lower, and check that the frequencies are angular and in the pulse's "
            "unit of time.": self.lowest * duration > np.pi * (1 + 1e-9),
            f"the table in `{self.name}` changes too much from row to row near ω = "
            f"{self.unresolved or 0:.4g} to be followed between them. Measure more finely "
            "there.": self.unresolved is not None,
            f"the table in `{self.name}` does not cover the pulse: it ends at t = {self.measured_until:.4g} "
            f"before it has settled, but the pulse lasts {duration:.4g}. Its last value is kept. Measure for "
            "longer, and check the unit of time.": self.measured_until < duration * (1 - 1e-9),
            f"`{self.name}` rings or echoes too often to be followed beyond t = {self.reach:.4g}, but the "
            f"pulse lasts {duration:.4g}. Give its `step_response` instead.": self.reach < duration,
        }
        return [gap for gap, holds in gaps.items() if holds]


def on_host(function: Callable[[Any], Any], name: str) -> Response:
    """A user's H(ω) for NumPy, in double precision."""

    def batch(omega: np.ndarray) -> np.ndarray:
        try:
            with jax.ensure_compile_time_eval(), jax.enable_x64(True), np.errstate(all="ignore"):
                values = function(np.resize(omega, _BATCH))
        except (ArithmeticError, TypeError, ValueError) as error:
            kind = TracedResponse if isinstance(error, jax.errors.JAXTypeError) else ValueError
            raise kind(
                f"`{name}` must take an array of any frequencies above 0, but raises {type(error).__name__}: "
                f"{str(error).splitlines()[0]:.120} Give a measurement as (frequencies, values)."
            ) from error
        if is_traced(values):
            raise TracedResponse(
                f"`{name}` reads a traced value, but is inverted on the host. To trace or differentiate a "
                "line's own parameters, compute its `step_response` from them."
            )
        values = np.asarray(values)
        if values.shape not in ((), (_BATCH,)) or values.dtype.kind not in "biufc":
            raise ValueError(
                f"`{name}` must give one number for each frequency, but gives {kind_of(values)}."
            )
        return np.broadcast_to(values, _BATCH)[: len(omega)].astype(np.result_type(values, np.complex64))

    return lambda omega: np.concatenate([batch(omega[k : k + _BATCH]) for k in range(0, len(omega), _BATCH)])


def _of_lti(system: Any, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Each form is evaluated as it stands, since converting between them costs digits."""
    if system.dt is not None:
        raise ValueError(f"`{name}` must be in continuous time. For a `dlti`, give its `step_response`.")
    if (system.inputs, system.outputs) != (1, 1):
        raise ValueError(f"`{name}` must have one input and one output. Use `Mapped` for crosstalk.")
    poles = np.linalg.eigvals(system.A) if hasattr(system, "A") else system.poles
    if np.any(poles.real >= 0):
        raise ValueError(f"`{name}` must be stable, but has the pole {poles[np.argmax(poles.real)]:.4g}.")

    def response(omega: np.ndarray) -> np.ndarray:
        s = 1j * omega
        if hasattr(system, "A"):
            states = np.linalg.solve(s[:, None, None] * np.eye(len(system.A)) - system.A, system.B[None])
            return (system.C @ states + system.D)[:, 0, 0]
        if hasattr(system, "num"):
            return np.polyval(system.num, s) / np.polyval(system.den, s)
        return system.gain * np.prod(s[:, None] - system.zeros, 1) / np.prod(s[:, None] - poles, 1)

    return response


def _refuse_precursor(spectrum: Spectrum, times: np.ndarray, name: str) -> None:
    """`times` are before 0, where a causal line has not begun to respond."""
    early = spectrum.step_at(times - spectrum.delay)
    if spectrum.delay < 0 or np.ptp(early) > _MOST_PRECURSOR * spectrum.gain:
        raise ValueError(
            f"`{name}` must be causal, but responds before its input. It is the response to exp(+iωt), as "
            "1/(1 + iωτ) is: conjugate one for exp(−iωt), and keep its phase. For a filter with no phase, "
            "use `Filtered`."
        )


def _of_formula(function: Callable[[Any], Any], name: str) -> Known:
    spectrum = spectrum_of_formula(on_host(function, name), name)
    if not spectrum.gain:
        raise ValueError(f"`{name}` is 0 at every frequency, so the line would pass nothing.")
    frequencies = spectrum.panels.edges
    _refuse_precursor(spectrum, -1 / np.geomspace(frequencies[0], frequencies[-1], 200), name)
    table, reach = inverted(spectrum, causal=True)
    return Known(table, name, reach=reach)


def _as_table(table: Any, name: str, along: str) -> tuple[Any, Any]:
    places = as_real(table[0], f"{name}[0]", ndim=1)
    values = (as_real if along == "times" else as_array)(table[1], f"{name}[1]")
    fewest = 2 if along == "times" else _FEWEST_ROWS
    if values.shape != places.shape or len(places) < fewest:
        cure = (
            "" if along == "times" else " Give a numerator and a denominator as scipy.signal.lti(num, den)."
        )
        raise ValueError(
            f"`{name}` must be ({along}, values), with one length of at least {fewest}, but has the shapes "
            f"{places.shape} and {values.shape}.{cure}"
        )
    steps = places[1:] - places[:-1]
    return require(
        places, steps <= 0, f"the {along} in `{name}` must increase: each step should be positive", steps
    ), values


def _delay_in(frequencies: np.ndarray, values: np.ndarray) -> float:
    """The slope of the phase, found from the narrowest gaps first, so that wide ones unwrap rightly."""
    gaps, delay = np.diff(frequencies), 0.0

    def turns(chosen: np.ndarray) -> np.ndarray:
        return (values[1:] * values[:-1].conj() * np.exp(1j * delay * gaps))[chosen]

    for widest in gaps.min() * 2.0 ** np.arange(1, 2 + np.log2(gaps.max() / gaps.min())):
        own, near = turns(gaps <= widest), gaps[gaps <= widest]
        delay -= (abs(own) * near * np.angle(own)).sum() / max((abs(own) * near**2).sum(), 1e-300)
    # That includes the lag of any filter. The last octave has only the pure delay, unless it is all noise.
    own = turns(is_high := frequencies[1:] > frequencies[-1] / 2)
    if len(own) > 2 and abs(own.sum()) > 0.95 * abs(own).sum():
        scaled = frequencies[1:][is_high] / frequencies[-1]
        delay -= np.polyfit(scaled, np.cumsum(np.angle(own)), 1)[0] / frequencies[-1]
    return 0.0 if -2 * np.pi < delay * frequencies[-1] < 0.5 else float(delay)


def _between(knots: np.ndarray, values: np.ndarray) -> Response:
    """A spline through the table. Below it, one pole that meets its first value above 0, and any at 0."""
    from scipy.interpolate import CubicSpline  # noqa: PLC0415 - slow to load

    spline = CubicSpline(knots[knots > 0], values[knots > 0])
    at_rest, change = values[0].real, values[knots > 0][0] - values[0].real
    corner = abs(change.real) / max(abs(change.imag), 1e-9 * abs(change.real), 1e-300)

    def response(omega: np.ndarray) -> np.ndarray:
        x = np.minimum(omega / spline.x[0], 1)
        below = at_rest + change * x * (1 + 1j * corner) / (1 + 1j * corner * x)
        return np.where(x < 1, below, spline(np.maximum(omega, spline.x[0])))

    return response


def _of_frequencies(table: Any, name: str) -> Known:
    frequencies, values = _as_table(table, name, "frequencies")
    if is_traced((frequencies, values)):
        raise TracedResponse(
            f"`{name}` is traced, but is inverted on the host. A `step_response` may be traced."
        )
    require((), frequencies < 0, f"the frequencies in `{name}` must not be negative", frequencies)
    if not values.any():
        raise ValueError(f"`{name}` is 0 at every frequency, so the line would pass nothing.")
    frequencies, values = frequencies.astype(float), values.astype(complex)
    lowest, highest, delay = frequencies[frequencies > 0][0], frequencies[-1], _delay_in(frequencies, values)
    # Neighbours in a dense table are averaged, which loses only noise.
    places = np.minimum(np.arange(len(values)), 100 * np.log(np.maximum(frequencies / lowest, 1)))
    bins = (
        np.floor(places + _MOST_KNOTS * frequencies / highest)
        if len(values) > _MOST_KNOTS
        else np.arange(len(values))
    )
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    knots, means = (
        np.add.reduceat(each, starts) / np.diff(starts, append=len(values))
        for each in (frequencies, values * np.exp(1j * delay * frequencies))
    )
    # A fourth difference is mostly noise, which it magnifies by √70. Its peaks are what the rows step over.
    roughness = abs(np.diff(means[knots > 0], 4))
    noise = float(np.median(roughness)) / 70**0.5
    spectrum = spectrum_of_table(_between(knots, means), delay, knots, noise)
    sharpest = knots[knots > 0][2 + np.argmax(roughness)] if roughness.max() > spectrum.gain else None
    _refuse_precursor(spectrum, -np.geomspace(1 / highest, max(0.1 / lowest, 2 / highest), 100), name)
    # Noise and whatever lies below the table add a constant, which shows just before the response begins.
    before = -np.linspace(0.3, 1, 100) * min(40 / highest, 0.1 / lowest) - delay
    inverse, reach = inverted(spectrum, True, float(spectrum.step_at(before).mean()))
    passes = abs(means[knots > 0.9 * knots[-1]].mean()) > _NEGLIGIBLE * spectrum.gain
    return Known(inverse, name, lowest, highest if passes else np.inf, sharpest, reach=reach)


def is_table(value: Any) -> bool:
    """Whether it is a pair of columns, and not a list with a response for each of two drives."""

    def is_column(entry: Any) -> bool:
        if isinstance(entry, list | tuple):
            return not any(isinstance(each, list | tuple) or np.ndim(each) for each in entry)
        return getattr(entry, "ndim", None) == 1

    is_pair = isinstance(value, list | tuple) or getattr(value, "ndim", None) == 2
    return is_pair and len(value) == 2 and all(map(is_column, value))


def as_response(value: Any, name: str) -> Known:
    signal = sys.modules.get("scipy.signal")
    if signal is not None and isinstance(value, signal.lti | signal.dlti):
        return _of_formula(_of_lti(value, name), name)
    if is_table(value):
        return _of_frequencies(value, name)
    if not callable(value):
        raise TypeError(
            f"`{name}` must be a function H(ω), a scipy.signal.lti or (frequencies, values), but got "
            f"{kind_of(value)}."
        )
    check_function(value, name, "the angular frequency")
    return _of_formula(value, name)


def as_step_response(value: Any, name: str) -> Known:
    if not is_table(value):
        raise TypeError(f"`{name}` must be (times, values), but got {kind_of(value)}.")
    times, values = _as_table(value, name, "times")
    if is_traced(times):
        raise TracedResponse(f"the times in `{name}` must not be traced, although its values may be.")
    times, xp = times.astype(float), module_of(values)
    if times[-1] <= 0:
        raise ValueError(f"the times in `{name}` count from the step, so some must be above 0.")
    is_settled = True
    if not is_traced(values):
        size, last = abs(values).max(), values[np.searchsorted(times, 0.8 * times[-1], "right") - 1 :]
        if abs(values[times < 0]).max(initial=0) > 5 * _MOST_PRECURSOR * size or not size:
            raise ValueError(
                f"`{name}` must start from 0 and respond to a unit step at t = 0, but it "
                f"{'responds before that' if size else 'is 0 throughout'}. Shift its times, and subtract any "
                "offset."
            )
        halves = [half.mean() for half in np.array_split(last, 2) if len(half)]
        is_settled = np.ptp(halves) <= 1e-3 * size
    if times[0] < 0:  # An oscilloscope also records the time before its trigger.
        first = int(np.argmax(times > 0))
        share = -times[first - 1] / (times[first] - times[first - 1])
        start = values[first - 1] + share * (values[first] - values[first - 1])
        times, values = np.r_[0, times[first:]], xp.concatenate([start[None], values[first:]])
    return Known(from_samples(times, values), name, measured_until=np.inf if is_settled else times[-1])
