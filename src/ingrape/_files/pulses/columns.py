"""What each column of a pulse file is, from its header or from the user's word."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from ..._support.text import suggestion
from ..._support.wrong_arguments import kind_of
from .units import is_degrees, is_known_unit

TIMES = ("t_start", "t_end", "t_mid", "t", "dt")
SKIP = "skip"
FULL_SCALE = "maximum_rabi_rate"
_ALIASES = {"u": "u1", "n": "n1", "time": "t", "times": "t", "tlist": "t"}
_ALIASES |= {name.replace("_", " "): name for name in TIMES}
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_CONTROL = re.compile(r"[un][0-9]+")
_POLAR = re.compile(r"(amplitude|phase)([0-9]{1,4})(_deg)?")
# With those of Q-CTRL's Open Controls, which has written them in the singular and in the plural.
_POLAR_WORDS = re.compile(r"(?:(amplitude|amp|rabi[_ ]rate)|phase|azimuthal[_ ]angle)s?[_ ]?([0-9]{0,4})")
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
    scale: str
    as_list: bool = True

    def naming(self, names: Sequence[str]) -> str:
        return self.columns.format(", ".join(f'"{n}"' for n in names) if self.as_list else ",".join(names))


IN_PYTHON = Wording("columns=[{}]", "`duration`", "`scale`")
IN_A_PROBLEM_FILE = Wording("control.guess_columns = [{}]", "control.duration", "control.guess_scale")
AS_FLAGS = Wording("--columns {}", "--duration", "--scale", as_list=False)


def is_column_name(name: str) -> bool:
    return name in (*TIMES, FULL_SCALE) or bool(_CONTROL.fullmatch(name) or _POLAR.fullmatch(name))


def count_drives(names: list[str]) -> int:
    """A polar pair is two."""
    return sum(is_column_name(name) and name.startswith(("u", "amplitude", "phase")) for name in names)


def phase_of(pair: int, names: list[str]) -> str:
    return f"phase{pair}_deg" if f"phase{pair}_deg" in names else f"phase{pair}"


def _polar_name(name: str) -> str:
    match = _POLAR_WORDS.fullmatch(name)
    return name if match is None else f"{'amplitude' if match[1] else 'phase'}{match[2] or 1}"


def translated(names: list[str]) -> list[str]:
    """Other tools' names as ours. They are common words, so they count only beside a whole pair of drives."""
    polar = list(map(_polar_name, names))
    if any(name.startswith("amplitude") and name.replace("amplitude", "phase") in polar for name in polar):
        names = polar
    elif {"amplitude_x", "amplitude_y"} <= set(names):
        names = [{"amplitude_x": "u1", "amplitude_y": "u2"}.get(name, name) for name in names]
    else:
        return names
    others = {"detuning": f"u{count_drives(names) + 1}", "maximum rabi rate": FULL_SCALE, "duration": "dt"}
    return [others.get(name.removesuffix("s"), name) for name in names]


def name_and_unit(cell: str) -> tuple[str, str]:
    """The name, in lower case, and the unit in "t (ns)", "t [ns]", "t/ns" or "t_ns"."""
    name, unit = cell.strip().translate(_WIDE_BRACKETS), ""
    if match := _WITH_UNIT.fullmatch(re.sub(r"(?<=\w)\(t\)", "", name)):
        name, unit = match[1], match[2] or match[3] or match[4] or ""
    elif match := re.fullmatch(r"(.+)[_ ](\S+)", name):
        name, unit = match.groups() if is_known_unit(match[2]) else (name, "")
    name = name.lower().removesuffix("(t)")
    return _ALIASES.get(name, name), unit.strip()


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
    for index, (name, unit) in enumerate(map(name_and_unit, words)):
        if _POLAR.fullmatch(name := _polar_name(name)) and (
            not unit or (is_degrees(unit) and name[0] == "p")
        ):
            names[index] = f"{name}_deg" if unit else name
    names = [f"u{count_drives(names) + 1}" if name == "detuning" else name for name in names]
    try:
        check_names(names, "")
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    return names


def check_names(names: list[str], cure: str) -> None:
    drives, baths = count_drives(names), sum(is_column_name(name) and name[0] == "n" for name in names)
    expected = [*(f"u{k + 1}" for k in range(drives)), *(f"n{b + 1}" for b in range(baths))]
    pairs = sorted({int(match[2]) for match in map(_POLAR.fullmatch, names) if match})
    for k in pairs:
        pair, places = [f"amplitude{k}", phase_of(k, names)], [f"u{2 * k - 1}", f"u{2 * k}"]
        if lacking := [name for name in pair if name not in names]:
            raise ValueError(
                f"a polar pair lacks its '{lacking[0]}'. Name a lone amplitude as a drive, such as u1.{cure}"
            )
        if not set(places) <= set(expected) or set(places) & set(names):
            raise ValueError(
                f"{' and '.join(pair)} become {' and '.join(places)}, so other drives must be numbered "
                f"around those, without gaps.{cure}"
            )
        expected = [name for name in expected if name not in places] + pair
    for name in names:
        if name != SKIP and names.count(name) > 1:
            raise ValueError(f"the column '{name}' appears twice.")
        if name not in (*TIMES, *expected, SKIP, FULL_SCALE):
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
