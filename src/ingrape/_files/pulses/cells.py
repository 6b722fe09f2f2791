"""Lines of text to cells, in any of the ways that spreadsheets and scripts write them."""

import csv
import re
from pathlib import Path

from ..text import as_text

# None stands for runs of blanks.
DELIMITERS = (";", ",", "\t", "|", None)
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
# A spreadsheet's #N/A or #DIV/0! is a cell, and taking it for a comment would drop its row.
COMMENT = re.compile(r"\s*#(?!N/[ADV]\b|NV\b|[^\s,;]*[!?](?:[\s,;]|$)|#+[\t,;])")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])\s*"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"\s*(?:[,;\t]|$)')
_MOST_LINES_IN_A_CELL = 50

Line = tuple[int, str]


def _continuation(lines: list[str], index: int) -> int:
    """How many further lines belong to a quoted cell that this one leaves open."""
    if lines[index].count('"') % 2 and _OPEN_QUOTE.search(lines[index]) and not COMMENT.match(lines[index]):
        for count, line in enumerate(lines[index + 1 : index + _MOST_LINES_IN_A_CELL], 1):
            if line.replace('""', "").count('"'):
                return count if _CLOSES.match(line) else 0
    return 0


def read_lines(path: Path, data: bytes) -> tuple[list[Line], list[Line]]:
    """The lines that hold anything, and those whose cells are all empty, with their numbers."""
    lines, found, empty, index = as_text(path, data).translate(_LOOKALIKES).split("\n"), [], [], 0
    while index < len(lines):
        count = 1 + _continuation(lines, index)
        line = " ".join(lines[index : index + count])
        (found if line.strip(' \t,;|"`') else empty).append((index + 1, line))
        index += count
    return found, empty


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter)
    else:
        line = " ".join(line.split()) if delimiter is None else line
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    return [cell.strip().strip('"').strip() for cell in cells]


def split_header(line: str, delimiter: str | None) -> list[str]:
    """The cells of a header, which may stand behind a #, and whose units may be set off by blanks."""
    line = re.sub(r"^\s*#+", "", line)
    if delimiter is None and '"' not in line:
        return re.findall(r"\S+(?:(?<![\])])|(?<=\(t\)))\s+(?:\([^)]*\)|\[[^\]]*\])|\S+", line)
    return split(line, delimiter)


def filled(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def all_numbers(line: str) -> list[str] | None:
    """The line's cells, if there is a way to split it in which each is a number."""
    ways = (filled(split(line, delimiter)) for delimiter in DELIMITERS if not delimiter or delimiter in line)
    return next((cells for cells in ways if count_numbers(cells) == len(cells)), None)
