"""A loss as a task in the control's own parameters."""

from functools import partial
from typing import Any

from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._problems.problem import is_problem
from .._solvers.compiled.task import Task
from .._solvers.drivers.options import as_stopping, as_task
from .._solvers.methods.descent import AdaptiveDescent
from .._support.wrong_arguments import check_function, is_function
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
