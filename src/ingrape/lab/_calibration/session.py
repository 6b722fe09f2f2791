"""`Calibration` and `calibrate`: a search, its measurements, and keeping every one of them.

A search is a function of its readings. So a run is resumed by running the search again, and answering it
from the checkpoint for as long as it asks for what is there.
"""

import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._model.inputs import ArrayInput, as_count, as_nonnegative
from ..._model.pulses.control import Control, as_pulse, check_control
from ..._solvers.result import Interrupted, Result, Status
from ..._support.archive import as_path, require_writable
from ..._support.arrays import is_traced
from ..._support.locks import locked
from ..._support.signals import holding_signals
from ..._support.text import counted, warn
from ..._support.wrong_arguments import check_function, explains_order, kind_of
from .coordinates import Coordinates, Point
from .journal import Entry, Journal
from .log import Log
from .strategy import calibration


def _as_readings(values: Any, subject: str) -> np.ndarray:
    """In one row, with NaN for any that is not finite."""
    try:
        readings = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        readings = np.array(None)
    if readings.dtype.kind not in "biuf" or np.squeeze(readings).ndim > 1:
        raise TypeError(f"{subject}, or NaN for a measurement that failed, but got {kind_of(values)}.")
    return np.where(np.isfinite(readings), readings, np.nan).astype(float).ravel()


class Calibration:
    """`calibrate` for a loop that the laboratory owns: `ask` for controls, and `tell` their readings.

    Args:
        control: The guess, which is best the model's optimum.
        problem: A model of what is measured, as for `optimize`.
        noise: The standard error of one reading.
        budget: The most measurements, with those of the checkpoint.
        seed: For the random steps of CMA-ES.
        checkpoint: A file that gets each reading as it is told, and from which the same call resumes.

    Attributes:
        result (Result): As `calibrate` gives it. Until the end its status is `Status.running`.
        done (bool): Whether there is nothing more to measure.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> model, device = (ig.Problem(ig.Qubit(0, mu, 0), [1, 0], ig.Infidelity([0, 1])) for mu in (1, 1.1))
        >>> guess = ig.PiecewiseConstant([np.pi / 2] * 4, [0] * 4, duration=1.0)
        >>> calibration = ig.lab.Calibration(guess, problem=model, budget=10)
        >>> while controls := calibration.ask():
        ...     calibration.tell([device(control) for control in controls])
        >>> print(f"{device(guess):.4f} {abs(calibration.result.value):.4f}")
        0.0245 0.0000
    """

    def __init__(
        self,
        control: Control,
        *,
        problem: Callable[..., Any] | None = None,
        noise: float = 0,
        budget: int,
        seed: int = 0,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        if is_traced((check_control(control), problem, noise)):
            raise ValueError(
                "a calibration waits for a device, so it cannot run under `jit`, `vmap` or `grad`."
            )
        self._noise = float(as_nonnegative(noise, "noise", ndim=0))
        self._budget, self._seed = as_count(budget, "budget"), as_count(seed, "seed", least=0)
        self._space = space = Coordinates(control, problem)
        self._start = np.zeros(len(space.low))
        self._journal, self._entries = None, list[Entry]()
        if checkpoint is not None:
            guess = space.parameters_at(self._start)
            path = as_path(checkpoint, "checkpoint")
            self._journal = Journal(path, as_pulse(space.control_with(guess)), len(guess))
            self._entries = list(self._journal.entries)
        self._asked = 0
        self._replay()

    def _begin(self) -> None:
        """Start a search from what the log holds."""
        self._search = calibration(self._space, self._log, self._seed)
        self._pending: list[Point] = []
        self._answers: list[float] | None = None
        self._status = Status.running

    def _advance(self) -> None:
        """Let the search go on until it wants a measurement, or ends."""
        if self._search is None:
            self._replay()
        search, self._search = self._search, None  # An exception, such as Ctrl-C, ends a generator for good.
        assert search is not None
        del self._pending[max(self._log.left, 0) :]
        try:
            while self._status is Status.running and not self._pending:
                answers: Any = None if self._answers is None else np.array(self._answers)
                self._pending, self._answers = list(search.send(answers)), []
        except StopIteration as end:
            self._status = end.value
        self._search = search

    def _take(self, reading: float) -> None:
        assert self._answers is not None
        self._log.add(self._pending.pop(0), reading)
        self._answers.append(reading)

    def _point_of(self, entry: Entry) -> Point:
        if not self._space.allows(entry.parameters):
            raise ValueError(
                "`checkpoint` holds a pulse that is outside the limits of `control`. Pass the control with "
                "which it began, or give another `checkpoint`."
            )
        return self._space.point_of(self._space.control_with(entry.parameters))

    def _replay(self) -> None:
        """Answer a new search from the entries. Readings that it does not ask for go into its log too.

        Those at one or two points are the final ones of a smaller budget. More of them, or a better one, mean
        that this is another search than the one that wrote them, which then starts over from the best point.
        """
        self._log = log = Log(self._start, self._noise, self._budget)
        self._begin()
        strays, has_strayed = set[bytes](), False
        try:
            for entry in (entry for entry in self._entries if entry.is_reading):
                if not has_strayed:
                    self._advance()
                    wanted = self._space.parameters_at(self._pending[0]) if self._pending else np.nan
                    if np.allclose(wanted, entry.parameters, 0, 1e-9 * abs(entry.parameters).max()):
                        self._take(entry.value)
                        continue
                best = log.best
                log.add(self._point_of(entry), entry.value)
                strays.add(entry.parameters.tobytes())
                has_strayed |= log.best is not best or len(strays) > 2
        except BaseException:
            self._search = None
            raise
        if has_strayed or (strays and log.left <= 0):
            if (estimate := self._last_estimate()) and self._noise:
                log.estimate(self._point_of(estimate), estimate.value)
            self._begin()

    def _last_estimate(self) -> Entry | None:
        return next((entry for entry in reversed(self._entries) if not entry.is_reading), None)

    def _record(self, entries: list[Entry]) -> None:
        """All are safe in memory before a full disk can raise."""
        self._entries += entries
        if self._journal is not None:
            self._journal.add(entries)

    def _update(self) -> None:
        """Advance, and note a new estimate, from which another search could go on."""
        self._advance()
        log = self._log
        if not self._noise or np.isnan(log.value):
            return
        if (last := self._last_estimate()) is None or last.value != log.value:
            self._record([Entry(self._space.parameters_at(log.best), log.value, is_reading=False)])

    def _next_control(self, index: int = 0) -> Control:
        self._asked = max(self._asked, index + 1)
        return self._space.control_with(self._space.parameters_at(self._pending[index]))

    def ask(self) -> list[Control]:
        """The controls to measure next, which are the same until they are told. At the end there are none."""
        self._update()
        return list(map(self._next_control, range(len(self._pending))))

    def tell(self, values: ArrayInput) -> None:
        """Give the readings of the controls that were asked for, or of the first few, in their order.

        Args:
            values: A list of numbers, or one. A measurement that failed is NaN.
        """
        readings = _as_readings(values, "`values` must hold one real number for each control")
        if len(readings) > self._asked:
            cure = "" if self._asked else " Call `ask` first."
            raise ValueError(
                f"`values` has {counted(len(readings), 'reading')}, but {counted(self._asked, 'control')} "
                f"from `ask` {'is' if self._asked == 1 else 'are'} waiting.{cure}"
            )
        entries = [
            Entry(self._space.parameters_at(point), reading)
            for point, reading in zip(self._pending, readings.tolist(), strict=False)
        ]
        for entry in entries:
            self._take(entry.value)
        self._asked -= len(entries)
        self._record(entries)

    @property
    def done(self) -> bool:
        self._update()
        return not self._pending

    @property
    def result(self) -> Result:
        self._update()
        return self._result(self._status)

    def _result(self, status: Status) -> Result:
        control = self._space.control_with(self._space.parameters_at(self._log.best))
        pulse, readings = as_pulse(control), [entry.value for entry in self._entries if entry.is_reading]
        value, history = jnp.asarray(self._log.value, float), jnp.asarray(np.array(readings or [np.nan]))
        return Result(
            control, pulse, value, len(history) - 1, status, history, {"objective": value}, len(readings)
        )


def _measure_all(measure: Callable[[Any], Any], session: Calibration) -> bool:
    """It returns False if a signal has ended it."""
    with holding_signals() as signals:
        signals.hold_ctrl_c()
        while not (signals.received or session.done or signals.received):  # One may come as it thinks.
            value, expected = measure(session._next_control()), "`measure` must return one real number"
            if len(reading := _as_readings(value, expected)) != 1:
                raise TypeError(f"{expected}, but got {kind_of(value)}.")
            session.tell(reading)
    return not signals.received


@explains_order
def calibrate(
    measure: Callable[[Any], Any],
    control: Control,
    *,
    problem: Callable[..., Any] | None = None,
    noise: float = 0,
    budget: int,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Lower a loss that a device measures, in few measurements. Every pulse keeps the control's limits.

    With a `problem`, it searches the few directions in which that model's loss is stiff, and others only if
    those stop paying. Without one it uses COBYQA, or CMA-ES if there is noise, which need far more readings.

    Args:
        measure: Any Python function from a control to its measured loss, or to NaN if the measurement failed.
        control: The guess, which is best the model's optimum.
        problem: A model of what is measured, as for `optimize`. Its penalties are not taken to be measured.
        noise: The standard error of one reading.
        budget: The most calls of `measure`, with those of the checkpoint.
        seed: For the random steps of CMA-ES.
        checkpoint: A file that gets each reading at once. The same call resumes from it and repeats no
            measurement, and one with a larger `budget` goes further.

    Returns:
        A `Result`, whose `history` has every reading in order. With noise, its `value` is the mean of fresh
            readings of its `control`: at least a tenth of the budget, or 32 if that is fewer.

    Raises:
        Interrupted: After Ctrl-C or SIGTERM, once the measurement in hand is done. Like any error from
            `measure`, it has the `result` so far, and a `calibration` that can go on by `ask` and `tell`.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> model, device = (ig.Problem(ig.Qubit(0, mu, 0), [1, 0], ig.Infidelity([0, 1])) for mu in (1, 1.1))
        >>> guess = ig.PiecewiseConstant([np.pi / 2] * 4, [0] * 4, duration=1.0)
        >>> result = ig.lab.calibrate(lambda control: float(device(control)), guess, problem=model, budget=10)
        >>> print(f"{result.history[0]:.4f} {result.pulse.u.mean() * 1.1:.4f}")  # π/2 is right
        0.0245 1.5708
    """
    check_function(measure, "measure", "a control", role="problem")
    lock = nullcontext()
    if checkpoint is not None:
        require_writable(path := as_path(checkpoint, "checkpoint"))
        lock = locked(
            path, f"another calibration is using {path}. Wait for it, or give another `checkpoint`."
        )
    with lock:
        session = Calibration(
            control, problem=problem, noise=noise, budget=budget, seed=seed, checkpoint=checkpoint
        )
        try:
            if not _measure_all(measure, session):
                raise KeyboardInterrupt
        except BaseException as error:
            result = session._result(Status.interrupted)
            failure = Interrupted(result) if isinstance(error, KeyboardInterrupt) else error
            vars(failure).update(result=result, calibration=session)
            failure.add_note(
                "This error's `result` has the readings so far, and its `calibration` can go on."
            )
            if failure is error:
                raise
            raise failure from None
    result = session.result
    if failed := int(np.isnan(result.history).sum()):
        warn(
            f"{failed:,} of {counted(len(result.history), 'measurement')} failed, and told the search "
            "nothing."
        )
    return result
