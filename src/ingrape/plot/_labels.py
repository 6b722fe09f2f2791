"""Names of states."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axis import Axis

_MOST_TICKS = 16


def digits_of(levels: Iterable[int], sizes: tuple[int, ...] | None) -> list[str]:
    """Each level's name by its parts, such as "01", or "0,12" if a part has over ten levels."""
    if sizes is None:
        return list(map(str, levels))
    separator = "," if max(sizes) > 10 else ""
    return [separator.join(map(str, np.unravel_index(level, sizes))) for level in levels]


def kets(digits: Iterable[str]) -> list[str]:
    return [rf"$|{each}\rangle$" for each in digits]


def name_ticks(axis: Axis, names: list[str], most: int = _MOST_TICKS) -> None:
    places = range(0, len(names), -(-len(names) // most))
    is_crowded = axis.axis_name == "x" and len(places) > 4  # pyright: ignore[reportAttributeAccessIssue]
    axis.set_ticks(places, [names[place] for place in places], fontsize="small", rotation=90 * is_crowded)
