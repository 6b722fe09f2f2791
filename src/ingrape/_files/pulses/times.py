"""The segments' lengths, from whichever times a pulse file has, and however they were rounded.

A file may give starts, ends, midpoints or lengths, to any number of digits. Each time is taken to be known to
one unit of its column's last digit. If equal segments fit all times to within that, the segments are equal.
Otherwise the times count as they stand, and a gap or an overlap beyond their rounding is refused.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..text import LineError
from .columns import TIMES, Wording

# With fewer digits, a slip of the last one could as well be meant.
_FEWEST_ROUNDED_DIGITS = 3
_LARGEST_SLIP = 0.1  # of a segment


class Table(NamedTuple):
    values: dict[str, np.ndarray]
    """A lone column of times may have one more entry, which is the end."""
    rounding: dict[str, np.ndarray]
    """For each time, one unit of its last digit."""
    units: dict[str, str]
    header_line: int
    lines: Sequence[int]

    @property
    def segments(self) -> int:
        return min(map(len, self.values.values()))


class Duration(NamedTuple):
    value: float
    is_binding: bool
    """If not, it only settles what the file leaves open."""


def rounding_of(values: np.ndarray, cells: list[str] | None = None) -> np.ndarray:
    """One unit of each value's last digit. A column has fixed decimals or digits, and may drop zeros."""
    unit, digits = np.zeros(len(values)), 17
    if cells is not None and any("." in cell or "e" in cell.lower() for cell in cells):
        parts = [Decimal(cell).as_tuple() for cell, value in zip(cells, values, strict=True) if value]
        digits = max((len(part.digits) for part in parts), default=0)
        if digits >= _FEWEST_ROUNDED_DIGITS:
            leading = np.floor(np.log10(np.abs(values), where=values != 0, out=np.full(len(values), -np.inf)))
            unit = 10.0 ** np.maximum(min(int(part.exponent) for part in parts), leading + 1 - digits)
    with np.errstate(over="ignore"):
        is_single_precision = digits in (7, 8, 9) or np.array_equal(values.astype(np.float32), values)
    return np.maximum(unit, 4 * np.spacing(np.abs(values)) * (2**28 if is_single_precision else 1))


def _is_even(starts: np.ndarray, rounding: np.ndarray, step: float, doubt: float) -> bool:
    """Whether these could be the multiples of a step that is known to within `doubt`."""
    counts = np.arange(len(starts))
    allowed = np.minimum(rounding / 2 + counts * doubt, 2.5 * _LARGEST_SLIP * step) + 1e-9 * step
    return bool(np.all(np.abs(starts - counts * step) <= allowed))


def _refuse_first(table: Table, faults: dict[str, np.ndarray], **columns: np.ndarray) -> None:
    for row, fault in np.argwhere(np.column_stack(list(faults.values())))[:1]:
        cause = list(faults)[fault].format(**{name: column[row] for name, column in columns.items()})
        raise LineError(table.lines[row], f"{cause}.")


def _between(table: Table, start: np.ndarray, end: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The lengths from starts and ends, once each row is shown to start where the last one ended."""
    previous, lengths = np.append(0, end[:-1]), end - start
    exact = 1e-9 * np.abs(lengths) + 4 * np.spacing(np.abs(start))
    shorter = np.minimum(lengths, np.roll(lengths, 1))
    slack = np.maximum(exact, np.minimum(1.01 * rounding * (previous > 0), _LARGEST_SLIP * shorter))
    place = "in time: this row starts at {start}, but the pulse so far ends at {previous}"
    faults = {
        "t_end ({end}) must be later than t_start ({start})": end < start,
        f"there is a gap {place}": start > previous + slack,
        f"there is an overlap {place}": start < previous - slack,
    }
    _refuse_first(table, faults, start=start, end=end, previous=previous)
    if np.all(np.abs(start - previous) <= exact):
        return lengths
    if lengths.all() and _is_even(start, rounding, step := end[-1] / len(end), rounding[-1] / len(end)):
        return np.full(len(end), step)
    return np.diff(start, append=end[-1])


def _from_starts(table: Table, name: str, duration: Duration | None, wording: Wording) -> np.ndarray:
    times, rounding = table.values[name], table.rounding[name]
    if times[0] != 0:
        raise LineError(
            table.lines[0],
            f"'{name}' begins at {times[0]:g}, but each segment's start is expected, from 0. If the times "
            "are ends or midpoints, name the column t_end or t_mid; otherwise shift them.",
        )
    earlier = np.append(-1, times[:-1])
    fault = {f"the times must increase, but '{name}' goes from {{earlier}} to {{time}}": times <= earlier}
    _refuse_first(table, fault, earlier=earlier, time=times)
    steps = len(times) - 1
    step, doubt = times[-1] / max(steps, 1), rounding[-1] / 2 / max(steps, 1)
    is_even = steps > 0 and _is_even(times, rounding, step, doubt)
    if len(times) > table.segments or (
        duration is not None
        and steps > 0
        and abs(duration.value - times[-1]) <= max(rounding[-1] / 2, 1e-9 * step)
    ):
        return np.full(steps, step) if is_even else np.diff(times)
    if is_even:
        fits = duration is not None and abs(duration.value / len(times) - step) <= doubt + 1e-9 * step
        if duration is None or fits or not duration.is_binding:
            return np.full(len(times), duration.value / len(times) if duration is not None and fits else step)
    if duration is None or duration.value <= times[-1]:
        cause = "the times are not evenly spaced" if steps else "there is only one time"
        raise LineError(
            table.lines[-1],
            f"{cause}, so the end of the last segment is unknown. Give {wording.duration}, or add a row with "
            "nothing but that time."
            if duration is None
            else f"this row starts at {times[-1]:g}, but {wording.duration} is {duration.value:g}.",
        )
    return np.diff(times, append=duration.value)


def _from_midpoints(table: Table) -> np.ndarray:
    times, rounding = table.values["t_mid"], table.rounding["t_mid"]
    step = times[-1] / (len(times) - 0.5)
    if step <= 0 or not _is_even(times - step / 2, 2 * rounding, step, rounding[-1] / len(times)):
        raise LineError(
            table.header_line,
            "'t_mid' must hold the midpoints of equal segments from time 0. Or give t_start and t_end.",
        )
    return np.full(len(times), step)


def _stated_lengths(table: Table, duration: Duration | None, wording: Wording) -> np.ndarray:
    values, rounding = table.values, table.rounding
    names = [name for name in TIMES if name in values]
    start = next((name for name in ("t_start", "t") if name in values), None)
    if len(names) > 1 and ("t_mid" in names or {"t", "t_start"} <= set(names)):
        raise LineError(
            table.header_line,
            f"the times are given twice, in {' and '.join(names)}. Keep one column, or t_start and t_end.",
        )
    if not names:
        if duration is None:
            raise LineError(
                table.header_line,
                f"no column holds the times. Name one t, or give {wording.duration} for equal segments.",
            )
        return np.full(table.segments, duration.value / table.segments)
    if names == ["t_mid"]:
        return _from_midpoints(table)
    if start is not None and names == [start]:
        return _from_starts(table, start, duration, wording)
    if (dt := values.get("dt")) is not None:
        _refuse_first(table, {"dt must not be negative, but is {dt}": dt < 0}, dt=dt)
        if names == ["dt"]:
            return dt
    total = np.max([rounding[name] for name in names], 0)
    if dt is None:
        end = values["t_end"]
        if start is not None:
            return _between(table, values[start], end, total)
        starts = np.append(0, end[:-1])
        fault = {"t_end ({end}) must be later than t_start ({start})": end <= starts}  # as in a repeated row
        _refuse_first(table, fault, start=starts, end=end)
        return _between(table, starts, end, total)
    starts = values["t_end"] - dt if start is None else values[start]
    ends = values.get("t_end", starts + dt)
    differs = np.abs(ends - starts - dt) > 2 * total + 1e-9 * dt
    _refuse_first(table, {"dt is {dt}, but the times are {apart} apart": differs}, dt=dt, apart=ends - starts)
    lengths = _between(table, starts, ends, 1.5 * total)
    # A difference of two late times has lost the digits of a short segment, which `dt` still has.
    return dt if np.all(np.abs(lengths - dt) <= 2 * np.spacing(ends)) else lengths


def lengths_of(table: Table, duration: Duration | None, wording: Wording) -> np.ndarray:
    """The segments' lengths. There is one fewer than the rows if the last row is at the stated end."""
    lengths = _stated_lengths(table, duration, wording)
    if duration is None or not duration.is_binding:
        return lengths
    doubt = sum(unit.sum() if name == "dt" else unit[-1] for name, unit in table.rounding.items())
    if (
        abs(lengths.sum() - duration.value)
        > min(doubt, _LARGEST_SLIP * lengths.max()) + 1e-9 * duration.value
    ):
        raise LineError(
            table.lines[-1],
            f"the pulse ends at {lengths.sum():.10g}, but {wording.duration} is {duration.value:.10g}. "
            "Leave that out, or check the units.",
        )
    return lengths * (duration.value / lengths.sum())
