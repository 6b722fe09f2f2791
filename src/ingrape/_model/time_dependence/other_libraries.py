"""The time-dependent operators of QuTiP and dynamiqs, taken apart into the list form `[A0, [A1, f], …]`.

They are known by their attributes, so that neither library is ever imported.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# An arbitrary function of time has a term for each entry, and as a jump a bath for each pair of those.
_MOST_LEVELS, _MOST_LEVELS_OF_A_JUMP = 8, 3


def is_qobjevo(value: Any) -> bool:
    return hasattr(value, "to_list") and hasattr(value, "isconstant")


def is_timeqarray(value: Any) -> bool:
    return hasattr(type(value), "discontinuity_ts") and callable(value)


def qobjevo_terms(value: Any, name: str) -> list[Any]:
    # QuTiP has no public way to ask. Outside its solvers, such an argument keeps its default for ever.
    feedback = [*getattr(value, "_feedback_functions", ()), *getattr(value, "_solver_only_feedback", ())]
    if feedback:
        raise ValueError(
            f"`{name}` has the feedback argument {feedback[0]!r}, which reads the state as it evolves. "
            "A known term must be a function of time alone."
        )
    terms = value.to_list()
    if any(isinstance(term, list) and not hasattr(term[0], "shape") for term in terms):
        raise TypeError(
            f"`{name}` is a QobjEvo of a function that returns operators. Write it as [A0, [A1, f], …]."
        )
    return terms


def _entry(value: Any, row: int, column: int, t: Array) -> Array:
    return value(t).to_jax()[row, column]


def _entry_by_entry(value: Any, name: str) -> list[Any]:
    size, most = value.shape[-1], _MOST_LEVELS_OF_A_JUMP if name.startswith("jumps") else _MOST_LEVELS
    if size > most:
        raise ValueError(
            f"`{name}` is a dynamiqs.timecallable of {size} levels, which is taken here up to {most}. "
            "Write it as a sum of dynamiqs.modulated(f, operator)."
        )
    units = np.eye(size**2).reshape(size, size, size, size)
    return [[units[place], partial(_entry, value, *place)] for place in np.ndindex(size, size)]


def _between(start: Any, end: Any, function: Callable[[Array], Array] | None, t: Array) -> Array:
    """As `TimeQArray.clip` has it, 0 before the start and from the end on."""
    inside = (t >= (-np.inf if start is None else start)) & (t < (np.inf if end is None else end))
    return jnp.where(inside, 1.0 if function is None else function(t), 0)


def timeqarray_terms(value: Any, name: str) -> list[Any]:
    if value.vectorized:
        raise ValueError(f"`{name}` must be an operator, but got a superoperator.")
    if value.ndim != 2:
        raise ValueError(
            f"`{name}` must be one operator, but has shape {value.shape}. For a batch, build the System "
            "under `jax.vmap` or in `sweep`."
        )
    clipped = value.tstart is not None or value.tend is not None
    if hasattr(value, "timeqarrays"):
        terms = [term for each in value.timeqarrays for term in timeqarray_terms(each, name)]
        if not clipped:
            return terms
        pairs = (term if isinstance(term, list) else (term, None) for term in terms)
        return [[operator, partial(_between, value.tstart, value.tend, f)] for operator, f in pairs]
    if not hasattr(value, "qarray"):
        return _entry_by_entry(value, name)
    constant = not clipped and type(value).__name__ == "ConstantTimeQArray"
    return [value.qarray if constant else [value.qarray, partial(type(value).prefactor, value)]]
