"""Versioned `.npz` files that NumPy alone can read, and writes that are all or nothing."""

import glob
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import jax.numpy as jnp
import numpy as np

from .memory import require_host_memory
from .wrong_arguments import wrong_kind


def as_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise wrong_kind(name, "be the name of a file", path)
    return Path(path)


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")


def remove_scratch(path: Path) -> None:
    """Delete the temporary files that killed writers left. The caller must hold the path's lock."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            scratch.unlink()


def require_writable(path: Path) -> None:
    """Refuse a path that cannot be written, now and not after the work."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder.")
    if path.parent.is_file():
        raise ValueError(f"cannot write in {path.parent}: it is a file, and a folder is needed.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch_beside(path)
        scratch.touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise ValueError(f"cannot write in {path.parent}: {error.strerror}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    scratch = _scratch_beside(path)
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # and not the scratch file's name
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    # NumPy cannot read types such as bfloat16 back, so they are widened, and their names are kept.
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if narrow := {name: array.dtype.name for name, array in arrays.items() if array.dtype.isbuiltin == 2}:
        header = header | {"narrow_types": narrow}
        arrays |= {name: arrays[name].astype(np.float32) for name in narrow}
    entries: dict[str, Any] = {
        "kind": f"ingrape {kind}",
        "format_version": version,
        "header": json.dumps(header),
        **arrays,
    }
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **entries)


class _Entries(dict[str, Any]):
    """Names the file when an entry is missing."""

    def __init__(self, path: Path, entries: Any) -> None:
        super().__init__(entries)
        self._path = path

    def __missing__(self, key: str) -> Any:
        raise ValueError(f"{self._path} is damaged: it has no entry '{key}'.")


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
            file.seek(0)
            require_host_memory(size, f"Reading {path}", "Open it on a larger machine.")
            with np.load(file, allow_pickle=False) as archive:
                arrays = _Entries(path, {name: np.asarray(entry) for name, entry in archive.items()})
        except MemoryError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            NotImplementedError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not an ingrape {kind} file: {error}."
            ) from error
    if (found := str(arrays.get("kind", "other data"))) != f"ingrape {kind}":
        raise ValueError(f"{path} is not an ingrape {kind} file: it holds {found}.")
    try:
        version = int(arrays["format_version"])
        header = _Entries(path, json.loads(str(arrays["header"])) if version <= newest else {})
    except (TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from error
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this ingrape reads ({newest}). "
            "Upgrade ingrape."
        )
    _restore_types(path, arrays, header.get("narrow_types", {}))
    return header, arrays


def _restore_types(path: Path, arrays: dict[str, np.ndarray], names: dict[str, str]) -> None:
    for name, array in arrays.items():
        if array.dtype == "V2":  # how the first release wrote bfloat16
            arrays[name] = array.view(jnp.bfloat16)
    try:
        arrays.update({name: arrays[name].astype(kind) for name, kind in names.items()})
    except (TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from error
