"""A task's compiled code, which is cached by the task's static part and not by its numbers.

A program has one function for each stage of the solver's loop. Four more run only once: they find the tier of
the engines' methods that the guess needs, measure the variables' units, turn a run into a result, and give a
checkpoint's signature. Those hold no engine, which takes longest to compile. So the host gets the loss at any
point by running the first stage for one turn. A stage is compiled for one tier, and again if a trial needs a
later one. Unless the pulse is a true staircase, one more part runs the engine forwards in finer steps. A
stochastic loss has one for its mean.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache, partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._engines.engine import least_effort
from ..._problems.loss import Evaluation, Terms
from ..._problems.sampling_error import Opinions
from ..._support.placement import compiling_for
from ..._transforms.effort import Effort, Options, on_one_thread
from ..._transforms.guards import as_solver
from ..._transforms.platforms import count_cores
from . import loop
from .minimization import Minimization, Outcome
from .shared_turns import SharedTurns
from .signature import measured_rounding, signature_of
from .state import Log, Run, Search, blank_log
from .static_task import StaticTask
from .task_info import TaskInfo, task_info

# The most turns in one call, and so the most new entries of history.
WINDOW = 256
_MOST_COMPILERS = 2  # at once, since their memory adds up
_MOST_KEPT = 24  # programs, each of about 45 MB and 500 mappings of memory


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


def _advance(
    shapes: Evaluation, stage: int, work: Minimization, run: Run, search: Search, turns: Array
) -> Any:
    return loop.advance(work, work.stages(shapes), stage, run, search, blank_log(run, WINDOW), turns)


class Code(NamedTuple):
    """Which compiled copy of a stage."""

    effort: Effort
    tier: int = 0


# A stage by its number, or one of the other parts by its name.
Part = tuple[int | str, Code]


class Program:
    """Its parts are compiled on demand. By default all stages go at once, so new numbers compile none."""

    def __init__(self, static: StaticTask, layout: Layout | None) -> None:
        self._static, self.layout, self._lock = static, layout, Lock()
        self._lowered: dict[tuple[int | str, int], Any] = {}
        self._compiled: dict[Part, Any] = {}

    @cached_property
    def info(self) -> TaskInfo:
        return task_info(self._static)

    def parts(self, code: Code | None, signed: bool, only: int | None = None) -> list[Part]:
        """What a run needs, for every stage or `only` for one. With no `code`, its tier is still unknown."""
        if code is None:
            return [self._side("tier")]
        stages = range(len(self.info.names))
        if only is not None:  # a signature is made of the first stage's losses
            stages = [stage for stage in stages if stage == only or (signed and stage == 0)]
        return [
            *((stage, code) for stage in reversed(stages)),  # The last takes longest to compile.
            *[self.finer_part(code.tier)]
            * bool(self.info.rows and not self._has_stage()),  # beside them, for speed
            *map(self._side, ("units", "finish", "signature")[: 2 + signed]),
        ]

    def _side(self, name: str) -> Part:
        """A part that runs only once."""
        return name, Code(Effort.least if self.layout is None else Effort.light)

    def _has_stage(self) -> bool:
        return any(isinstance(name, int) for name, _ in list(self._compiled))

    def finer_part(self, tier: int) -> Part:
        return "finer", Code(least_effort(self.info.cost) if self.layout is None else Effort.light, tier)

    def is_new(self) -> bool:
        return not self._compiled

    def has(self, parts: list[Part]) -> bool:
        return all(part in self._compiled for part in parts)

    def compile(self, static: StaticTask, parts: list[Part]) -> None:
        """Compile what is missing. `static` equals the program's own, but holds the current optimiser."""
        is_shared, jobs = self.layout is None and self.info.is_shared, []

        def start(lowered: Any, options: Options) -> Callable[[], Any]:
            jobs.append(pool.submit(lowered.compile, options))
            return jobs[-1].result

        # Compiling one part overlaps with tracing the next.
        with self._lock, ThreadPoolExecutor(min(count_cores(), _MOST_COMPILERS)) as pool:
            self._static, found = static, {}
            one_thread = on_one_thread() if self.layout is not None and self.layout.fills_cores else {}
            for name, code in (part for part in parts if part not in self._compiled):
                if is_shared and isinstance(name, int):
                    turns = SharedTurns(static, self.info, name, code.tier, start)
                    found[name, code] = lambda turns=turns: turns
                else:
                    found[name, code] = start(self._traced(name, code), code.effort.options() | one_thread)
            for job in jobs:
                job.result()
            self._compiled |= {part: result() for part, result in found.items()}

    def _traced(self, name: int | str, code: Code) -> Any:
        info, key = self.info, (name, code.tier)
        if name == "finer":
            return self._lower(Minimization.opinions, code.tier, (info.run.x,))
        if isinstance(name, str):
            function, argument = {
                "tier": (loop.first_tier, info.run),
                "units": (lambda work, _: work.units(), info.run.value),
                "finish": (partial(loop.finish, info.shapes), info.run),
                "mean": (Minimization.terms, info.run.x),
                "signature": (signature_of, info.run.value),
            }[name]
            return self._lower(function, None, (argument,))
        states = info.run, info.searches[name]
        lowered = self._lowered.pop(key, None) or self._lower(
            partial(_advance, info.shapes, name), code.tier, states, np.int32(0)
        )
        if code.effort is not Effort.full:  # It is kept, to be compiled again with more effort.
            self._lowered[name, code.tier] = lowered
        return lowered

    def advance(self, stage: int, code: Code) -> Callable[..., tuple[Run, Search, Log]]:
        return self._compiled[stage, code]

    def first_tier(self, arrays: list[Any], run: Run) -> int:
        """The tier that the best point of any lane needs, or its guess."""
        return int(np.max(np.asarray(self._compiled[self._side("tier")](arrays, run))))

    def with_units(self, arrays: list[Any], search: Search) -> Search:
        """The search, with the variables' natural units wherever it has none yet."""
        if not (lacking := np.asarray(search.units.scale)[..., 0] == 0).any():
            return search
        units = self._compiled[self._side("units")](
            arrays, np.zeros(lacking.shape, self.info.run.value.dtype)
        )
        if not lacking.all():
            units = jax.tree.map(
                lambda new, old: np.where(lacking, np.transpose(new), old.T).T, units, search.units
            )
        return search._replace(units=units)

    def finish(self, arrays: list[Any], run: Run) -> Outcome:
        """The outcome of a run that has begun."""
        return self._compiled[self._side("finish")](arrays, run)

    def opinions(self, arrays: list[Any], run: Run, compile_: Callable[[list[Part]], None]) -> Opinions:
        """The loss at the best point in finer steps. It is NaN if a function of the user's fails there."""
        tier, needed, found = -1, int(np.max(run.tier)), None
        while found is None or needed > tier:
            compile_([part := self.finer_part(tier := needed)])
            try:
                found, tiers = jax.device_get(self._compiled[part](arrays, run.x))
            except (jax.errors.JaxRuntimeError, ValueError):
                unknown: Any = np.full_like(run.value, np.nan)
                terms: Any = dict.fromkeys(run.terms, unknown)
                return Opinions(terms, unknown, unknown)
            needed = int(np.max(tiers))
        return found

    def mean_terms(self, arrays: list[Any], run: Run, compile_: Callable[[list[Part]], None]) -> Terms:
        """Those of a stochastic loss at the run's point."""
        compile_([part := ("mean", Code(Effort.light))])
        return self._compiled[part](arrays, run.x)

    def evaluated(self, arrays: list[Any], run: Run, code: Code) -> Run:
        """The run with the loss and the terms at its best point, or at the guess if it has not begun."""
        lanes = np.shape(run.begun)
        blank, search = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (*lanes, *leaf.shape)),
            (self.info.run, self.info.searches[0]),
        )
        self.compile(self._static, [(0, code)])
        blank = blank._replace(x=run.x, begun=run.begun)
        if run.running_mean is not None:  # A stochastic loss takes its key from the count of steps.
            blank = blank._replace(steps=run.steps)
        found = self.advance(0, code)(arrays, blank, search, np.int32(1))[0]
        if (tier := int(np.max(np.asarray(found.tier)))) > code.tier:
            return self.evaluated(arrays, run, code._replace(tier=tier))
        return run._replace(x=found.x, value=found.value, terms=found.terms)

    def _losses_at(self, arrays: list[Any], points: Iterable[np.ndarray], code: Code) -> np.ndarray:
        runs = (self.info.run._replace(x=x, begun=np.ones(x.shape[:-1], bool)) for x in points)
        return np.stack([self.evaluated(arrays, run, code).value for run in runs], -1)

    def _points_and_sums(
        self, arrays: list[Any], loss: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        lanes = () if self.layout is None else self.layout.block
        sign = self._compiled[self._side("signature")]
        points, sums = sign(arrays, np.full(lanes, loss, self.info.run.value.dtype))
        return np.moveaxis(np.asarray(points), -2, 0), np.asarray(sums)

    def signature(self, arrays: list[Any], code: Code) -> np.ndarray:
        losses = self._losses_at(arrays, self._points_and_sums(arrays)[0], code)
        return np.concatenate([losses, self._points_and_sums(arrays, losses[..., 0])[1]], -1)

    def loss_rounding(self, arrays: list[Any], code: Code) -> np.ndarray:
        """A bound on the rounding in the signature's losses, for each lane."""
        return measured_rounding(
            partial(self._losses_at, arrays, code=code), *self._points_and_sums(arrays)[0]
        )

    @cached_property
    def blanks(self) -> Any:
        """A blank run and its searches, kept on the device: sending them takes longer than a small solve."""
        return jax.device_put((self.info.run, *self.info.searches))

    def _lower(
        self, function: Callable[..., Any], tier: int | None, per_lane: tuple[Any, ...], *shared: Any
    ) -> Any:
        """`function(minimization, *per_lane, *shared)`, with the task's arrays in place of the first."""

        def call(arrays: list[Array], *arguments: Any) -> Any:
            with as_solver():
                return function(Minimization(self._static.fill(arrays), tier), *arguments)

        arguments = (self._static.shapes(), *per_lane, *shared)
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


def none_compiled() -> bool:
    return not _program.cache_info().currsize


def program_of(static: StaticTask, layout: Layout | None = None) -> Program:
    return _program(static, layout, compiling_for())


@lru_cache(maxsize=_MOST_KEPT)
def _program(static: StaticTask, layout: Layout | None, _context: Any) -> Program:
    return Program(static, layout)
