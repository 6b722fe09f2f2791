"""What the host needs to know of a task, from its shapes alone."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._engines.engine import Cost, total_cost
from ..._model.pulses.control import as_pulse
from ..._model.systems.phase_error import is_single_precision
from ..._problems.problem import AbstractProblem, Evaluation
from ..._support.memory import require_device_memory
from ..._support.placement import compiling_for
from ..._transforms.effort import Effort
from ..._transforms.guards import as_solver
from . import loop
from .static_task import StaticTask

# Cheap code runs until it has cost about as much as compiling again would. A turn is more than its engine.
_CHEAP_MICROSECONDS, _MICROSECONDS_TO_STEP = 1e7, 300
_FEWEST_CHEAP_TURNS = 1000  # or most runs would compile twice


class TaskInfo(NamedTuple):
    names: tuple[str, ...]
    run: loop.Run
    searches: tuple[loop.Search, ...]
    """`run` and these are blank."""
    shapes: Evaluation
    cost: Cost
    """Of one turn of the dearest stage."""
    least_effort: Effort
    precision: np.dtype
    single: bool
    """Whether the pulse or any system is in float32."""

    @property
    def cheap_turns(self) -> int:
        """So many turns of one run use code of the least effort.

        Code of another effort rounds differently, so a clock could not decide this: a repeated or resumed
        run would then end elsewhere.
        """
        turns = int(_CHEAP_MICROSECONDS / (self.cost.microseconds + _MICROSECONDS_TO_STEP))
        return turns if turns >= _FEWEST_CHEAP_TURNS else 0


def _with_jacobian(gradient: Cost, jacobian: Array) -> Cost:
    """Each residual takes a backward pass, and a step takes a square matrix of them."""
    rows, passes = len(jacobian), 1 + len(jacobian) / 2
    needed = passes * gradient.bytes + 4 * jacobian.dtype.itemsize * (jacobian.size + rows**2)
    require_device_memory(needed, f"A Jacobian of {rows:,} residuals", "Use quasi_newton or the default.")
    return Cost(needed, passes * gradient.microseconds)


def task_info(static: StaticTask) -> TaskInfo:
    return _info(static, compiling_for())


@lru_cache(maxsize=256)
def _info(static: StaticTask, _context: Any) -> TaskInfo:
    found = []

    def inspect(arrays: list[Array]) -> None:
        task = static.fill(arrays)
        pulse = as_pulse(task.control)
        systems = []
        if isinstance(task.problem, AbstractProblem):
            task.problem._check_fit(pulse, task.engines)
            systems = task.problem._systems()
        stages = task.stages(shapes := task.shapes())
        cost = total_cost(task.engines, pulse) if task.engines else Cost(1e6, 1e3)
        run, searches = loop.blanks(task, shapes)
        if (jacobian := searches[0].point.jacobian) is not None:
            cost = _with_jacobian(cost, jacobian)
        efforts = [engine.least_effort for engine in task.engines] or [Effort.light]
        info = TaskInfo(
            tuple(stage.name for stage in stages),
            *jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (run, searches)),
            shapes=shapes,
            cost=cost,
            least_effort=max(efforts, key=lambda effort: effort.value),
            precision=pulse.dt.dtype,
            single=is_single_precision((systems, pulse)),
        )
        found.append(info)

    with as_solver():
        jax.eval_shape(inspect, static.shapes())
    return found[0]
