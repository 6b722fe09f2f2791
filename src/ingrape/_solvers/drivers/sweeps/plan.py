"""How many lanes of a sweep are held at once, the width of their blocks, and how many at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ...._support.memory import require_device_memory
from ...._transforms.loops import VECTOR
from ...._transforms.platforms import count_cores
from ...compiled.program import Layout, Program
from ...compiled.task_info import TaskInfo
from .chunk import Chunk

_LARGEST_CHUNK = 8192
# On a CPU, a block should fill the vector units and stay in cache. An accelerator wants every lane at once.
_CPU_WIDTH, _CPU_MICROSECONDS_A_TURN = 64, 4000
# A sweep is cut into at least this many blocks, for as many cores, unless they would be too light to matter.
_FEWEST_BLOCKS, _LEAST_MICROSECONDS_A_TURN = 8, 500


class Plan(NamedTuple):
    """How many lanes are held at once, and how many bytes they may take while they run."""

    chunk: int
    working_memory: float
    kept: int
    """Bytes that one lane holds between its turns."""
    devices: tuple[Any, ...]

    def layout(self, varying: tuple[bool, ...], info: TaskInfo) -> Layout:
        devices, working = self.devices, info.cost.bytes + 4 * self.kept
        require_device_memory(working, "One lane of this sweep", "Use fewer levels, segments or states.")
        width = min(-(-self.chunk // len(devices)), self.working_memory / working / len(devices))
        if devices[0].platform == "cpu":
            cost = info.cost.microseconds
            spread = max(-(-self.chunk // _FEWEST_BLOCKS), _LEAST_MICROSECONDS_A_TURN / cost)
            widest = max(_CPU_MICROSECONDS_A_TURN / cost, 4 * VECTOR * (cost < _CPU_MICROSECONDS_A_TURN))
            width = min(
                width, _CPU_WIDTH, VECTOR * math.ceil(spread / VECTOR) if spread > 2 else spread, widest
            )
        width = max(1, int(width))
        return Layout(
            varying,
            width,
            devices,
            devices[0].platform == "cpu" and self.chunk > width * (count_cores() - 1) > 0,
        )

    def count_threads(self, program: Program) -> int:
        """How many blocks run at once. It has no effect on the result."""
        assert program.layout is not None
        if program.layout.devices[0].platform != "cpu" or len(program.layout.devices) > 1:
            return 1
        room = self.working_memory / (program.layout.block * (program.info.cost.bytes + 4 * self.kept))
        return max(1, int(min(count_cores(), room)))


def plan(
    first: Chunk,
    info: TaskInfo,
    lanes: int,
    memory_budget: float,
    chunk_size: int | None,
    devices: tuple[Any, ...],
) -> Plan:
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves((info.run, info.searches)))
    kept += 8 * sum(
        array[0].nbytes for array, varies in zip(first.arrays, first.varying, strict=True) if varies
    )
    chunk = max(1, min(lanes, chunk_size or _LARGEST_CHUNK, int(memory_budget / 2 / kept)))
    return Plan(chunk, memory_budget / 2, kept, devices)


def blocks(lanes: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Blocks of exactly `size` lanes, padded by repetition, each with the number that count."""
    for start in range(0, len(lanes), size):
        block = lanes[start : start + size]
        yield np.resize(block, size), len(block)
