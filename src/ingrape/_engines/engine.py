"""What an engine is, and how one is run."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._model.pulses.pulse import Pulse
from .._model.pulses.sampling import unrefined
from .._model.pulses.shape import subdivided
from .._model.states.states import States, indexed, is_factored, with_phase
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.arrays import complex_type, hermitian_part, is_traced
from .._support.forks import refuse_if_forked
from .._support.module import CLASS_NAME, Module, hook, replaced
from .._support.recording import is_self_contained, record
from .._support.wrong_arguments import kind_of
from .._transforms.compiled_calls import call_compiled, is_staging
from .._transforms.effort import Effort
from .._transforms.lanes import most_of_any_lane
from .._transforms.shard_map import on_each_device


class Cost(NamedTuple):
    """The rough needs of one value and gradient. They size batches and refuse what cannot fit.

    Attributes:
        bytes (float): The memory.
        microseconds (float): The time on one core of a CPU.
        closed_form (bool): Whether the code stays fast when it is compiled without optimisation.
        advice (str): What to tell a user whose problem does not fit in memory.

    Examples:
        >>> import ingrape as ig
        >>> ig.extend.Cost(bytes=1e6, microseconds=500).closed_form
        False
    """

    bytes: float
    microseconds: float
    closed_form: bool = False
    advice: str = "Use fewer levels, segments or states."


def least_effort(cost: Cost) -> Effort:
    """The cheapest way to compile the code that leaves it nearly as fast."""
    return Effort.least if cost.closed_form else Effort.light


NO_COST = Cost(0, 0, closed_form=True)


def total_cost(costs: Iterable[Cost]) -> Cost:
    sizes, times, closed_forms, _ = zip(*costs, strict=True)
    return Cost(sum(sizes), sum(times), all(closed_forms))


class Engine(Module):
    """A way to carry states through a pulse. Define `propagate`, and pass an instance as `engine=`.

    An engine is a key of compiled code, so its fields are settings such as numbers and strings, and never
    arrays. It checks nothing: its inputs have been checked.

    Attributes:
        name (str): In messages and reports. The default is the class's name in snake case.
        takes_kets (bool): Set it in the class for an engine that carries the kets of closed systems.
        takes_sinks (bool): Set it in the class for an engine that heeds a system's `sinks`, as
            `liouvillians` does. Any other is refused such a system.
        structure (Structure): What is known of the work. It is set by `specialized`.
        tier (int | None): For an engine that defines `tier_needed`, the last tier of its methods that
            `propagate` has to hold, or None for all of them. The library sets it.

    Examples:
        >>> import ingrape as ig
        >>> class Idle(ig.extend.Engine):
        ...     def propagate(self, system, pulse, states, keep_edges):
        ...         return states
        >>> rest = ig.Pulse(u=[0], n=[0], dt=50.0)
        >>> print(ig.evolve(ig.Qubit(1.0, 0.1, 0.01), rest, [0, 1], engine=Idle())[1, 1].real)
        1.0
    """

    name: ClassVar[str] = CLASS_NAME
    takes_kets: ClassVar[bool] = False
    takes_sinks: ClassVar[bool] = False
    structure: Structure = eqx.field(static=True, default=None, kw_only=True)
    tier: int | None = eqx.field(static=True, default=None, kw_only=True)

    @hook
    @abstractmethod
    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        """The S states after the pulse, or with `keep_edges` at all of its M + 1 edges, in its precision.

        The system is constant, since known terms come as further drives and baths, whose n may be negative.
        The states are kets if the engine `takes_kets`, and otherwise any Hermitian matrices.
        """

    @hook
    def unmet_need(self, structure: Structure) -> str | None:
        """What the engine needs and this work does not have, such as "a Qubit". By default, nothing."""
        return None

    @hook
    def specialized(self, structure: Structure) -> Self:
        """A copy for this work. It keeps only what it uses of the structure, to share its compiled code."""
        return replaced(self, structure=structure.shapes_only())

    @hook
    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        """The needs of a gradient. By default, the states of every segment and a few dense products each."""
        size = self.structure.dimension ** (1 if self.takes_kets else 2)
        numbers = segments * self.structure.num_states * size
        return Cost(4 * np.dtype(dtype).itemsize * numbers, 50 * segments + 0.01 * numbers * size)

    @hook
    def tier_needed(self, system: AbstractSystem, pulse: Pulse) -> Int[Array, ""] | int:
        """For an engine with rare methods that are slow to compile: the last tier that this pulse needs.

        Tiers count from 0, and each holds the methods of those before. Wherever the library sees the numbers
        before it compiles, it asks this first and sets `tier`. The arguments are those of `propagate`.
        """
        return 0

    @hook
    def describe(self, system: AbstractSystem | None, pulse: Pulse | None) -> list[str]:
        """Sentences for `explain`. The arguments are `None` unless it has a pulse, with concrete numbers."""
        return []

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), frozenset(vars(self).items())))


Kept = bool | Literal["middles"]
"""Whether the states at every edge are wanted. The "middles" of the segments come with the end after them."""
Propagate = Callable[[Engine, AbstractSystem, Pulse, States, Kept], States]


def _run(engine: Engine, keep_edges: Kept, system: AbstractSystem, pulse: Pulse, states: States) -> States:
    if keep_edges == "middles":
        in_halves = _run(engine, True, system, subdivided(pulse, 2), states)
        return jax.tree.map(
            lambda x, y: jnp.concatenate([x, y]), *(indexed(in_halves, s) for s in np.s_[1::2, -1:])
        )
    kind = complex_type(pulse.dt.dtype)
    if engine.takes_kets:
        assert states.kets is not None
        states = States.from_kets(states.kets.astype(kind))
    else:  # The Hermitian part changes no state, and makes the gradient in one Hermitian too.
        states = States.from_matrices(hermitian_part(states.matrices().astype(kind)))
    with jax.default_matmul_precision("highest"):  # A GPU would otherwise round float32 products.
        evolved = on_each_device(engine.propagate, system, pulse, states, keep_edges)
    shape = (len(pulse.dt) + 1, *states.shape) if keep_edges else states.shape
    is_right_kind = isinstance(evolved, States) and is_factored(evolved) == engine.takes_kets
    if not is_right_kind or evolved.shape != shape:
        maker, shape = ("from_kets", shape[:-1]) if engine.takes_kets else ("from_matrices", shape)
        raise TypeError(
            f"`propagate` of engine '{engine.name}' must return States.{maker} of shape {shape} when "
            f"`keep_edges` is {keep_edges}, but returns {kind_of(evolved)}."
        )
    return with_phase(evolved, pulse.dt.dtype)


def has_tiers(engine: Engine) -> bool:
    return type(engine).tier_needed is not Engine.tier_needed


def needed_tier(engine: Engine, system: AbstractSystem, pulse: Pulse) -> Int[Array, ""]:
    """The last tier that any lane of a batch needs, for a system whose known terms have been sampled."""
    with jax.default_matmul_precision("highest"):
        tier = engine.tier_needed(*jax.lax.stop_gradient((system, pulse)))
    return most_of_any_lane(jnp.asarray(tier, jnp.int32))


def _needed_tier(engine: Engine, _behaviour: Hashable, system: AbstractSystem, pulse: Pulse) -> Array:
    return needed_tier(engine, system, pulse)


def fitted(engine: Engine, system: AbstractSystem, pulse: Pulse, behaviour: Hashable = None) -> Engine:
    """The engine with only the methods that this pulse needs, if its numbers can be read."""
    if engine.tier is not None or not has_tiers(engine) or is_staging():
        return engine
    tier = call_compiled(_needed_tier, (engine, behaviour), system, pulse, effort=Effort.least)
    return engine if is_traced(tier) else replaced(engine, tier=int(tier))


def _propagate(engine: Engine, keep_edges: Kept, _behaviour: Hashable, *inputs: Any) -> States:
    return _run(engine, keep_edges, *inputs)


def propagate(
    engine: Engine,
    system: AbstractSystem,
    pulse: Pulse,
    states: States,
    keep_edges: Kept = False,
    effort: Effort = Effort.full,
) -> States:
    """Run a specialised engine, as compiled code."""
    refuse_if_forked()
    # Known terms are sampled outside the `jit`, which would remember what a user's function once read.
    inputs, behaviour = (*system._sampled(pulse), states), None
    if not is_self_contained(engine):
        behaviour = record(partial(_run, engine, keep_edges), *inputs, differentiated=False).digest()
    settings = fitted(engine, *inputs[:2], behaviour), keep_edges, behaviour
    with unrefined():
        return call_compiled(_propagate, settings, *inputs, effort=effort)


def propagate_once(
    engine: Engine, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: Kept = False
) -> States:
    """`propagate` for concrete arrays, where compiling it well would take longer than running it."""
    effort = least_effort(engine.cost(1, np.dtype(float)))
    system, pulse, states = jax.device_get((system, pulse, states))
    return propagate(engine, system, pulse, states, keep_edges, effort)
