"""Small pieces of the text that users read."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

_on_command_line = ContextVar("on_command_line", default=False)


@contextmanager
def command_line_wording() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def python_or_cli(in_python: str, on_command_line: str) -> str:
    """The wording for whoever will read it: a caller in Python, or a user of the command line."""
    return on_command_line if _on_command_line.get() else in_python


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this library or in JAX the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ingrape", "jax", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: Any) -> str:
    """A scalar's value, or the shape of whatever has no single value to show."""
    try:
        return f"{float(value):.6g}"
    except TypeError:
        return f"array{tuple(value.shape)}" if hasattr(value, "shape") else repr(value)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of the choices, or else all of them."""
    choices = list(choices)
    nearest = get_close_matches(word.lower(), choices, 1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"The choices are {', '.join(choices)}."


def aligned(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def rough_time(seconds: float) -> str:
    """To one digit, so that Python takes the warnings for like estimates as one."""
    unit, size = next(
        (each for each in (("day", 86400), ("hour", 3600)) if seconds >= 2 * each[1]), ("minute", 60)
    )
    return f"about {counted(max(1, int(float(f'{seconds / size:.1g}'))), unit)}"
