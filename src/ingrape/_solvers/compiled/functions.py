"""Compiled functions of a task, for code that steps or differentiates on the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from ..._transforms.guards import as_solver
from ..methods.space import Box, Vector
from .minimization import Minimization
from .recorded_task import recorded
from .static_task import StaticTask, unpack
from .task import Task


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], static: StaticTask, arrays: list[Any], *others: Any) -> Any:
    with as_solver():
        return function(Minimization(static.fill(arrays)), *others)


def ready(task: Task) -> Callable[..., Any]:
    """It runs `function(minimization, *others)`, as code that is kept for any task of the same shapes."""
    static, arrays = unpack(recorded(task))
    return lambda function, *others: jax.device_get(_compiled(function, static, arrays, *others))


def guess_and_box(work: Minimization) -> tuple[Vector, Box]:
    return work.guess(), work.landscape(work.units()).box
