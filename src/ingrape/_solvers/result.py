"""What a solver returns."""

from collections import Counter
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.pulses.pulse import Pulse
from .._support.arrays import is_traced
from .._support.module import replaced
from .._support.placement import Placement
from .._support.text import counted, number
from .._support.wrong_arguments import wrong_kind
from .limits import are_met, excess, minimised


class Status(IntEnum):
    """Why a run stopped. In a batch or under `jit` it is an integer array that compares with these.

    Attributes:
        reached_tol (int): The loss is below `tol`.
        stationary (int): The gradient is below `gtol`, or by default lost in rounding, and a search for
            a direction of negative curvature has found none.
        stalled (int): No step lowers the loss, although the gradient is not zero.
        max_steps (int): The limit on steps, or a calibration's budget, was reached. This is not convergence.
        nonfinite (int): The loss or its gradient became NaN or infinite, or the pulse invalid.
        time_limit (int): The time ran out. This is not convergence.
        interrupted (int): Ctrl-C, SIGTERM, the loss of another host, or an error in a function of yours.
        stopped (int): The callback returned true.
        inaccurate (int): It converged, but the sampling error could not be brought below `accuracy`.
        infeasible (int): No point that was seen meets `at_most`, whatever ended the run.
        running (int): The run goes on. Only a callback sees this.
        message (str): What happened, and what to try.

    Examples:
        >>> import ingrape as ig
        >>> ig.Status(1)
        Status.reached_tol
        >>> print(ig.Status.reached_tol.message)
        The loss fell below `tol`. For a closer result, try a smaller `tol`.
    """

    running = 0
    reached_tol = 1
    stationary = 2
    stalled = 3
    max_steps = 4
    nonfinite = 5
    time_limit = 6
    interrupted = 7
    stopped = 8
    inaccurate = 9
    infeasible = 10

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """An entry of a batch's array, which not every Python compares with the members by itself."""
        code = np.asarray(value).tolist()
        return next((status for status in cls if status == code), None)

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Status.{self.name}"


# A status does not know the run's optimiser, precision or guess, so it never advises a particular one.
_MESSAGES = {
    Status.reached_tol: "The loss fell below `tol`. For a closer result, try a smaller `tol`.",
    Status.stationary: (
        "The gradient vanishes here and no way down was found, so this is a local optimum. "
        "If the loss is too high, try other random guesses, a longer duration or wider bounds."
    ),
    Status.stalled: (
        "No step lowers the loss, although the gradient is not zero. The loss may have a kink here, as where "
        "a shape is clipped, or be lost in rounding. Try another guess; `check_gradients` tests the gradient."
    ),
    Status.max_steps: (
        "The step limit ended the run before it converged. Try a larger `max_steps`, or `budget` for a "
        "calibration, or go on from `result.control`."
    ),
    Status.nonfinite: (
        "The loss or its gradient became NaN or infinite; the result is the best point before that. "
        "Try shorter steps or tighter bounds, and check any custom control or objective: an invalid pulse or "
        "system, such as one with n < 0, counts as NaN."
    ),
    Status.time_limit: (
        "The time ran out before the run converged. Try a larger `time_limit`, "
        "or go on from `result.control`."
    ),
    Status.interrupted: (
        "The run was interrupted; the result is the best point so far. "
        "Try again from its checkpoint or `result.control`."
    ),
    Status.stopped: (
        "The callback ended the run; the result is the best point so far. "
        "Try again from its checkpoint or `result.control` to go further."
    ),
    Status.inaccurate: (
        "The run converged, but its `sampling_error` is above `accuracy`. Try segments that end where the "
        "pulse or a known term jumps, or a larger `accuracy`."
    ),
    Status.infeasible: (
        "No point that was seen meets `at_most`; the result is the closest. Try `result.message`, which says "
        "what is missed and by how much."
    ),
    Status.running: "The run goes on; the result is the best point so far. Try returning true to end it.",
}


class LaneControls(eqx.Module):
    """A sweep's controls, where each has a function of its own. It has their arrays as its attributes."""

    _stacked: Any
    _rebuild: Callable[[int, Any], Any] = eqx.field(static=True)
    """The control of one lane, given that lane of the arrays."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stacked, name)

    def __call__(self) -> Pulse:
        raise TypeError(
            "each lane of this sweep has a function of its own: use `result.lane(index).control`."
        )


class Result(eqx.Module):
    """The best point that a solver saw. From `sweep`, every array has a leading axis of lanes.

    Attributes:
        control (Control): The optimised control.
        pulse (Pulse): `control()`.
        value (Array): The loss of `control`, a number. It is that of `pulse` too, unless there are
            `substeps`.
        steps (int): The number of accepted steps.
        status (Status): Why it stopped.
        history (Array): (steps + 1,), where `history[k]` is the loss after k accepted steps. In a batch or
            under `jit`, rows are padded with their last value. With `accuracy` it may rise where the steps
            became finer. That of a calibration has every reading in order, and so counts each as a step.
        terms (dict): `value` in parts: `"objective"`, and each weighted penalty by its name.
        evaluations (int): How often the loss was evaluated, with the guess, rejected trials and those of
            optax's line searches. It is `None` in a result from a file of format 1.
        sampling_error (Array): An estimate of how far `value` is from the loss in continuous time, which is 0
            for a true staircase. It is `None` if the control's true shape is unknown, in a file of format 1
            or 2, and in what a callback sees.
        substeps (int): Those with which the problem gives `value`, or `None` if it needs none.
        at_most (dict): The limits that were set on `terms`, or `None`.
        message (str): What happened, and what to try. If it is infeasible, each limit that it misses.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> result = ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10), max_steps=3)
        >>> isinstance(result, ig.Result), result.status, result.history.shape
        (True, Status.max_steps, (4,))
    """

    control: Any
    pulse: Pulse
    value: Float[Array, "*lanes"]
    steps: int | Int[Array, "*lanes"]
    status: Status | Int[Array, "*lanes"]
    history: Float[Array, "*lanes steps"]
    terms: dict[str, Float[Array, "*lanes"]]
    evaluations: int | Int[Array, "*lanes"] | None = None
    sampling_error: Float[Array, "*lanes"] | None = None
    substeps: int | Int[Array, "*lanes"] | None = None
    at_most: dict[str, Float[Array, "*lanes"]] | None = None
    _ending: int | Int[Array, "*lanes"] | None = eqx.field(default=None, kw_only=True)
    """Under limits, the status that it would have if they were met."""

    @property
    def message(self) -> str:
        if np.ndim(self.value):
            raise ValueError("each lane has its own message: use `result.lane(index).message`.")
        if (status := Status(int(self.status))) is not Status.infeasible or self.at_most is None:
            return status.message
        cures = "Try looser limits, a longer duration, wider bounds or another guess."
        return f"{self._misses()} {self._cut_short().message if self._cut_short() else cures}"

    def _misses(self) -> str:
        """For one run that is infeasible."""
        pairs = {
            name: (float(self.terms[name]), float(limit)) for name, limit in (self.at_most or {}).items()
        }
        each = [
            f"'{name}' is {term:.6g}, which misses its limit of {limit:.6g} by {term - limit:.3g}"
            for name, (term, limit) in pairs.items()
            if not term <= limit
        ]
        return f"No point that was seen meets the limits, and the result is the closest: {'; '.join(each)}."

    def _endings(self) -> Any:
        """Why each lane stopped, whether it is infeasible or not."""
        return self.status if self._ending is None else self._ending

    def _cut_short(self) -> Status:
        """What ended an infeasible run before it had converged, or else `running`, which is false."""
        ending = Status(int(self._endings()))
        return Status.running if ending in (Status.stationary, Status.stalled, Status.inaccurate) else ending

    def lane(self, index: int) -> "Result":
        """One lane of a batch, as a result of its own.

        Args:
            index: The lane's position in the sweep's `values`. A negative one counts from the end.

        Returns:
            A result with no axis of lanes, and no padding in its history.

        Examples:
            >>> import ingrape as ig
            >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
            >>> def build(z):
            ...     target = ig.Distance(ig.from_bloch([0, 0, z]))
            ...     return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), guess
            >>> results = ig.sweep(build, [0.4, 0.5])
            >>> results.lane(0).pulse.u.shape, bool(results.best().value == results.value.min())
            ((10, 1), True)
        """
        lanes = self._count_lanes()
        if not hasattr(index, "__index__") or np.ndim(index):
            raise wrong_kind("index", "be the number of one lane", index)
        if not -lanes <= index < lanes:
            raise IndexError(f"there is no lane {index} in a result of {counted(lanes, 'lane')}.")
        one = jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, self)
        steps = int(one.steps)
        history = Placement.of(self.value).put(np.asarray(one.history)[: steps + 1])
        control = one.control
        if isinstance(control, LaneControls):
            control = control._rebuild(index, control._stacked)
        counts = {name: getattr(one, name) for name in ("evaluations", "substeps", "_ending")}
        counts = {name: None if count is None else int(count) for name, count in counts.items()}
        return replaced(
            one, control=control, steps=steps, status=Status(int(one.status)), history=history, **counts
        )

    def best(self) -> "Result":
        """The lane with the lowest loss, as `lane` gives it. A NaN never wins over a number.

        Under `at_most`, it is the lowest in what was minimised of those that meet their limits, or else the
        closest.
        """
        return self.lane(self._best_index())

    def _best_index(self) -> int:
        self._count_lanes()
        values = np.asarray(self.value)
        if self.at_most is not None:
            terms, limits = jax.device_get((self.terms, self.at_most))
            met = np.asarray(are_met(terms, limits))
            values = np.where(met, minimised(terms, limits), np.nan) if met.any() else excess(terms, limits)
        return int(np.argmin(np.where(np.isnan(values), np.inf, values)))

    def _count_lanes(self) -> int:
        if np.ndim(self.value) != 1:
            raise ValueError(
                f"`result` must have one axis of lanes, as from `sweep`, but its `value` has shape "
                f"{np.shape(self.value)}."
            )
        return len(self.value)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value):
            return f"Result(value={self.value!r}, steps={self.steps!r}, status={self.status!r})"
        values = np.asarray(self.value)
        if not values.ndim:
            return f"Result(value={number(values)}, steps={self.steps}, status={Status(int(self.status))})"
        counts = Counter(np.ravel(self.status).tolist()).most_common()
        statuses = ", ".join(f"{count:,} {Status(code)}" for code, count in counts)
        is_ranked = self.at_most is not None and values.ndim == 1
        best = values[self._best_index()] if is_ranked else np.fmin.reduce(values, None)
        return f"Result({counted(values.size, 'lane')}, best value={number(best)}, {statuses})"


def judged_by(result: Result, at_most: dict[str, Any] | None) -> Result:
    """The result with these limits, and infeasible wherever it has ended and misses one."""
    if at_most is None:
        return result
    is_kept, ending = are_met(result.terms, at_most) | (result.status == Status.running), result.status
    if isinstance(ending, Status):
        return replaced(
            result, at_most=at_most, _ending=int(ending), status=ending if is_kept else Status.infeasible
        )
    status = jnp.where(is_kept, ending, int(Status.infeasible))
    return replaced(result, at_most=at_most, _ending=ending, status=status)


def check_result(result: Any) -> Result:
    if not isinstance(result, Result):
        raise wrong_kind("result", "be a Result, from `optimize` or `sweep`", result)
    return result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended `optimize`, `sweep` or `lab.calibrate`. It is a `KeyboardInterrupt`.

    Args:
        result: The best point so far, which is kept as the attribute `result`.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> try:
        ...     result = ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10))
        ... except ig.Interrupted as interruption:
        ...     result = interruption.result
        >>> result.pulse.u.shape
        (10, 1)
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result


class LostHost(Interrupted, RuntimeError):
    """A sweep lacks the lanes of a host that died or failed."""

    def __init__(self, result: Result, cause: str, advice: str) -> None:
        super().__init__(result)
        self.cause, self.args = cause, (result, cause, advice)

    def __str__(self) -> str:
        return f"{self.cause}. This error's `result` has the other hosts' lanes. {self.args[2]}"
