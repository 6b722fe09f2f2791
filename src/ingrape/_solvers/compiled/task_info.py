"""What the host needs to know of a task, from its shapes alone."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._engines.engine import Cost, total_cost
from ..._model.pulses.gauss import STAGES
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.sampling import UnknownShape
from ..._model.systems.phase_error import is_single_precision
from ..._problems.loss import Evaluation
from ..._problems.problem import check_engines, systems_of
from ..._support.memory import TooLargeError, require_device_memory
from ..._support.placement import compiling_for
from ..._transforms.guards import as_solver
from .minimization import Minimization
from .shares import is_worth_sharing
from .state import Run, Search, blanks
from .static_task import StaticTask

# Cheap code runs until it has cost about as much as compiling again would. A turn is more than its engine.
_CHEAP_MICROSECONDS, _MICROSECONDS_TO_STEP = 1e7, 300
_UNKNOWN_COST = Cost(1e6, 1e3)  # for a plain function, which shows no engine
_FEWEST_CHEAP_TURNS = 1000  # or most runs would compile twice


class TaskInfo(NamedTuple):
    names: tuple[str, ...]
    run: Run
    searches: tuple[Search, ...]
    """One for each stage. They are all zeros, and so is `run`."""
    shapes: Evaluation
    cost: Cost
    """That of one turn of the dearest stage."""
    precision: np.dtype
    single: bool
    """Whether the pulse or any system is in float32."""
    has_tiers: bool
    is_shared: bool
    """Whether a single run cuts each evaluation into shares, for all cores or devices."""
    rows: int | None
    """In the pulse at a factor of 1: 0 if the loss has no sampling error, and None if that is unknown."""
    limited: tuple[str, ...]
    """The terms that have limits."""

    @property
    def cheap_turns(self) -> int:
        """How many turns of one run use the code that was compiled with the least effort.

        Code of another effort rounds differently, so a clock could not decide this: a repeated or resumed run
        would then end elsewhere.
        """
        turns = int(_CHEAP_MICROSECONDS / (self.cost.microseconds + _MICROSECONDS_TO_STEP))
        return turns if turns >= _FEWEST_CHEAP_TURNS and not self.is_shared else 0


def _with_jacobian(gradient: Cost, jacobian: Array) -> Cost:
    """The cost of a turn with a backward pass for each residual or limit, and with their Gram matrix."""
    rows, passes = len(jacobian), 1 + len(jacobian) / 2
    needed = passes * gradient.bytes + 4 * jacobian.dtype.itemsize * (jacobian.size + rows**2)
    require_device_memory(needed, f"A Jacobian of {rows:,} residuals", "Use quasi_newton or the default.")
    return gradient._replace(bytes=needed, microseconds=passes * gradient.microseconds)


def _count_rows(work: Minimization, pulse: Pulse) -> int | None:
    task, variables = work.task, work.variables
    if not task.finer or variables.finer is None:  # A plain function's own pulses cannot be seen.
        return task.finer and STAGES * len(pulse.dt)
    try:
        if (finer := jax.eval_shape(variables.finer, variables.start, np.False_)) is None:
            return 0
        check_engines(task.problem, task.engines, finer)
    except (UnknownShape, TooLargeError):
        if task.factor == 1:  # An accuracy was asked for, and nothing has run yet.
            raise
        return None
    return len(finer.dt) // task.finer


def task_info(static: StaticTask) -> TaskInfo:
    return _info(static, compiling_for())


@lru_cache(maxsize=256)
def _info(static: StaticTask, _context: Any) -> TaskInfo:
    found = []

    def inspect(arrays: list[Array]) -> None:
        task = (work := Minimization(static.fill(arrays))).task
        pulse = work.pulse(work.space.ravel(work.variables.start))
        check_engines(task.problem, task.engines, pulse)
        stages = work.stages(shapes := work.shapes())
        costs = [cost for batch in work.batches() for cost in [batch.cost_of_one(pulse)] * (batch.size or 1)]
        cost = total_cost(costs) if task.engines else _UNKNOWN_COST
        is_shared = is_worth_sharing(work, pulse, cost)
        run, searches = blanks(work, shapes)
        if (jacobian := searches[0].point.rows) is not None:
            cost = _with_jacobian(cost, jacobian)
        info = TaskInfo(
            tuple(stage.name for stage in stages),
            *jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (run, searches)),
            shapes=shapes,
            cost=cost,
            precision=pulse.dt.dtype,
            single=is_single_precision((systems_of(task.problem), pulse)),
            has_tiers=task.has_tiers,
            is_shared=is_shared,
            rows=_count_rows(work, pulse),
            limited=tuple(sorted(task.at_most or ())),
        )
        found.append(info)

    with as_solver():
        jax.eval_shape(inspect, static.shapes())
    return found[0]
