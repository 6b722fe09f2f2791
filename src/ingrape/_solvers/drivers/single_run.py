"""One problem, run by compiled calls of a fifth of a second each, between which the host can act."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._engines.engine import least_effort
from ..._problems.sampling_error import Opinions
from ..._support.arrays import as_number
from ..._support.signals import Signals
from ..._transforms.effort import Effort
from ..compiled.program import WINDOW, Code, Program
from ..compiled.state import RUNNING, Run, is_paused
from ..compiled.static_task import StaticTask
from ..compiled.task import Task
from ..result import Status
from .checkpoints.checkpoint import Checkpoint, Probe, restore, resumed_run
from .failures import until_failure
from .refinement import Refiner
from .supervision import Supervisor

# It is shown the run and its history after each accepted step, and says whether to stop.
Watcher = Callable[[Run, np.ndarray], bool]

_SECONDS_A_CALL = 0.2


class Compiled(NamedTuple):
    """A task, ready to run."""

    program: Program
    static: StaticTask
    arrays: list[Any]


class SingleRun:
    """Where one call ends and the next begins has no effect on the result."""

    def __init__(
        self,
        task: Task,
        first: Compiled,
        prepare: Callable[[Task], Compiled],
        supervisor: Supervisor,
        accuracy: float | None = None,
        lazily: bool = False,
    ) -> None:
        """`first` is `prepare(task)`. `lazily` compiles each stage only when the run reaches it."""
        self._task, self._prepare, self._in_steps = task, prepare, {(task.factor, task.finer): first}
        (self._program, self._static, self._arrays), program = first, first.program
        self._lazily, self._lacks_tier, self._supervisor = lazily, program.info.has_tiers, supervisor
        self.refiner = Refiner(task, program.info, accuracy, self._opinion)
        self._run, *self._searches = program.blanks
        self._history, self._turns = [np.zeros(0, program.info.run.x.dtype)], 0
        self._file: Checkpoint | None = None
        self.failure: Exception | None = None
        """What ended the run, if its compiled code raised."""

    def _at(self, factor: int, finer: int | None = None) -> Compiled:
        task = self._task.in_steps(factor, finer) if factor or finer else self._task
        if (key := (task.factor, task.finer)) not in self._in_steps:
            with self._supervisor.clock_stopped():
                self._in_steps[key] = self._prepare(task)
        return self._in_steps[key]

    def _opinion(self, run: Run, _lanes: np.ndarray, factor: int, finer: int) -> Opinions:
        program, static, arrays = self._at(factor, finer)
        return program.opinions(arrays, run, partial(self._supervisor.compile, program, static))

    def _take(self, run: Run) -> None:
        """Go on from this run, with the code for its steps."""
        self._run = run
        self._program, self._static, self._arrays = self._at(as_number(run.factor))

    def _forget_searches(self) -> None:
        self._searches, self._turns = list(self._program.blanks[1:]), 0

    def _goes_on(self) -> bool:
        """Whether there are turns to take, after any review that is due."""
        if self.failure or self._supervisor.reason_to_stop():
            return False
        if as_number(self._run.status) == RUNNING and not is_paused(self._run):
            return True
        if (reviewed := self.refiner.review(self._run)) is None:
            return False
        self._take(reviewed[0])
        if reviewed[1]:
            self._forget_searches()
        return True

    def _compile(self, signed: bool = False) -> Code:
        """Compile what the next turn needs, and say which code that is."""
        program, info = self._program, self._program.info
        if self._lacks_tier and not as_number(self._run.begun):
            self._supervisor.compile(program, self._static, program.parts(None, signed))
            self._run = self._run._replace(tier=np.int32(program.first_tier(self._arrays, self._run)))
        self._lacks_tier = False
        effort = least_effort(info.cost) if self._turns < info.cheap_turns else Effort.full
        code, only = (
            Code(effort, as_number(self._run.tier)),
            as_number(self._run.stage) if self._lazily else None,
        )
        self._supervisor.compile(program, self._static, program.parts(code, signed, only))
        return code

    def probe(self) -> Probe:
        program, arrays, code = self._program, self._arrays, self._compile(signed=True)

        def evaluated(run: Run) -> Run:
            own = self._at(as_number(run.factor))
            return own.program.evaluated(own.arrays, run, code)

        return Probe(
            partial(program.signature, arrays, code), partial(program.loss_rounding, arrays, code), evaluated
        )

    def keep_in(self, file: Checkpoint, uncorrected: Callable[[], Probe]) -> None:
        """Resume from this checkpoint, and write to it. See `check_signature` for `uncorrected`."""
        self._file, found = file, file.read()
        for stored in (each.arrays for each in found):
            self._run, self._history = resumed_run(stored, self._run, file.stopping), [stored["history"]]
            self._searches = restore(stored, "searches", self._searches)
            self._turns = sum(as_number(search.turns) for search in self._searches)
        file.check_signature(found, self.probe(), uncorrected)
        if found:
            run, outdated = file.checked(self._run)
            self._take(run)
            if outdated:
                self._forget_searches()

    def run(self, signals: Signals, watch: Watcher | None) -> tuple[Run, np.ndarray]:
        supervisor, file, info = self._supervisor, self._file, self._program.info
        seconds_a_turn = info.cost.microseconds * 1e-5  # ten times the estimate, until it is measured
        self._run = self.refiner.begin(self._run)
        self._compile()
        with supervisor.watching(signals):
            # The first turn is always taken, so that there is a result.
            going = not as_number(self._run.begun) or self._goes_on()
            while going:
                factor = as_number(self._run.factor)
                turns = min(WINDOW, int(min(_SECONDS_A_CALL, supervisor.seconds_left()) / seconds_a_turn))
                earlier, turns = self._run, max(1, turns) if watch is None else 1
                seconds_a_turn = max(self._advance(turns), seconds_a_turn / 4, 1e-9)
                run = self._run
                if watch is not None and as_number(run.steps) > as_number(earlier.steps):
                    self._show_to(watch)
                going = self._goes_on()
                seconds_a_turn *= max(as_number(self._run.factor), 1) / max(factor, 1)
                supervisor.show(as_number(run.steps), as_number(run.value), last=not going)
                if file is not None and (file.is_due() or not going):
                    self._write()
        return self._run, np.concatenate(self._history)

    def with_mean_loss(self, run: Run, is_hurried: bool) -> Run:
        """A stochastic run, with a mean in place of its last draw. The running mean costs no wait."""
        if is_hurried or not np.isfinite(run.value):
            return run._replace(terms={"objective": np.asarray(run.running_mean)})  # pyright: ignore[reportArgumentType]
        compile_ = partial(self._supervisor.compile, self._program, self._static)
        return run._replace(terms=self._program.mean_terms(self._arrays, run, compile_))

    def _show_to(self, watch: Watcher) -> None:
        self._history = [np.concatenate(self._history)]
        try:
            self._supervisor.stopped = watch(self._run, self._history[0].copy())
        except BaseException:
            self._write()
            raise

    def _write(self) -> None:
        # A guess that is not finite is refused, and must not take the place of an earlier run.
        run = self._run
        if self._file is not None and run.begun and (run.steps or run.status != Status.nonfinite):
            history = np.concatenate(self._history)
            self._file.write({"run": self._run, "searches": self._searches, "history": history})

    def _advance(self, turns: int) -> float:
        """Run up to so many turns, and return the seconds that each took."""
        code, stage, cheap = self._compile(), as_number(self._run.stage), self._program.info.cheap_turns
        turns = min(turns, cheap - self._turns) if self._turns < cheap else turns
        start, before = time.monotonic(), self._program.with_units(self._arrays, self._searches[stage])
        advance = partial(self._program.advance(stage, code), self._arrays, self._run, before)
        (self._run, after, log), self.failure = until_failure(advance, turns)
        self._history.append(np.asarray(log.values)[: as_number(log.filled)])
        self._searches[stage], taken = after, as_number(after.turns) - as_number(before.turns)
        self._turns += taken
        return (time.monotonic() - start) / max(taken, 1)
