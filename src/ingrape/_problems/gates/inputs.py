"""A gate's target, parts and measure, read and checked."""

from collections.abc import Callable
from itertools import accumulate
from math import prod
from operator import mul
from typing import Any

import numpy as np

from ..._model.inputs import ArrayInput, as_array, as_choice, as_count, is_superoperator, require
from ..._model.operators.stacks import is_zero
from ..._model.operators.tensor_dims import TensorDims, common_dims
from ..._model.states.inputs import typing_tolerance
from ..._model.states.subspace import Subspace, orthonormal
from ..._model.systems.structure import dissipators
from ..._model.systems.system import AbstractSystem
from ..._support.arrays import AnyArray, dagger, is_traced
from ..._support.text import python_or_cli
from ..._support.wrong_arguments import check_function, is_function, kind_of
from ..._transforms.linalg import eigvalsh
from ..objectives import as_real_function, matrix_shape
from .comparison import Goal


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
    elif space != "subspace" and matrix.ndim == 2 and len(matrix) < size and not is_superoperator(target):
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


def as_measure(measure: Any, size: int) -> tuple[str | None, Callable[..., Any] | None]:
    """Its name, or else its function."""
    if not is_function(measure):
        return as_choice(measure, "measure", ("infidelity", "distance", "phase", "local")), None
    check_function(measure, "measure", "U", "the target")
    return None, as_real_function(measure, "measure", *[matrix_shape(size)] * 2)


def needs_block(measure: Any) -> bool:
    """Whether it is a function of U, and not of the channel."""
    return not isinstance(measure, str) or measure in ("phase", "local")


def check_goal(goal: Goal, system: AbstractSystem) -> None:
    """Refuse the options that do not go together."""
    measure, has_phases = goal.measure, goal.free_phases is not None
    if has_phases and not goal.is_unitary and measure == "infidelity":
        raise ValueError(
            "`free_phases` needs a unitary `target`, or measure='distance' for a channel: the fidelity "
            "of two channels is no simple function of the phases, so its best value could be missed."
        )
    if not needs_block(measure):
        return
    subject = f"measure='{measure}'" if isinstance(measure, str) else "a function as `measure`"
    for is_wrong, cause in (
        (
            not all(map(is_zero, dissipators(system))),
            "needs a closed system, since an open one has no unitary. Leave out the jumps and baths, or make "
            "them `sinks`",
        ),
        (goal.space._spectator is not None, "cannot have a `spectator`, without which there is no unitary"),
        (not goal.is_unitary, "needs a unitary `target`, and not a channel"),
        (
            measure == "local" and goal.space.size != 4,
            f"is for two qubits, and so for a gate on 4 states, but this one is on {goal.space.size}",
        ),
        (has_phases and measure == "local", "frees every one-qubit gate already. Leave out `free_phases`"),
        (has_phases and measure != "phase", "cannot have `free_phases`. Let the function ignore them"),
    ):
        if is_wrong:
            raise ValueError(f"{subject} {cause}.")


def check_spectator_dims(system: TensorDims, space: Subspace, spectator: Any) -> None:
    """Where the system's parts are known, the spectator must be the last of them."""
    register, sizes = space._start.dimension, system.sizes
    if sizes is not None and register not in accumulate(sizes, mul):
        raise ValueError(
            f"`spectator` has {space.dimension // register} levels, which are not the last parts of the "
            f"system's dims {list(sizes)}. Write the system as register ⊗ spectator."
        )
    if sizes is not None:
        own = sizes[list(accumulate(sizes, mul)).index(register) + 1 :]
        common_dims(system=TensorDims(own), spectator=spectator)
