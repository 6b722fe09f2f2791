"""Where a table begins, what its columns are called, and what separates them.

Titles and comments may stand above the header, and may mention the names of columns too. So each line is
split in every way, and the header is the line with the most known names above the first row of numbers.
"""

import re
from typing import NamedTuple

import numpy as np

from ..text import LineError
from .advice import columns_of, last_rows, naming
from .cells import COMMENT, DELIMITERS, NUMBER, Line, all_numbers, count_numbers, filled, split, split_header
from .columns import SKIP, Wording, is_column_name, name_and_unit, translated
from .units import is_known_unit

_MOST_TITLES = 10_000
_NO_NUMBER = re.compile(r"[+-]?(nan|inf)|n/?a|#\S+|[+-]?\.?\d\S*", re.IGNORECASE)


class Header(NamedTuple):
    line: int
    names: list[str]
    units: list[str]
    delimiter: str | None
    first_row: int
    """The index of the first row of numbers among the lines."""


def _numbers_under(names: list[str], cells: list[str]) -> int:
    return count_numbers([cell for name, cell in zip(names, cells, strict=False) if is_column_name(name)])


def _names_and_units(cells: list[str]) -> list[tuple[str, str]]:
    pairs = list(map(name_and_unit, cells))
    return list(zip(translated([name for name, _ in pairs]), [unit for _, unit in pairs], strict=True))


def _foreign_names(lines: list[Line], number: int, width: int) -> list[str]:
    """Those of the last line above this one that has so many cells, if there is one."""
    above = (line for own, line in reversed(lines[:_MOST_TITLES]) if own < number)
    ways = (filled(split_header(line, each)) for line in above for each in DELIMITERS)
    return next(([name_and_unit(cell)[0] for cell in cells] for cells in ways if len(cells) == width), [])


def _readings(line: str) -> list[tuple[str | None, list[tuple[str, str]]]]:
    """The ways to split a header that give the most known names."""
    ways = [(each, _names_and_units(split_header(line, each))) for each in DELIMITERS]
    known = [sum(is_column_name(name) for name, _ in cells) for _, cells in ways]
    return [way for way, count in zip(ways, known, strict=True) if count == max(known)]


def _rank(names: list[str]) -> tuple[float, float]:
    """How well a line of these cells would serve as the header. A title may mention names too."""
    if {"t_start", "t_end"} <= set(names):
        return np.inf, 0
    known = 0 if count_numbers(names) else sum(map(is_column_name, names))
    return known, known / max(len(names), 1)


def _find(lines: list[Line], wording: Wording) -> int:
    """The index of the header among the lines."""
    found, best, names, number, has_rows = None, (1, 0.0), [], 1, False
    for index, (number, line) in enumerate(lines[:_MOST_TITLES]):  # noqa: B007 - the message needs `number`
        if not COMMENT.match(line):
            known = sum(map(is_column_name, names))
            has_rows |= known > 0 and any(_numbers_under(names, split(line, d)) == known for d in DELIMITERS)
            # One name over a number may be chance, as in the titles "Optimised u" and "Run 7".
            if (has_rows and known > 1) or len(all_numbers(line) or []) > 1:
                break
        own = [name for name, _ in _readings(line)[0][1]]
        if _rank(own) > best or (_rank(own) == best and not has_rows):
            found, best, names, has_rows = index, _rank(own), own, False
    if found is None:
        columns = columns_of(last_rows(lines))
        raise LineError(
            number,
            "expected a header that names the columns, such as t_start,t_end,u1,n1. Without one, say which "
            f"is which, {naming(columns, _foreign_names(lines, number, len(columns)), wording)}",
        )
    return found


def _with_units_row(header: Header, lines: list[Line]) -> Header:
    """The header with the units from the line below it, where instruments put them."""
    cells = [cell.strip("()[]") for cell in split(lines[header.first_row][1], header.delimiter)]
    if count_numbers([cell for cell in cells if cell != "1"]) or not any(map(is_known_unit, cells)):
        return header
    cells = [cell.strip("-") for cell in cells]
    units = [own or unit for own, unit in zip(header.units, cells + header.units, strict=False)]
    return header._replace(units=units, first_row=header.first_row + 1)


def read_header(lines: list[Line], wording: Wording) -> Header:
    index = _find(lines, wording)
    number, line = lines[index]
    below = [place for place in range(index + 1, len(lines)) if not COMMENT.match(lines[place][1])][:2]
    if not below:
        raise LineError(number, "there are no rows below the header.")
    ways = [
        Header(number, [name for name, _ in cells], [unit for _, unit in cells], delimiter, below[0])
        for own, cells in _readings(line)
        for delimiter in (own, *DELIMITERS)  # NumPy writes a header as it is given, whatever the rows have
    ]

    def merit(way: Header) -> tuple[int, int]:
        """A comma at the end of a cell is more likely a delimiter than a decimal mark."""
        rows = [split(lines[place][1], way.delimiter) for place in below]
        loose = sum(cell.endswith(",") for cells in rows for cell in cells)
        return sum(_numbers_under(way.names, cells) for cells in rows), -loose

    header = max(ways, key=merit)
    with_units = _with_units_row(header, lines)
    return header._replace(first_row=index + 1) if with_units is header else with_units


def _fits(names: list[str], cells: list[str]) -> bool:
    is_whole = _numbers_under(names, cells) == sum(map(is_column_name, names))
    return is_whole and (len(filled(cells)) <= len(names) or names[-1] == SKIP)


def _first_row(lines: list[Line], names: list[str]) -> tuple[int, str | None]:
    rows = [(index, *line) for index, line in enumerate(lines[:_MOST_TITLES]) if not COMMENT.match(line[1])]
    for index, _, line in rows:
        # A lone comma could as well be a decimal mark.
        for delimiter in (each for each in DELIMITERS if not (each and each not in line)):
            if _fits(names, split(line, delimiter)) and (len(names) > 1 or "," not in line):
                return index, delimiter
    for _, number, line in rows:
        if (cells := all_numbers(line)) is not None:
            raise LineError(
                number,
                f"has {len(cells)} columns, but {len(names)} were named. Name each, with '{SKIP}' for one "
                "that is not needed.",
            )
    raise LineError(
        rows[-1][1] if rows else 1,
        f"no row has just the columns {', '.join(names)}, as numbers. Name any other column '{SKIP}'.",
    )


def _is_damaged_row(names: list[str], cells: list[str]) -> bool:
    """Whether a line is a row with a bad cell. Taken for a title, its segment would be dropped."""
    if any(map(is_known_unit, cells)):
        return False
    numbers = [bool(NUMBER.fullmatch(cell) or _NO_NUMBER.fullmatch(cell)) for cell in cells]
    under_names = sum(number for number, name in zip(numbers, names, strict=False) if is_column_name(name))
    is_as_wide = len(cells) == len(names) and any(numbers)
    return all(numbers) or is_as_wide or 2 * under_names >= sum(map(is_column_name, names))


def named_header(lines: list[Line], names: list[str]) -> Header:
    """The header if the user has said which column is which. One in the file then gives only the units."""
    first, delimiter = _first_row(lines, names)
    number, line = lines[first]
    cells = split(line, delimiter)
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # the header that pandas makes up
        return Header(number, names, [""] * len(names), delimiter, first + 1)
    header = Header(number, names, [""] * len(names), delimiter, first)
    for index in reversed(range(first)):
        line = lines[index][1]
        is_comment = bool(COMMENT.match(line))
        if not is_comment and _is_damaged_row(names, filled(split(line, delimiter))):
            header = header._replace(first_row=index)
            continue
        own = _with_units_row(header._replace(first_row=index), lines)
        units = own.units if any(own.units) else [name_and_unit(c)[1] for c in split_header(line, delimiter)]
        if len(units) == len(names) and not any(header.units):
            header = header._replace(units=units)
        if not is_comment:
            break
    return header
