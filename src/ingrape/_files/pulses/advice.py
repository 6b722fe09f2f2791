"""Likely names for the columns of the file in hand, to suggest to a user who has the last word."""

import re
from collections.abc import Sequence
from itertools import count

import numpy as np

from .cells import COMMENT, DELIMITERS, NUMBER, Line, count_numbers, filled, split
from .columns import SKIP, TIMES, Wording, is_spare

Columns = Sequence[np.ndarray | None]
"""The numbers in each, or None for one of text."""

_MOST_NAMED, _MOST_ROWS = 32, 2000
_BATH = re.compile(r"n\d+")


def last_rows(lines: list[Line]) -> list[list[str]]:
    """The first rows of the table with which a file ends, whatever its header."""
    texts = [line for _, line in lines if not COMMENT.match(line)]
    last = next((line for line in reversed(texts) if re.search(r"\d", line)), "")
    # Beside a semicolon or a tab, a comma is a decimal mark.
    ways = [each for each in ";\t" if each in last.strip()] or DELIMITERS
    delimiter = max(ways, key=lambda each: count_numbers(split(last, each)))
    rows, cells = (
        [filled(split(line, delimiter)) for line in texts[:_MOST_ROWS]],
        filled(split(last, delimiter)),
    )
    return [row for row in rows if count_numbers(row) == count_numbers(cells) > 0] or [cells]


def columns_of(rows: list[list[str]]) -> Columns:
    table = [[row[index] if index < len(row) else "" for row in rows] for index in range(max(map(len, rows)))]
    numbers = [[float(cell.replace(",", ".")) for cell in cells if NUMBER.fullmatch(cell)] for cells in table]
    return [np.array(each) if 2 * len(each) > len(rows) else None for each in numbers]


def _rises(column: np.ndarray) -> bool:
    return len(column) > 1 and bool(np.all(np.diff(column) > 0))


def _times(columns: dict[int, np.ndarray], headers: Sequence[str]) -> dict[int, str]:
    """The names of the first columns, if they rise as an index or as times do."""
    if len(columns) < 2 or not _rises(next(iter(columns.values()))):
        return {}
    (place, first), (beside, second), *_ = columns.items()
    if first[0] == 0 and len(first) == len(second) and np.allclose(first[1:], second[:-1], 1e-2, 0):
        return {place: "t_start", beside: "t_end"}
    is_index = is_spare(headers[place] or "?", ["0"]) or (
        len(columns) > 2 and second[0] == 0 and _rises(second)
    )
    if is_index and np.all(np.diff(first) == 1):
        return {place: SKIP} | _times({k: x for k, x in columns.items() if k != place}, headers)
    steps = first[0] / (first[1] - first[0])
    fitting = [
        name for name, own in (("t", 0), ("t_mid", 0.5), ("t_end", 1)) if abs(steps - own) <= own / 100
    ]
    return {place: fitting[0]} if fitting else {}


def _likely_names(columns: Columns, headers: Sequence[str]) -> list[str]:
    """Those of the `headers` that are right are kept."""
    headers = list(headers) if len(headers) == len(columns) else [""] * len(columns)
    names = {k: "n" for k, name in enumerate(headers) if _BATH.fullmatch(name)}
    names |= {headers.index(name): name for name in TIMES if name in headers}
    names |= {k: SKIP for k, column in enumerate(columns) if column is None}

    def resembling(pattern: str) -> list[int]:
        return [k for k, name in enumerate(headers) if re.search(pattern, name) and k not in names]

    if not set(TIMES) & set(names.values()):
        others = {k: column for k, column in enumerate(columns) if column is not None and k not in names}
        names |= dict.fromkeys(resembling("dur|len|width|delta_?t")[:1], "dt") or _times(others, headers)
    amplitudes, phases = resembling("amp|mag|rabi|abs"), resembling("ph[ai]|ang")
    if is_polar := len(amplitudes) == len(phases) == 1 and amplitudes != phases:
        names |= {amplitudes[0]: "amplitude", phases[0]: "phase"}
    numbers = {"u": count(1 + 2 * is_polar), "n": count(1)}
    found = [names.get(k, "u") for k in range(len(columns))]
    return [f"{name}{next(numbers[name])}" if name in numbers else name for name in found]


def naming(columns: Columns, headers: Sequence[str], wording: Wording) -> str:
    """The end of a sentence that asks for the columns' names."""
    rows = max((len(column) for column in columns if column is not None), default=0)
    if len(columns) > _MOST_NAMED:
        transposed = " If its rows are the controls, transpose it." * (rows < len(columns))
        return f"with {wording.naming(['…'])} and a name for each of the {len(columns):,}.{transposed}"
    names = _likely_names(columns, headers) if rows else ["t", "u1", "n1"]
    duration = "" if set(TIMES) & set(names) else f" With no column of times, give {wording.duration} too."
    return f"as in {wording.naming(names)}, with '{SKIP}' for any that is no control.{duration}"
