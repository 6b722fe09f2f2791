"""What each column of a pulse file is, from its header or from the user's word."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from ..._support.text import suggestion
from ..._support.wrong_arguments import kind_of
from .units import is_known_unit

TIMES = ("t_start", "t_end", "t_mid", "t", "dt")
SKIP = "skip"
_ALIASES = {"u": "u1", "n": "n1", "time": "t", "times": "t", "tlist": "t"}
_ALIASES |= {name.replace("_", " "): name for name in TIMES}
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_CONTROL = re.compile(r"[un][0-9]+")
_NEARLY_A_CONTROL = re.compile(r"[a-z]{1,2}[\W_]*[0-9]+|[un][lio]")
_INDEX = re.compile(r"|#|unnamed: ?\d+|index|idx|id|[ijkm]|no\.?|nr\.?|row|segment|slot|step|sample")
_REMARKS = re.compile(r"(note|comment|remark|label|description|annotation)s?|name")
# "n/a" is a missing value, and not n in units of a.
_WITH_UNIT = re.compile(r"(?!(?i:n/a)$)(.+?)\s*(?:\((.*)\)|\[(.*)\]|(?:/| in )\s*(.+))")


class Wording(NamedTuple):
    """How the caller's user would state what a file does not."""

    columns: str
    """With {} for the names."""
    duration: str
    as_list: bool = True

    def naming(self, names: Sequence[str]) -> str:
        return self.columns.format(", ".join(f'"{n}"' for n in names) if self.as_list else ",".join(names))


IN_PYTHON = Wording("columns=[{}]", "`duration`")
IN_A_PROBLEM_FILE = Wording("control.guess_columns = [{}]", "control.duration")
AS_FLAGS = Wording("--columns {}", "--duration", as_list=False)


def is_column_name(name: str) -> bool:
    return name in TIMES or bool(_CONTROL.fullmatch(name))


def name_and_unit(cell: str) -> tuple[str, str]:
    """The name, in lower case, and the unit in "t (ns)", "t [ns]", "t/ns" or "t_ns"."""
    name, unit = cell.strip().translate(_WIDE_BRACKETS), ""
    if match := _WITH_UNIT.fullmatch(re.sub(r"(?<=\w)\(t\)", "", name)):
        name, unit = match[1], match[2] or match[3] or match[4] or ""
    elif match := re.fullmatch(r"(.+)[_ ](\S+)", name):
        name, unit = match.groups() if is_known_unit(match[2]) else (name, "")
    name = name.lower().removesuffix("(t)")
    return _ALIASES.get(name, name), unit.strip()


def example_names(count: int) -> list[str]:
    return ["t", *(f"u{k}" for k in range(1, min(count, 9)))] if count > 1 else ["u1"]


def as_names(columns: Any, label: str) -> list[str]:
    """The user's word on which column is which."""
    if isinstance(columns, str):
        columns = re.split(r"\s*[,;]\s*|\s+", columns.strip())
    if not isinstance(columns, list | tuple) or not all(isinstance(name, str | None) for name in columns):
        raise TypeError(
            f'{label} must list a name for each column, such as "t", "u1", "n1" or "{SKIP}", '
            f"but got {kind_of(columns)}."
        )
    words = [(name or "").strip().lower() for name in columns]
    names = [SKIP if word in ("", "-", "_") else _ALIASES.get(word, word) for word in words]
    try:
        check_names(names, "")
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    return names


def check_names(names: list[str], cure: str) -> None:
    drives, baths = (sum(is_column_name(name) and name[0] == letter for name in names) for letter in "un")
    expected = [*(f"u{k + 1}" for k in range(drives)), *(f"n{b + 1}" for b in range(baths))]
    for name in names:
        if name != SKIP and names.count(name) > 1:
            raise ValueError(f"the column '{name}' appears twice.")
        if name not in (*TIMES, *expected, SKIP):
            choices = [*expected, f"u{drives + 1}", f"n{baths + 1}", *TIMES]
            missing = [other for other in choices if other not in names]
            rule = "; controls are numbered from 1 without gaps" if is_column_name(name) else ""
            raise ValueError(f"unknown column '{name[:40]}'{rule}. {suggestion(name, missing)}{cure}")


def _counts_rows(cells: list[str]) -> bool:
    numbers = [int(match[1]) if (match := re.fullmatch(r"(\d{1,18})([.,]0+)?", c)) else -1 for c in cells]
    return numbers[0] >= 0 and all(later == earlier + 1 for earlier, later in pairwise(numbers))


def is_spare(name: str, cells: list[str]) -> bool:
    """Whether a column that has no known name is shown, by its cells, to be an index or remarks."""
    if _REMARKS.fullmatch(name) or (_INDEX.fullmatch(name) and _counts_rows(cells)):
        return True
    if _NEARLY_A_CONTROL.fullmatch(name):
        return False
    filled = [cell for cell in cells if cell]
    numeric = sum(bool(re.match(r"[(+-]*([.,]?\d|nan$|inf$)", cell, re.IGNORECASE)) for cell in filled)
    return 2 * numeric < len(filled) or not filled
