"""A gate's target, subspace and parts, read and checked."""

from math import prod
from typing import Any

import jax
import numpy as np

from ..._model.inputs import ArrayInput, as_array, as_count, as_levels, is_superoperator, require
from ..._model.states.inputs import typing_tolerance
from ..._support.arrays import AnyArray, dagger, is_traced
from ..._support.text import python_or_cli
from ..._support.wrong_arguments import kind_of
from ..._transforms.linalg import eigvalsh


def _orthonormal(matrix: AnyArray, expected: str) -> AnyArray:
    """The nearest matrix with orthonormal columns, for entries typed as 0.7071."""
    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    with jax.default_matmul_precision("highest"):
        excess = abs(dagger(matrix) @ matrix - identity)
        matrix = require(matrix, excess > typing_tolerance(len(identity)), expected, excess)
        if not is_traced(matrix):
            left, _, right = np.linalg.svd(matrix, full_matrices=False)
            return left @ right
        for _ in range(4):  # Newton and Schulz's iteration has derivatives where an SVD's would be 0/0
            matrix = matrix @ (3 * identity - dagger(matrix) @ matrix) / 2
    return matrix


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
        return _orthonormal(matrix, "the gate `target` must be unitary: |U†U − 1| should be 0")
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


def as_subspace(subspace: Any, levels: int) -> tuple[int, ...] | AnyArray:
    """Level numbers, or kets as the rows of an array (d, N)."""
    if subspace is None:
        return tuple(range(levels))
    if hasattr(subspace, "dims"):
        raise TypeError("`subspace` must be a list of kets or of level numbers, but got one quantum object.")
    if not hasattr(subspace, "shape") and hasattr(subspace, "__iter__") and not isinstance(subspace, str):
        subspace = list(subspace)
    if getattr(subspace, "dtype", None) == np.dtype(object):  # as QuTiP's `eigenstates` gives them
        subspace = list(subspace)
    listed = isinstance(subspace, list) and any(
        isinstance(entry, list | tuple) or getattr(entry, "shape", ()) for entry in subspace
    )
    if not listed and getattr(subspace, "ndim", 1) < 2:
        return as_levels(subspace, "subspace", levels)
    kets = as_array(subspace, "subspace")
    kets = kets[..., 0] if kets.shape[1:] == (levels, 1) else kets
    if kets.shape[1:] != (levels,) or not len(kets):
        hint = " If they are its columns, pass its transpose." if kets.shape[0] == levels else ""
        raise ValueError(
            f"`subspace` must list level numbers, or kets of {levels} levels as the rows of an array "
            f"(d, {levels}), but has shape {kets.shape}.{hint}"
        )
    return _orthonormal(kets.T, "the kets of `subspace` must be orthonormal: |⟨i|j⟩ − δ_ij| should be 0").T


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
