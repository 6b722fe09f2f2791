"""A table of numbers under a header, in any of the ways that spreadsheets and scripts write one."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .reading import LARGEST_DATA_FILE, FileError, read_text

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
# A spreadsheet's #N/A or #DIV/0! is a cell, and taking it for a comment would drop its row.
_COMMENT = re.compile(r"\s*#(?!N/[ADV]\b|NV\b|[^\s,;]*[!?](?:[\s,;]|$)|#+[\t,;])")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


class Table(NamedTuple):
    names: list[str]
    """In lower case."""
    header_line: int
    values: np.ndarray
    lines: list[int]


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line and delimiter is not None:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(line: str, columns: int | None = None) -> str | None:
    """None stands for runs of blanks."""
    if ";" in line:
        return ";"
    by_comma = _split(line, ",")
    if "," in line and not any(len(cell.split()) > 1 for cell in by_comma):
        return ","
    return "\t" if "\t" in line.strip() and len(_split(line, "\t")) == columns else None


def _header_names(line: str) -> list[str]:
    line = line.strip().lstrip("#").lower()
    return _split(line, _delimiter(line))


def read_table(path: Path, required: tuple[str, ...], most_rows: int) -> Table:
    """The header is the first line that holds the `required` names. Titles may stand above it."""
    lines = read_text(path, LARGEST_DATA_FILE).translate(_LOOKALIKES).split("\n")
    try:
        header = _find_header(path, lines, required)
        names = _header_names(lines[header])
        numbered = [
            (number, line)
            for number, line in enumerate(lines[header + 1 :], header + 2)
            if line.strip(' \t,;"') and not _COMMENT.match(line)
        ]
        if not numbered:
            raise FileError(f"{path}, line {header + 1}: there are no rows below the header.")
        if len(numbered) > most_rows:
            raise FileError(f"{path}: has {len(numbered):,} rows, but the limit is {most_rows:,}.")
        delimiter = _delimiter(numbered[0][1], len(names))
        rows = [(number, _split(line, delimiter)) for number, line in numbered]
    except csv.Error as error:
        raise FileError(f"{path}: is not a table: {error}.") from error
    _check_cells(path, names, rows)
    _check_decimal_marks(path, rows, delimiter)
    values = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise FileError(f"{path}, line {rows[row][0]}: the number in column '{names[column]}' is too large.")
    return Table(names, header + 1, values, [number for number, _ in rows])


def _find_header(path: Path, lines: list[str], required: tuple[str, ...]) -> int:
    found, number = None, 0
    for number, line in enumerate(lines):
        cells = _header_names(line)
        if set(required) <= set(cells):
            found = number  # a title may mention the names too; the last such line is the header
        elif not _COMMENT.match(line) and len(cells) > 1 and all(map(_NUMBER.fullmatch, cells)):
            break
    if found is None:
        raise FileError(
            f"{path}, line {number + 1}: expected a header with the columns {' and '.join(required)} by here."
        )
    return found


def _check_cells(path: Path, names: list[str], rows: list[tuple[int, list[str]]]) -> None:
    for number, cells in rows:
        if len(cells) > len(names):
            raise FileError(
                f"{path}, line {number}: has {len(cells)} cells, but the header has {len(names)} columns. "
                "With decimal commas, separate the cells by semicolons."
            )
        for name, cell in zip(names, cells + [""] * (len(names) - len(cells)), strict=True):
            if not _NUMBER.fullmatch(cell):
                cause = f"holds {cell[:40]!r}, which is not a plain finite number" if cell else "is empty"
                raise FileError(f"{path}, line {number}: the cell in column '{name}' {cause}.")


def _check_decimal_marks(path: Path, rows: list[tuple[int, list[str]]], delimiter: str | None) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if not commas:
        return
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if has_points or (delimiter != ";" and all(_COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise FileError(
            f"{path}, line {commas[0][0]}: {commas[0][1]!r} is ambiguous, "
            "since its comma could mark decimals or "
            "thousands. Use one decimal mark throughout, and no thousands separator."
        )
