"""The columns of a pulse, from NumPy's arrays."""

from pathlib import Path

import numpy as np

from ..numpy_files import the_one_array
from ..text import MOST_SEGMENTS, FileError
from .columns import SKIP, TIMES, Wording, check_names, example_names, is_column_name, is_spare, name_and_unit
from .times import Table, rounding_of

Columns = list[tuple[str, str, np.ndarray]]


def _by_position(array: np.ndarray, names: list[str] | None, wording: Wording) -> Columns:
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"must have a row for each segment, but has shape {array.shape}.")
    if names is None:
        example = wording.naming(example_names(array.shape[1]))
        raise ValueError(f"its columns have no names. Say which is which, as in {example}.")
    if len(names) != array.shape[1]:
        cure = f"Name each, with '{SKIP}' for one not needed"
        cure = f"Transpose it if its rows are the controls. {cure}" if len(names) == len(array) else cure
        raise ValueError(f"has shape {array.shape}, but {len(names)} columns were named. {cure}.")
    return [(name, "", column) for name, column in zip(names, array.T, strict=True)]


def _by_name(arrays: dict[str, np.ndarray]) -> Columns:
    """`u` and `n` may have a column for each control. Single numbers other than `dt` are left aside."""
    columns: Columns = []
    for key, array in arrays.items():
        name, unit = name_and_unit(key)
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
            array = np.full(rows, array) if name == "dt" and not array.ndim else array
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
