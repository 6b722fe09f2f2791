"""The compiled loop. Each turn makes one evaluation, and a finished lane no longer changes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._problems.problem import Evaluation
from ..._transforms.lanes import any_lane, fill_where, select
from ..methods.method import Method, Point, Terms, rounding
from ..methods.space import Box, Vector, length, unit
from ..result import Status
from .subproblems import Subproblem
from .task import Outcome, Task
from .units import COHERENT_GROUPS, Units

RUNNING = 0
_TINY = 0.03


class Run(NamedTuple):
    """What outlives a stage. All zeros is a run that has not begun."""

    x: Vector
    """The best point seen."""
    value: Float[Array, ""]
    steepest: Float[Array, ""]
    """The largest gradient seen, in natural units."""
    steps: Int[Array, ""]
    status: Int[Array, ""]
    stage: Int[Array, ""]
    begun: Bool[Array, ""]
    evaluations: Int[Array, ""]
    terms: Terms
    """Of the loss at `x`."""


class Search(NamedTuple):
    """The state of one stage. All zeros is a stage that has not begun."""

    point: Point
    memory: Any
    turns: Int[Array, ""]
    rejected: Int[Array, ""]
    """Trials since the last accepted one."""
    units: Units
    subproblem: Subproblem | None = None


class Log(NamedTuple):
    values: Float[Array, " window"]
    filled: Int[Array, ""]


def blanks(task: Task, shapes: Evaluation) -> tuple[Run, tuple[Search, ...]]:
    """The shapes of a run and of its searches. It traces no engine."""

    def build() -> tuple[Run, tuple[Search, ...]]:
        landscape = task.landscape()
        x, count, flag = landscape.box.scale, jnp.int32(0), jnp.array(False)

        def search(method: Method) -> Search:
            point = Point(x, x[0], x)
            if method.least_squares and shapes.residuals is not None:
                rows = jnp.zeros((shapes.residuals.size, len(x)), x.dtype)
                point = point._replace(residuals=rows[:, 0], jacobian=rows)
            units = Units(x, landscape.box.groups, flag)
            subproblem = Subproblem(x[0], count, count, count, x[0]) if task.has_legs() else None
            return Search(point, method.start(x, landscape), count, count, units, subproblem)

        run = Run(x, x[0], x[0], count, count, count, flag, count, {})
        return run, tuple(map(search, task.stages(shapes)))

    run, searches = jax.eval_shape(build)
    return run._replace(terms=shapes.terms), searches


def blank_log(run: Run, window: int) -> Log:
    return Log(jnp.zeros(window + 1, run.value.dtype), jnp.int32(0))


def _step_off_saddle(point: Point, box: Box, weak_guess: Bool[Array, ""]) -> tuple[Bool[Array, ""], Vector]:
    """A full step in u alone, if both it and its gradient are tiny, as near the saddle at u = 0.

    Otherwise n would settle before u had grown.
    """
    grad = box.project(point.x, point.grad) * box.scale
    coherent = jnp.where(box.groups < COHERENT_GROUPS, grad, 0)
    slope = length(coherent)
    return weak_guess & (slope > 0) & (slope < _TINY * length(grad)), box.move(point.x, -unit(coherent))


def advance(
    task: Task, stages: tuple[Method, ...], stage: int, run: Run, search: Search, log: Log, turns: Any
) -> tuple[Run, Search, Log]:
    """Up to `turns` turns of one stage, for a run that is in that stage. Trace it `as_solver`."""
    units, floor = fill_where(search.units.scale[0] == 0, task.units, search.units), jnp.asarray(task.floor())
    method, landscape = stages[stage], task.landscape(units)._replace(never_negative=floor == 0)
    box, eps, last = landscape.box, rounding(run.x), stage == len(stages) - 1
    reached, gtol = task.tolerance_test(floor, run.x.dtype), jnp.asarray(task.stopping.gtol, run.x.dtype)
    origin = jnp.where(run.begun, run.x, task.guess())
    memory = select(search.turns == 0, method.start(origin, landscape), search.memory)
    search = search._replace(memory=memory, units=units)

    def is_active(run: Run) -> Bool[Array, ""]:
        return (run.status == RUNNING) & (run.stage == stage)

    def turn(carry: tuple[Run, Search, Log, Array]) -> tuple[Run, Search, Log, Array]:
        run, search, log, count = carry
        active, first, point = is_active(run), search.turns == 0, search.point
        subproblem = search.subproblem
        anew = first if subproblem is None else subproblem.turns == 0
        judged, propose = active & ~anew, partial(method.propose, point, search.memory, landscape)
        # There is no point yet in the first turn, and a line search would evaluate the loss for nothing.
        x, memory = propose() if method.scale_free else fill_where(judged, propose, (point.x, search.memory))
        if method.scale_free and stage == 0:
            wanted, kicked = _step_off_saddle(point, box, units.weak_guess)
            x = jnp.where(wanted & (search.turns == 1), kicked, x)
        start = origin if subproblem is None else jnp.where(first, origin, run.x)
        x = task.settled(jnp.where(judged, x, start))
        trial, terms = task.point(x, method, jnp.int32(0) if subproblem is None else subproblem.level)
        if subproblem is not None and not task.has_surrogate:  # the same pulse, whose rounding must not show
            trial = trial._replace(value=jnp.where(anew & ~first, run.value, trial.value))
        verdict = method.judge(point, trial, memory, landscape)
        stepped = judged & verdict.accepted
        evaluations = (
            run.evaluations + 1 + jnp.where(judged, method.own_evaluations(point, memory, landscape), 0)
        )
        rejected = jnp.where(stepped, 0, search.rejected + judged.astype(jnp.int32))
        stuck = judged & (verdict.stuck | (rejected >= method.most_rejections()))
        point = select(stepped | (active & anew), trial, point)
        memory = select(judged, verdict.memory, search.memory)
        search = Search(point, memory, search.turns + active.astype(jnp.int32), rejected, units, subproblem)

        recorded = stepped | (active & ~run.begun)
        loss = point.value
        if task.has_surrogate:  # the loss may rise, and the history shows the best so far
            found = Evaluation(terms, None).total.astype(loss.dtype)
            loss = jnp.where(first, found, jnp.where(stepped, jnp.minimum(found, run.value), run.value))
        log = Log(log.values.at[log.filled].set(loss), log.filled + recorded.astype(jnp.int32))
        better = recorded & (~run.begun | (loss < run.value))
        grad = box.project(point.x, point.grad)
        slope, steps = length(grad * box.scale), run.steps + stepped.astype(jnp.int32)
        steepest, size = jnp.maximum(run.steepest, slope), jnp.abs(point.value)

        # By default a gradient is small only beside those seen before, so a tiny guess is not converged.
        flat = slope <= eps**0.6 * jnp.minimum(steepest, size)
        # An entry may be so near its bound that the loss could not show the step which takes it there.
        visible = jnp.where(box.gain_to_bound(point.x, grad) <= 16 * eps * size, 0, grad)
        largest = jnp.maximum(steepest, size) if method.scale_free else steepest
        flat |= stuck & last & (length(visible * box.scale) <= eps ** (1 / 3) * largest)
        stationary = jnp.where(jnp.isnan(gtol), flat, (length(grad) < gtol) | (slope == 0))
        goes_on = turning = jnp.array(False)
        subproblem = None if subproblem is None else subproblem.after_turn(point, active)
        if subproblem is not None and last:
            goes_on = subproblem.needs_another(task, point)
            turning = active & ((goes_on & (stationary | stuck)) | subproblem.is_overdue(task, point, box))
            stationary |= stuck & subproblem.is_cornered(task, point, box)
        endings = {
            Status.nonfinite: ~point.finite | (stuck & last & ~trial.finite),
            Status.reached_tol: reached(loss),
            Status.stationary: stationary & ~goes_on,
            Status.stalled: stuck & last & ~goes_on,
            Status.max_steps: steps >= task.stopping.max_steps,
        }
        status = jnp.int32(RUNNING)
        for ending, holds in reversed(endings.items()):
            status = jnp.where(holds, int(ending), status)
        # A stage's first turn evaluates the best point, which is how the host asks for the loss there.
        x, value, terms = select(better | first, (point.x, loss, terms), (run.x, run.value, run.terms))
        if subproblem is not None:
            afresh = search._replace(
                memory=method.start(x, landscape),
                rejected=0 * rejected,
                subproblem=subproblem.next(point, stationary | stuck),
            )
            search = select(turning, afresh, search._replace(subproblem=subproblem))
            x = fill_where(turning, partial(task.turned, x), x) if last and task.can_turn() else x
        next_stage = run.stage + (stuck & (not last)).astype(jnp.int32)
        run = select(
            active,
            Run(x, value, steepest, steps, status, next_stage, jnp.array(True), evaluations, terms),
            run,
        )
        return run, search, log, count + 1

    def unfinished(carry: tuple[Run, Search, Log, Array]) -> Array:
        return any_lane(is_active(carry[0])) & (carry[3] < turns)

    return jax.lax.while_loop(unfinished, turn, (run, search, log, jnp.int32(0)))[:3]


def finish(task: Task, run: Run) -> Outcome:
    return task.outcome(run.x, run.terms)


def solve_whole(task: Task, max_steps: int) -> tuple[Run, Float[Array, " max_steps+1"], Vector]:
    """Every stage to its end. It gives the run, its history and the last gradient."""
    stages = task.stages(shapes := task.shapes())
    run, searches = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blanks(task, shapes))
    log, grad = blank_log(run, max_steps + 1), run.x
    for stage, blank in enumerate(searches):
        run, search, log = advance(task, stages, stage, run, blank, log, jnp.iinfo(jnp.int32).max)
        grad = jnp.where(search.turns > 0, search.point.grad, grad)
    return run, log.values[jnp.minimum(jnp.arange(max_steps + 1, dtype=jnp.int32), run.steps)], grad
