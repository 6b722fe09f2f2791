"""A line's measured response, from a table in a file: against frequency, or against time after a step."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._support.text import suggestion
from ..numpy_files import is_from_numpy, read_arrays, the_one_array
from ..pulses.cells import (
    COMMENT,
    DELIMITERS,
    all_numbers,
    count_numbers,
    filled,
    read_lines,
    split,
    split_header,
)
from ..pulses.columns import IN_A_PROBLEM_FILE, SKIP, is_spare, name_and_unit
from ..pulses.from_text import read_table
from ..text import FileError, LineError

_SPELLINGS = {
    "t": "t",
    "omega": "omega w ω angular_frequency",
    "f": "f",
    "frequency": "frequency freq",
    "step": "step step_response response value",
    "real": "real re",
    "imag": "imag im imaginary",
    "magnitude": "magnitude mag abs amplitude gain",
    "db": "db",
    "phase": "phase angle arg",
    "degrees": "degrees deg",
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_FORMS = (
    "A step response has the columns t and step. A frequency response has omega, or f in cycles; and real "
    "and imag, or magnitude or db with phase or degrees."
)
_SAY = 'Say which is which, as in control.line.columns = ["omega", "real", "imag"].'


class Measured(NamedTuple):
    is_step: bool
    places: np.ndarray
    """Times, or angular frequencies."""
    values: np.ndarray


def _name_of(cell: str) -> str:
    """One of our names, with what its unit says taken in, or else the cell's own."""
    word, unit = name_and_unit(cell)
    word, unit = re.sub(r"[\s-]+", "_", word), unit.lower()
    if word not in _NAMES and (parts := re.fullmatch(r"(.+)_(db|deg|degrees|rad|[kmg]?hz)", word)):
        word, unit = parts.groups()
    name = _NAMES.get(word, word)
    if name in ("omega", "f", "frequency") and ("rad" in unit or "hz" in unit):
        in_turns = "hz" in unit and not re.search("rad|pi|π", unit)
        return "frequency" if name == "omega" and in_turns else "f" if in_turns else "omega"
    if name == "phase" and re.match("deg|°", unit):
        return "degrees"
    return "db" if name == "magnitude" and unit == "db" else name


def _header(path: Path, data: bytes) -> list[str]:
    """The names in the line that has most of ours, above the first row of numbers."""
    lines, best = read_lines(path, data)[0], []
    for index, (_, line) in enumerate(lines):
        if not COMMENT.match(line) and len(all_numbers(line) or []) > 1:
            break
        for delimiter in DELIMITERS:
            cells = filled(split_header(line, delimiter))
            if not sum(_name_of(cell) in _SPELLINGS for cell in cells) > max(
                1, sum(n in _SPELLINGS for n in best)
            ):
                continue
            rows = [
                split(row, delimiter) for _, row in lines[index + 1 : index + 50] if not COMMENT.match(row)
            ]
            if (
                rows and len(rows[0]) >= len(cells) and not count_numbers(rows[0])
            ):  # Units have a row of their own.
                units = (unit.strip("()[]-") for unit in rows.pop(0))
                cells = [
                    f"{cell} ({unit})" if unit else cell for cell, unit in zip(cells, units, strict=False)
                ]
            columns = ([row[k] for row in rows if k < len(row)] for k in range(len(cells)))
            names = zip(map(_name_of, cells), columns, strict=True)
            best = [SKIP if name not in _SPELLINGS and is_spare(name, own) else name for name, own in names]
    if not best:
        raise LineError(0, f"expected a header that names the columns. {_FORMS} {_SAY}")
    return best


def _checked(names: list[str]) -> list[str]:
    for name in names:
        if name == "frequency":
            raise LineError(
                0, "the frequencies could be angular or in cycles. Call them omega, or f for cycles."
            )
        if name not in (*_SPELLINGS, SKIP):
            raise LineError(0, f"unknown column {name!r:.40}. {suggestion(name, [*_SPELLINGS, SKIP])} {_SAY}")
    used = sorted(name for name in names if name != SKIP)
    pairs = [
        ("real", "imag"),
        *((size, angle) for size in ("magnitude", "db") for angle in ("phase", "degrees")),
    ]
    if used not in [["step", "t"], *(sorted([axis, *pair]) for axis in ("omega", "f") for pair in pairs)]:
        raise LineError(0, f"has the columns {', '.join(used):.80}. {_FORMS}")
    return names


def _from_text(path: Path, data: bytes, names: list[str]) -> tuple[dict[str, np.ndarray], list[int]]:
    """The reader of pulses knows all the ways to write a table, so each column is given to it as a drive."""
    drives = {f"u{k + 1}": name for k, name in enumerate(name for name in names if name != SKIP)}
    aliases = {name: "t" if name in ("t", "omega", "f") else drive for drive, name in drives.items()}
    try:
        table = read_table(
            path, data, [aliases.get(name, SKIP) for name in names], IN_A_PROBLEM_FILE, counts_rows=False
        )
    except LineError as error:
        own = {alias: name for name, alias in aliases.items()}
        raise LineError(
            error.line, re.sub(r"\b(t|u\d)\b", lambda word: own.get(word[0], word[0]), str(error))
        ) from None
    return {name: table.values[alias] for name, alias in aliases.items()}, list(table.lines)


def _from_arrays(path: Path, data: bytes, given: list[str] | None) -> dict[str, np.ndarray]:
    arrays = read_arrays(path, data)
    if given is not None:
        table = the_one_array(path, arrays)
        if table.ndim != 2 or table.shape[1] != len(given):
            raise LineError(
                0, f"must have a row for each point and {len(given)} columns, but has shape {table.shape}."
            )
        columns = {name: column for name, column in zip(given, table.T, strict=True) if name != SKIP}
    elif "" in arrays:
        raise LineError(0, f"has no names for its columns. {_SAY}")
    else:
        columns = dict(zip(_checked(list(map(_name_of, arrays))), arrays.values(), strict=True))
    for name, column in columns.items():
        if column.ndim != 1 or column.dtype.kind not in "iuf" or not np.isfinite(column).all():
            raise LineError(0, f"'{name}' must be one column of finite real numbers.")
    return columns


def read_line(path: Path, data: bytes, columns: list[str] | None, scale: float) -> Measured:
    """`scale` multiplies the times or the frequencies."""
    try:
        given = None if columns is None else _checked([_name_of(name) or SKIP for name in columns])
        if is_from_numpy(data):
            table, lines = _from_arrays(path, data, given), []
        else:
            table, lines = _from_text(path, data, given or _checked(_header(path, data)))
        if len({len(column) for column in table.values()}) > 1:
            raise LineError(lines[-1] if lines else 0, "the columns must be equally long.")
        axis = next(name for name in ("t", "omega", "f") if name in table)
        for row in np.flatnonzero(np.diff(table[axis]) <= 0)[:1]:
            raise LineError(lines[row + 1] if lines else 0, f"'{axis}' must increase from row to row.")
        if "magnitude" in table and (table["magnitude"] < 0).any():
            raise LineError(0, "'magnitude' is negative in places. If it is in decibels, call it db.")
    except LineError as error:
        raise FileError(f"{path}{f', line {error.line}' if error.line else ''}: {error}") from None
    except csv.Error as error:
        raise FileError(f"{path}: is not a table: {error}.") from error
    places = table[axis] * scale * (2 * np.pi if axis == "f" else 1)
    if axis == "t":
        return Measured(True, places, table["step"])
    if "real" in table:
        return Measured(False, places, table["real"] + 1j * table["imag"])
    size = table["magnitude"] if "magnitude" in table else 10 ** (table["db"] / 20)
    return Measured(
        False, places, size * np.exp(1j * table.get("phase", np.radians(table.get("degrees", 0))))
    )
