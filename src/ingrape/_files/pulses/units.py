"""Units in a pulse file's header. They are compared with each other, and never converted."""

import re
from itertools import combinations
from typing import NamedTuple

_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0}
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "": ""}
_HERTZ = {"": 0, "k": -3, "m": -6, "g": -9, "t": -12}
_TIME = r"(?:([fpnum]?)s(?:ecs?)?|(femto|pico|nano|micro|milli|)seconds?)"
_RATE = re.compile(rf"(?:rad|1|)(?:/|per){_TIME}|(?:rad[*·.]?)?{_TIME}(?:\^?-1|⁻¹)")
_FREQUENCY = re.compile(r"(2\*?(?:pi|π)[*·×x]?)?([kmgt]?)hz")
_OTHER = re.compile(r"([kmunp]?)(v|a|t|g|w|ev|v/c?m)")


class _Unit(NamedTuple):
    kind: str
    """ "time" for a time or a rate."""
    scale: int | str
    """The power of ten of that time in seconds, or a prefix."""
    in_turns: bool = False


def _read(unit: str) -> _Unit | None:
    word = re.sub(r"[\s{}]", "", unit).lower().replace("µ", "u").replace("μ", "u")
    if match := re.fullmatch(_TIME, word) or _RATE.fullmatch(word):
        prefix = next(group for group in match.groups() if group is not None)
        return _Unit("time", _POWERS[_PREFIXES.get(prefix, prefix)])
    if match := _FREQUENCY.fullmatch(word):
        return _Unit("time", 3 if "mHz" in unit else _HERTZ[match[2]], in_turns=True)
    if match := _OTHER.fullmatch(word):
        return _Unit(match[2], match[1])
    return None


def is_degrees(unit: str) -> bool:
    return unit.lower().rstrip(".") in ("deg", "degree", "degrees", "°", "º")


def is_radians(unit: str) -> bool:
    return unit.lower() in ("rad", "rads", "radian", "radians")


def is_known_unit(unit: str) -> bool:
    """Whether it is a unit that could not be taken for the end of a name."""
    return (
        is_degrees(unit) or is_radians(unit) or ((found := _read(unit)) is not None and found.kind == "time")
    )


def check_units(times: dict[str, str], controls: dict[str, str]) -> str | None:
    """Compare the columns' units, and return the warning that they call for, if any."""
    stated = {name: unit for name, unit in (times | controls).items() if unit}
    for (first, one), (second, other) in combinations(stated.items(), 2):
        left, right = _read(one), _read(other)
        if left is None or right is None or left.kind != right.kind:
            differ = second in times and one.lower() != other.lower()
        else:
            same_sort = first in controls and first[0] == second[0]
            differ = left.scale != right.scale or (same_sort and left.in_turns != right.in_turns)
        if differ:
            raise ValueError(
                f"the units disagree: '{first}' is in {one}, but '{second}' is in {other}. Nothing is "
                "converted, so rescale the columns to the units of the system."
            )
    for name, unit in controls.items():
        if (
            name.startswith(("u", "amplitude", "maximum"))
            and (found := _read(unit)) is not None
            and found.in_turns
        ):
            return (
                f"'{name}' is in {unit}, and is taken as it stands. The Hamiltonian is in radians per unit "
                "of time, so either the column or its drive must hold the factor 2π."
            )
    return None
