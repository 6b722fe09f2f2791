"""`optimize`: one problem, solved by the host or inside the caller's own trace."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from ..._model.pulses.control import Control, shape_of
from ..._model.pulses.sampling import Refinement, switch_in
from ..._model.systems.phase_error import check_phase, check_solved_phase
from ..._model.systems.resolution import check_resolution, switch_in_terms
from ..._model.time_dependence.coefficients import using_keys
from ..._problems.problem import systems_of
from ..._support.arrays import as_number, is_traced
from ..._support.forks import refuse_if_forked
from ..._support.module import assembled, replaced
from ..._support.placement import Placement, names_a_mesh, uncommitted
from ..._support.signals import holding_signals
from ..._support.wrong_arguments import check_function, explains_order
from ..._transforms.compiled_calls import is_staging
from ..._transforms.guards import LaneError, check_warnings
from ..compiled.envelope import solve_traced
from ..compiled.minimization import Outcome
from ..compiled.program import none_compiled, program_of
from ..compiled.recorded_task import recorded
from ..compiled.state import Run
from ..compiled.static_task import StaticTask, unpack
from ..compiled.stochastic import key_of_step
from ..compiled.task import LossArgument, Task
from ..compiled.task_info import TaskInfo, task_info
from ..methods.optax_method import captures_tracers
from ..methods.space import parameters_of, with_parameters
from ..result import Interrupted, Result, Status, judged_by
from .checkpoints.checkpoint import Checkpoint, Probe, claimed
from .checkpoints.migrations import with_uncorrected_loss
from .failures import raise_with_result
from .optimizers import as_method
from .options import (
    MAX_STEPS,
    Options,
    as_accuracy,
    as_at_most,
    as_stochastic_task,
    as_stopping,
    as_task,
    under_limits,
    warn_of_idle_tol,
)
from .refinement import misleads, warn_if_misleading, warn_of_sampling
from .single_run import Compiled, SingleRun
from .supervision import Supervisor

if TYPE_CHECKING:
    import optax


@explains_order
def optimize(
    problem: Callable[..., Array],
    control: Control,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    max_steps: int = MAX_STEPS,
    time_limit: float | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    accuracy: float | None = None,
    key: Any = None,
    at_most: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise `problem(control)` over the control's parameters, within its bounds.

    It works under `jit` and `vmap`, except for `time_limit`, `progress`, `checkpoint`, `callback` and
    `accuracy`. `jax.grad` of the result's `value` gives the envelope theorem's derivative, in anything that
    the problem holds or captures and in the control's duration and bounds. If the run has not converged, that
    is the derivative of the loss of the control that was returned, held fixed.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`, or any function from a control to a number.
        control: The guess.
        optimizer: Any optax transformation. The default takes Gauss–Newton steps on a small distance
            while they pay, and quasi-Newton steps otherwise.
        tol: Stop at a loss below this, where 0 is the loss's floor. The default is 1e-10, or 1e-6 in float32;
            for an `Expectation`, that times the gap above its lowest loss.
        gtol: Stop at a gradient norm below this. The default stops where the gradient is lost in rounding,
            whatever the units.
        max_steps: The most accepted steps.
        time_limit: The most seconds, not counting compilation.
        progress: Say when it is compiling, then show a bar on a terminal and plain lines elsewhere.
        checkpoint: A file that is kept up to date, and from which the same call resumes.
        callback: Called after each accepted step with the `Result` so far. If it returns true, the run ends
            with `Status.stopped`. It does not change the steps.
        accuracy: Solve the problem in continuous time, and raise its `substeps` until the `sampling_error` is
            below this. If that cannot be done, it warns and ends with `Status.inaccurate`.
        key: A JAX key or an integer, for a stochastic loss and an optax optimiser. `problem(control, key)`
            then gets a fresh key at each step. The result is the last point, and not the luckiest. Its
            `value` is the mean over 64 further keys, and `tol` is held against a running mean of the steps.
        at_most: Limits on some of `problem.terms`, by their names and with their weights. The sum of the
            other terms is then minimised, by the default optimiser or `quasi_newton`, and `tol` is for that
            sum. The result meets every limit exactly, or else its status is `Status.infeasible`. Its `value`
            is still the whole loss, and has no derivative.

    Returns:
        The best point seen, with the reason for stopping. A warning says if its loss in continuous time is
            past `tol`, and over twice its `value`.

    Raises:
        Interrupted: After Ctrl-C or SIGTERM, with the best point so far as its `result`.
        ValueError: If a coefficient that Python calls fails during the run. It has that `result` too.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> result = ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10))
        >>> result.status, result.pulse.u.shape
        (Status.reached_tol, (10, 1))
    """
    options = Options(tol, gtol, max_steps, time_limit, progress, checkpoint, accuracy, at_most)
    return solve(problem, control, optimizer, options, callback, key=key)


def solve(
    problem: Any,
    control: Control,
    optimizer: Any,
    options: Options,
    callback: Callable[[Result], Any] | None = None,
    *,
    key: Any = None,
    only_solve: bool = False,
) -> Result:
    """`optimize`. A process whose `only_solve` this is need not compile a stage until it gets there."""
    tol, gtol, max_steps, time_limit, progress, checkpoint, accuracy, at_most = options
    accuracy = as_accuracy(accuracy)
    if callback is not None:
        check_function(callback, "callback", "a Result")
    refuse_if_forked()
    given, refines = (
        (problem, control, as_method(optimizer), as_stopping(tol, gtol, max_steps)),
        accuracy is not None,
    )
    task = as_task(*given, refines) if key is None else as_stochastic_task(*given, key, refines)
    task = under_limits(task, as_at_most(at_most))
    supervisor = Supervisor(int(task.stopping.max_steps), "step", progress, time_limit)
    if none_compiled():  # before a user's function is traced, which the first time takes seconds
        supervisor.say_compiling()
    prepared, static, arrays, placement = _prepare(task)
    if placement is None:
        if time_limit is not None or progress or checkpoint is not None or callback is not None:
            raise ValueError(
                "`time_limit`, `progress`, `checkpoint` and `callback` cannot work under `jit` or `vmap`, "
                "where the whole run is one compiled call. Use `sweep` for a batch."
            )
        if accuracy is not None:
            raise ValueError(
                "`accuracy` cannot work under `jit`, `vmap` or `grad`, since the host chooses the steps. "
                "Give the problem `substeps`, and read the result's `sampling_error`. Use `sweep` for a "
                "batch."
            )
        return _solve_traced(task, control, static, arrays)

    def in_other_steps(task: Task) -> Compiled:
        _, static, arrays, _ = _prepare(task)
        return Compiled(program_of(static), static, uncommitted(arrays))

    with placement.as_default(), holding_signals() as signals, claimed(checkpoint) as place:
        arrays = uncommitted(arrays) if placement.sharding else arrays
        if (program := program_of(static)).is_new():
            supervisor.say_compiling()
        warn_of_idle_tol(task, info := program.info)
        single = SingleRun(
            task, Compiled(program, static, arrays), in_other_steps, supervisor, accuracy, only_solve
        )
        if place is not None:
            file = Checkpoint(place, info, prepared.method, task.stopping)
            single.keep_in(file, lambda: _probe_of(with_uncorrected_loss(task), in_other_steps, supervisor))

        def result_at(run: Run, history: np.ndarray, status: Status) -> tuple[Result, Outcome]:
            outcome = program.finish(arrays, run)
            if task.at_most is not None:  # A rejected trial may have been the best since the last step.
                history = np.append(history[:-1], run.value)
            counts = as_number(run.steps), status, as_number(run.evaluations)
            placed = placement.put(outcome) if placement.sharding else outcome
            return _result(control, placed, placement.put(history), *counts, task, info), outcome

        def watch(run: Run, history: np.ndarray) -> bool:
            assert callback is not None
            return bool(callback(result_at(run, history, Status(as_number(run.status)))[0]))

        run, history = single.run(signals, None if callback is None else watch)
        if single.failure is not None:
            raise_with_result(
                single.failure, result_at(run, history, Status.interrupted)[0] if run.begun else None
            )
        status = Status(as_number(run.status) or supervisor.reason_to_stop())
        if status is Status.nonfinite and not run.steps:
            _refuse_a_bad_guess(task.with_engines())
        if key is not None:
            run = single.with_mean_loss(run, is_hurried=bool(signals.received))
            status = status if np.isfinite(run.terms["objective"]) else Status.nonfinite
        result, outcome = result_at(run, history, ending := Status.stopped if supervisor.stopped else status)
        sampled = None
        if info.rows:
            final, sampled = single.refiner.conclude(run, outcome.tol, is_hurried=bool(signals.received))
            if accuracy is not None:
                history = np.append(history[:-1], final.value) if task.is_scale_free else history
                result = result_at(
                    final,
                    history,
                    Status.inaccurate if final.status == Status.inaccurate else ending,
                )[0]
            result = replaced(
                result, sampling_error=placement.put(sampled.error), substeps=int(sampled.substeps) or None
            )
    check_solved_phase(outcome.phase_error, info.single)
    check_resolution(None, outcome.coarseness)
    check_warnings(None, outcome.warnings)
    if sampled is not None:
        warn_of_sampling(result.value, sampled, accuracy, lambda: _switch_at(task, result))
    if signals.received:
        raise Interrupted(result)
    return result


def _solve_traced(task: Task, control: Control, static: StaticTask, arrays: list[Any]) -> Result:
    warn_of_idle_tol(task, info := task_info(static))
    run, history, outcome, finer = solve_traced(static, arrays, int(task.stopping.max_steps), bool(info.rows))
    if info.single:
        outcome = check_phase(outcome, outcome.phase_error, single=True)
    outcome = check_warnings(outcome, outcome.warnings)
    if finer is None:
        return _result(control, outcome, history, run.steps, run.status, run.evaluations, task, info)
    is_misleading = misleads(run.value, finer, outcome.tol, 2 * (info.rows or 0))
    outcome = warn_if_misleading(outcome, is_misleading, run.value, finer.loss + finer.doubt)
    result = _result(control, outcome, history, run.steps, run.status, run.evaluations, task, info)
    return replaced(result, sampling_error=finer.error_of(run.value))


def _switch_at(task: Task, result: Result) -> float | None:
    """The time at which the control or a known term jumps between the grid's points, if one does."""
    time = switch_in(shape_of(result.control), 1)
    return switch_in_terms(systems_of(task.problem), result.pulse.dt, 1) if time is None else time


def _prepare(task: Task) -> tuple[Task, StaticTask, list[Any], Placement | None]:
    """The task with its engines and recordings, its static part, its arrays, and where it runs.

    The last is None under a trace, where JAX decides that.
    """

    def unpacked(task: Task) -> tuple[Task, StaticTask, list[Any]]:
        return (prepared := recorded(task.with_engines()).stacked()), *unpack(prepared)

    def for_the_host(task: Task) -> tuple[Task, StaticTask, list[Any]]:
        with using_keys():
            return unpacked(task.with_keys())

    if is_staging():
        return *unpacked(task), None
    prepared, static, arrays = for_the_host(task)
    if is_traced(arrays) or captures_tracers(prepared.method):
        return *unpacked(task), None
    if (placement := Placement.of_context()._replace(on_mesh=True)).sharding:
        return prepared, static, arrays, placement
    if (placement := Placement.of(arrays)).sharding:  # which include those that a function captures
        with placement.as_default():
            prepared, static, arrays = for_the_host(uncommitted(task))
        placement = placement._replace(on_mesh=any(map(names_a_mesh, arrays)))
    return prepared, static, arrays, placement


def _probe_of(task: Task, prepare: Callable[[Task], Compiled], supervisor: Supervisor) -> Probe:
    return SingleRun(task, prepare(task), prepare, supervisor).probe()


def _refuse_a_bad_guess(task: Task) -> None:
    """Name the bad value that made the guess's loss NaN, if one did. Under a plain `vmap`, checks raise."""

    def loss(parameters: list[Array]) -> Array:
        argument: Any = LossArgument(parameters, own := Refinement(task.factor), key_of_step(task.key, 0))
        if not task.reads_parameters:
            argument = task.sampling.pulse(with_parameters(task.control, parameters), own)
        return task.problem.evaluate_pulse(argument, task.engines, False).total

    try:
        jax.vmap(loss)([parameter[None] for parameter in parameters_of(task.control)])
    except LaneError as error:
        raise ValueError(f"at the guess, {error.cause}") from None


def _result(
    control: Control,
    outcome: Outcome,
    history: Array,
    steps: Any,
    status: Any,
    evaluations: Any,
    task: Task,
    info: TaskInfo,
) -> Result:
    result = assembled(
        Result,
        control=with_parameters(control, outcome.parameters),
        pulse=outcome.pulse,
        value=outcome.value,
        steps=steps,
        status=status,
        history=history,
        terms=outcome.terms,
        evaluations=evaluations,
        sampling_error=outcome.no_error if info.rows == 0 else None,
        substeps=task.sampling.substeps,
        at_most=None,
        _ending=None,
    )
    return judged_by(result, task.at_most)
