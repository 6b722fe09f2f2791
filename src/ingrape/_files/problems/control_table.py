"""The control that a problem file's [control] table describes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import controls
from ..._model.pulses.control import Control, check_controls
from ..._model.pulses.limits import angle, length
from ..._model.pulses.pulse import Pulse
from ..._model.systems.system import AbstractSystem, System
from ..._support.text import counted, suggestion
from ...controls._bounds import as_bounds
from ...controls._grid import Grid
from ..pulses.columns import IN_A_PROBLEM_FILE, as_names
from ..pulses.pulse_file import read_pulse
from ..pulses.times import Duration
from ..text import MOST_SEGMENTS
from .line_file import read_line
from .schema import ControlTable, LineTable, as_word
from .values import Source

_WORDS = ("paper", "random", "zero")


def _count_drives(table: ControlTable, system: AbstractSystem) -> int:
    """The number of drives of the control that is trained, which has a pair for each carrier."""
    drives = system.num_drives
    if table.carriers is None:
        if table.kind == "polar" and (drives % 2 or not drives):
            raise ValueError(f'kind = "polar" needs the drives in pairs (I, Q), but the system has {drives}.')
        return drives
    if table.kind == "neural":
        raise ValueError(
            "'carriers' does not apply to kind = \"neural\", whose outputs are the system's drives."
        )
    if drives != 2 * len(table.carriers):
        raise ValueError(
            f"'carriers' needs one list of frequencies for each pair of drives (I, Q), but has "
            f"{len(table.carriers)} for {counted(drives, 'drive')}."
        )
    return 2 * sum(map(len, table.carriers))


def _check_kind(table: ControlTable, system: AbstractSystem) -> None:
    if not system.num_drives + system.num_baths:
        raise ValueError("there is nothing to control. Give the system some `drives` or `baths`.")
    if table.kind in ("thermal", "spectral") and isinstance(system, System):
        raise ValueError(
            f'kind = "{table.kind}" needs transition frequencies, so system.kind must be "qubit" or "nlevel".'
        )
    if len(table.centres) != len(table.widths):
        raise ValueError(
            f"'centres' and 'widths' must be equally long, but have {len(table.centres)} and "
            f"{len(table.widths)}."
        )


def _real(value: Any, name: str) -> np.ndarray:
    entries = np.asarray(value, object)
    if any(type(entry) not in (int, float) for entry in entries.flat):
        raise ValueError(f"'{name}' must be a number or a list of numbers, but is {value!r:.40}.")
    return entries.astype(float)


def _read_ends(table: ControlTable, drives: int) -> np.ndarray:
    """The first and the last row."""
    if not drives:
        raise ValueError("would have no effect: the system has no drive.")
    ends = _real(table.ends, "ends")
    if ends.shape not in ((), (2, drives)) or not np.isfinite(ends).all():
        raise ValueError(
            "must be one finite number, such as 0, or the first and the last row of u, each of "
            f"{counted(drives, 'number')}."
        )
    if table.kind == "polar" and ends.any():
        raise ValueError('must be 0 for kind = "polar", whose phase has no bounds.')
    return np.zeros(()) if table.kind == "polar" else ends


def _polar(u: Any, n: Any, **options: Any) -> Control:
    pairs = jnp.reshape(u, (len(u), -1, 2))
    return controls.Polar(length(pairs), angle(pairs), n=n, **options)


class Guesses:
    """Reads the table once, and then builds controls from it, under `vmap` too."""

    def __init__(
        self, source: Source, table: ControlTable, system: AbstractSystem, random_starts: bool
    ) -> None:
        self._source = source
        self._table, given = table, table.model_fields_set
        self._kind = "random" if random_starts or table.kind == "neural" else as_word(table.guess or "paper")
        self._pulse: Pulse | None = None
        with source.at("control"):
            self._drives = _count_drives(table, system)
            _check_kind(table, system)
        with source.at("control.guess"):
            if random_starts and as_word(table.guess or "random") != "random":
                raise ValueError("cannot be used with sweep.starts, whose guesses are random.")
            if self._kind not in _WORDS:
                self._pulse = self._read_pulse(source, system)
        idle = {
            "seed": (
                random_starts or self._kind != "random",
                'only guess = "random" uses it; random starts use sweep.seed',
            ),
            "guess_columns": (self._pulse is None, "the guess is not a pulse file"),
            "guess_scale": (self._pulse is None, "the guess is not a pulse file"),
            "u_scale": (self._kind not in ("paper", "random"), "this guess is not scaled"),
            "n_scale": (self._kind not in ("paper", "random"), "this guess is not scaled"),
            "oversample": (
                not self._is_oversampled(),
                "it needs 'bandwidth' or 'carriers', and 'line' has an 'oversample' of its own",
            ),
            "u_bounds": (table.kind == "polar", "a polar control has 'amplitude_bounds'"),
        }
        for key, (unused, reason) in idle.items():
            with source.at(f"control.{key}"):
                if unused and key in given:
                    raise ValueError(f"would have no effect: {reason}.")
        with source.at("control"):
            self.edges = self._read_edges()
            if self._is_oversampled() and (len(self.edges) - 1) * table.oversample > MOST_SEGMENTS:
                raise ValueError(f"segments × oversample is past the limit of {MOST_SEGMENTS:,}.")
        with source.at("control.ends"):
            self._ends = None if table.ends is None else _read_ends(table, self._drives)
        with source.at("control.line"):
            self._line = None if table.line is None else self._read_line(table.line, system.num_drives)

    def _read_line(self, line: LineTable, drives: int) -> dict[str, Any]:
        """The arguments of `Line`."""
        if len(line.file) not in (1, drives) or not any(line.file):
            raise ValueError(
                f"must name one file, or one for each of {counted(drives, 'drive')}, with "
                '"" for a drive that has no line.'
            )
        finer = line.oversample * (self._table.oversample if self._is_oversampled() else 1)
        if (len(self.edges) - 1 + line.tail / np.diff(self.edges)[-1]) * finer > MOST_SEGMENTS:
            raise ValueError(
                f"with its 'oversample' and 'tail', the segments are past the limit of {MOST_SEGMENTS:,}."
            )
        source = self._source
        tables = [
            read_line(source.locate(name), source.files[name], line.columns, line.scale) if name else None
            for name in line.file
        ]
        if len(kinds := {each.is_step for each in tables if each}) > 1:
            raise ValueError("the files must all hold step responses, or all hold frequency responses.")
        pairs = [each and (each.places, each.values) for each in tables]
        name = "step_response" if kinds.pop() else "response"
        return {name: pairs if len(pairs) > 1 else pairs[0], "oversample": line.oversample, "tail": line.tail}

    def through_line(self, control: Control) -> Control:
        if self._line is None:
            return control
        with self._source.at(
            "control.line", called="response" if "response" in self._line else "step_response"
        ):
            return controls.Line(control, **self._line)

    def _is_oversampled(self) -> bool:
        return self._table.bandwidth is not None or self._table.carriers is not None

    def _read_pulse(self, source: Source, system: AbstractSystem) -> Pulse:
        name = self._table.guess or ""
        if "." not in name and not (source.path.parent / name).exists():
            raise ValueError(
                f"'{name}' is neither a known guess nor a pulse file. {suggestion(name, _WORDS)}"
            )
        if self._table.kind not in ("piecewise", "polar") or self._table.carriers is not None:
            raise ValueError('a pulse file can only start kind = "piecewise" or "polar", without carriers.')
        columns, duration = self._table.guess_columns, self._table.duration
        names = None if columns is None else as_names(columns, "control.guess_columns")
        stated = None if duration is None else Duration(duration, is_binding=False)
        pulse = read_pulse(source.locate(name), names, stated, self._table.guess_scale, IN_A_PROBLEM_FILE)
        check_controls(system, pulse)
        return pulse

    def _read_edges(self) -> np.ndarray:
        table = self._table
        if self._pulse is None or table.times is not None:
            if table.times is None and (table.duration is None or table.segments is None):
                raise ValueError("give 'duration' and 'segments', or 'times'.")
            Grid(table.duration, table.times, segments=table.segments)
        own = (
            np.linspace(0, table.duration or 0, (table.segments or 0) + 1)
            if table.times is None
            else np.array(table.times)
        )
        if self._pulse is None:
            return own
        edges = np.asarray(self._pulse.times)
        stated = {
            "duration": (table.duration, edges[-1]),
            "segments": (table.segments, len(edges) - 1),
            "times": (table.times, edges),
        }
        for key, (value, found) in stated.items():
            if value is not None and (
                np.shape(value) != np.shape(found) or not np.allclose(value, found, 1e-6, 0)
            ):
                raise ValueError(
                    f"'{key}' differs from that of the guess, which is {found}. "
                    "Leave it out to use the guess's grid."
                )
        return edges

    def _samples(self, fractions: np.ndarray, drives: int, baths: int, key: Array) -> tuple[Any, Any]:
        """u and n of order 1 at these fractions of the duration."""
        if self._kind == "random":
            draws = jax.random.uniform(key, (len(fractions), drives + baths))
            return 2 * draws[:, :drives] - 1, draws[:, drives:]
        # Each drive gets its own harmonic, or a symmetry between them would never break.
        u = np.sin(2 * np.pi * np.outer(fractions, 1 + np.arange(drives)))
        n = np.outer(np.exp(-8 * (fractions - 0.5) ** 2), np.ones(baths))
        return (u, n) if self._kind == "paper" else (0 * u, 0 * n)

    def _bounds(self) -> dict[str, Any]:
        name, columns = (
            ("amplitude_bounds", self._drives // 2)
            if self._table.kind == "polar"
            else ("u_bounds", self._drives)
        )
        bounds, segments = getattr(self._table, name), len(self.edges) - 1
        if self._ends is None:
            return {name: bounds}
        sides = as_bounds(bounds, name, columns, segments=segments).raw
        low, high = (np.broadcast_to(side, (segments, columns)).copy() for side in sides)
        if segments < 3:
            raise ValueError("'ends' pins the first and the last segment, so there must be at least three.")
        if self._table.kind != "polar" and np.any((self._ends < low[[0, -1]]) | (self._ends > high[[0, -1]])):
            raise ValueError("'ends' must lie within 'u_bounds'.")
        low[[0, -1]] = high[[0, -1]] = self._ends
        return {name: (low, high)}

    def _bare(self, system: Any, duration: Any, key: Array) -> Control:
        table, edges = self._table, self.edges - self.edges[0]
        options: dict[str, Any] = {"n_bounds": table.n_bounds} | self._bounds()
        if table.times is None and self._pulse is None:
            options["duration"] = edges[-1] if duration is None else duration
        else:
            options["times"] = edges if duration is None else edges * (duration / edges[-1])
        if self._pulse is not None:
            u, n = (x if x.size else None for x in (self._pulse.u, self._pulse.n))
            return (_polar if table.kind == "polar" else controls.PiecewiseConstant)(u, n, **options)
        segments = len(edges) - 1
        if table.kind == "neural":
            sizes = {"width": table.width, "depth": table.depth, "segments": segments}
            return controls.Neural(
                system, seed=key, u_scale=table.u_scale, n_scale=table.n_scale, **sizes, **options
            )

        smooth = table.kind in ("fourier", "spline")
        fractions = (np.arange(table.terms) + 0.25) / table.terms if smooth else edges[:-1] / edges[-1]
        columns = 1 if table.kind == "thermal" else len(table.centres) or system.num_baths
        u, n = self._samples(fractions, self._drives, columns, key)
        u = table.u_scale * u if system.num_drives else None
        if table.kind == "thermal":
            temperature = table.temperature * (2 * n[:, 0] if self._kind == "random" else np.ones(segments))
            return controls.Thermal(
                system, u, temperature=temperature, temperature_bounds=table.temperature_bounds, **options
            )
        n = table.n_scale * n if columns else None
        if table.kind == "polar":
            return _polar(u, n, **options)
        if table.kind == "spectral":
            return controls.Spectral(
                system, u, heights=n, centres=table.centres, widths=table.widths, beta=table.beta, **options
            )
        if table.kind == "fourier":
            falling = 1 / (1 + np.arange(table.terms))[:, None]
            u = None if u is None else u * falling
            n = None if n is None else n.mean(0, keepdims=True) * falling**3
        if smooth:
            expansion: Any = controls.Spline if table.kind == "spline" else controls.Fourier
            return expansion(u, n, segments=segments, **options)
        if self._kind == "paper" and n is not None:
            return controls.PiecewiseConstant(u, w=jnp.sqrt(n), **options)
        return controls.PiecewiseConstant(u, n, **options)

    def build(self, system: AbstractSystem, duration: Any = None, key: Array | None = None) -> Control:
        table = self._table
        control = self._bare(system, duration, jax.random.key(table.seed) if key is None else key)
        if table.freeze:
            arrays = {
                "n" if name == "w" else name: name
                for name, value in vars(control).items()
                if isinstance(value, jax.Array)
            }
            for name in table.freeze:
                if name not in arrays:
                    raise ValueError(
                        f"'freeze' lists '{name}', which this control does not have. "
                        f"{suggestion(name, arrays)}"
                    )
            control = controls.Frozen(
                control, lambda control: [getattr(control, arrays[name]) for name in set(table.freeze)]
            )
        if table.duration_bounds is not None:
            with self._source.at("control.duration_bounds", called="bounds"):
                control = controls.FreeDuration(control, bounds=table.duration_bounds)
        if table.slew_rate is not None:
            with self._source.at("control.slew_rate", called="rate"):
                control = controls.SlewLimited(control, _real(table.slew_rate, "slew_rate"))
        if table.bandwidth is not None:
            control = controls.Filtered(control, table.bandwidth, oversample=table.oversample)
        if table.carriers is not None:
            oversample = table.oversample if table.bandwidth is None else 1
            with self._source.at("control.carriers", called="frequencies"):
                control = controls.Carriers(control, table.carriers, oversample=oversample)
        return self.through_line(controls.Held(control) if table.held else control)
