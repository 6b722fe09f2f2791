"""The columns of a pulse, from the arrays of NumPy's files or of JSON."""

import json
import re
from pathlib import Path

import numpy as np

from ..numpy_files import the_one_array
from ..text import MOST_SEGMENTS, FileError, LineError
from .advice import naming
from .columns import (
    FULL_SCALE,
    SKIP,
    TIMES,
    Wording,
    check_names,
    is_column_name,
    is_spare,
    name_and_unit,
    translated,
)
from .times import Table, rounding_of

Columns = list[tuple[str, str, np.ndarray]]


def _by_position(array: np.ndarray, names: list[str] | None, wording: Wording) -> Columns:
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"must have a row for each segment, but has shape {array.shape}.")
    if names is None:
        if array.dtype.kind not in "biuf":
            raise ValueError("must hold real numbers. Give I and Q a column each.")
        example = naming(list(array[:1000].T.astype(float)), [], wording)
        raise ValueError(f"its columns have no names. Say which is which, {example}")
    if len(names) != array.shape[1]:
        cure = f"Name each, with '{SKIP}' for one not needed"
        cure = f"Transpose it if its rows are the controls. {cure}" if len(names) == len(array) else cure
        raise ValueError(f"has shape {array.shape}, but {len(names)} columns were named. {cure}.")
    return [(name, "", column) for name, column in zip(names, array.T, strict=True)]


def _by_name(arrays: dict[str, np.ndarray]) -> Columns:
    """`u` and `n` may have a column for each control. Single numbers other than `dt` are left aside."""
    columns: Columns = []
    pairs = list(map(name_and_unit, arrays))
    # A single duration is that of the whole pulse, and a single phase is no column.
    names = iter(translated([name for (name, _), x in zip(pairs, arrays.values(), strict=True) if x.ndim]))
    for (name, unit), array in zip(pairs, arrays.values(), strict=True):
        name = next(names) if array.ndim else name
        if name in ("u1", "n1") and array.ndim == 2:
            columns += [(f"{name[0]}{k + 1}", unit, column) for k, column in enumerate(array.T)]
        elif is_column_name(name) or (array.ndim and not is_spare(name, array.ravel().astype(str).tolist())):
            columns.append((name, unit, array))
    check_names([name for name, _, _ in columns], " Save the arrays as u, n and t or dt.")
    return columns


def _columns(path: Path, arrays: dict[str, np.ndarray], names: list[str] | None, wording: Wording) -> Columns:
    if str(arrays.get("kind")) == "ingrape result":
        if arrays["dt"].ndim > 1:
            raise ValueError("holds a whole sweep. The best lane's pulse is in pulse.csv, if `run` wrote it.")
        arrays = {name: arrays[name] for name in ("u", "n", "dt")}
    elif len(arrays) == 1:
        ((key, array),) = arrays.items()
        if array.dtype.names is not None:
            arrays = {field: array[field] for field in array.dtype.names}
            if names is not None:
                return _by_position(np.column_stack(list(arrays.values())), names, wording)
        elif names is not None or not is_column_name(name_and_unit(key)[0]):
            return _by_position(the_one_array(path, arrays), names, wording)
    if names is not None:
        raise ValueError(f"its arrays have names of their own, so leave out {wording.naming(names)}.")
    return _by_name(arrays)


def arrays_in_json(text: str) -> dict[str, np.ndarray] | None:
    """The lists and numbers of an object, as Q-CTRL saves a pulse, or None if the text is no such thing."""
    if not re.match(r'\s*\{\s*"', text):
        return None
    try:
        return {key: np.array(value) for key, value in json.loads(text).items()}
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":  # a title over a table
            return None
        raise LineError(error.lineno, f"is not valid JSON: {error.msg}.") from None
    except (ValueError, RecursionError):
        raise LineError(0, "each list in it must be a column of numbers.") from None


def table_of(path: Path, arrays: dict[str, np.ndarray], names: list[str] | None, wording: Wording) -> Table:
    try:
        columns = [column for column in _columns(path, arrays, names, wording) if column[0] != SKIP]
        rows = min((len(array) for _, _, array in columns if array.ndim), default=0)
        if not 0 < rows <= MOST_SEGMENTS:
            raise ValueError(f"has {rows:,} rows, but must have from 1 to {MOST_SEGMENTS:,}.")
        values, is_lone = {}, sum(name in TIMES for name, _, _ in columns) == 1
        for name, _, array in columns:
            if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
                cure = ". Give I and Q a column each" if array.dtype.kind == "c" else ""
                raise ValueError(f"'{name}' must hold finite real numbers{cure}.")
            array = np.full(rows, array) if name in ("dt", FULL_SCALE) and not array.ndim else array
            if array.shape != (rows,) and not (name == "t" and is_lone and array.shape == (rows + 1,)):
                raise ValueError(
                    f"'{name}' must have one entry a segment, ({rows},), but has shape {array.shape}."
                )
            values[name] = array.astype(float)
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None
    rounding = {name: rounding_of(column) for name, column in values.items() if name in TIMES}
    return Table(values, rounding, {name: unit for name, unit, _ in columns}, 0, range(1, rows + 2))
