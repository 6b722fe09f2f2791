"""Pulse files: the columns t_start, t_end, u1, …, n1, …, one row a segment."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._model.inputs import as_positive
from ..._model.pulses.control import Control, as_pulse
from ..._model.pulses.pulse import Pulse
from ..._support.archive import as_path, replacing
from ..._support.text import warn
from ..._support.wrong_arguments import explains_order
from ..numpy_files import is_from_numpy, read_arrays
from ..text import LARGEST_DATA_FILE, FileError, LineError, read_bytes
from .columns import IN_PYTHON, TIMES, Wording, as_names
from .from_arrays import table_of
from .from_text import read_table
from .skipped_rows import check_last_row
from .times import Duration, Table, lengths_of
from .units import check_units


@explains_order
def save_pulse(path: str | os.PathLike[str], control: Control | Pulse) -> None:
    """Write a pulse as CSV, one row a segment, with all 17 digits.

    Where a segment is too short for its edges to give its length to nine digits, a last column `dt` does.

    Args:
        path: The file. An earlier one survives a failed write.
        control: A `Control` or a `Pulse`, of M segments.

    Examples:
        >>> from pathlib import Path
        >>> import ingrape as ig
        >>> ig.save_pulse("pulse.csv", ig.Pulse(u=[1.5, -2.0], n=[0.0, 3.0], dt=0.5))
        >>> print(Path("pulse.csv").read_text().strip())
        t_start,t_end,u1,n1
        0,0.5,1.5,0
        0.5,1,-2,3
    """
    path, pulse = as_path(path), as_pulse(control)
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


def load_pulse(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | None] | None = None,
    duration: float | None = None,
) -> Pulse:
    r"""Read a pulse from a table in text, whatever its encoding, delimiter and decimal mark, or from NumPy.

    An index and remarks are left aside. Units in the header must agree, and are never converted.

    Args:
        path: A file with M rows, and the columns `u1` to `uK`, `n1` to `nB` and the times: `t_start` and
            `t_end`, or one of `t` (the starts), `t_end`, `t_mid` and `dt`.
        columns: Those names in the file's order, if it has no header or a foreign one, with `"skip"` or
            `None` for a column that is not needed.
        duration: The end of the pulse, where the file has no times, or only uneven starts.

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
        >>> print(ig.load_pulse("amplitudes.txt", columns=["t", "u1"]).times)
        [0.  0.5 1. ]
    """
    names = None if columns is None else as_names(columns, "`columns`")
    stated = None if duration is None else Duration(float(as_positive(duration, "duration", ndim=0)), True)
    return read_pulse(as_path(path), names, stated, IN_PYTHON)


def read_pulse(path: Path, names: list[str] | None, duration: Duration | None, wording: Wording) -> Pulse:
    data = read_bytes(path, LARGEST_DATA_FILE)
    try:
        if is_from_numpy(data):
            table = table_of(path, read_arrays(path, data), names, wording)
        else:
            table = read_table(path, data, names, wording)
        _check_units(path, table)
        lengths = lengths_of(table, duration, wording)
        check_last_row(path, table, len(lengths))
        u, n = (_controls(table, letter)[: len(lengths)] for letter in "un")
        for row in np.flatnonzero((n < 0).any(1))[:1]:
            raise LineError(table.lines[row], f"n must not be negative, but is {n[row].min()}.")
    except LineError as error:
        place = f", {'row' if is_from_numpy(data) else 'line'} {error.line}" if error.line else ""
        raise FileError(f"{path}{place}: {error}") from None
    return Pulse(u, n, lengths)


def _check_units(path: Path, table: Table) -> None:
    times = {name: unit for name, unit in table.units.items() if name in TIMES}
    try:
        doubt = check_units(times, {name: unit for name, unit in table.units.items() if name not in TIMES})
    except ValueError as error:
        raise LineError(table.header_line, str(error)) from None
    if doubt is not None:
        warn(f"{path}: {doubt}")


def _controls(table: Table, letter: str) -> Any:
    count = sum(name[0] == letter for name in table.values)
    columns = [table.values[f"{letter}{k + 1}"] for k in range(count)]
    return np.column_stack([np.zeros((table.segments, 0)), *columns])
