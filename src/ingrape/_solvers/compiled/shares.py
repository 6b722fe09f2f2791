"""How the evaluation of one expensive problem is cut into shares that can run at once.

An ensemble is cut between its members, and any other problem between the states that it carries. On a CPU the
cuts follow from the shapes alone, so that a run rounds in the same way on any number of cores.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._engines.engine import Cost, Engine, Kept, propagate
from ..._engines.evolution import idle, run
from ..._model.pulses.pulse import Pulse
from ..._model.states.states import States, indexed
from ..._problems.ensemble import Batch, Stacks
from ..._problems.loss import Evaluation, resolved
from ..._problems.problem import AbstractProblem, Choices, evolutions_of
from ..._support.placement import Placement, present_devices
from ..._support.stacking import taken
from ..._transforms.loops import VECTOR
from .minimization import Minimization

_MOST_SHARES = 64
# A share must take far longer than the host takes to start it, which is longer for another device.
_LEAST_MICROSECONDS, _LEAST_MICROSECONDS_ON_AN_ACCELERATOR = 1800, 1e5
_MICROSECONDS_TO_HIDE_THE_HOST = 3e4
# Shares repeat some work, and keep states that the whole would find again. Neither may grow by much.
_MOST_TIME, _MOST_MEMORY, _LITTLE_MEMORY = 1.15, 2, 5e8


class Work(NamedTuple):
    """Some states or members, of which each share takes `width`."""

    num_rows: int
    width: int
    function: Callable[[Int[Array, " width"], Pulse], Any]
    """The results for these rows, which are their first axis."""

    @property
    def num_shares(self) -> int:
        return -(-self.num_rows // self.width)

    def share(self, number: Int[Array, ""], pulse: Pulse) -> Any:
        """The last share is filled up with the last row."""
        rows = number * self.width + jnp.arange(self.width, dtype=number.dtype)
        return self.function(jnp.minimum(rows, self.num_rows - 1), pulse)


def _width(count: int, cost_of: Callable[[int], Cost]) -> int:
    """The fewest rows in a share that are worth its start. Halving keeps the shares even for 2ⁿ cores."""
    devices, whole, width = present_devices(), cost_of(count), count
    on_cpu = devices[0].platform == "cpu"
    least = _LEAST_MICROSECONDS if on_cpu else _LEAST_MICROSECONDS_ON_AN_ACCELERATOR
    for shares in 2 ** np.arange(1, _MOST_SHARES.bit_length()) if on_cpu else [len(devices)]:
        even = -(-count // int(shares))
        for rows in (even, -(-even // VECTOR) * VECTOR):  # The second fills the vector registers.
            cost, number = cost_of(rows), -(-count // rows)
            is_lean = number * cost.bytes <= max(_MOST_MEMORY * whole.bytes, _LITTLE_MEMORY)
            if (
                rows < count
                and is_lean
                and least <= cost.microseconds <= _MOST_TIME * whole.microseconds / number
            ):
                width = rows
    return width


def _members(batch: Batch, shape: Pulse, squares: bool) -> Work:
    one = batch.cost_of_one(shape)

    def evaluate(rows: Array, pulse: Pulse) -> Evaluation:
        share = Batch(taken(batch.problem, rows), batch.engines, len(rows))
        found = share.map(lambda member, engines: member.evaluate_pulse(pulse, engines, squares))
        return found._replace(warnings=None)

    count = batch.size or 1
    return Work(count, _width(count, lambda rows: Cost(rows * one.bytes, rows * one.microseconds)), evaluate)


def _states(engine: Engine, system: Any, shape: Pulse, states: States, keep_edges: Kept) -> Work:
    def for_so_many(rows: int) -> Engine:
        return engine.specialized(engine.structure._replace(num_states=rows))

    def carry(rows: Array, pulse: Pulse) -> States:
        own = indexed(jax.tree.map(jnp.asarray, states), rows)
        evolved = propagate(for_so_many(len(rows)), system, pulse, own, keep_edges)
        return jax.tree.map(lambda array: array.swapaxes(0, 1 if keep_edges else 0), evolved)

    width = _width(len(states), lambda rows: for_so_many(rows).cost(len(shape.dt), shape.dt.dtype))
    return Work(len(states), width, carry)


def _evolved(problem: AbstractProblem, engines: Choices, pulse: Pulse, carry: Any) -> list[Any]:
    pairs = zip(evolutions_of(problem), engines, strict=True)
    return [run(evolution, choice.engine, pulse, carry) for evolution, choice in pairs]


def work_of(whole: Minimization, pulse: Pulse, squares: bool) -> list[Work]:
    """All that the engines have to do for one evaluation. Only the shapes of the pulse count."""
    if isinstance(whole.task.problem, Stacks):
        return [_members(batch, pulse, squares) for batch in whole.batches()]
    found = []

    def note(*request: Any) -> States:
        found.append(_states(*request))
        return idle(*request)

    _evolved(*whole.batches()[0][:2], pulse, note)
    return found


def from_results(
    engines: Choices, problem: AbstractProblem, pulse: Pulse, squares: bool, results: Sequence[Any]
) -> Evaluation:
    """The evaluation, from the results of each `Work`."""
    if isinstance(problem, Stacks):
        return problem._combined(list(results))
    supply = iter(results)

    def recall(_engine: Engine, _system: Any, _pulse: Pulse, _states: States, keep_edges: Kept) -> States:
        return jax.tree.map(partial(jnp.swapaxes, axis1=0, axis2=1 if keep_edges else 0), next(supply))

    return resolved(
        problem.evaluate_states(pulse, _evolved(problem, engines, pulse, recall)), squares, problem
    )


def is_worth_sharing(whole: Minimization, pulse: Pulse, cost: Cost) -> bool:
    """A steady state is left whole, as is a problem with its own `evaluate_pulse` or on a user's mesh."""
    problem, engines = whole.task.problem, whole.task.engines
    is_plain = type(problem).evaluate_pulse is AbstractProblem.evaluate_pulse
    if not (isinstance(problem, Stacks) or (is_plain and not any(choice.for_mixed for choice in engines))):
        return False
    if not isinstance(problem, Stacks) and any(each.is_steady for each in evolutions_of(problem)):
        return False
    if not engines or cost.microseconds < 2 * _LEAST_MICROSECONDS or Placement.of_context().sharding:
        return False
    if present_devices()[0].platform == "cpu" and cost.microseconds > _MICROSECONDS_TO_HIDE_THE_HOST:
        return True  # Even with one share, its small programs compile sooner than one large one.
    shares = [work.num_shares for work in work_of(whole, pulse, False)]
    return (sum(shares) if present_devices()[0].platform == "cpu" else max(shares)) > 1
