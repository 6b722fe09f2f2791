"""How much memory the host and the device have, and the refusal of work that cannot fit."""

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from .placement import present_devices
from .text import byte_size

# By the type of file system, which is the version of control groups: its usual place, and its limit's file.
_CGROUPS = {
    "cgroup": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
    "cgroup2": ("/sys/fs/cgroup", "memory.max"),
}


class TooLargeError(MemoryError, ValueError):
    """Raised before any work starts."""


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _mounts(kind: str, root: Path) -> Iterator[tuple[str, str]]:
    """Each group that is mounted, and where. A container sees its own group as the top of the tree."""
    yield "/", _CGROUPS[kind][0]
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = line.partition(" - ")
        if system.split()[:1] == [kind]:
            group, place = mount.split()[3:5]
            yield group, place


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of all above it, since Slurm limits the whole job."""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, own = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        kind, own = "cgroup" if controllers else "cgroup2", PurePosixPath(own)
        for top, place in _mounts(kind, root):
            for group in (group for group in (own, *own.parents) if group.is_relative_to(top)):
                file = root / place.lstrip("/") / group.relative_to(top) / _CGROUPS[kind][1]
                yield from (int(limit) for limit in _lines(file) if limit.isdigit())


@cache
def host_memory() -> float:
    """The bytes that this process may use, or infinity where the platform does not say."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()])


@cache
def _own_memory(device: Any) -> float | None:
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def device_memory() -> float:
    """The bytes of the device on which work now runs. A CPU has the host's."""
    return _own_memory(present_devices()[0]) or host_memory()


def _require(needed: float, available: float, owner: str, work: str, advice: str) -> None:
    if needed > available:
        raise TooLargeError(
            f"{work} needs about {byte_size(needed)} of memory, but the {owner} has {byte_size(available)}. "
            f"{advice}"
        )


def require_host_memory(needed: float, work: str, advice: str) -> None:
    """Refuse NumPy's or SciPy's arrays, if they cannot fit."""
    _require(needed, host_memory(), "host", work, advice)


def require_device_memory(needed: float, work: str, advice: str) -> None:
    """Refuse JAX's arrays, if they cannot fit."""
    _require(needed, device_memory(), "device", work, advice)
