"""NumPy's files, known by their content and not by their names."""

import io
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from .._support.memory import require_host_memory
from .text import FileError

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


def _members(data: bytes) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []


def is_from_numpy(data: bytes) -> bool:
    """Whether NumPy wrote these bytes. Being a zip file is no proof, as a spreadsheet is one too."""
    return data.startswith(_NPY) or (data.startswith(_ZIP) and b".npy" in data[:300])


def read_arrays(path: Path, data: bytes) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` by their names, or that of an `.npy` under ""."""
    if not is_from_numpy(data):
        raise FileError(
            f"{path} is not a NumPy file. Read it with numpy.loadtxt, and write it with numpy.save."
        )
    require_host_memory(
        8 * sum(member.file_size for member in _members(data)), f"Reading {path}", "Save less in it."
    )
    try:
        found = np.load(io.BytesIO(data), allow_pickle=False)
        return (
            {"": found}
            if isinstance(found, np.ndarray)
            else {name: np.asarray(found[name]) for name in found}
        )
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        OSError,
        MemoryError,
        RuntimeError,
        SyntaxError,
        TokenError,
    ) as error:
        if "allow_pickle" in str(error):
            raise FileError(
                f"{path} holds Python objects, which are never loaded. Save plain numbers: `.full()` of a "
                "Qobj, or a sparse matrix with scipy.sparse.save_npz."
            ) from error
        raise FileError(f"{path} is not a whole NumPy file of numbers: {error}") from error


def the_one_array(path: Path, arrays: dict[str, np.ndarray]) -> np.ndarray:
    if len(arrays) != 1:
        raise FileError(
            f"{path} holds {len(arrays)} arrays ({', '.join(arrays):.80}), and which is meant is unknown. "
            "Save that one with numpy.save."
        )
    (array,) = arrays.values()
    if array.dtype.kind not in "biufc":
        raise FileError(
            f"{path} must hold numbers, but holds {'text' if array.dtype.kind in 'SU' else array.dtype}."
        )
    return array
