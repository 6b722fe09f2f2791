"""Checkpoints of earlier formats, as today's solvers would hold them."""

from typing import Any

import jax
import numpy as np

from ....controls._uncorrected import uncorrected
from ...compiled.task import Task
from ...compiled.task_info import TaskInfo
from ...methods.quasi_newton import QuasiNewton
from .names import named

STATE_SIZE, TERMS = "size of optimiser state", "list of terms"


def state_size(searches: Any) -> int:
    """The number of entries in the optimisers' state, counted as every format has counted it."""
    return sum(leaf.size for search in searches for leaf in jax.tree.leaves(search[:3]))


def upgrade(arrays: dict[str, np.ndarray], settings: dict[str, Any], info: TaskInfo) -> None:
    """Upgrade the entries of format 1 or 2 in place. A file of another optimiser is left to be refused.

    A quasi-Newton stage starts afresh from the best point, since its memory had another form and other units.
    """
    if settings.get("optimiser") != " then ".join(info.names):
        return
    steps, turns = arrays["run/steps"], [arrays[f"searches/{k}/turns"] for k in range(len(info.names))]
    counted = sum(turns) if turns[0].shape == steps.shape else 0  # a sweep holds only those of one chunk
    arrays["run/evaluations"] = np.maximum(counted, steps + arrays["run/begun"])
    arrays |= {name: np.full(steps.shape, np.nan) for name in named({"run": {"terms": info.run.terms}})}
    settings[TERMS] = sorted(info.run.terms)

    for stage, (method, search) in enumerate(zip(info.names, info.searches, strict=True)):
        new = (
            search._asdict()
            if method == QuasiNewton.name
            else {"rejected": search.rejected, "units": search.units}
        )
        for name, blank in named({"searches": {stage: new}}).items():
            if method == QuasiNewton.name or name not in arrays:
                arrays[name] = np.zeros((*turns[0].shape, *blank.shape), blank.dtype)
    if QuasiNewton.name in info.names:
        settings[STATE_SIZE] = state_size(info.searches)


def add_saddle_tests(arrays: dict[str, np.ndarray], info: TaskInfo) -> None:
    """Give each stored search a test that is not running, as a file before format 8 has none."""
    for group in ("searches", "parked"):
        for stage, search in enumerate(info.searches):
            if (turns := arrays.get(f"{group}/{stage}/turns")) is not None:
                for name, blank in named({group: {stage: {"saddle_test": search.saddle_test}}}).items():
                    arrays[name] = np.zeros((*turns.shape, *blank.shape), blank.dtype)


def with_uncorrected_loss(task: Task) -> Task:
    """The task whose losses a checkpoint holds, if it is of a format before 5."""
    return task._replace(
        problem=uncorrected(task.problem) if task.reads_parameters else task.problem,
        control=uncorrected(task.control),
        finer=0,
    )
