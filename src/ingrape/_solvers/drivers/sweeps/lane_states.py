"""The state of a process's lanes, and which of them run next.

The choice depends on the lanes' state and never on the clock, so a resumed sweep repeats every rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ...._support.threads import map_on_threads
from ...._transforms.effort import Effort
from ...compiled.program import WINDOW, Code, Program
from ...compiled.state import RUNNING, Log
from ...compiled.task import Stopping
from ...compiled.task_info import TaskInfo
from ..checkpoints.checkpoint import Stored, restore, resumed_run
from ..failures import until_failure
from ..refinement import Refiner
from .chunk import Chunk
from .plan import blocks

_FIRST_TURNS = 12
_MICROSECONDS_A_CALL = 5e5


def _blank(template: Any, lanes: int) -> Any:
    return jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), template)


def take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: np.ndarray, new: Any) -> None:
    for leaf, values in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        leaf[rows] = np.asarray(values)[: len(rows)]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def _memories(arrays: dict[str, np.ndarray], template: Any) -> tuple[np.ndarray, Any]:
    """The rows of a file that have an optimiser's memory, and those memories."""
    searches = restore(arrays, "searches", template)
    rows = int(arrays["first"]) + np.arange(len(searches[0].turns))
    if "parked_lanes" in arrays:
        rows = np.append(rows, arrays["parked_lanes"])
        searches = _stacked([searches, restore(arrays, "parked", template)])
    begun = np.flatnonzero(sum(search.turns for search in searches))
    return rows[begun], take(searches, begun)


class LaneStates:
    """The runs of all lanes. The optimisers' memory is held only for the present chunk.

    That of resumed lanes in later chunks waits apart, until their turn comes.
    """

    def __init__(self, info: TaskInfo, lanes: int, chunk: int) -> None:
        self._info, self._chunk_size = info, chunk
        self.run, self._visits = _blank(info.run, lanes), np.zeros(lanes, np.int32)
        self._searches, self._first = _blank(info.searches, chunk), 0
        self._waiting, self._waiting_lanes = _blank(info.searches, 0), np.zeros(0, np.int64)
        self._logged_lanes, self._logged = [np.zeros(0, np.int32)], [np.zeros(0, info.run.x.dtype)]
        self.failure: Exception | None = None
        """What the compiled code raised, after which no lane goes on."""

    def state(self) -> dict[str, Any]:
        parked = {"parked": self._waiting, "parked_lanes": self._waiting_lanes}
        return {
            "run": self.run,
            "searches": self._searches,
            "first": np.int64(self._first),
            "visits": self._visits,
            "logged_lanes": np.concatenate(self._logged_lanes),
            "logged": np.concatenate(self._logged),
        } | (parked if len(self._waiting_lanes) else {})

    def resume(self, files: list[Stored], stopping: Stopping) -> None:
        """Take each lane from the file in which it has come furthest."""
        progress = np.full((len(files), len(self._visits)), -1, np.int64)
        for row, (_, arrays, theirs, ours) in zip(progress, files, strict=True):
            # Progress is counted by steps, and then by evaluations.
            row[ours] = (arrays["run/steps"].astype(np.int64) << 32 | arrays["run/evaluations"])[theirs]
        furthest = progress.argmax(0)
        for index, (_, arrays, theirs, ours) in enumerate(files):
            theirs, ours = theirs[furthest[ours] == index], ours[furthest[ours] == index]
            put(self.run, ours, take(resumed_run(arrays, self.run, stopping), theirs))
            self._visits[ours] = arrays["visits"][theirs]
            moved = np.full(len(arrays["visits"]), -1, np.int32)
            moved[theirs] = ours
            lanes = moved[arrays["logged_lanes"]]
            self._logged_lanes.append(lanes[lanes >= 0])
            self._logged.append(arrays["logged"][lanes >= 0])
            rows, searches = _memories(arrays, self._searches)
            wanted = np.flatnonzero(moved[rows] >= 0)
            self._waiting = _stacked([self._waiting, take(searches, wanted)])
            self._waiting_lanes = np.append(self._waiting_lanes, moved[rows[wanted]])
        self._make_current(0)

    def forget_searches(self, lanes: np.ndarray) -> None:
        """Where this mask is set, the optimiser starts afresh from the best point."""
        current = np.flatnonzero(lanes[self._first : self._first + self._chunk_size])
        put(self._searches, current, _blank(self._info.searches, len(current)))
        kept = ~lanes[self._waiting_lanes]
        self._waiting, self._waiting_lanes = take(self._waiting, kept), self._waiting_lanes[kept]

    def _make_current(self, first: int) -> None:
        self._searches, self._first = _blank(self._info.searches, self._chunk_size), first
        lanes = self._waiting_lanes
        inside = (lanes >= first) & (lanes < first + self._chunk_size)
        put(self._searches, lanes[inside] - first, take(self._waiting, inside))
        self._waiting, self._waiting_lanes = take(self._waiting, ~inside), lanes[~inside]

    def review(self, first: int, refiner: Refiner) -> bool:
        """Judge the sampling errors in the chunk that begins at lane `first`. False if no lane goes on."""
        rows = np.arange(first, min(first + self._chunk_size, len(self._visits)))
        if self.failure is not None or (reviewed := refiner.review(take(self.run, rows))) is None:
            return False
        if first != self._first:
            self._make_current(first)
        put(self.run, rows, reviewed[0])
        self._visits[rows] = 0
        self.forget_searches(np.isin(np.arange(len(self._visits)), rows[reviewed[1]]))
        return True

    def advance(self, first: int, code_for: Callable[[int, Code], tuple[Program, Chunk, int]]) -> bool:
        """Run the next few blocks of the chunk that begins at lane `first`. False if none is left to run.

        `code_for` compiles the program for a factor of steps, and also gives its lanes and its number of
        threads.
        """
        window = slice(first, first + self._chunk_size)
        own = jax.tree.map(lambda leaf: leaf[window], self.run)
        waiting = np.flatnonzero((own.status == RUNNING) & ~own.is_paused)
        if not len(waiting) or self.failure is not None:
            return False
        if first != self._first:
            self._make_current(first)
        # Lanes that have had the fewest visits go first, and an earlier stage or tier feeds the later one.
        factors, stages, tiers = (x[waiting].astype(np.int64) for x in (own.factor, own.stage, own.tier))
        priority = factors << 44 | stages << 40 | tiers << 32 | self._visits[window][waiting]
        chosen = waiting[priority == priority.min()]
        stage, visits = int(self.run.stage[first + chosen[0]]), int(self._visits[first + chosen[0]])
        code = Code(Effort.full, int(own.tier[chosen[0]]))
        program, chunk, threads = code_for(int(own.factor[chosen[0]]), code)
        assert program.layout is not None
        # A lane gets more turns at each visit, but no call takes much more than half a second.
        affordable = _MICROSECONDS_A_CALL / (program.layout.width * program.info.cost.microseconds)
        turns = max(1, int(min(_FIRST_TURNS * 2 ** min(visits // 2, 10), WINDOW, affordable)))
        size = program.layout.block
        chosen = chosen[: size * threads * int(np.clip(affordable // turns, 1, 64))]

        def call(block: tuple[np.ndarray, int]) -> Any:
            rows = block[0]
            arrays = chunk.rows(rows)
            states = (
                take(self.run, first + rows),
                program.with_units(arrays, take(self._searches[stage], rows)),
            )
            advance = partial(program.advance(stage, code), arrays, *states)
            reached, failure = until_failure(advance, turns)
            if failure is not None:
                self.failure = failure
            return reached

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
        """One row for each lane, padded with its last entry. A lane that never began uses `values`."""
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
