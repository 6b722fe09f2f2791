"""Pulse files: a table with one row a segment, and the formats of generators and spectrometers."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._model.inputs import ArrayInput, as_choice, as_positive
from ..._model.pulses.control import Control, as_pulse
from ..._model.pulses.pulse import Pulse
from ..._support.archive import as_path, replacing, write_text
from ..._support.text import python_or_cli, warn
from ..._support.wrong_arguments import explains_order
from ...controls._nests import waveform_of
from ..numpy_files import is_from_numpy, read_arrays
from ..text import LARGEST_DATA_FILE, FileError, LineError, as_text, read_bytes
from .bruker import Shape, as_shape, is_shape, read_shape
from .columns import IN_PYTHON, TIMES, Wording, as_names
from .drives import drives_of
from .from_arrays import arrays_in_json, table_of
from .from_text import read_table
from .generators import as_samples
from .openpulse import as_openpulse, is_openqasm
from .skipped_rows import check_last_row
from .times import Duration, Table, lengths_of
from .units import check_units

FORMATS = ("csv", "openpulse", "bruker")
_OTHER_SUFFIXES = {
    ".qasm": 'For OpenPulse, give format="openpulse".',
    ".shape": 'For a Bruker shape, give format="bruker".',
    ".npy": "For an array, use np.save.",
    ".npz": "For a whole result, use `save`.",
    ".json": "End the name in .csv.",
}


def _write_table(path: Path, pulse: Pulse) -> None:
    dt = np.asarray(pulse.dt, float)
    edges = np.append(0, np.cumsum(dt.astype(np.longdouble))).astype(float)
    columns = {"t_start": edges[:-1], "t_end": edges[1:]}
    for letter, values in (("u", pulse.u), ("n", pulse.n)):
        columns |= {f"{letter}{k + 1}": column for k, column in enumerate(np.asarray(values, float).T)}
    if np.any(np.abs(np.diff(edges) - dt) > 1e-9 * dt):
        columns["dt"] = dt
    with replacing(path) as file:
        np.savetxt(
            file, np.transpose([*columns.values()]), "%.17g", ",", header=",".join(columns), comments=""
        )


@explains_order
def save_pulse(
    path: str | os.PathLike[str],
    control: Control | Pulse,
    *,
    format: str = "csv",
    scale: ArrayInput | None = None,
) -> None:
    """Write a pulse as CSV, with all 17 digits, or its waveform for a generator or a spectrometer.

    Those two take equal segments, in seconds, and drives in pairs as I + iQ. A pulse that does not fit, with
    uneven segments, an n that is not 0 or a value past full scale, is refused.

    Args:
        path: The file. An earlier one survives a failed write. Its suffix does not choose the format.
        control: A `Control` or a `Pulse`, of M segments.
        format: `"csv"` for the pulse that reaches the system. `"openpulse"` or `"bruker"` for its
            `waveform()`.
        scale: For those two, the amplitude of a drive at full scale, or one for each pair. The default is 1
            for OpenPulse, and the pulse's peak for Bruker.

    Examples:
        >>> from pathlib import Path
        >>> import ingrape as ig
        >>> ig.save_pulse("pulse.csv", ig.Pulse(u=[1.5, -2.0], n=[0.0, 3.0], dt=0.5))
        >>> print(Path("pulse.csv").read_text().strip())
        t_start,t_end,u1,n1
        0,0.5,1.5,0
        0.5,1,-2,3
        >>> ig.save_pulse("pulse.shape", ig.Pulse([[0, 5e3]], None, 1e-5), format="bruker", scale=1e4)
        >>> print(Path("pulse.shape").read_text().splitlines()[-2])
        5.000000E01, 9.000000E01
    """
    path, pulse, format = as_path(path), as_pulse(control), as_choice(format, "format", FORMATS)
    if format == "csv":
        if scale is not None:
            raise ValueError(
                python_or_cli(
                    '`scale` is for format="openpulse" or "bruker"', "--scale is for OpenPulse or Bruker"
                )
                + ". CSV holds the drives as they are."
            )
        _write_table(path, pulse)
        if cure := _OTHER_SUFFIXES.get(path.suffix.lower()):
            warn(f"{path} now holds CSV, despite its name. {python_or_cli(cure, '')}".rstrip())
        return
    pulse = waveform_of(control) if isinstance(control, Control) else pulse
    scale = None if scale is None else np.asarray(as_positive(scale, "scale"))
    if format == "openpulse":
        write_text(
            path, as_openpulse(as_samples(pulse, np.ones(()) if scale is None else scale, "OpenPulse"))
        )
    else:
        write_text(path, as_shape(as_samples(pulse, scale, "a Bruker shape"), path.name))


def load_pulse(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | None] | None = None,
    duration: float | None = None,
    scale: float | None = None,
) -> Pulse:
    r"""Read a pulse from a table in text, whatever its encoding and marks, or from NumPy, JSON or Bruker.

    An index and remarks are left aside. Units in the header must agree, and are never converted.

    Args:
        path: A file with M rows, and the columns `u1` to `uK`, `n1` to `nB` and the times: `t_start` and
            `t_end`, or one of `t` (the starts), `t_end`, `t_mid` and `dt`. A pair `amplitude` and
            `phase` becomes the drives I and Q. The phase is in radians, unless it is `phase (deg)`.
        columns: Those names in the file's order, if it has no header or a foreign one, with `"skip"` or
            `None` for a column that is not needed.
        duration: The end of the pulse, where the file has no times, only uneven starts, or samples on
            both ends.
        scale: The amplitude of a drive at full scale, if the file holds fractions of that, or percentages.

    Returns:
        The pulse, with `u` (M, K), `n` (M, B) and `dt` (M,).

    Examples:
        >>> from pathlib import Path
        >>> import ingrape as ig
        >>> _ = Path("pulse.csv").write_text("t_start;t_end;u1\n0;0,5;1,5\n0,5;2;-2")
        >>> pulse = ig.load_pulse("pulse.csv")
        >>> print(pulse.u[:, 0], pulse.dt)
        [ 1.5 -2. ] [0.5 1.5]
        >>> _ = Path("amplitudes.txt").write_text("0 1.5\n0.5 -2")
        >>> print(ig.load_pulse("amplitudes.txt", columns=["t", "u1"], duration=1.0).times)
        [0.  0.5 1. ]
    """
    names = None if columns is None else as_names(columns, "`columns`")
    stated = None if duration is None else Duration(float(as_positive(duration, "duration", ndim=0)), True)
    scale = None if scale is None else float(as_positive(scale, "scale", ndim=0))
    return read_pulse(as_path(path), names, stated, scale, IN_PYTHON)


def _from_shape(shape: Shape, duration: Duration | None, scale: float | None, wording: Wording) -> Pulse:
    is_given = duration is not None and (duration.is_binding or shape.duration is None)
    length, scale = duration.value if duration and is_given else shape.duration, scale or shape.scale
    if not (length and scale):
        lacking = [f"its length as {wording.duration}"] * (not length)
        lacking += [f"the drive at 100% as {wording.scale}"] * (not scale)
        raise LineError(
            0, f"is a Bruker shape, whose size the spectrometer sets. Give {', and '.join(lacking)}."
        )
    drives = scale * shape.fractions
    return Pulse(np.c_[drives.real, drives.imag], None, length / len(drives))


def _from_table(
    path: Path, table: Table, duration: Duration | None, scale: float | None, wording: Wording
) -> Pulse:
    _check_units(path, table)
    lengths = lengths_of(table, duration, wording)
    baths = [table.values[f"n{b + 1}"] for b in range(sum(name[0] == "n" for name in table.values))]
    u, n = drives_of(path, table, scale, wording), np.column_stack([np.zeros((table.segments, 0)), *baths])
    for row in np.flatnonzero((n[: len(lengths)] < 0).any(1))[:1]:
        raise LineError(table.lines[row], f"n must not be negative, but is {n[row].min()}.")
    check_last_row(path, table, lengths, duration, wording)
    return Pulse(u[: len(lengths)], n[: len(lengths)], lengths)


def read_pulse(
    path: Path, names: list[str] | None, duration: Duration | None, scale: float | None, wording: Wording
) -> Pulse:
    """The content says what kind of file it is, since a Bruker shape has no suffix of its own."""
    data, counted_in = read_bytes(path, LARGEST_DATA_FILE), "line"
    try:
        text = "" if is_from_numpy(data) else as_text(path, data)
        if is_openqasm(text):
            raise LineError(
                0, "is an OpenQASM program, which is written but not read. Keep the pulse as CSV too."
            )
        # With other names, the user takes its two columns as they stand.
        if is_shape(text) and names in (None, ["amplitude1", "phase1"], ["amplitude1", "phase1_deg"]):
            return _from_shape(read_shape(text), duration, scale, wording)
        arrays = read_arrays(path, data) if is_from_numpy(data) else arrays_in_json(text)
        counted_in = "line" if arrays is None else "row"
        table = (
            read_table(path, data, names, wording)
            if arrays is None
            else table_of(path, arrays, names, wording)
        )
        return _from_table(path, table, duration, scale, wording)
    except LineError as error:
        place = f", {counted_in} {error.line}" if error.line else ""
        raise FileError(f"{path}{place}: {error}") from None


def _check_units(path: Path, table: Table) -> None:
    times = {name: unit for name, unit in table.units.items() if name in TIMES}
    try:
        doubt = check_units(times, {name: unit for name, unit in table.units.items() if name not in TIMES})
    except ValueError as error:
        raise LineError(table.header_line, str(error)) from None
    if doubt is not None:
        warn(f"{path}: {doubt}")
