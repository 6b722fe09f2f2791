"""One run at a time in a folder or on a checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .text import warn


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """The lock is the operating system's, so it ends with the process, however that ends."""
    import filelock  # noqa: PLC0415 - slow to load, and most solves keep no file

    marker = path.with_name(f".{path.name}.lock")
    # The fallback is a file whose presence is the lock, and one left by a dead host would block for good.
    lock = filelock.FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(refusal) from None
    except (OSError, NotImplementedError) as error:
        warn(f"{path.parent} cannot be locked ({error}), so nothing keeps a second run out of it.")
    try:
        yield
    finally:
        # Before the release, so that it is never the next holder's file that goes.
        with suppress(OSError):
            marker.unlink()
        lock.release()
