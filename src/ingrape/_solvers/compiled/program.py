"""A task's compiled code, cached by the task's structure and shapes but not by its numbers."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._engines.choice import Cost
from ..._model.control import as_pulse
from ..._model.fixed import expose
from ..._problems.base import AbstractProblem
from ..methods.method import Point
from . import loop
from .task import Task

# The most turns in one call, and so the most new entries of history.
WINDOW = 256


class _ByIdentity:
    """Stands in a cache key for a field that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError:
        return type(leaf), _ByIdentity(leaf)
    return type(leaf), leaf


class Structure(NamedTuple):
    """A task without its arrays."""

    tree: Any
    others: tuple[tuple[type, Any] | None, ...]
    types: tuple[tuple[tuple[int, ...], Any], ...]

    def fill(self, arrays: list[Any]) -> Task:
        supply = iter(arrays)
        leaves = [next(supply) if other is None else other[1] for other in self.others]
        return jax.tree.unflatten(
            self.tree, [leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in leaves]
        )


def unpack(task: Task) -> tuple[Structure, list[Any]]:
    leaves, tree = jax.tree.flatten(expose(task))
    arrays, others = [], []
    for leaf in leaves:
        if is_array := isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf)
        others.append(None if is_array else _hashable(leaf))
    return Structure(tree, tuple(others), tuple((array.shape, array.dtype) for array in arrays)), arrays


class Layout(NamedTuple):
    """How a block of lanes is laid over the devices."""

    varying: tuple[bool, ...]
    """Which of the task's arrays differ between lanes."""
    width: int
    """Lanes on each device."""
    devices: tuple[Any, ...]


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


def _shapes(structure: Structure) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True))
        for shape, dtype in structure.types
    ]


def facts_of(structure: Structure) -> Facts:
    return _facts(structure, jax.config.read("jax_enable_x64"))


@lru_cache(maxsize=256)
def _facts(structure: Structure, _x64: bool) -> Facts:
    found = []

    def inspect(arrays: list[Array]) -> Any:
        task = structure.fill(arrays)
        stages, pulse = task.stages(), as_pulse(task.control)
        residuals = jax.eval_shape(lambda: task.evaluation(task.control)).residuals
        cost = task.problem._cost(pulse) if isinstance(task.problem, AbstractProblem) else Cost(1e6, 1e3)
        passes = 1 + residuals.size / 2 if stages[0].least_squares else 1
        found.extend(
            [
                tuple(stage.name for stage in stages),
                Cost(*(passes * part for part in cost)),
                residuals is not None,
                pulse.dt.dtype,
            ]
        )
        return loop.blank_run(task), tuple(loop.blank_search(task, stage) for stage in stages)

    blanks = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(inspect, _shapes(structure))
    )
    return Facts(found[0], *blanks, *found[1:])


def _advance(stage: int, task: Task, run: loop.Run, search: loop.Search, turns: Array) -> Any:
    return loop.advance(task, task.stages(), stage, run, search, loop.blank_log(run, WINDOW), turns)


def _signature(task: Task) -> Array:
    """Numbers that tell tasks apart by what they do, which holds across processes and releases."""
    landscape, x = task.landscape(), task.guess()
    box, wave = landscape.box, jnp.asarray(1.5 + np.sin(np.arange(len(x)) ** 2), x.dtype)
    size = jnp.abs(x) + jnp.mean(jnp.abs(x))
    losses = jax.lax.map(
        landscape.loss, jnp.stack([x, box.clip(x + 0.1 * wave * jnp.where(size > 0, size, 1))])
    )
    vectors = [
        x,
        *(jnp.where(jnp.isfinite(bound), bound, 0) for bound in (box.low, box.high)),
        jnp.isfinite(box.high).astype(x.dtype),
    ]
    if task.method is not None and not task.method.scale_free:  # its first steps show its settings
        memory = task.method.start(x, landscape)
        for sign in (1, -0.5):
            point = Point(x, losses[0], sign * wave)
            moved, memory = task.method.propose(point, memory, landscape)
            vectors.append(moved - x)
        vectors += [jnp.asarray(leaf, x.dtype) * jnp.ones_like(x) for leaf in jax.tree.leaves(task.method)]
    sums = [
        jnp.sum(wave * part)
        for vector in vectors
        for part in (jnp.maximum(vector, 0), jnp.minimum(vector, 0))
    ]
    return jnp.concatenate([losses, jnp.stack(sums)])


class Program:
    """Every stage is compiled at once, so that no later call with new numbers meets an uncompiled one."""

    def __init__(self, structure: Structure, layout: Layout | None) -> None:
        self._structure, self._layout, self.facts = structure, layout, facts_of(structure)
        turns, run = np.int32(0), self.facts.run
        with ThreadPoolExecutor() as pool:  # compiling one program overlaps with tracing the next
            jobs = [
                pool.submit(self._lower(partial(_advance, stage), (run, search), turns).compile)
                for stage, search in enumerate(self.facts.searches)
            ]
            jobs.append(pool.submit(self._lower(loop.finish, (run,)).compile))
            *self.advance, self.finish = (job.result() for job in jobs)

    @cached_property
    def blanks(self) -> Any:
        """A blank run and its searches, kept on the device: sending them takes longer than a small solve."""
        return jax.device_put((self.facts.run, *self.facts.searches))

    @cached_property
    def signature(self) -> Callable[..., Array]:
        return self._lower(_signature, ()).compile()

    def _lower(self, function: Callable[..., Any], per_lane: tuple[Any, ...], *shared: Any) -> Any:
        """`function(task, *per_lane, *shared)`, taking the task's arrays in place of the task."""

        def call(arrays: list[Array], *arguments: Any) -> Any:
            return function(self._structure.fill(arrays), *arguments)

        arguments = (_shapes(self._structure), *per_lane, *shared)
        if self._layout is None:
            return jax.jit(call).lower(*arguments)
        varying, width, devices = self._layout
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
        # Each device runs its own loop, and waits for no other.
        sharded = jax.shard_map(
            block, mesh=mesh, in_specs=for_each_axis(spec), out_specs=spec(0), check_vma=False
        )
        placed = jax.jit(sharded, in_shardings=for_each_axis(lambda axis: NamedSharding(mesh, spec(axis))))
        return placed.lower(*for_each_axis(widen, arguments))


def program_of(structure: Structure, layout: Layout | None = None) -> Program:
    return _program(
        structure, layout, jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]
    )


@lru_cache(maxsize=64)
def _program(structure: Structure, layout: Layout | None, _x64: bool, _device: Any) -> Program:
    return Program(structure, layout)


@partial(jax.jit, static_argnums=(0, 2))
def solve_traced(structure: Structure, arrays: list[Array], max_steps: int) -> Any:
    return loop.solve_whole(structure.fill(arrays), max_steps)
