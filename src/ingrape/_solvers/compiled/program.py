"""A task's compiled code, cached by its skeleton and not by its numbers."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._batching.guards import as_nan
from ..._engines.engine import Cost, total_cost
from ..._model.control import as_pulse
from ..._model.phase import is_single
from ..._problems.base import AbstractProblem
from . import loop
from .signature import signature_of
from .skeleton import Skeleton
from .task import Task

# The most turns in one call, and so the most new entries of history.
WINDOW = 256
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}


class Layout(NamedTuple):
    """How a block of lanes is laid over the devices."""

    varying: tuple[bool, ...]
    """Which of the task's arrays differ between lanes."""
    width: int
    """Lanes on each device."""
    devices: tuple[Any, ...]
    fills_cores: bool = False
    """Whether there are blocks enough for every core, so that splitting a block's kernels would only cost."""

    @property
    def block(self) -> int:
        """Lanes in one call."""
        return self.width * len(self.devices)


class Facts(NamedTuple):
    """What the host needs to know of a task, from its shapes alone."""

    names: tuple[str, ...]
    run: loop.Run
    searches: tuple[loop.Search, ...]
    """`run` and these are blank."""
    cost: Cost
    """Of one turn of the dearest stage."""
    least_squares: bool
    precision: np.dtype
    single: bool
    """Whether the pulse or any system is in float32."""


def _shapes(skeleton: Skeleton) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True))
        for shape, dtype in skeleton.types
    ]


def facts_of(skeleton: Skeleton) -> Facts:
    return _facts(skeleton, jax.config.read("jax_enable_x64"))


@lru_cache(maxsize=256)
def _facts(skeleton: Skeleton, _x64: bool) -> Facts:
    found = []

    def inspect(arrays: list[Array]) -> Any:
        task = skeleton.fill(arrays)
        pulse = as_pulse(task.control)
        systems = []
        if isinstance(task.problem, AbstractProblem):
            task.problem._check_fit(pulse, task.engines)
            systems = task.problem._systems()
        stages = task.stages()
        residuals = jax.eval_shape(lambda: task.evaluation(task.control)).residuals
        cost = total_cost(task.engines, pulse) if task.engines else Cost(1e6, 1e3)
        passes = 1 + residuals.size / 2 if stages[0].least_squares else 1
        found.extend(
            [
                tuple(stage.name for stage in stages),
                Cost(*(passes * part for part in cost)),
                residuals is not None,
                pulse.dt.dtype,
                is_single((systems, pulse)),
            ]
        )
        return loop.blank_run(task), tuple(loop.blank_search(task, stage) for stage in stages)

    with as_nan():
        shapes = jax.eval_shape(inspect, _shapes(skeleton))
    blanks = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return Facts(found[0], *blanks, *found[1:])


def _advance(stage: int, task: Task, run: loop.Run, search: loop.Search, turns: Array) -> Any:
    return loop.advance(task, task.stages(), stage, run, search, loop.blank_log(run, WINDOW), turns)


class Program:
    """Every stage is compiled at once, so that no later call with new numbers meets an uncompiled one."""

    def __init__(self, skeleton: Skeleton, layout: Layout | None) -> None:
        self._skeleton, self.layout, self.facts = skeleton, layout, facts_of(skeleton)
        self._signature: Any = None
        turns, run = np.int32(0), self.facts.run
        with ThreadPoolExecutor() as pool:  # compiling one program overlaps with tracing the next
            jobs = [
                pool.submit(self._compile, self._lower(partial(_advance, stage), (run, search), turns))
                for stage, search in enumerate(self.facts.searches)
            ]
            jobs.append(pool.submit(self._compile, self._lower(loop.finish, (run,))))
            *self.advance, self.finish = (job.result() for job in jobs)

    def _compile(self, lowered: Any) -> Any:
        if self.layout is not None and self.layout.fills_cores:
            with suppress(jax.errors.JaxRuntimeError):  # XLA's options change between versions
                return lowered.compile(_ONE_THREAD)
        return lowered.compile()

    @cached_property
    def blanks(self) -> Any:
        """A blank run and its searches, kept on the device: sending them takes longer than a small solve."""
        return jax.device_put((self.facts.run, *self.facts.searches))

    def signature(self, skeleton: Skeleton) -> Callable[..., Array]:
        """`skeleton` equals the program's own, whose optimiser may by now read other globals."""
        if self._signature is None:
            self._skeleton = skeleton
            self._signature = self._lower(signature_of, ()).compile()
        return self._signature

    def _lower(self, function: Callable[..., Any], per_lane: tuple[Any, ...], *shared: Any) -> Any:
        """`function(task, *per_lane, *shared)`, taking the task's arrays in place of the task."""

        def call(arrays: list[Array], *arguments: Any) -> Any:
            with as_nan():
                return function(self._skeleton.fill(arrays), *arguments)

        arguments = (_shapes(self._skeleton), *per_lane, *shared)
        if self.layout is None:
            return jax.jit(call).lower(*arguments)
        varying, width, devices, _ = self.layout
        axes = ([0 if varies else None for varies in varying], *[0] * len(per_lane), *[None] * len(shared))
        mesh = Mesh(np.array(devices), ("lanes",))

        def for_each_axis(make: Callable[..., Any], *trees: Any) -> Any:
            return jax.tree.map(make, axes, *trees, is_leaf=lambda axis: axis is None)

        def spec(axis: int | None) -> PartitionSpec:
            return PartitionSpec() if axis is None else PartitionSpec("lanes")

        def widen(axis: int | None, tree: Any) -> Any:
            lanes = () if axis is None else (width * len(devices),)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*lanes, *leaf.shape), leaf.dtype), tree)

        block = jax.vmap(call, axes, axis_size=width)
        if len(devices) == 1:
            return jax.jit(block).lower(*for_each_axis(widen, arguments))
        # Each device runs its own loop, and waits for no other.
        sharded = jax.shard_map(
            block, mesh=mesh, in_specs=for_each_axis(spec), out_specs=spec(0), check_vma=False
        )
        placed = jax.jit(sharded, in_shardings=for_each_axis(lambda axis: NamedSharding(mesh, spec(axis))))
        return placed.lower(*for_each_axis(widen, arguments))


def program_of(skeleton: Skeleton, layout: Layout | None = None) -> Program:
    return _program(
        skeleton, layout, jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]
    )


@lru_cache(maxsize=64)
def _program(skeleton: Skeleton, layout: Layout | None, _x64: bool, _device: Any) -> Program:
    return Program(skeleton, layout)
