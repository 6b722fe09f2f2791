"""Pulse files: the columns t_start, t_end, u1, …, n1, …, one row a segment."""

import os
import re
from pathlib import Path

import numpy as np

from .._model.control import Control, as_pulse
from .._model.pulse import Pulse
from .._support.archive import replacing
from .._support.text import suggestion
from .reading import MOST_SEGMENTS, FileError
from .tables import Table, read_table

_TIMES = ("t_start", "t_end")


def _column_names(drives: int, baths: int) -> list[str]:
    return [*_TIMES, *(f"u{k + 1}" for k in range(drives)), *(f"n{b + 1}" for b in range(baths))]


def save_pulse(path: str | os.PathLike[str], control: Control | Pulse) -> None:
    """Write a pulse as CSV, one row a segment, with all 17 digits.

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
    pulse = as_pulse(control)
    edges = np.append(0, np.cumsum(np.asarray(pulse.dt, np.longdouble))).astype(float)
    rows = np.column_stack([edges[:-1], edges[1:], pulse.u, pulse.n])[np.diff(edges) != 0]
    with replacing(Path(path)) as file:
        np.savetxt(
            file,
            rows,
            "%.17g",
            ",",
            header=",".join(_column_names(pulse.u.shape[1], pulse.n.shape[1])),
            comments="",
        )


def load_pulse(path: str | os.PathLike[str]) -> Pulse:
    r"""Read a pulse from CSV, whatever its encoding, delimiter, decimal mark and order of columns.

    Args:
        path: A file with the columns `t_start`, `t_end`, `u1` to `uK` and `n1` to `nB`, and M rows.

    Returns:
        The pulse, with `u` (M, K), `n` (M, B) and `dt` (M,).

    Examples:
        >>> from pathlib import Path
        >>> import ingrape as ig
        >>> _ = Path("pulse.csv").write_text("t_start;t_end;u1\n0;0,5;1,5\n0,5;2;-2")
        >>> pulse = ig.load_pulse("pulse.csv")
        >>> print(pulse.u[:, 0], pulse.dt)
        [ 1.5 -2. ] [0.5 1.5]
    """
    path = Path(path)
    table = read_table(path, _TIMES, MOST_SEGMENTS)
    drives, values = _in_order(path, table)
    start, end, u, n = values[:, 0], values[:, 1], values[:, 2 : 2 + drives], values[:, 2 + drives :]
    previous = np.append(0, end[:-1])
    slack = 1e-9 * np.abs(end - start) + 4 * np.spacing(np.abs(start))
    faults = {
        "t_end ({end}) must be later than t_start ({start})": end <= start,
        "there is a gap in time: this row starts at {start}, but the pulse so far ends at {previous}": start
        > previous + slack,
        (
            "there is an overlap in time: this row starts at {start}, but the pulse so far ends at {previous}"
        ): start < previous - slack,
        "n must not be negative, but is {lowest}": (n < 0).any(1),
    }
    for row, fault in np.argwhere(np.column_stack(list(faults.values())))[:1]:
        cause = list(faults)[fault].format(
            start=start[row], end=end[row], previous=previous[row], lowest=n[row].min(initial=0)
        )
        raise FileError(f"{path}, line {table.lines[row]}: {cause}.")
    return Pulse(u, n, end - start)


def _in_order(path: Path, table: Table) -> tuple[int, np.ndarray]:
    """The number of drives, and the columns in the standard order."""
    names = [f"{name}1" if name in ("u", "n") else name for name in table.names]
    drives, baths = (sum(bool(re.fullmatch(f"{letter}[0-9]+", name)) for name in names) for letter in "un")
    expected, place = _column_names(drives, baths), f"{path}, line {table.header_line}"
    for name in names:
        if names.count(name) > 1:
            raise FileError(f"{place}: the column '{name}' appears twice.")
        if name not in expected:
            missing = [other for other in _column_names(drives + 1, baths + 1) if other not in names]
            raise FileError(
                f"{place}: unknown column '{name}'; controls are numbered from 1 without gaps. "
                f"{suggestion(name, missing)}"
            )
    return drives, table.values[:, [names.index(name) for name in expected]]
