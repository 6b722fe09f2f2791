"""A loss as compiled functions of one vector, in the control's own parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._problems.problem import is_problem
from .._solvers.compiled.minimization import Minimization
from .._solvers.compiled.recorded_task import recorded
from .._solvers.compiled.static_task import StaticTask, unpack
from .._solvers.compiled.task import Task
from .._solvers.drivers.options import as_stopping, as_task
from .._solvers.methods.descent import AdaptiveDescent
from .._solvers.methods.space import Box, Vector
from .._support.wrong_arguments import check_function, is_function
from .._transforms.guards import as_solver
from ..controls._piecewise import PiecewiseConstant


def task_of(problem: Any, control: Control | Pulse) -> tuple[Any, Control, Task]:
    """It also gives the problem and the control, which are others for a `Pulse`."""
    if isinstance(pulse := control, Pulse):
        control = PiecewiseConstant(*(x if x.size else None for x in (pulse.u, pulse.n)), times=pulse.times)
        if is_function(problem, "problem") and not is_problem(problem):
            check_function(problem, "problem", "a pulse", role="problem")
            problem = partial(lambda loss, control: loss(control()), problem)
    # Any method that is not scale-free leaves the control in the user's own parameters.
    task = (
        as_task(problem, control, AdaptiveDescent(1.0, 1.0, 0.5), as_stopping(None, None, 0))
        ._replace(finer=0)
        .with_engines()
    )
    return problem, control, task  # pyright: ignore[reportReturnType]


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
