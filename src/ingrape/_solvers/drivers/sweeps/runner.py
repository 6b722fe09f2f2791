"""One process's share of a sweep, built and solved chunk by chunk."""

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...._model.operators.sparse import Sparse
from ...._model.pulses.fixed import is_fixed
from ...._support.recording import Recording
from ...._support.signals import Signals
from ...._transforms.effort import Effort
from ...compiled.minimization import Outcome
from ...compiled.program import Code, Program
from ...compiled.state import RUNNING, Run
from ...compiled.task import Task
from ...result import Status
from ..checkpoints.checkpoint import Checkpoint, Probe
from ..checkpoints.migrations import with_uncorrected_loss
from ..distributed.gathering import SolvedLanes
from ..distributed.hosts import Hosts
from ..failures import RUN_TIME_ERRORS, raise_with_result
from ..refinement import Refiner, Sampled
from ..supervision import Supervisor
from .chunk import Builder, Chunk, build_chunk, code_of
from .lane_states import LaneStates, take
from .plan import Plan
from .programs import ChunkPrograms, Prepared, for_all, joined, program_for


def _types(chunk: Chunk) -> list[tuple[Any, ...]]:
    """The shape and type of each of one lane's arrays, and whether it varies between lanes.

    A sparse operator's pattern may change from chunk to chunk, and so may the numbers in a recording.
    """
    stand_ins = [
        SimpleNamespace(shape=shape, kind=(dtype, varies))
        for (shape, dtype), varies in zip(chunk.static.types, chunk.varying, strict=True)
    ]
    task = chunk.static.fill(stand_ins)
    nodes = jax.tree.leaves(
        task._replace(engines=()), is_leaf=lambda node: isinstance(node, Sparse | Recording)
    )
    return [
        (node.pattern.shape, node.values.kind) if isinstance(node, Sparse) else (node.shape, node.kind)
        for node in nodes
        if isinstance(node, Sparse | SimpleNamespace)
    ]


class SweepRunner:
    """This process's lanes, chunk by chunk."""

    def __init__(
        self,
        build: Builder,
        values: Any,
        lanes: np.ndarray,
        first: Chunk,
        plan: Plan,
        supervisor: Supervisor,
        file: Checkpoint | None,
        accuracy: float | None = None,
    ) -> None:
        self._accuracy = accuracy
        self._build, self._values, self._lanes, self._first, self.plan = build, values, lanes, first, plan
        self._supervisor, self._file, self._code_differs = supervisor, file, False
        self._opening = self._prepare(0)

    def _prepare(self, start: int) -> Prepared:
        lanes, first = self._lanes[start : start + self.plan.chunk], self._first
        chunk = build_chunk(self._build, self._values, lanes)
        first.check_unchanged()
        if _types(chunk) != _types(first):
            raise ValueError(
                f"`build` must give every lane the same shapes, but lane {lanes[0]} differs from the first."
            )
        one_by_one = all(chunk.varying)
        self._code_differs |= chunk.code_differs or (
            one_by_one and code_of(chunk.control) != code_of(first.control)
        )
        program = program_for(chunk, self.plan)
        code = Code(
            Effort.full, self._first_tier(program, chunk, len(lanes)) if program.info.has_tiers else 0
        )
        self._compile(program, chunk, code)
        return Prepared(start, len(lanes), chunk, program, code)

    def _first_tier(self, program: Program, chunk: Chunk, size: int) -> int:
        """All lanes start with the methods that any of their guesses needs, so that one program serves."""

        def tier_of(rows: np.ndarray) -> np.ndarray:
            blank = jax.tree.map(lambda x: np.broadcast_to(x, (len(rows), *x.shape)), program.info.run)
            return np.full(len(rows), program.first_tier(chunk.rows(rows), blank))

        self._supervisor.compile(program, chunk.static, program.parts(None, False))
        return int(np.concatenate(for_all(program, self.plan, size, tier_of)).max())

    def _compile(self, program: Program, chunk: Chunk, code: Code) -> None:
        self._supervisor.compile(program, chunk.static, program.parts(code, signed=self._file is not None))

    def _steps(self, prepared: Prepared) -> ChunkPrograms:
        lanes = self._lanes[prepared.start : prepared.start + prepared.size]

        def build(factor: int, finer: int | None) -> Chunk:
            return build_chunk(lambda value: self._build(value).in_steps(factor, finer), self._values, lanes)

        return ChunkPrograms(prepared, build, self.plan, self._supervisor)

    def _chunks(self) -> Iterator[Prepared]:
        yield self._opening
        yield from map(self._prepare, range(self.plan.chunk, len(self._lanes), self.plan.chunk))

    def _over_blocks(self, call: Callable[[Program, list[Any], Code], Any]) -> Any:
        """`call(program, arrays, code)`, joined for all lanes."""

        def of_block(each: Prepared, rows: np.ndarray) -> Any:
            return call(each.program, each.chunk.rows(rows), each.code)

        parts = (
            for_all(each.program, self.plan, each.size, partial(of_block, each)) for each in self._chunks()
        )
        return joined([part for own in parts for part in own])

    def _probe(self) -> Probe:
        def evaluated(run: Run) -> Run:
            parts = ((each, take(run, each.start + np.arange(each.size))) for each in self._chunks())
            return joined([self._steps(each).evaluated(own, np.ones(each.size, bool)) for each, own in parts])

        over_blocks = self._over_blocks
        return Probe(
            partial(over_blocks, Program.signature), partial(over_blocks, Program.loss_rounding), evaluated
        )

    def _uncorrected_probe(self) -> Probe:
        def build(value: Any) -> Task:
            return with_uncorrected_loss(self._build(value))

        first = build_chunk(build, self._values, np.arange(1))
        return SweepRunner(
            build, self._values, self._lanes, first, self.plan, self._supervisor, self._file
        )._probe()

    def _resume(self, lane_states: LaneStates) -> None:
        """Resume from the checkpoint, if there is one."""
        if (file := self._file) is None:
            return
        file.check_signature(stored := file.read(), self._probe(), self._uncorrected_probe)
        if stored:
            lane_states.resume(stored, file.stopping)
            lane_states.run, outdated = file.checked(lane_states.run)
            lane_states.forget_searches(outdated)

    def solve(self, lane_states: LaneStates, signals: Signals, hosts: Hosts | None) -> SolvedLanes:
        self._resume(lane_states)
        with self._supervisor.watching(signals, hosts):
            try:
                control, outcome, sampled, status = self._advance_all(lane_states)
            except RUN_TIME_ERRORS:
                if lane_states.failure is None:
                    raise
                raise_with_result(lane_states.failure, None)  # a guess itself fails
        run, reason = lane_states.run, self._supervisor.reason_to_stop()
        status = np.where(status == RUNNING, reason or Status.interrupted, status).astype(np.int32)
        is_stored = np.full(len(status), self._file is not None and bool(self._file.is_current))
        differs = np.full(len(status), self._code_differs)
        history = lane_states.history(int(run.steps.max()) + 1, outcome.value)
        task = self._first.static.fill(self._first.arrays)
        # The last entry may be of coarser steps, or have been bettered by a rejected trial.
        if task.at_most is not None or (self._accuracy is not None and task.is_scale_free):
            is_last = np.arange(history.shape[1]) >= run.steps[:, None]
            np.copyto(history, outcome.value[:, None], where=is_last, casting="same_kind")
        return SolvedLanes(
            control, outcome, sampled, run.steps, run.evaluations, status, is_stored, differs, history
        )

    def _advance_all(self, lane_states: LaneStates) -> tuple[Any, ...]:
        """Solve every chunk, for the guesses without their parameters, the outcomes, errors and statuses."""
        supervisor, file = self._supervisor, self._file
        controls, outcomes, is_stored = [], [], False

        def show(last: bool) -> None:
            best = np.fmin.reduce(lane_states.run.value, where=lane_states.run.begun, initial=np.inf)
            supervisor.show(int(np.count_nonzero(lane_states.run.status)), best, last=last)

        for prepared in self._chunks():
            start, size, chunk, program, code = prepared
            run, window = lane_states.run, slice(start, start + size)
            run.tier[window] = np.maximum(run.tier[window], code.tier)
            steps, rows = self._steps(prepared), start + np.arange(size)
            own = steps.task._replace(
                at_most=chunk.static.fill(chunk.arrays).at_most
            )  # Each lane has its own.
            refiner = Refiner(own, program.info, self._accuracy, steps.opinion)
            run.pause_at[window] = refiner.begin(take(run, rows)).pause_at
            while supervisor.reason_to_stop() is None and (
                lane_states.advance(start, partial(self._code_for, steps))
                or lane_states.review(start, refiner)
            ):
                show(last=False)
                is_stored = False
                if file is not None and file.is_due():
                    file.write(lane_states.state())
                    is_stored = True
            is_last = start + size == len(self._lanes) or lane_states.failure or supervisor.reason_to_stop()
            if file is not None and is_last and not (is_stored and file.is_current):
                file.write(
                    lane_states.state()
                )  # before the outcomes, for which a scheduler may leave no time
                is_stored = True
            outcomes.append(self._conclude(steps, refiner, take(lane_states.run, rows), lane_states.failure))
            emptied = jax.tree.map(
                lambda leaf: np.zeros(0) if eqx.is_inexact_array(leaf) else leaf,
                chunk.control,
                is_leaf=is_fixed,
            )
            controls.append(jax.tree.leaves(emptied))
        show(last=True)
        return jax.tree.unflatten(jax.tree.structure(self._first.control), joined(controls)), *joined(
            outcomes
        )

    def _code_for(self, steps: ChunkPrograms, factor: int, code: Code) -> tuple[Program, Chunk, int]:
        program, chunk = steps.at(factor)
        self._compile(program, chunk, code)
        return program, chunk, self.plan.count_threads(program)

    def _conclude(
        self, steps: ChunkPrograms, refiner: Refiner, run: Run, failure: Any
    ) -> tuple[Outcome, Sampled, Any]:
        run = steps.evaluated(run, ~run.begun)  # Time may have run out before their turn.
        outcome = steps.outcome(run)
        is_hurried = failure is not None or self._supervisor.reason_to_stop() is Status.interrupted
        run, sampled = refiner.conclude(run, outcome.tol, is_hurried)
        return outcome if self._accuracy is None else steps.outcome(run), sampled, run.status
