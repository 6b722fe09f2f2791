"""A run's loss in continuous time: its sampling error, and with `accuracy`, the steps that make that small.

A run begins in the problem's own steps. It is reviewed when it ends, and pauses for that at its guess and
after 32, 64, 128, … steps. At the end, its steps are multiplied by the power of two that should bring the
error below the accuracy, at fourth order. In a pause they are multiplied only if the error is a noticeable
part of the loss. The run then evaluates its best point afresh, and goes on with the curvature that it has
learnt.

A review reads nothing but the state of the run, so a resumed run makes the same decisions, and each lane of a
sweep makes its own. The arrays here have an axis of lanes for a sweep, and none for a single run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..._problems.sampling_error import MOST_ROWS, Estimate, Opinions, estimate, merged
from ..._support.arrays import AnyArray
from ..._support.memory import device_memory
from ..._support.text import python_or_cli, warn
from ..._transforms.guards import guard
from ..compiled.state import RUNNING, Run
from ..compiled.task import Task
from ..compiled.task_info import TaskInfo
from ..result import Status

T = TypeVar("T")
# For a run's best point in these lanes: the loss of the task with this `factor` in its `finer` steps.
Opinion = Callable[[Run, np.ndarray, int, int], Opinions]

_CONVERGED = (Status.reached_tol, Status.stationary, Status.stalled)
_FIRST_PAUSE, _MOST_GROWTH, _FEWEST_ALLOWED = 32, 16, 8
_NOTICEABLE, _UNNOTICEABLE = 0.03, 1e-4  # shares of the loss


class Sampled(NamedTuple):
    """What a result says of its loss in continuous time."""

    error: AnyArray
    continuous: AnyArray
    """That loss, or a little more."""
    misleads: AnyArray
    """Whether that is past the tolerance, and over twice the loss that is reported."""
    misses: AnyArray
    """Whether the accuracy has not been reached, or the error is NaN."""
    substeps: AnyArray
    """Those of the loss that is reported, or 0 for a staircase."""
    breaks_limit: AnyArray
    """Whether a term that meets its limit would be over twice that in continuous time."""


def misleads(loss: AnyArray, finer: Opinions, tol: AnyArray, rows: Any) -> AnyArray:
    continuous = finer.loss + finer.doubt
    return (continuous > tol) & (continuous - loss > abs(loss) + finer.noise(rows))


class Refiner:
    def __init__(self, task: Task, info: TaskInfo, accuracy: float | None, opinion: Opinion) -> None:
        self._task, self._info, self._opinion = task, info, opinion
        self._accuracy = accuracy if info.rows else None
        self._settled: Any = False

    @property
    def _affordable(self) -> float:
        """The largest factor that fits in memory."""
        return device_memory() / 4 / self._info.cost.bytes

    def begin(self, run: Run) -> Run:
        """A checkpoint may come from a call with another accuracy, or with none."""
        if self._accuracy is None and not np.any(run.pause_at):
            return run
        return run._replace(pause_at=np.maximum(run.pause_at, 1) * np.int32(self._accuracy is not None))

    def _factors(self, run: Run) -> np.ndarray:
        return np.maximum(run.factor, self._task.factor)

    def _estimate(self, run: Run, lanes: np.ndarray, **limits: Any) -> Estimate:
        """For lanes with any factors, of which there must be at least one."""
        found, factors, rows = None, self._factors(run), self._info.rows
        assert rows
        for factor in np.unique(factors[lanes]).tolist():

            def opinions(finer: int, lanes: np.ndarray, factor: int = factor) -> Opinions:
                return self._opinion(run, lanes, factor, finer)

            own = lanes & (factors == factor)
            new = estimate(
                run.value, opinions, max(factor, 1), rows, own, **{"most": self._affordable} | limits
            )
            found = new if found is None else merged(own, new, found)
        assert found is not None
        return found

    def review(self, run: Run) -> tuple[Run, np.ndarray] | None:
        """The run with its paused and ended lanes judged, and those whose optimiser must start afresh.

        It gives None if no lane goes on.
        """
        if (accuracy := self._accuracy) is None or not self._info.rows:
            return None
        run = jax.tree.map(np.asarray, run)
        is_paused = (run.status == RUNNING) & run.is_paused
        has_ended = np.isin(run.status, _CONVERGED) & np.logical_not(self._settled)
        if not (lanes := is_paused | has_ended).any():
            return None
        size, factors = is_paused * abs(run.value), self._factors(run)
        allowed = np.maximum(accuracy, _NOTICEABLE * size)
        finest, finer = self._estimate(run, lanes, negligible=allowed / 4)
        error, goal = finest.error_of(run.value), np.maximum(accuracy, _UNNOTICEABLE * size) / 2
        most = min(max(MOST_ROWS / self._info.rows, _FEWEST_ALLOWED), self._affordable)
        refines = (
            lanes
            & (error > np.maximum(allowed, finest.noise(self._info.rows * finer)))
            & (2 * factors <= most)
        )
        # If the estimate had to go further, these steps are too coarse to show their order, unlike its own.
        start, start_error = merged(finer > 2 * factors, (finer, finest.doubt), (factors, error))
        growth = np.clip(np.where(refines, start_error / goal, 1) ** 0.25, 1 / 4, _MOST_GROWTH)
        wanted = np.maximum(start * 2 ** np.ceil(np.log2(growth)), 2 * factors)
        wanted = np.minimum(wanted, 2 ** np.floor(np.log2(max(most, 1))))
        next_pause = 1 + np.maximum(_FIRST_PAUSE, 2 ** np.ceil(np.log2(run.steps + 1.0)))
        self._settled = self._settled | (has_ended & ~refines)
        if not (is_paused | refines).any():
            return None
        reviewed = run._replace(
            factor=np.where(refines, wanted, run.factor).astype(np.int32),
            pause_at=np.where(is_paused & ~refines, np.minimum(next_pause, 2**31 - 1), run.pause_at).astype(
                np.int32
            ),
            is_stale=run.is_stale | refines,
            status=np.where(refines, RUNNING, run.status).astype(np.int32),
        )
        # An optimiser that was stuck has shrunk its steps to nothing.
        return reviewed, refines & np.isin(run.status, (Status.stationary, Status.stalled))

    def conclude(self, run: Run, tol: AnyArray, is_hurried: bool) -> tuple[Run, Sampled]:
        """For a run that has begun: its loss and status as they are to be reported, and its error.

        No checkpoint gets this run. One that `is_hurried` compiles nothing more to be sure of its estimate.
        """
        run, tol = jax.tree.map(np.asarray, (run, tol))
        accuracy, factors, rows = self._accuracy, self._factors(run), self._info.rows
        unknown, no = np.full(run.value.shape, np.nan, run.value.dtype), np.zeros(run.value.shape, bool)
        own_steps = self._task.sampling.substeps or 1
        if not rows or not (lanes := np.isfinite(run.value)).any():
            error = np.zeros_like(unknown) if rows == 0 else unknown
            return run, Sampled(
                error, unknown, no, no, np.full(no.shape, self._task.sampling.substeps or 0), no
            )
        is_cut_short = np.isin(run.status, (RUNNING, Status.max_steps)) & (accuracy is not None)
        negligible = (
            np.maximum(tol / 10, _UNNOTICEABLE * abs(run.value)) if accuracy is None else accuracy / 4
        )
        limits = {"negligible": negligible, "needed": np.where(is_cut_short, accuracy or 0, np.inf)}
        finest, finer = self._estimate(run, lanes, **limits | ({"most": 0} if is_hurried else {}))
        error, misses = np.where(lanes, finest.error_of(run.value), unknown), lanes & np.isnan(finest.doubt)
        is_misleading = lanes & misleads(run.value, finest, tol, rows * finer) & (accuracy is None)
        if accuracy is not None:
            # A run that was cut short in coarse steps reports the loss of its best point in fine ones.
            takes_finer = lanes & is_cut_short & (error > accuracy)
            found = finest.loss.astype(run.value.dtype), finest.terms, finest.doubt, finer
            value, terms, error, factors = merged(takes_finer, found, (run.value, run.terms, error, factors))
            misses = lanes & ~(np.maximum(error, finest.rounding) <= accuracy)
            status = np.where(misses & np.isin(run.status, _CONVERGED), Status.inaccurate, run.status)
            run = run._replace(value=value, terms=terms, status=status.astype(np.int32))
        breaks = no
        for name, limit in (self._task.at_most or {}).items():
            limit, finer_term = np.asarray(limit), finest.terms[name] - finest.rounding
            breaks = breaks | (
                lanes & (limit != 0) & (run.terms[name] <= limit) & (finer_term > limit + abs(limit))
            )
        substeps = np.where(factors > 0, own_steps * factors, self._task.sampling.substeps or 0)
        continuous = (finest.loss + finest.doubt).astype(unknown.dtype)
        return run, Sampled(error.astype(unknown.dtype), continuous, is_misleading, misses, substeps, breaks)


def _optimised_the_samples(value: np.ndarray, continuous: np.ndarray) -> str:
    cures = python_or_cli(
        "Give `accuracy=` to optimise the continuous pulse, or wrap the control in `Held`",
        "Give optimizer.accuracy to optimise the continuous pulse, or set control.held = true",
    )
    return (
        f"the loss in continuous time is about {float(continuous):.2g}, not the {float(value):.2g} that is "
        f"reported for its samples. {cures} if the generator holds each sample."
    )


def warn_if_misleading(result: T, is_misleading: AnyArray, value: AnyArray, continuous: AnyArray) -> T:
    """`result`, with the warning for one run, which may be traced."""
    return guard(result, is_misleading, _optimised_the_samples, value, continuous, fatal=False)


def warn_of_sampling(
    value: AnyArray,
    sampled: Sampled,
    accuracy: float | None,
    switch: Callable[[], float | None] = lambda: None,
) -> None:
    """For one run or all lanes of a sweep. `switch` looks for a jump between the grid's points."""
    value, (error, continuous, is_misleading, misses, substeps, breaks) = jax.tree.map(
        np.atleast_1d, (value, sampled)
    )

    def worst(lanes: np.ndarray) -> tuple[int, str]:
        lane = int(np.argmax(np.where(lanes, np.nan_to_num(error, nan=np.inf), -1)))
        return lane, f"in {lanes.sum():,} of {len(lanes):,} lanes, and most in lane {lane}, " * (
            len(lanes) > 1
        )

    if is_misleading.any():
        lane, where = worst(is_misleading)
        warn(where + _optimised_the_samples(value[lane], continuous[lane]))
    if breaks.any():
        cure = python_or_cli("an `accuracy`", "an optimizer.accuracy")
        warn(
            f"{worst(breaks)[1]}the limits hold for the pulse's samples, but in continuous time a term is "
            f"over twice its limit. Give {cure} well below that limit, or hold the samples."
        )
    if (is_nan := misses & np.isnan(error)).any():
        warn(
            f"{worst(is_nan)[1]}the loss in continuous time has no value, so `sampling_error` is NaN. Define "
            "the control and each known term for the whole duration."
        )
    if (misses := misses & ~is_nan).any():
        (lane, where), time = worst(misses), switch()
        cause = (
            "A jump or a corner between the grid's points, a penalty that counts samples, or rounding may be "
            "why."
            if time is None
            else f"Something jumps at t = {time:.6g}. Choose the segments so that one of them ends there."
        )
        warn(
            f"{where}an accuracy of {accuracy:g} was not reached: with {substeps[lane]:,} substeps, the "
            f"sampling error is {error[lane]:.2g}. {cause}"
        )
