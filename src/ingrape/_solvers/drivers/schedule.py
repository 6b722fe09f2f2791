"""Which lanes of a sweep run next, in blocks of one fixed width from which finished lanes drop out.

The choice depends on the lanes' state and never on the clock, so a resumed sweep repeats every rounding.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._batching.effort import Effort
from ..._batching.loops import VECTOR
from ..._batching.platforms import count_cores
from ..._support.memory import require_memory
from ..compiled.facts import Facts
from ..compiled.loop import RUNNING, Log
from ..compiled.program import WINDOW, Layout, Program
from ..compiled.task import Stopping
from .checkpoints import restore, resumed_run
from .cohort import Cohort
from .threads import map_on_threads

_FIRST_TURNS = 12
_LARGEST_COHORT = 8192
# On a CPU, a block should fill the vector units and stay in cache. An accelerator wants every lane at once.
_CPU_WIDTH, _CPU_MICROSECONDS_A_TURN = 64, 4000
# A sweep is cut into at least this many blocks, for as many cores, unless they would be too light to matter.
_FEWEST_BLOCKS, _LEAST_MICROSECONDS_A_TURN = 8, 500
_MICROSECONDS_A_CALL = 5e5


class Plan(NamedTuple):
    """How many lanes are held at once, and how many bytes they may take while they run."""

    cohort: int
    working_memory: float
    kept: int
    """Bytes that one lane holds between its turns."""

    def layout(self, varying: tuple[bool, ...], facts: Facts) -> Layout:
        devices, working = tuple(jax.local_devices()), facts.cost.bytes + 4 * self.kept
        require_memory(working, "One lane of this sweep", "Use fewer levels, segments or states.")
        width = min(-(-self.cohort // len(devices)), self.working_memory / working / len(devices))
        if devices[0].platform == "cpu":
            cost = facts.cost.microseconds
            spread = max(-(-self.cohort // _FEWEST_BLOCKS), _LEAST_MICROSECONDS_A_TURN / cost)
            widest = max(_CPU_MICROSECONDS_A_TURN / cost, 4 * VECTOR * (cost < _CPU_MICROSECONDS_A_TURN))
            width = min(
                width, _CPU_WIDTH, VECTOR * math.ceil(spread / VECTOR) if spread > 2 else spread, widest
            )
        width = max(1, int(width))
        return Layout(
            varying,
            width,
            devices,
            devices[0].platform == "cpu" and self.cohort > width * (count_cores() - 1) > 0,
        )

    def count_threads(self, program: Program) -> int:
        """How many blocks run at once. It has no effect on the result."""
        assert program.layout is not None
        if program.layout.devices[0].platform != "cpu" or len(program.layout.devices) > 1:
            return 1
        room = self.working_memory / (program.layout.block * (program.facts.cost.bytes + 4 * self.kept))
        return max(1, int(min(count_cores(), room)))


def plan(first: Cohort, facts: Facts, lanes: int, memory_budget: float, chunk_size: int | None) -> Plan:
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves((facts.run, facts.searches)))
    kept += 8 * sum(
        array[0].nbytes for array, varies in zip(first.arrays, first.varying, strict=True) if varies
    )
    cohort = max(1, min(lanes, chunk_size or _LARGEST_COHORT, int(memory_budget / 2 / kept)))
    return Plan(cohort, memory_budget / 2, kept)


def blocks(lanes: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Blocks of exactly `size` lanes, padded by repetition, each with the number that count."""
    for start in range(0, len(lanes), size):
        block = lanes[start : start + size]
        yield np.resize(block, size), len(block)


def _blank(template: Any, lanes: int) -> Any:
    return jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), template)


def take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: np.ndarray, new: Any) -> None:
    for leaf, values in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        leaf[rows] = np.asarray(values)[: len(rows)]


class Ledger:
    """The state of all of a process's lanes. Only the cohort in hand has the optimisers' memory."""

    def __init__(self, facts: Facts, lanes: int, cohort: int) -> None:
        self._facts, self._cohort = facts, cohort
        self.run, self._visits = _blank(facts.run, lanes), np.zeros(lanes, np.int32)
        self._searches, self._first = _blank(facts.searches, cohort), 0
        self._logged_lanes, self._logged = [np.zeros(0, np.int32)], [np.zeros(0, facts.run.x.dtype)]

    def state(self) -> dict[str, Any]:
        return {
            "run": self.run,
            "searches": self._searches,
            "first": np.int64(self._first),
            "visits": self._visits,
            "logged_lanes": np.concatenate(self._logged_lanes),
            "logged": np.concatenate(self._logged),
        }

    def resume(self, stored: dict[str, np.ndarray], stopping: Stopping) -> None:
        self.run, self._visits = resumed_run(stored, self.run, stopping), stored["visits"]
        self._logged_lanes, self._logged = [stored["logged_lanes"]], [stored["logged"]]
        searches = restore(stored, "searches", self._searches)
        if len(searches[0].turns) == self._cohort:  # otherwise unfinished lanes go on from their best point
            self._searches, self._first = searches, int(stored["first"])

    def advance(self, program: Program, cohort: Cohort, first: int, threads: int) -> bool:
        """Run the next few blocks of the cohort that begins at lane `first`. False if it has finished."""
        window = slice(first, first + self._cohort)
        waiting = np.flatnonzero(self.run.status[window] == RUNNING)
        if not len(waiting):
            return False
        if first != self._first:
            self._searches, self._first = _blank(self._facts.searches, self._cohort), first
        # Lanes that have had the fewest visits go first, and an earlier stage feeds the later one.
        priority = self.run.stage[window][waiting].astype(np.int64) << 32 | self._visits[window][waiting]
        chosen = waiting[priority == priority.min()]
        stage, visits = int(self.run.stage[first + chosen[0]]), int(self._visits[first + chosen[0]])
        assert program.layout is not None
        affordable = _MICROSECONDS_A_CALL / (program.layout.width * program.facts.cost.microseconds)
        turns = max(1, int(min(_FIRST_TURNS * 2 ** min(visits // 2, 10), WINDOW, affordable)))
        size = program.layout.block
        chosen = chosen[: size * threads * int(np.clip(affordable // turns, 1, 64))]

        def call(block: tuple[np.ndarray, int]) -> Any:
            rows = block[0]
            states = take(self.run, first + rows), take(self._searches[stage], rows)
            return program.advance(stage, Effort.full)(cohort.rows(rows), *states, np.int32(turns))

        cut = list(blocks(chosen, size))
        for (rows, count), (run, search, log) in zip(cut, map_on_threads(call, cut, threads), strict=True):
            put(self.run, first + rows[:count], run)
            put(self._searches[stage], rows[:count], search)
            self._record(first + rows[:count], log)
        lanes = first + chosen
        self._visits[lanes] = np.where(self.run.stage[lanes] == stage, visits + 1, 0)
        return True

    def _record(self, lanes: np.ndarray, log: Log) -> None:
        values, counts = (np.asarray(array)[: len(lanes)] for array in log)
        self._logged.append(values[np.arange(values.shape[1]) < counts[:, None]])
        self._logged_lanes.append(np.repeat(lanes.astype(np.int32), counts))

    def history(self, columns: int, values: np.ndarray) -> np.ndarray:
        """Each row padded with its last entry. A lane that never began has only its entry of `values`."""
        last, filled = values.astype(self._logged[0].dtype), np.zeros(len(values), np.int64)
        history = np.empty((len(values), columns), last.dtype)
        pieces = zip(self._logged_lanes, self._logged, strict=True)
        for lanes, logged in pieces:
            order = np.argsort(lanes, kind="stable")
            lanes, logged = lanes[order], logged[order]
            unique, starts, counts = np.unique(lanes, return_index=True, return_counts=True)
            history[lanes, filled[lanes] + np.arange(len(lanes)) - np.repeat(starts, counts)] = logged
            filled[unique] += counts
            last[unique] = logged[starts + counts - 1]
        np.copyto(history, last[:, None], where=np.arange(columns) >= filled[:, None])
        return history
