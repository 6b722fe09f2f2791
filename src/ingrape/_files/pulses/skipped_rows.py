"""Rows of a pulse file that may not be the segments that they were meant to be."""

from pathlib import Path

import numpy as np

from ..._support.text import warn
from ..text import LineError
from .cells import Line
from .columns import FULL_SCALE, TIMES, Wording
from .times import Duration, Table


def _could_hide_a_segment(values: dict[str, np.ndarray]) -> bool:
    """Whether an empty row could be a lost segment, which it cannot if the times would show the gap."""
    times = [name for name in values if name in TIMES]
    if len(times) != 1 or times == ["dt"]:
        return len(times) < 2
    steps = np.diff(values[times[0]])
    return bool(steps.size and steps.max() > 1.5 * steps.min())


def check_empty_rows(
    path: Path, empty: list[Line], rows: list[int], values: dict[str, np.ndarray], width: int
) -> None:
    """Refuse a row of empty cells where rows are counted, and warn of what may only be the file's layout.

    `empty` are the lines below the header that hold nothing, and `rows` the numbers of those that were read.
    """
    if not empty or not _could_hide_a_segment(values):
        return
    is_counted = not any(name in TIMES and name != "dt" for name in values)
    is_double_spaced = len(rows) > 2 and len(set(np.diff(rows))) == 1
    doubtful = []
    for number, line in empty:
        has_cells, is_inside = bool(line.strip(" `")), rows[0] < number < rows[-1]
        if is_counted and has_cells and (is_inside or '"' in line):
            raise LineError(
                number,
                f"the cell in column '{next(iter(values))}' is empty. Fill in the row, or delete it if it is "
                "no segment.",
            )
        # In a table of one column, a blank line is how most programs write an empty cell.
        if (has_cells and (is_inside or is_counted)) or (width == 1 and is_inside and not is_double_spaced):
            doubtful.append(number)
    if doubtful:
        warn(f"{path}, line {doubtful[0]}: this row is empty, and is not counted as a segment.")


def check_instants(path: Path, columns: dict[str, list[str]], rows: list[int]) -> None:
    """Warn of a segment that lasts no time. Unless the times have all their digits, rounding is the cause."""
    if "dt" in columns:
        cells = columns["dt"]
        lengths = np.array(cells, float)
    elif "t_end" in columns and (starts := columns.get("t_start", columns.get("t"))):
        cells = [*starts, *columns["t_end"]]
        lengths = np.array(columns["t_end"], float) - np.array(starts, float)
    else:
        return
    if (lengths == 0).any() and any(cell != f"{float(cell):.17g}" for cell in cells):
        warn(
            f"{path}, line {rows[np.argmax(lengths == 0)]}: this segment lasts no time, so its values have "
            "no effect. If the times were rounded, write them with more digits."
        )


def _is_only_an_end(table: Table) -> bool:
    """Whether the last row is zeros or repeats the one before, as samples on both ends are often closed."""
    controls = [x[-2:] for name, x in table.values.items() if name not in (*TIMES, FULL_SCALE)]
    before, last = np.reshape(controls, (-1, 2)).T
    return not last.any() or np.array_equal(before, last)


def _digits(time: float, doubt: float) -> int:
    """The fewest that give it to within the doubt."""
    return next(count for count in range(1, 18) if abs(float(f"{time:.{count}g}") - time) <= doubt)


def check_last_row(
    path: Path, table: Table, lengths: np.ndarray, duration: Duration | None, wording: Wording
) -> None:
    """Warn if a last row at the stated end is lost, or if one that may be at the end is played.

    A lone column `t` may be the starts, or samples on both ends. It passes as starts without a word only if
    the end is then a rounder time than the last row's, and nothing else about that row suggests an end.
    """
    if table.segments > len(lengths):
        if not _is_only_an_end(table):
            warn(f"{path}: the last row is at the end of the pulse, so its values are not played.")
        return
    times, end = table.values.get("t", np.zeros(0)), float(lengths.sum())
    is_stated = duration is not None and abs(duration.value - end) <= 1e-9 * end
    if is_stated or len(times) != len(lengths) or len(set(TIMES) & set(table.values)) > 1:
        return
    last, doubt = float(times[-1]), float(table.rounding["t"][-1])
    is_end_rounder = _digits(end, doubt) < _digits(last, doubt / 2)
    if not is_end_rounder or len(times) % 10 == 1 or _is_only_an_end(table):
        warn(
            f"{path}: the last row, at time {last:.15g}, is taken to start one more segment, so the pulse "
            f"lasts {end:.10g}. If the file has samples on both ends, give {wording.duration} as "
            f"{last:.15g}. If not, give the longer one, or name the column t_start."
        )
