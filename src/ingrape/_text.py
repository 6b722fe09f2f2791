"""Small pieces of the text that users read."""

from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: Any) -> str:
    """A scalar's value, or the shape of whatever has no single value to show."""
    try:
        return f"{float(value):.6g}"
    except TypeError:
        return f"array{tuple(value.shape)}" if hasattr(value, "shape") else repr(value)


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
