"""The columns of a pulse, from a table in text."""

import csv
import re
from pathlib import Path

import numpy as np

from ..text import MOST_SEGMENTS, FileError, LineError
from .advice import columns_of, last_rows, naming
from .cells import COMMENT, NUMBER, Line, count_numbers, filled, read_lines, split
from .columns import SKIP, TIMES, Wording, check_names, is_column_name, is_spare
from .headers import Header, named_header, read_header
from .skipped_rows import check_empty_rows, check_instants
from .times import Table, rounding_of

_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")

Row = tuple[int, list[str]]


def _rows(lines: list[Line], header: Header) -> list[Row]:
    rows, known = [], sum(map(is_column_name, header.names))
    for number, line in lines[header.first_row :]:
        cells = split(line, header.delimiter)
        if not COMMENT.match(line):
            rows.append((number, cells))
        elif (
            not is_column_name(header.names[0])
            and len(cells) >= len(header.names)
            and count_numbers(cells) >= known
        ):
            raise LineError(
                number, "could be a comment, or a row that begins with #. Delete it, or quote its first cell."
            )
    if not rows:
        raise LineError(header.line, "there are no rows below the header.")
    if len(rows) > MOST_SEGMENTS:
        raise LineError(header.line, f"has {len(rows):,} rows, but the limit is {MOST_SEGMENTS:,}.")
    return rows


def _column(rows: list[Row], index: int) -> list[str]:
    return [cells[index] if index < len(cells) else "" for _, cells in rows]


def _with_unnamed_index(header: Header, rows: list[Row]) -> Header:
    """The header with a cell for an index, which R and pandas's printout leave without one."""
    width = len(filled(header.names)) + 1
    if len(rows) > 1 and all(len(filled(cells)) == width for _, cells in rows):
        is_timed = any(name in TIMES[:-1] for name in header.names)  # then a wrong shift would show
        if is_timed and is_spare("", _column(rows, 0)):
            return header._replace(names=["", *header.names], units=["", *header.units])
    return header


def _sorted_out(header: Header, rows: list[Row], lines: list[Line], wording: Wording) -> list[str]:
    """The columns' names, with those of indices and remarks marked to be skipped."""
    names = [
        name if is_column_name(name) or not is_spare(name, _column(rows, index)) else SKIP
        for index, name in enumerate(header.names)
    ]

    def example() -> str:
        """For the rows as they are, which a header that was split wrongly may not match."""
        own = [cells for _, cells in rows[:1000]]
        fits = any(map(count_numbers, own)) and len(filled(own[0])) <= len(names)
        return naming(
            columns_of(list(map(filled, own)) if fits else last_rows(lines)), filled(header.names), wording
        )

    if "" in names:
        raise LineError(
            header.line,
            f"column {names.index('') + 1} has numbers but no name, and does not count the rows. "
            f"Name it, or say which is which, {example()}",
        )
    try:
        check_names(names, "")
    except ValueError as error:
        raise LineError(header.line, f"{error} To rename the columns, name each, {example()}") from None
    return names


def _check_widths(names: list[str], rows: list[Row], is_named: bool) -> None:
    """Refuse a row with too many cells, unless its last column is remarks that hold the delimiter."""
    for number, cells in rows:
        if len(cells) > len(names):
            last, more = cells[len(names) - 1], filled(cells[len(names) :])
            ends_in_number = bool(NUMBER.fullmatch(last))
            has_own_width = len(cells) > min(len(rows[0][1]), len(rows[-1][1]))
            if names[-1] == SKIP and last and not ends_in_number:
                continue
            if more or (names[-1] == SKIP and ends_in_number and has_own_width):
                raise LineError(
                    number,
                    f"has {len(filled(cells)) if more else len(cells)} cells, but "
                    f"{len(names)} columns {'were named' if is_named else 'are in the header'}. "
                    "With decimal commas, separate the cells by semicolons.",
                )


def _check_cells(columns: dict[str, list[str]], numbers: list[int]) -> None:
    faults = [
        next(((row, name, cell) for row, cell in enumerate(cells) if not NUMBER.fullmatch(cell)), None)
        for name, cells in columns.items()
    ]
    for row, name, cell in sorted(filter(None, faults), key=lambda fault: fault[0])[:1]:
        cause = f"holds {cell[:40]!r}, which is not a plain finite number" if cell else "is empty"
        raise LineError(numbers[row], f"the cell in column '{name}' {cause}.")


def _check_decimal_marks(columns: dict[str, list[str]], numbers: list[int], delimiter: str | None) -> None:
    commas = [(row, cell) for cells in columns.values() for row, cell in enumerate(cells) if "," in cell]
    if not commas:
        return
    has_points = any("." in cell for cells in columns.values() for cell in cells)
    if has_points or (delimiter != ";" and all(_COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        row, cell = min(commas)
        raise LineError(
            numbers[row],
            f"{cell!r} is ambiguous, since its comma could mark decimals or thousands. "
            "Use one decimal mark throughout, and no thousands separator.",
        )


def read_table(
    path: Path, data: bytes, given: list[str] | None, wording: Wording, counts_rows: bool = True
) -> Table:
    """Unless it `counts_rows` as segments, an empty one is no loss."""
    lines, empty = read_lines(path, data)
    try:
        header = read_header(lines, wording) if given is None else named_header(lines, given)
        rows = _rows(lines, header)
    except csv.Error as error:
        raise FileError(f"{path}: is not a table: {error}.") from error
    header = _with_unnamed_index(header, rows) if given is None else header
    names = given or _sorted_out(header, rows, lines, wording)
    _check_widths(names, rows, given is not None)
    columns = {name: _column(rows, index) for index, name in enumerate(names) if name != SKIP}
    numbers = [number for number, _ in rows]
    if given is not None and len(names) > 1 and rows[0][1] == list(map(str, range(len(names)))):
        _refuse_numbered_header(columns, numbers[0])
    # A last row with nothing but its time is the end of the last segment.
    ends = {name for name, cells in columns.items() if cells[-1]}
    if len(rows) > 1 and ends in ({"t"}, {"t_start"}) and "t_end" not in columns:
        columns = {name: cells if name in ends else cells[:-1] for name, cells in columns.items()}
    _check_cells(columns, numbers)
    _check_decimal_marks(columns, numbers, header.delimiter)
    columns = {name: [cell.replace(",", ".") for cell in cells] for name, cells in columns.items()}
    values = {name: np.array(list(map(float, cells))) for name, cells in columns.items()}
    for name, column in values.items():
        for row in np.flatnonzero(~np.isfinite(column))[:1]:
            raise LineError(numbers[row], f"the number in column '{name}' is too large.")
    rounding = {name: rounding_of(values[name], cells) for name, cells in columns.items() if name in TIMES}
    above = lines[header.first_row - 1][0] if header.first_row else 0
    check_empty_rows(
        path, [line for line in empty if counts_rows and line[0] > above], numbers, values, len(names)
    )
    check_instants(path, columns, numbers)
    units = {name: unit for name, unit in zip(names, header.units, strict=True) if name != SKIP}
    return Table(values, rounding, units, header.line, numbers)


def _refuse_numbered_header(columns: dict[str, list[str]], number: int) -> None:
    """Refuse a first row 0, 1, 2, …, which may be the columns' numbers. With times, that shows anyway."""
    if not any(name in TIMES for name in columns) and any("." in "".join(c[1:]) for c in columns.values()):
        raise LineError(
            number, "could be values, or the numbers of the columns. Delete it, or write them as 0.0, 1.0."
        )
