"""A table of measurements against time or frequency, from a file, with its columns found by their names."""

import csv
import re
from collections.abc import Callable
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

AXES = "t", "omega", "f"
FREQUENCIES = {"omega": "omega w ω angular_frequency", "f": "f", "frequency": "frequency freq"}


class Columns(NamedTuple):
    """What one kind of table may hold."""

    spellings: dict[str, str]
    """For each of our names, the words that mean it."""
    with_unit: Callable[[str, str], str]
    """The name that a column has once its unit, in lower case, is taken in."""
    sets: list[list[str]]
    """Those that make a whole table."""
    in_words: str
    advice: str
    """How to name the columns of a file that does not."""

    def name_of(self, cell: str) -> str:
        """One of our names, or else the cell's own."""
        names = {word: name for name, words in self.spellings.items() for word in words.split()}
        word, unit = name_and_unit(cell)
        word, unit = re.sub(r"[\s-]+", "_", word), unit.lower()
        if word not in names and (parts := re.fullmatch(r"(.+)_(db|deg|degrees|rad|[kmg]?hz)", word)):
            word, unit = parts.groups()
        name = names.get(word, word)
        if name in FREQUENCIES and ("rad" in unit or "hz" in unit):
            in_turns = "hz" in unit and not re.search("rad|pi|π", unit)
            return "frequency" if name == "omega" and in_turns else "f" if in_turns else "omega"
        return self.with_unit(name, unit)

    def checked(self, names: list[str]) -> list[str]:
        for name in names:
            if name == "frequency":
                raise LineError(
                    0, "the frequencies could be angular or in cycles. Call them omega, or f for cycles."
                )
            if name not in (known := [*self.spellings, SKIP]):
                raise LineError(0, f"unknown column {name!r:.40}. {suggestion(name, known)} {self.advice}")
        if (used := sorted(name for name in names if name != SKIP)) not in map(sorted, self.sets):
            raise LineError(0, f"has the columns {', '.join(used):.80}. {self.in_words}")
        return names


def _header(path: Path, data: bytes, kind: Columns) -> list[str]:
    """The names in the line that has most of ours, above the first row of numbers."""
    lines, best = read_lines(path, data)[0], []
    for index, (_, line) in enumerate(lines):
        if not COMMENT.match(line) and len(all_numbers(line) or []) > 1:
            break
        for delimiter in DELIMITERS:
            cells = filled(split_header(line, delimiter))
            if not sum(kind.name_of(cell) in kind.spellings for cell in cells) > max(
                1, sum(n in kind.spellings for n in best)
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
            names = zip(map(kind.name_of, cells), columns, strict=True)
            best = [
                SKIP if name not in kind.spellings and is_spare(name, own) else name for name, own in names
            ]
    if not best:
        raise LineError(0, f"expected a header that names the columns. {kind.in_words} {kind.advice}")
    return best


def _from_text(path: Path, data: bytes, names: list[str]) -> tuple[dict[str, np.ndarray], list[int]]:
    """The reader of pulses knows all the ways to write a table, so each column is given to it as a drive."""
    drives = {f"u{k + 1}": name for k, name in enumerate(name for name in names if name != SKIP)}
    aliases = {name: "t" if name in AXES else drive for drive, name in drives.items()}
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


def _from_arrays(path: Path, data: bytes, given: list[str] | None, kind: Columns) -> dict[str, np.ndarray]:
    arrays = read_arrays(path, data)
    if given is not None:
        table = the_one_array(path, arrays)
        if table.ndim != 2 or table.shape[1] != len(given):
            raise LineError(
                0, f"must have a row for each point and {len(given)} columns, but has shape {table.shape}."
            )
        columns = {name: column for name, column in zip(given, table.T, strict=True) if name != SKIP}
    elif "" in arrays:
        raise LineError(0, f"has no names for its columns. {kind.advice}")
    else:
        columns = dict(zip(kind.checked(list(map(kind.name_of, arrays))), arrays.values(), strict=True))
    for name, column in columns.items():
        if column.ndim != 1 or column.dtype.kind not in "iuf" or not np.isfinite(column).all():
            raise LineError(0, f"'{name}' must be one column of finite real numbers.")
    return columns


class MeasuredTable(NamedTuple):
    axis: str
    """The name of the column that increases from row to row."""
    columns: dict[str, np.ndarray]


def read_measured(
    path: Path, data: bytes, given: list[str] | None, kind: Columns, never_negative: dict[str, str]
) -> MeasuredTable:
    """`never_negative` has the advice for each column that must not be."""
    try:
        given = None if given is None else kind.checked([kind.name_of(name) or SKIP for name in given])
        if is_from_numpy(data):
            table, lines = _from_arrays(path, data, given, kind), []
        else:
            table, lines = _from_text(path, data, given or kind.checked(_header(path, data, kind)))
        if len({len(column) for column in table.values()}) > 1:
            raise LineError(lines[-1] if lines else 0, "the columns must be equally long.")
        axis = next(name for name in AXES if name in table)
        for row in np.flatnonzero(np.diff(table[axis]) <= 0)[:1]:
            raise LineError(lines[row + 1] if lines else 0, f"'{axis}' must increase from row to row.")
        for name in never_negative.keys() & table:
            for row in np.flatnonzero(table[name] < 0)[:1]:
                raise LineError(lines[row] if lines else 0, f"'{name}' is negative. {never_negative[name]}")
    except LineError as error:
        raise FileError(f"{path}{f', line {error.line}' if error.line else ''}: {error}") from None
    except csv.Error as error:
        raise FileError(f"{path}: is not a table: {error}.") from error
    return MeasuredTable(axis, table)
