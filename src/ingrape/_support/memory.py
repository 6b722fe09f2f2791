"""How much memory there is, and the refusal of work that cannot fit in it."""

import os
from functools import cache
from pathlib import Path

import jax

from .text import byte_size


class TooLargeError(MemoryError, ValueError):
    """Raised before any work starts."""


@cache
def available_memory() -> float:
    """Bytes on the default device, or infinity where the platform does not say."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.is_file() else ""
    return min(physical, int(limit)) if limit.isdigit() else physical


def require_memory(needed: float, work: str, advice: str) -> None:
    if needed > available_memory():
        raise TooLargeError(
            f"{work} needs about {byte_size(needed)} of memory, but the device has "
            f"{byte_size(available_memory())}. {advice}"
        )
