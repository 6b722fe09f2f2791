"""The solver's turns, driven by the host so that the shares of one evaluation run on all cores or devices.

One compiled program keeps one core busy, and several on threads of their own keep them all busy. So a turn
is cut where the engines begin and end:

1. `propose` gives the next point and its pulse.
2. Each share of `shares.py` runs forwards, and keeps what its backward pass will need.
3. `score` makes the loss of their results, with its derivative in each.
4. Each share pulls that back to the pulse.
5. `conclude` adds those up, pulls them back to the point, and judges it.

The host adds the shares in a fixed order, so the result does not depend on which of them ends first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._model.pulses.pulse import Pulse
from ..._support.arrays import as_number
from ..._support.placement import present_devices
from ..._support.threads import Map, on_threads
from ..._transforms.effort import Effort, Options, on_one_thread
from ..._transforms.guards import as_solver
from ..._transforms.operations import have_derivatives
from ..._transforms.platforms import count_cores
from . import loop
from .minimization import Minimization
from .shares import from_results, work_of
from .state import RUNNING, Log, Run, Search, blank_log, is_paused
from .static_task import StaticTask
from .task_info import TaskInfo

# It starts to compile a lowered program, and gives a function that waits for the result.
Compiler = Callable[[Any, Options], Callable[[], Any]]

_MICROSECONDS_TO_HIDE_A_SLOW_STEP = 1e5  # of an evaluation, beside which the rest needs no optimising


class _Shares(NamedTuple):
    """The code for the shares of one `Work`. Each call runs a share on every device, along a first axis."""

    num_rows: int
    width: int
    forward: Any
    backward: Any


_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("shares")


def _sharding(devices: Sequence[Any], spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("shares",)), spec)


def _on_each_device(
    function: Callable[..., Any], num_shared: int, num_split: int, devices: Sequence[Any]
) -> Any:
    """A jitted function. The last few arguments have a first axis of devices, and so have the results."""

    def on_one(*arguments: Any) -> Any:
        own = jax.tree.map(lambda array: array[0], arguments[num_shared:])
        with as_solver():
            return jax.tree.map(lambda array: array[None], function(*arguments[:num_shared], *own))

    if len(devices) == 1:
        return jax.jit(on_one)
    specs = (_WHOLE,) * num_shared + (_SPLIT,) * num_split
    shardings = tuple(_sharding(devices, spec) for spec in specs)
    on_all = jax.shard_map(on_one, mesh=shardings[0].mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return jax.jit(on_all, in_shardings=shardings, out_shardings=_sharding(devices, _SPLIT))


class _Turn(NamedTuple):
    """The steps of a turn of one stage, as functions of the task's arrays that are to be traced."""

    static: StaticTask
    info: TaskInfo
    stage: int
    tier: int

    @property
    def squares(self) -> bool:
        return self.info.searches[self.stage].point.jacobian is not None

    @property
    def has_rows(self) -> bool:
        return self.info.searches[self.stage].point.rows is not None

    def _work(self, arrays: list[Array]) -> Minimization:
        return Minimization(self.static.fill(arrays), self.tier)

    def _stage(self, work: Minimization, run: Run, search: Search) -> loop.Stage:
        return loop.Stage(work, work.stages(self.info.shapes), self.stage, run, search.units)

    def plan(self) -> tuple[Pulse, Pulse, list[tuple[int, int]]]:
        """The pulse's shapes, which of its arrays depend on x, and the count and width of each `Work`."""
        found = []

        def inspect(arrays: list[Array]) -> Pulse:
            pulse = (work := self._work(arrays)).pulse(x := work.guess())
            found.extend(
                [have_derivatives(work.pulse, x), [w[:2] for w in work_of(work, pulse, self.squares)]]
            )
            return pulse

        return jax.eval_shape(inspect, self.static.shapes()), *found

    def propose(self, arrays: list[Array], run: Run, search: Search) -> tuple[Run, Search, Array, Any, Pulse]:
        work = self._work(arrays)
        stage = self._stage(work, run, search)
        x, memory = stage.propose(run, search := stage.started(search))
        return stage.with_tier_for(run, x), search, x, memory, work.pulse(x)

    def forward(self, number: int, moves: Pulse, arrays: list[Array], pulse: Pulse, share: Array) -> Any:
        work, (moved, fixed) = (
            work_of(self._work(arrays), pulse, self.squares)[number],
            eqx.partition(pulse, moves),
        )
        return jax.vjp(lambda moved: work.share(share, eqx.combine(moved, fixed)), moved)

    def score(self, arrays: list[Array], run: Run, search: Search, x: Array, results: list[Any]) -> Any:
        """Each cotangent has the states or members first, as the results have, and then any `rows`."""
        evaluate = partial(from_results, (work := self._work(arrays)).task.engines)
        point, terms, cotangents = self._stage(work, run, search).evaluate(run, search, x, evaluate, results)
        return point, terms, jax.tree.map(lambda array: array.swapaxes(0, int(self.has_rows)), cotangents)

    def backward(self, pull_back: Any, cotangents: Any) -> Pulse:
        return (jax.vmap(pull_back, 1) if self.has_rows else pull_back)(cotangents)[0]

    def conclude(self, moves: Pulse, arrays: list[Array], run: Run, search: Search, *found: Any) -> Any:
        (point, terms, memory, slopes), work = found, self._work(arrays)
        stage, pull_back = (
            self._stage(work, run, search),
            jax.vjp(lambda x: eqx.filter(work.pulse(x), moves), point.x)[1],
        )
        point = point.plus((jax.vmap(pull_back) if self.has_rows else pull_back)(slopes)[0])
        trial = stage.trial(run, search, point, terms, memory)
        return stage.conclude(run, blank_log(run, 1), trial, stage.judge(run, search, trial))


class SharedTurns:
    """One stage's compiled code, which is called as that of `loop.advance` is."""

    def __init__(self, static: StaticTask, info: TaskInfo, index: int, tier: int, compiler: Compiler) -> None:
        turn, arrays, self._devices = _Turn(static, info, index, tier), static.shapes(), present_devices()
        self._index, self._tier, devices = index, tier, len(self._devices)
        with as_solver():
            pulse, moves, plan = turn.plan()
        calls = [-(-count // (width * devices)) for count, width in plan]
        self._calls = [(number, call) for number, count in enumerate(calls) for call in range(count)]
        self._threads = min(count_cores(), len(self._calls)) if devices == 1 else 1
        # Once the shares fill the cores, splitting their kernels would only cost.
        for_engines = Effort.full.options() | (
            on_one_thread() if len(self._calls) * devices >= count_cores() else {}
        )
        effort = Effort.least if info.cost.microseconds > _MICROSECONDS_TO_HIDE_A_SLOW_STEP else Effort.light
        for_others, jacobian = effort.options() | on_one_thread(), info.searches[index].point.rows
        rows = () if jacobian is None else jacobian.shape[:1]

        def compiled(jitted: Any, options: Options, *arguments: Any) -> tuple[Any, Any]:
            lowered = jitted.lower(*arguments)
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)
            return compiler(lowered, options), shapes

        def resized(shapes: Any, first: tuple[int, ...], dropped: int) -> Any:
            return jax.tree.map(lambda x: x.update(shape=(*first, *x.shape[dropped:])), shapes)

        # The engines take longest to compile, so they go first.
        self._shares, results, numbers = [], [], np.zeros(devices, np.int32)
        for number, (count, width) in enumerate(plan):
            function = _on_each_device(partial(turn.forward, number, moves), 2, 1, self._devices)
            forward, (own, kept) = compiled(function, for_engines, arrays, pulse, numbers)
            function = _on_each_device(turn.backward, 0, 2, self._devices)
            backward, _ = compiled(function, for_engines, kept, resized(own, (devices, width, *rows), 2))
            self._shares.append(_Shares(count, width, forward, backward))
            results.append(resized(own, (count,), 2))
        with as_solver():
            self._propose, (*state, x, memory, _) = compiled(
                jax.jit(turn.propose), for_others, arrays, info.run, info.searches[index]
            )
            self._score, (point, terms, _) = compiled(
                jax.jit(turn.score), for_others, arrays, *state, x, results
            )
            found = point, terms, memory, resized(eqx.filter(pulse, moves), rows, 0)
            self._conclude, _ = compiled(
                jax.jit(partial(turn.conclude, moves)), for_others, arrays, *state, *found
            )

    def __call__(self, arrays: list[Any], run: Run, search: Search, turns: Any) -> tuple[Run, Search, Log]:
        arrays, values = jax.device_put(arrays), [np.zeros(0, run.value.dtype)]
        everywhere = (
            arrays if len(self._devices) == 1 else jax.device_put(arrays, _sharding(self._devices, _WHOLE))
        )
        with on_threads(self._threads) as mapped:
            for _ in range(turns):
                if as_number(run.status) != RUNNING or as_number(run.stage) != self._index or is_paused(run):
                    break
                run, search, x, memory, pulse = self._propose()(arrays, run, search)
                if as_number(run.tier) > self._tier:
                    break
                results, kept = self._forward(mapped, everywhere, jax.device_get(pulse))
                point, terms, cotangents = self._score()(arrays, run, search, x, results)
                slopes = self._backward(mapped, kept, jax.tree.map(np.asarray, cotangents))
                run, search, log = self._conclude()(arrays, run, search, point, terms, memory, slopes)
                values.append(np.asarray(log.values)[: as_number(log.filled)])
        return run, search, Log(values := np.concatenate(values), np.int32(len(values)))  # pyright: ignore

    def _forward(self, mapped: Map, arrays: list[Array], pulse: Pulse) -> tuple[list[Any], list[Any]]:
        """The results of each `Work`, and what each call has kept."""
        devices = len(self._devices)

        def run(call: tuple[int, int]) -> tuple[Any, Any]:
            numbers = np.arange(call[1] * devices, (call[1] + 1) * devices, dtype=np.int32)
            results, kept = self._shares[call[0]].forward()(arrays, pulse, numbers)
            return jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:]), results), kept

        def joined(number: int) -> Any:
            own = (part for part, call in zip(parts, self._calls, strict=True) if call[0] == number)
            return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: self._shares[number].num_rows], *own)

        parts, kept = zip(*mapped(run, self._calls), strict=True)
        return list(map(joined, range(len(self._shares)))), list(kept)

    def _backward(self, mapped: Map, kept: list[Any], cotangents: list[Any]) -> Pulse:
        """The sum of the shares' cotangents of the pulse. The rows that fill up a share count for nothing."""
        devices = len(self._devices)

        def run(place: int) -> Pulse:
            number, call = self._calls[place]
            size = devices * (shares := self._shares[number]).width

            def cut(array: np.ndarray) -> np.ndarray:
                own, padded = (
                    array[call * size : (call + 1) * size],
                    np.zeros((size, *array.shape[1:]), array.dtype),
                )
                padded[: len(own)] = own
                return padded.reshape(devices, shares.width, *array.shape[1:])

            return jax.tree.map(
                np.asarray, shares.backward()(kept[place], jax.tree.map(cut, cotangents[number]))
            )

        return jax.tree.map(
            lambda *parts: np.concatenate(parts).sum(0), *mapped(run, range(len(self._calls)))
        )
