"""Where a traced operator can be non-zero, if it was made of concrete operators and traced numbers.

An outline is a concrete operator of the same shape, with a positive real part wherever the traced one may
have a real part, and likewise for the imaginary part. It belongs to that very tracer, and is not stored in
the system. So it cannot go stale: an operator that is replaced, or differentiated in its own entries, is
another tracer, of which nothing is known.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..._support.arrays import is_traced

_outlines: dict[int, Any] = {}


def outline_of(operator: Any) -> Any | None:
    """That of an array or a sparse operator, or None if it could hold anything."""
    if is_traced(operator):
        return _outlines.get(id(*jax.tree.leaves(operator)))
    return jax.tree.map(lambda x: (np.real(x := np.asarray(x)) != 0) + 1j * (np.imag(x) != 0), operator)


def with_outline(result: Any, operands: Sequence[Any], combine: Callable[..., Any]) -> Any:
    """`result`, whose outline is `combine` of those of the operands."""
    outlines = list(map(outline_of, operands)) if is_traced(result) else [None]
    if all(each is not None for each in outlines):
        (tracer,) = jax.tree.leaves(result)
        _outlines[id(tracer)] = combine(*outlines)
        weakref.finalize(tracer, _outlines.pop, id(tracer), None)
    return result
