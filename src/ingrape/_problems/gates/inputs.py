"""A gate's target, subspace and parts, read and checked."""

from math import prod
from typing import Any

import numpy as np

from ..._model.inputs import ArrayInput, as_array, as_count, is_superoperator, require
from ..._model.states.inputs import typing_tolerance
from ..._model.states.subspace import orthonormal
from ..._support.arrays import AnyArray, dagger, is_traced
from ..._support.text import python_or_cli
from ..._support.wrong_arguments import kind_of
from ..._transforms.linalg import eigvalsh


def _as_channel(superoperator: AnyArray, size: int) -> AnyArray:
    cure = f"If it is a gate on {size**2} levels, the system or `subspace` needs as many."
    tolerance = typing_tolerance(size**2)
    choi = superoperator.reshape((size,) * 4).transpose(3, 1, 2, 0).reshape(size**2, size**2)
    change = abs(superoperator[:: size + 1].sum(0) - np.eye(size, dtype=superoperator.dtype).ravel())
    defect = abs(choi - dagger(choi))
    lowest = (eigvalsh if is_traced(choi) else np.linalg.eigvalsh)(choi)[0]
    for bad, rule, got in (
        (change > tolerance, "preserves the trace: its change should be 0", change),
        (defect > tolerance, "preserves Hermiticity: the defect should be 0", defect),
        (lowest < -tolerance, "is completely positive: its Choi matrix has no negative eigenvalue", lowest),
    ):
        expected = f"the channel `target` must be a column-stacked superoperator that {rule}"
        superoperator = require(superoperator, bad, expected, got, cure)
    return superoperator


def as_target(target: ArrayInput, size: int, space: str) -> AnyArray:
    matrix = as_array(target, "target", superoperator=True)
    if matrix.shape == (size, size) and not is_superoperator(target):
        return orthonormal(matrix, "the gate `target` must be unitary: |U†U − 1| should be 0")
    if matrix.shape == (size**2, size**2):
        return _as_channel(matrix, size)
    hint = ""
    if matrix.ndim == 1 or matrix.shape[1:] == (1,):
        hint = python_or_cli(" For a target state, use Problem.", "")
    elif space == "system" and matrix.ndim == 2 and len(matrix) < size and not is_superoperator(target):
        hint = " Give `subspace` for a gate on some of the levels."
    raise ValueError(
        f"`target` must be a unitary {(size, size)} or a superoperator {(size**2, size**2)} on the "
        f"{size} levels of the {space}, "
        f"but {'is a superoperator of' if is_superoperator(target) else 'has'} shape {matrix.shape}.{hint}"
    )


def as_parts(free_phases: Any, size: int) -> tuple[int, ...] | None:
    if free_phases is None:
        return None
    if not isinstance(free_phases, list | tuple | np.ndarray) or not len(free_phases):
        raise TypeError(
            f"`free_phases` must list the sizes of the parts, such as (2, 2), or ({size},) for one part, "
            f"but got {kind_of(free_phases)}."
        )
    parts = tuple(as_count(part, "free_phases") for part in free_phases)
    if prod(parts) != size:
        raise ValueError(
            f"the product of `free_phases` must be the size of the subspace, {size}, but got {parts}. They "
            "are the sizes of the parts within the subspace, without their other levels."
        )
    return parts
