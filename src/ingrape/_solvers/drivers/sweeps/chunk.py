"""A chunk of a sweep's lanes, built into one task in which some arrays have a leading axis of lanes.

The user's `build` is first tried under `vmap`, outside `jit`. What does not depend on the lane then stays
concrete, and is held only once. If `build` needs concrete numbers, it is called lane by lane, and the results
are stacked.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...._engines.evolution import Evolution, engines_for_each
from ...._model.inputs import shapes_from_shapes, strict_checks
from ...._model.operators.sparse import with_common_patterns
from ...._model.pulses.control import as_pulse
from ...._model.pulses.fixed import Fixed, expose, is_fixed
from ...._model.time_dependence.coefficients import HostFunction
from ...._model.time_dependence.host_calls import shortened
from ...._problems.problem import evolutions_of, prefers_kets
from ...._support.arrays import is_key, is_traced
from ...._support.fingerprint import hashable
from ...._support.placement import Placement, uncommitted
from ...._transforms.guards import LaneError
from ...compiled.recorded_task import captures_lanes, is_recorded_for, recorded
from ...compiled.static_task import StaticTask, unpack
from ...compiled.task import Task
from ..failures import RUN_TIME_ERRORS

Builder = Callable[[Any], Task]


def copy_on_host(array: Any) -> Any:
    return uncommitted(array) if is_key(array) else np.asarray(array).copy()


class _CoefficientSample(NamedTuple):
    """What a coefficient that Python calls gave right after one lane's `build`.

    Such a function cannot be recorded, so while the lanes run it reads whatever the last `build` left.
    """

    lane: int
    coefficient: HostFunction
    dt: Any
    values: np.ndarray

    @staticmethod
    def all_of(problem: Any, control: Any, lane: int) -> list["_CoefficientSample"]:
        nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, HostFunction))
        if not (coefficients := [node for node in nodes if isinstance(node, HostFunction)]):
            return []
        dt = as_pulse(control).dt
        return [
            _CoefficientSample(lane, each, dt, np.asarray(each.at_midpoints(dt))) for each in coefficients
        ]

    def check_unchanged(self) -> None:
        if not np.array_equal(self.coefficient.at_midpoints(self.dt), self.values):
            raise ValueError(
                f"in lane {self.lane}: the coefficient of `{self.coefficient.name}` reads something that "
                "`build` changes. Python calls it, so it cannot differ between lanes. Use jax.numpy in it."
            )


class Chunk(NamedTuple):
    static: StaticTask
    arrays: list[Any]
    varying: tuple[bool, ...]
    control: Any
    """The guesses, with a leading axis of lanes on every array that is a leaf."""
    code_differs: bool
    """Whether the guesses differ in more than those arrays, as in what a function of theirs captures."""
    placement: Placement
    """Where the arrays were that `build` gave."""
    samples: Sequence[_CoefficientSample] = ()

    def check_unchanged(self) -> None:
        """Refuse lanes that would no longer run what their own `build` left."""
        for reading in self.samples:
            reading.check_unchanged()

    def rows(self, lanes: np.ndarray) -> list[Any]:
        return [
            array[lanes] if varies else array for array, varies in zip(self.arrays, self.varying, strict=True)
        ]


def build_chunk(build: Builder, values: Any, lanes: np.ndarray) -> Chunk:
    """Its engines are chosen for all of its lanes at once, from the stacked operators."""
    chunk = _build(build, values, lanes)
    task = chunk.static.fill(chunk.rows(np.array(0)))
    on_kets = prefers_kets(task.problem, task.needs_squares)
    engines = engines_for_each(_stacked_evolutions(chunk), on_kets)
    if not is_recorded_for(task.engines, engines):  # One lane alone could not tell whether they run on kets.
        chunk = _build(lambda value: build(value)._replace(engines=engines), values, lanes)
    chunk.check_unchanged()
    return chunk._replace(static=chunk.static._replace(engines=engines))


def _stacked_evolutions(chunk: Chunk) -> list[Evolution]:
    """The problem's evolutions, with a leading axis of lanes on each array that differs between them."""
    shared = []

    def lane(varying: list[Any]) -> Any:
        problem = chunk.static.fill(eqx.combine(varying, chunk.arrays)).problem
        traced, rest = eqx.partition(evolutions_of(problem), is_traced)
        shared.append(rest)
        return traced

    varying = eqx.filter(chunk.arrays, list(chunk.varying))
    stacked = jax.vmap(lane)(varying) if any(chunk.varying) else lane(varying)
    return eqx.combine(stacked, shared[0])


def _build(build: Builder, values: Any, lanes: np.ndarray) -> Chunk:
    rows = jax.tree.map(lambda leaf: leaf[lanes], values)
    if all(leaf.dtype.kind not in "OUS" for leaf in jax.tree.leaves(rows) if isinstance(leaf, np.ndarray)):
        try:
            return _build_together(build, rows, lanes)
        except TypeError:
            pass  # NumPy and `if` need concrete numbers; a real fault is raised again below
    return _build_one_by_one(build, rows, lanes)


def _build_together(build: Builder, rows: Any, lanes: np.ndarray) -> Chunk:
    """Build all lanes at once, under `vmap`."""
    found = []

    def lane(value: Any) -> Any:
        with strict_checks():
            task = build(value)
        prepared = recorded(task)
        static, arrays = unpack(prepared)
        shared = [None if is_traced(array) else array for array in arrays]
        found.extend([static, shared, captures_lanes(task.control, prepared.control)])
        return [array for array in arrays if is_traced(array)], task.control

    try:
        stacked, control = eqx.filter_vmap(lane)(rows)
    except LaneError as error:
        raise ValueError(f"in lane {lanes[min(error.lane, len(lanes) - 1)]}: {error.cause}") from None
    except RUN_TIME_ERRORS as error:
        if (short := shortened(error)) is error:
            raise
        raise short from None
    static, shared, code_differs = found
    supply = iter(stacked)
    arrays = [copy_on_host(next(supply)) if array is None else uncommitted(array) for array in shared]
    varying, placement = tuple(array is None for array in shared), Placement.of((shared, stacked))
    return Chunk(static, arrays, varying, uncommitted(control), code_differs, placement)


def _build_one_by_one(build: Builder, rows: Any, lanes: np.ndarray) -> Chunk:
    """Build each lane, and record and copy it before the next `build` can change what it reads."""

    def copied(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: copy_on_host(leaf) if eqx.is_array(leaf) else leaf, tree)

    tasks, controls, samples, placement = [], [], [], Placement()
    for row, lane in enumerate(lanes):
        try:
            with shapes_from_shapes():
                task = build(jax.tree.map(lambda leaf, row=row: leaf[row], rows))
        except ValueError as error:
            raise ValueError(f"in lane {lane}: {error}") from error
        # Every lane is recorded for the first one's engines, so that all have the same structure.
        prepared = recorded(task._replace(engines=tasks[0].engines) if tasks else task)
        placement = placement if placement.sharding else Placement.of(prepared)
        tasks.append(copied(prepared._replace(engines=()))._replace(engines=prepared.engines))
        controls.append(copied(expose(task.control)))
        samples += _CoefficientSample.all_of(prepared.problem, task.control, lane)
    statics, columns = zip(*map(unpack, with_common_patterns(tasks)), strict=True)
    for lane, static in zip(lanes, statics, strict=True):
        if static != statics[0]:
            raise ValueError(
                f"lanes {lanes[0]} and {lane} differ in more than their numbers: in a shape, or in what a "
                "function does. Write `build` with jax.numpy, or sweep them separately."
            )

    def stack(*leaves: Any) -> Any:
        if not eqx.is_array(leaves[0]):
            return leaves[0]
        return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)

    arrays = [stack(*column) for column in zip(*columns, strict=True)]
    leaves = [stack(*column) for column in zip(*map(jax.tree.leaves, controls), strict=True)]
    control = jax.tree.map(
        lambda node: Fixed.per_lane(node.raw, (len(lanes),)) if is_fixed(node) else node,
        jax.tree.unflatten(jax.tree.structure(controls[0]), leaves),
        is_leaf=is_fixed,
    )
    code_differs = any(code_of(other) != code_of(controls[0]) for other in controls[1:])
    return Chunk(statics[0], arrays, (True,) * len(arrays), control, code_differs, placement, samples)


def code_of(control: Any) -> Any:
    """All of a control but its arrays."""
    leaves, tree = jax.tree.flatten(expose(control))
    return tree, [None if eqx.is_array(leaf) else hashable(leaf) for leaf in leaves]
