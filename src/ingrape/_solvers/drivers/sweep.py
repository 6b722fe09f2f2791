"""`sweep`: many independent problems, over every device and host."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..._model.inputs import as_count, as_positive
from ..._model.pulses.control import Control
from ..._model.systems.phase_error import check_solved_phase
from ..._model.systems.resolution import check_resolution
from ..._support.archive import as_path
from ..._support.arrays import is_traced, with_copied_arrays
from ..._support.forks import refuse_if_forked
from ..._support.placement import Placement
from ..._support.signals import holding_signals
from ..._support.wrong_arguments import check_function, explains_order, kind_of
from ..._transforms.guards import check_warnings
from ..compiled.program import none_compiled
from ..compiled.task import Task
from ..compiled.task_info import TaskInfo, task_info
from ..methods.space import parameters_of, with_parameters
from ..result import Interrupted, LaneControls, LostHost, Result, judged_by
from .checkpoints.checkpoint import Checkpoint, claimed
from .distributed.gathering import SolvedLanes, gathered
from .distributed.hosts import joining, own_share
from .distributed.message_store import MessageStore
from .failures import raise_with_result
from .optimizers import as_method
from .options import (
    MAX_STEPS,
    Options,
    as_accuracy,
    as_at_most,
    as_stopping,
    as_task,
    under_limits,
    warn_of_idle_tol,
)
from .refinement import warn_of_sampling
from .supervision import Supervisor
from .sweeps.chunk import build_chunk, copy_on_host
from .sweeps.lane_states import LaneStates
from .sweeps.plan import plan
from .sweeps.runner import SweepRunner

if TYPE_CHECKING:
    import optax

_MEMORY_BUDGET = 1e9


@explains_order
def sweep(
    build: Callable[[Any], tuple[Any, Any]],
    values: Any,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    max_steps: int = MAX_STEPS,
    time_limit: float | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_budget: float = _MEMORY_BUDGET,
    chunk_size: int | None = None,
    accuracy: float | None = None,
    at_most: Mapping[str, Any] | None = None,
) -> Result:
    """Solve `build(value)` for each of L entries along the leading axis of `values`.

    Every lane has its own steps, stop and status. Lanes are sharded over the devices that the inputs are
    committed to, or else kept to `jax.default_device` if that is set, or else over all local devices. Under
    `jax.distributed` the processes share them. Each must make the same call, and gets the whole result.

    Args:
        build: Maps one entry to `(problem, control)`. It runs under `jax.vmap`, or lane by lane, more
            slowly, if it needs concrete numbers.
        values: An array (L, ...) or a list, or a tuple or dict of them with the same leading length.
        optimizer: As for `optimize`.
        tol: As for `optimize`, in each lane.
        gtol: As for `optimize`, in each lane.
        max_steps: The most accepted steps in each lane.
        time_limit: The most seconds for the whole sweep.
        progress: Say when it is compiling, and show how many lanes have finished.
        checkpoint: A file that is kept up to date, and from which the same call resumes, with any number of
            processes.
        memory_budget: Bytes for the runner in hand, apart from the result.
        chunk_size: The most lanes to hold at once.
        accuracy: As for `optimize`. Each lane gets the `substeps` that it needs.
        at_most: As for `optimize`. A limit may also be an array (L,), with one for each lane.

    Returns:
        One result in which every array has a leading axis of L lanes. See `Result.lane` and `Result.best`.

    Raises:
        Interrupted: After Ctrl-C or SIGTERM, with every lane's best point so far. If another host has died
            or failed, it is also a `RuntimeError` that says so, and that host's lanes are NaN.
        ValueError: If a coefficient that Python calls fails in a lane. On one host it has that `result` too.

    Examples:
        >>> import ingrape as ig
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> def build(z):
        ...     target = ig.Distance(ig.from_bloch([0, 0, z]))
        ...     return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), guess
        >>> results = ig.sweep(build, [0.4, 0.5])
        >>> results.pulse.u.shape, results.best().status
        ((2, 10, 1), Status.reached_tol)
    """
    options = Options(tol, gtol, max_steps, time_limit, progress, checkpoint, accuracy, at_most)
    return solve_lanes(build, values, optimizer, options, memory_budget, chunk_size)


def solve_lanes(
    build: Callable[[Any], tuple[Any, Any]],
    values: Any,
    optimizer: Any,
    options: Options,
    memory_budget: float = _MEMORY_BUDGET,
    chunk_size: int | None = None,
    store: MessageStore | None = None,
) -> Result:
    """`sweep`. Several processes talk through `store`, or by default through JAX's coordinator."""
    tol, gtol, max_steps, time_limit, progress, checkpoint, accuracy, at_most = options
    accuracy = as_accuracy(accuracy)
    check_function(build, "build", "one entry of `values`")
    method, stopping = as_method(optimizer), as_stopping(tol, gtol, max_steps)
    refuse_if_forked()
    placement = Placement.of(values).joined(Placement.of_context())
    values, count = _as_values(values)
    budget = float(as_positive(memory_budget, "memory_budget", ndim=0))
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")

    inputs = values, (at_most := as_at_most(at_most, count))

    def build_task(lane: tuple[Any, Any]) -> Task:
        built = build(lane[0])
        if not isinstance(built, tuple | list) or len(built) != 2:
            raise TypeError(f"`build` must return (problem, control), but returned {kind_of(built)}.")
        if isinstance(built[0], Control):
            raise TypeError(
                "`build` must return (problem, control), in that order, but the control is first."
            )
        task = as_task(*built, method, stopping, accuracy is not None)  # pyright: ignore[reportCallIssue]
        return under_limits(task, lane[1]).with_keys()

    share = own_share()
    lanes = share.lanes(count)
    supervisor = Supervisor(len(lanes), "lane", progress, time_limit)
    kept = _what_is_kept(checkpoint)
    with (
        holding_signals() as signals,
        joining(share, signals, kept, store) as hosts,
        claimed(checkpoint, share) as place,
        placement.as_default(),
        ExitStack() as stack,
    ):
        if none_compiled():
            supervisor.say_compiling()
        first = build_chunk(build_task, inputs, np.arange(1))
        placement = placement.joined(first.placement)
        stack.enter_context(placement.as_default())
        info = task_info(first.static)
        example = first.static.fill(first.rows(np.array(0)))
        warn_of_idle_tol(example, info)
        file = None if place is None else Checkpoint(place, info, example.method, stopping, count)
        planned = plan(first, info, len(lanes), budget, chunk_size, placement.devices)
        runner = SweepRunner(build_task, inputs, lanes, first, planned, supervisor, file, accuracy)
        lane_states = LaneStates(info, len(lanes), planned.chunk)
        solved, losses = runner.solve(lane_states, signals, hosts), []
        if hosts is not None:
            if lane_states.failure is not None:  # which tells the other hosts
                raise_with_result(lane_states.failure, None)
            solved, losses = gathered(solved, share, hosts, count)
            if file is not None and solved.is_stored.all():
                file.remove_superseded()
        result = _as_result(solved, info, placement, partial(_lane_control, build, values))
        result = judged_by(result, placement.put(at_most))
    if lane_states.failure is not None:
        raise_with_result(lane_states.failure, result)
    check_solved_phase(solved.outcome.phase_error, info.single)
    check_resolution(None, solved.outcome.coarseness)
    check_warnings(None, solved.outcome.warnings)
    warn_of_sampling(solved.outcome.value, solved.sampled, accuracy)
    if losses:
        raise LostHost(result, "; ".join(losses), kept)
    if signals.received or (hosts is not None and hosts.was_interrupted()):
        raise Interrupted(result)
    return result


def _what_is_kept(checkpoint: Any) -> str:
    if checkpoint is None:
        return "Give `checkpoint` to keep the work on disk."
    return (
        f"The work so far is in {as_path(checkpoint, 'checkpoint')}.*, "
        "from which the same call resumes, on any number of hosts."
    )


def _as_result(
    solved: SolvedLanes, info: TaskInfo, placement: Placement, rebuild: Callable[[int, Any], Any]
) -> Result:
    control, outcome, sampled, steps, evaluations, status, _, _, history = placement.put(solved)
    control = with_parameters(control, outcome.parameters)
    control = LaneControls(control, rebuild) if solved.code_differs.any() else control
    error = None if info.rows is None else sampled.error
    substeps = sampled.substeps if solved.sampled.substeps.any() else None
    return Result(
        control,
        outcome.pulse,
        outcome.value,
        steps,
        status,
        history,
        outcome.terms,
        evaluations,
        error,
        substeps,
    )


def _lane_control(build: Callable[[Any], Any], values: Any, lane: int, trained: Any) -> Any:
    guess = build(with_copied_arrays(jax.tree.map(lambda leaf: leaf[lane], values)))[1]
    return with_parameters(guess, parameters_of(trained))


def _as_values(values: Any) -> tuple[Any, int]:
    if is_traced(values):
        raise TypeError(
            "`sweep` schedules its lanes from the host, so `values` cannot be traced. "
            "Use `jax.vmap` of `optimize`."
        )

    def is_column(node: Any) -> bool:
        return isinstance(node, range) or (
            isinstance(node, list) and not any(getattr(entry, "ndim", 0) for entry in node)
        )

    given, values = values, jax.tree.map(copy_on_host, values, is_leaf=is_column)
    if all(not leaf.shape for leaf in jax.tree.leaves(values)):
        raise ValueError(
            f"`values` must have an entry for each lane, but got "
            f"{kind_of(given)}. For L lanes, pass a list or range(L)."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            "every array in `values` must have the same leading length, at least 1, "
            f"but the shapes are {shapes!s:.100}."
        )
    return values, shapes[0][0]
