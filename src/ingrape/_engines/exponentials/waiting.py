"""Saying beforehand that an evolution will take minutes, from the cost model's estimate."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

from ..._support.text import rough_time
from ..._transforms.guards import guard

T = TypeVar("T")

_LONG_MICROSECONDS = 60e6  # for the states alone. A gradient takes four or five times as long.


def may_be_long(microseconds: float) -> bool:
    return microseconds > _LONG_MICROSECONDS


def _long_wait(microseconds: np.ndarray) -> str:
    return (
        f"this evolution may take {rough_time(float(microseconds) / 1e6)} on a CPU, and its gradient several "
        "times as long: the work grows with each segment's length times the system's fastest frequency or "
        "rate. Check the units, remove the fastest frequency with a rotating frame, eliminate the fastest "
        "decay, or use fewer levels or shorter segments."
    )


def warn_if_long(value: T, microseconds: Float[Array, ""]) -> T:
    """`value`, which cannot be used before the warning has been given, if one is due."""
    return guard(value, microseconds > _LONG_MICROSECONDS, _long_wait, microseconds, fatal=False)
