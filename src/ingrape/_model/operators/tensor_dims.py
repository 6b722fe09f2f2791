"""The sizes of the parts of a tensor product, which QuTiP and dynamiqs note on operators as `dims`."""

from collections.abc import Iterator
from itertools import accumulate, chain
from math import prod
from numbers import Number
from operator import mul
from typing import Any

import numpy as np

from ..._support.recording import self_contained
from ..._support.wrong_arguments import wrong_kind
from ..inputs import as_count


@self_contained
class TensorDims:
    """The sizes, for checks and pictures. Any two compare equal, so that they never cause a compilation."""

    def __init__(self, sizes: tuple[int, ...] | None = None) -> None:
        self.sizes = sizes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorDims)

    def __hash__(self) -> int:
        return 0


def as_sizes(dims: Any, *totals: int) -> tuple[int, ...]:
    """The sizes in a list or in a `Qobj.dims`. Their product must be one of `totals`."""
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


def _sides(dims: Any) -> Iterator[tuple[int, ...]]:
    """Each list of sizes in it. QuTiP has one for the rows and one for the columns, or four for a channel."""
    if not isinstance(dims, list | tuple):
        return
    if all(isinstance(size, int | np.integer) for size in dims):  # another library's may name axes
        yield tuple(map(int, dims))
    else:
        yield from (sizes for side in dims for sizes in _sides(side))


def _marks(value: Any, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The sizes noted on an operator or a state, or on each of those in nested lists, with their names."""
    if isinstance(value, TensorDims):
        yield from [(name, value.sizes)] if value.sizes else []
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        if np.iterable(value) and len(value) and not isinstance(value[0], Number):
            yield from (mark for k, entry in enumerate(value) for mark in _marks(entry, f"{name}[{k}]"))
    else:
        sides = _sides(getattr(value, "dims", None))
        yield from ((name, sizes) for sizes in sides if sum(size > 1 for size in sizes) > 1)


def _cuts(sizes: tuple[int, ...]) -> set[int]:
    return set(accumulate(sizes, mul)) - {1}


def common_dims(**given: Any) -> TensorDims:
    """The finest parts of these operators, states or `TensorDims`, which must all be on one space.

    Parts may be taken together, as [4, 3] does with [2, 2, 3], but not put in another order.
    """
    seen: dict[tuple[int, ...], str] = {}
    for name, sizes in chain(*map(_marks, given.values(), given)):
        for other, other_name in seen.items():
            if prod(sizes) == prod(other) and not (
                _cuts(sizes) <= _cuts(other) or _cuts(other) <= _cuts(sizes)
            ):
                raise ValueError(
                    f"`{name}` has dims {list(sizes)}, but `{other_name}` has {list(other)}. Put the parts "
                    "of each tensor product in the same order."
                )
        seen.setdefault(sizes, name)
    return TensorDims(max(seen, key=len, default=None))


def marked_sizes(value: Any, total: int) -> tuple[int, ...] | None:
    """The first sizes that are noted on the value and have this product."""
    return next((sizes for _, sizes in _marks(value, "") if prod(sizes) == total), None)
