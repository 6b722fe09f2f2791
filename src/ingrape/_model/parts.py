"""The sizes of the parts of a tensor product."""

from math import prod
from typing import Any

import numpy as np

from .._support.slips import wrong_kind
from .inputs import as_count


class Parts:
    """Only pictures read it. All are equal, so that it never makes two systems differ, or compile twice."""

    def __init__(self, sizes: tuple[int, ...] | None = None) -> None:
        self.sizes = sizes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parts)

    def __hash__(self) -> int:
        return 0


def as_sizes(dims: Any, *totals: int) -> tuple[int, ...]:
    """From a list of sizes or a `Qobj.dims`. Their product must be one of `totals`."""
    if not hasattr(dims, "__iter__") or isinstance(dims, str):
        raise wrong_kind("dims", "list the sizes of the parts, such as [2, 2]", dims)
    sizes: Any = list(dims)
    if len(sizes) == 2 and all(isinstance(side, list | tuple) for side in sizes):
        sizes = max(sizes, key=lambda side: np.prod(np.ravel(side)))
    sizes = tuple(as_count(size, "dims") for size in sizes)
    if prod(sizes) not in totals:
        wanted = " or ".join(map(str, dict.fromkeys(totals)))
        raise ValueError(f"the product of `dims` must be {wanted}, but got {list(sizes)}.")
    return sizes


def marked_sizes(value: Any, total: int) -> tuple[int, ...] | None:
    """Those that QuTiP or dynamiqs has noted on it, or on the first of a list that has any."""
    if isinstance(value, list | tuple):
        return next(filter(None, (marked_sizes(entry, total) for entry in value[:8])), None)
    try:
        sizes = as_sizes(value.dims, total) if hasattr(value, "dims") else ()
    except (TypeError, ValueError):
        return None  # another library's `dims`, such as the names of axes
    return sizes if len(sizes) > 1 else None
