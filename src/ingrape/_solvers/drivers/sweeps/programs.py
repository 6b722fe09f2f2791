"""The programs of one chunk of a sweep, and how they are called on all of its lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...._problems.sampling_error import Opinions, merged
from ...._support.threads import map_on_threads
from ...compiled.minimization import Outcome
from ...compiled.program import Code, Program, program_of
from ...compiled.state import Run
from ...compiled.task_info import task_info
from ..supervision import Supervisor
from .chunk import Chunk
from .lane_states import take
from .plan import Plan, blocks


def joined(parts: list[Any]) -> Any:
    def join(*leaves: Any) -> Any:
        if not eqx.is_array(leaves[0]) or len(leaves) == 1:
            return leaves[0]
        return np.concatenate(leaves) if isinstance(leaves[0], np.ndarray) else jnp.concatenate(leaves)

    return jax.tree.map(join, *parts)


def for_all(program: Program, plan: Plan, size: int, call: Callable[[np.ndarray], Any]) -> list[Any]:
    assert program.layout is not None
    rows, counts = zip(*blocks(np.arange(size), program.layout.block), strict=True)
    outputs = zip(map_on_threads(call, rows, plan.count_threads(program)), counts, strict=True)
    return [jax.tree.map(lambda leaf, count=count: leaf[:count], output) for output, count in outputs]


class Prepared(NamedTuple):
    """A chunk of `size` lanes from `start` on, with its program and the code that its guesses need."""

    start: int
    size: int
    chunk: Chunk
    program: Program
    code: Code


class ChunkPrograms:
    """One chunk's programs, for each factor of steps that its lanes need. `run` holds just those lanes."""

    def __init__(
        self, first: Prepared, build: Callable[[int, int | None], Chunk], plan: Plan, supervisor: Supervisor
    ) -> None:
        self._first, self._build, self._plan, self._supervisor = first, build, plan, supervisor
        self.task = first.chunk.static.fill(first.chunk.rows(np.array(0)))
        self._found = {(self.task.factor, self.task.finer): (first.program, first.chunk)}

    def at(self, factor: int, finer: int | None = None) -> tuple[Program, Chunk]:
        task = self.task.in_steps(factor, finer) if factor or finer else self.task
        if (key := (task.factor, task.finer)) not in self._found:
            with self._supervisor.clock_stopped():
                chunk = self._build(*key)
                self._found[key] = program_for(chunk, self._plan), chunk
        return self._found[key]

    def _in_lanes(self, program: Program, lanes: np.ndarray, call: Callable[[np.ndarray], Any]) -> Any:
        """`call(rows)` for these lanes, with the result of one of them in the place of every other."""
        chosen = np.flatnonzero(lanes)
        found = joined(
            for_all(program, self._plan, len(chosen), lambda rows: jax.device_get(call(chosen[rows])))
        )
        return take(found, np.maximum(np.cumsum(lanes) - 1, 0))

    def opinion(self, run: Run, lanes: np.ndarray, factor: int, finer: int) -> Opinions:
        program, chunk = self.at(factor, finer)
        # All blocks take one tier, so that no thread compiles unless the finer steps need a later one.
        run = run._replace(tier=np.full_like(run.tier, run.tier[lanes].max()))
        self._supervisor.compile(program, chunk.static, [program.finer_part(int(run.tier[0]))])
        compile_ = partial(program.compile, chunk.static)
        return self._in_lanes(
            program, lanes, lambda rows: program.opinions(chunk.rows(rows), take(run, rows), compile_)
        )

    def evaluated(self, run: Run, lanes: Any) -> Run:
        """With the loss of these lanes taken afresh, each in its own steps."""
        for factor in np.unique(run.factor[lanes]).tolist():
            (program, chunk), own = self.at(factor), lanes & (run.factor == factor)

            def call(
                rows: np.ndarray, program: Program = program, chunk: Chunk = chunk, run: Run = run
            ) -> Run:
                return program.evaluated(chunk.rows(rows), take(run, rows), self._first.code)

            run = merged(own, self._in_lanes(program, own, call), run)
        return run

    def outcome(self, run: Run) -> Outcome:
        _, size, chunk, program, _ = self._first
        return joined(
            for_all(program, self._plan, size, lambda rows: program.finish(chunk.rows(rows), take(run, rows)))
        )


def program_for(chunk: Chunk, plan: Plan) -> Program:
    return program_of(chunk.static, plan.layout(chunk.varying, task_info(chunk.static)))
