"""The compiled loop. Each turn makes one evaluation, and a finished lane no longer changes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._batching.lanes import any_lane, select
from ..methods.method import Landscape, Method, Point, rounding
from ..methods.space import Vector, length
from ..result import Status
from .task import Outcome, Task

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


class Search(NamedTuple):
    """The state of one stage. All zeros is a stage that has not begun."""

    point: Point
    memory: Any
    turns: Int[Array, ""]
    rejected: Int[Array, ""]
    """Trials since the last accepted one."""


class Log(NamedTuple):
    values: Float[Array, " window"]
    filled: Int[Array, ""]


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def blank_run(task: Task) -> Run:
    x = _zeros(jax.eval_shape(task.guess))
    return Run(x, x[0], x[0], jnp.int32(0), jnp.int32(RUNNING), jnp.int32(0), jnp.array(False))


def blank_search(task: Task, method: Method) -> Search:
    def first() -> Search:
        landscape, x = task.landscape(), task.guess()
        return Search(
            task.point(x, method, landscape), method.start(x, landscape), jnp.int32(0), jnp.int32(0)
        )

    return _zeros(jax.eval_shape(first))


def blank_log(run: Run, window: int) -> Log:
    return Log(jnp.zeros(window + 1, run.value.dtype), jnp.int32(0))


def _kick(point: Point, landscape: Landscape) -> tuple[Bool[Array, ""], Vector]:
    """A full step for each array that is tiny and has a tiny gradient, as near the saddle at u = 0.

    Otherwise the other arrays would settle before it had grown.
    """
    space, box, _ = landscape
    grad = box.project(point.x, point.grad) * box.scale
    size, slope = space.each_array(length, point.x / box.scale), space.each_array(length, grad)
    tiny = (size < _TINY) & (slope > 0) & (slope < _TINY * length(grad))
    return jnp.any(tiny), box.move(point.x, jnp.where(tiny, -grad / jnp.where(tiny, slope, 1), 0))


def advance(
    task: Task, stages: tuple[Method, ...], stage: int, run: Run, search: Search, log: Log, turns: Any
) -> tuple[Run, Search, Log]:
    """Up to `turns` turns of one stage, for a run that is in that stage."""
    method, landscape = stages[stage], task.landscape()
    box, eps, last = landscape.box, rounding(run.x), stage == len(stages) - 1
    reached, gtol = task.tolerance_test(run.x.dtype), jnp.asarray(task.stopping.gtol, run.x.dtype)
    origin = jnp.where(run.begun, run.x, task.guess())
    search = search._replace(memory=select(search.turns == 0, method.start(origin, landscape), search.memory))

    def is_active(run: Run) -> Bool[Array, ""]:
        return (run.status == RUNNING) & (run.stage == stage)

    def turn(carry: tuple[Run, Search, Log, Array]) -> tuple[Run, Search, Log, Array]:
        run, search, log, count = carry
        active, first, point = is_active(run), search.turns == 0, search.point
        x, memory = method.propose(point, search.memory, landscape)
        if method.scale_free and stage == 0:
            wanted, kicked = _kick(point, landscape)
            x = jnp.where(wanted & (search.turns == 1), kicked, x)
        trial = task.point(jnp.where(active & ~first, x, origin), method, landscape)
        verdict = method.judge(point, trial, memory, landscape)
        judged = active & ~first
        stepped = judged & verdict.accepted
        rejected = jnp.where(stepped, 0, search.rejected + judged.astype(jnp.int32))
        stuck = judged & (verdict.stuck | (rejected >= method.most_rejections()))
        point = select(stepped | (active & first), trial, point)
        memory = select(judged, verdict.memory, search.memory)
        search = Search(point, memory, search.turns + active.astype(jnp.int32), rejected)

        recorded = stepped | (active & ~run.begun)
        log = Log(log.values.at[log.filled].set(point.value), log.filled + recorded.astype(jnp.int32))
        better = recorded & (~run.begun | (point.value < run.value))
        grad = box.project(point.x, point.grad)
        slope, steps = length(grad * box.scale), run.steps + stepped.astype(jnp.int32)
        steepest, size = jnp.maximum(run.steepest, slope), jnp.abs(point.value)

        # By default a gradient is small only beside those seen before, so a tiny guess is not converged.
        flat = slope <= eps**0.6 * jnp.minimum(steepest, size)
        flat |= (
            stuck
            & last
            & (slope <= eps ** (1 / 3) * (jnp.maximum(steepest, size) if method.scale_free else steepest))
        )
        endings = {
            Status.nonfinite: ~point.finite | (stuck & last & ~trial.finite),
            Status.reached_tol: reached(point.value),
            Status.stationary: jnp.where(jnp.isnan(gtol), flat, (length(grad) < gtol) | (slope == 0)),
            Status.stalled: stuck & last,
            Status.max_steps: steps >= task.stopping.max_steps,
        }
        status = jnp.int32(RUNNING)
        for ending, holds in reversed(endings.items()):
            status = jnp.where(holds, int(ending), status)
        best_x, best_value = select(better, (point.x, point.value), (run.x, run.value))
        next_stage = run.stage + (stuck & (not last)).astype(jnp.int32)
        run = select(
            active, Run(best_x, best_value, steepest, steps, status, next_stage, jnp.array(True)), run
        )
        return run, search, log, count + 1

    def unfinished(carry: tuple[Run, Search, Log, Array]) -> Array:
        return any_lane(is_active(carry[0])) & (carry[3] < turns)

    with jax.default_matmul_precision("highest"):
        return jax.lax.while_loop(unfinished, turn, (run, search, log, jnp.int32(0)))[:3]


def finish(task: Task, run: Run) -> Outcome:
    return task.outcome(jnp.where(run.begun, run.x, task.guess()))


def solve_whole(task: Task, max_steps: int) -> tuple[Run, Float[Array, " max_steps+1"], Vector]:
    """Every stage to its end. It gives the run, its history and the last gradient."""
    stages, run = task.stages(), blank_run(task)
    log, grad = blank_log(run, max_steps + 1), run.x
    for stage, method in enumerate(stages):
        run, search, log = advance(
            task, stages, stage, run, blank_search(task, method), log, jnp.iinfo(jnp.int32).max
        )
        grad = jnp.where(search.turns > 0, search.point.grad, grad)
    return run, log.values[jnp.minimum(jnp.arange(max_steps + 1, dtype=jnp.int32), run.steps)], grad
