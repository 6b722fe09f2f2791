"""Which kind of device the work is arranged for."""

import os

from .._support.placement import present_platform

_VARIABLE = "INGRAPE_SCHEDULE"


def for_accelerator() -> bool:
    """Whether each branch, and each turn of a loop of unknown length, would make the host wait."""
    match os.environ.get(_VARIABLE, "").strip().lower():
        case "" | "auto":
            return present_platform() != "cpu"
        case "cpu":
            return False
        case "accelerator":
            return True
        case _:
            raise ValueError(
                f"{_VARIABLE} must be 'auto', 'cpu' or 'accelerator', but is {os.environ[_VARIABLE]!r}."
            )


def count_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
