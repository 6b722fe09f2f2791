"""What the solver's loop carries from one turn to the next, and what a checkpoint stores."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._problems.loss import Evaluation, Terms
from ..._support.arrays import as_number
from ..methods.method import Method, Point
from ..methods.space import Vector
from .minimization import Minimization
from .saddles import SaddleTest
from .subproblems import Subproblem
from .units import Units

RUNNING = 0


class Run(NamedTuple):
    """The state that outlives a stage. All zeros is a run that has not begun."""

    x: Vector
    """The best point seen."""
    value: Float[Array, ""]
    steepest: Float[Array, ""]
    """The length of the largest gradient seen, in natural units."""
    steps: Int[Array, ""]
    status: Int[Array, ""]
    stage: Int[Array, ""]
    begun: Bool[Array, ""]
    evaluations: Int[Array, ""]
    terms: Terms
    """Those of the loss at `x`."""
    tier: Int[Array, ""]
    """The last tier of the engines' methods that a trial has needed. Code without it leaves the run alone."""
    factor: Int[Array, ""]
    """That of the steps to which the host has refined the loss, or 0. The loop does not read it."""
    pause_at: Int[Array, ""]
    """The length of the history at which the run waits for the host to review it, or 0."""
    is_stale: Bool[Array, ""]
    """Whether the loss has been refined since the last turn, so that the next only evaluates `x` again."""
    running_mean: Float[Array, ""] | None = None
    """Of a stochastic loss. Then `x` is the last point, and `value` is the draw there."""

    @property
    def is_paused(self) -> Bool[Array, ""]:
        return (self.pause_at > 0) & self.begun & (self.steps + 1 >= self.pause_at) & ~self.is_stale


def is_paused(run: Run) -> bool:
    """For one run, on the host."""
    return bool(as_number(run.pause_at)) and bool(jax.tree.map(np.asarray, run).is_paused)


class Search(NamedTuple):
    """The state of one stage. All zeros is a stage that has not begun."""

    point: Point
    memory: Any
    turns: Int[Array, ""]
    rejected: Int[Array, ""]
    """The number of trials since the last accepted one."""
    units: Units
    saddle_test: SaddleTest | None
    """Only the last stage has one. An earlier one hands a stationary point over."""
    subproblem: Subproblem | None = None

    @property
    def starts_afresh(self) -> Bool[Array, ""]:
        """Whether the next turn only evaluates the point from which a stage or a subproblem starts."""
        return self.turns == 0 if self.subproblem is None else self.subproblem.turns == 0

    @property
    def is_testing(self) -> Bool[Array, ""]:
        return jnp.array(False) if self.saddle_test is None else self.saddle_test.is_running


class Log(NamedTuple):
    """The history's new entries, of which the first `filled` count."""

    values: Float[Array, " window"]
    filled: Int[Array, ""]


def blanks(work: Minimization, shapes: Evaluation) -> tuple[Run, tuple[Search, ...]]:
    """The shapes of a run and of its searches. It traces no engine."""

    def build() -> tuple[Run, tuple[Search, ...]]:
        landscape, rows = work.landscape(), getattr(shapes.residuals, "size", 0)
        x, count, flag = landscape.box.scale, jnp.int32(0), jnp.array(False)

        def search(method: Method, is_last: bool) -> Search:
            point = Point(x, x[0], x)
            if method.least_squares:
                jacobian = jnp.zeros((rows, len(x)), x.dtype)
                point = point._replace(residuals=jacobian[:, 0], jacobian=jacobian)
            if method.takes_limits:
                slopes = jnp.zeros((1 + len(landscape.limits), len(x)), x.dtype)
                point = point._replace(terms=slopes[:, 0], slopes=slopes)
            units = Units(x, landscape.box.groups, flag)
            subproblem = None if work.restarts is None else Subproblem(x[0], count, count, count, x[0])
            test = SaddleTest.blank(x) if is_last else None
            return Search(point, method.start(x, landscape), count, count, units, test, subproblem)

        run = Run(x, x[0], x[0], count, count, count, flag, count, {}, count, count, count, flag)
        run = run if work.task.key is None else run._replace(running_mean=x[0])
        *earlier, last = work.stages(shapes)
        return run, (*(search(method, False) for method in earlier), search(last, True))

    run, searches = jax.eval_shape(build)
    return run._replace(terms=shapes.terms), searches


def blank_log(run: Run, window: int) -> Log:
    return Log(jnp.zeros(window + 1, run.value.dtype), jnp.int32(0))
