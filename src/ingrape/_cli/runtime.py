"""What every command shares: JAX's settings, output files, and errors as one message and an exit code."""

import atexit
import gc
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from .._support.locks import locked
from .._support.text import command_line_wording

DONE, FAILED, BAD_INPUT = 0, 1, 2


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Collect garbage seldom, since imports and tracing make millions of objects that last."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        atexit.register(gc.freeze)


def _in_words(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def perform(command: Callable[[], int]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # messages hold ρ and ≤, which a code page may lack
    with warnings.catch_warnings(), _collecting_seldom(), command_line_wording():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
        try:
            return command()
        except (ValueError, OSError, MemoryError) as error:
            click.echo(f"error: {_in_words(error)}", err=True)
            return BAD_INPUT if isinstance(error, ValueError) else FAILED


def configure_jax() -> None:
    """Turn on float64, and a cache of compiled code unless the user has set up their own."""
    import jax  # noqa: PLC0415 - `init` does without it

    from .._support.cache import cache_compiled_code  # noqa: PLC0415 - as above

    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    elif jax.config.values["jax_enable_compilation_cache"]:
        with suppress(ValueError, RuntimeError):  # the cache only saves time
            cache_compiled_code()


def holding_folder(out: Path, advice: str = "") -> AbstractContextManager[None]:
    refusal = f"another run is using {out}. Wait for it to end, or give another --out. {advice}"
    return locked(out / "run", refusal.rstrip())


def refuse_to_overwrite(paths: Iterable[Path], advice: str = "Use --force to overwrite it.") -> None:
    for path in paths:
        if os.path.lexists(path):
            raise ValueError(f"{path} already exists. {advice}")


def require_positive(value: float | None, flag: str) -> None:
    if value is not None and not 0 < value < math.inf:
        raise ValueError(f"{flag} must be a positive number, but is {value:g}.")


def as_json_text(content: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        if hasattr(value, "tolist"):
            return plain(value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2, allow_nan=False)
