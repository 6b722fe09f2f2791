"""States that one system is to carry through a pulse. Every problem, and `evolve`, is made of these.

An engine is chosen from the zeros of the operators, which can be read only while they are concrete. A solver
traces them later. So an evolution is first stated as data, then given an engine, and only then run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.inputs import ArrayInput, as_choice, require
from .._model.pulses.control import check_controls
from .._model.pulses.pulse import Pulse
from .._model.states.inputs import as_states
from .._model.states.states import (
    States,
    as_kets,
    as_stack,
    as_value,
    indexed,
    mixture,
    purity,
    with_phase,
)
from .._model.states.subspace import Subspace
from .._model.systems.structure import Structure, structure_of
from .._model.systems.system import AbstractSystem, check_system
from .._support.arrays import complex_type, is_traced
from .._support.module import replaced
from .._support.recording import self_contained
from .._support.stacking import stack_alike, taken
from .._support.wrong_arguments import wrong_kind
from .choice import Choice, as_engine, check_memory, choose
from .engine import Engine, Kept, Propagate, propagate
from .steady_state import NEEDS_DECAY, fixed_point

_SAMPLED, _MOST_SLOWDOWN = 4, 1.5
_WORST_ERROR = 3e-3
_NOT_UNIQUE = (
    "the steady state must be unique, so that rounding hardly moves it. The bound on that error should be "
    f"below {_WORST_ERROR}"
)
_CURE = (
    "Look for a conserved quantity or for levels that nothing empties, and use `evolve` from a given state. "
    "If the slowest decay is only very weak, set jax_enable_x64."
)


class Evolved(NamedTuple):
    """What came of an `Evolution`.

    Attributes:
        final (States): The S states at the end of the pulse.
        trajectory (States | None): The states at all edges, (M + 1, S), or in the segments' middles, (M, S),
            if they were asked for.
        initial (States | Subspace | None): What the evolution began with: a stack, which is held as kets if
            `final` is, or its `Subspace`.
        requested (tuple): For a penalty, what came of each of its own `evolutions`.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> ig.extend.Evolved(ig.extend.States.from_kets(np.eye(2)), None).final.shape
        (2, 2, 2)
    """

    final: States
    trajectory: States | None
    initial: States | Subspace | None = None
    requested: tuple["Evolved", ...] = ()


# It is not an equinox module, whose constructor would slow every call of a problem.
@self_contained
@jax.tree_util.register_pytree_node_class
@dataclass(eq=False)
class Evolution:
    """A problem's request that a system carry some states through the pulse.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        initial: A state or a stack as for `Problem`, or `States`, or a `Subspace`. With
            `"steady"` it is the state to which repeating the pulse leads.
        engine: `"auto"`, an engine's name, or an `Engine`.
        trajectory: Whether the states are needed at every edge, and not only at the end. With `"middles"`
            they are needed halfway through each segment, and a `Subspace` gives each state that it carries.
        kets: Whether they must come as kets, which needs a closed system and pure states. Otherwise they
            come as whatever is fastest.
        purpose: What it serves, such as "the noise term", if that is not the objective. It then keeps its
            own engine where gradients are compared.

    Attributes:
        is_steady (bool): Whether it asks for the steady state. Its `initial` is then `None`.

    Examples:
        >>> import ingrape as ig
        >>> ig.extend.Evolution(ig.Qubit(1.0, 0.1, 0.01), [0, 1]).initial.shape
        (2, 2)
    """

    system: AbstractSystem
    initial: States | Subspace | None
    """It is None for the steady state."""
    engine: str | Engine
    trajectory: Kept
    kets: bool
    purpose: str | None
    _counts: tuple[int, int] = field(repr=False)
    """Of density matrices and of kets. The shapes will not tell, once a sweep has stacked its lanes."""

    def __init__(
        self,
        system: AbstractSystem,
        initial: ArrayInput | States | Subspace | str,
        *,
        engine: str | Engine = "auto",
        trajectory: Kept = False,
        kets: bool = False,
        purpose: str | None = None,
    ) -> None:
        self.system, self.engine = check_system(system), as_engine(engine)
        if isinstance(trajectory, str):
            as_choice(trajectory, "trajectory", ("middles",))
        self.trajectory = trajectory if isinstance(trajectory, str) else bool(trajectory)
        self.kets, self.purpose = bool(kets), purpose
        if initial is None or isinstance(initial, str):
            check_steady(initial, system)
            self.initial, self._counts = None, (1, 1)
            return
        if not isinstance(initial, States | Subspace):
            initial = as_value(as_states(initial, "initial", system.dimension, kets_above=0))
        if isinstance(initial, Subspace):
            size, self._counts = initial.dimension, (initial.num_matrices, initial.num_kets)
            if initial.traceless and self.trajectory is True:
                raise ValueError("a `traceless` Subspace has no fully mixed state, and so no `trajectory`.")
        else:
            size, count = initial.shape[-1], len(initial) if initial.ndim == 3 else 1
            self._counts = count, count
        if size != system.dimension:
            raise ValueError(f"`initial` has {size} levels, but the system has {system.dimension}.")
        self.initial = initial

    @property
    def is_steady(self) -> bool:
        return self.initial is None

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        static = self.engine, self.trajectory, self.kets, self.purpose, self._counts
        return (self.system, self.initial), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any, ...]) -> Self:
        self = object.__new__(cls)
        self.system, self.initial = children
        self.engine, self.trajectory, self.kets, self.purpose, self._counts = static
        return self


def check_steady(initial: Any, system: AbstractSystem) -> None:
    if initial != "steady":
        raise wrong_kind("initial", 'be a state, or "steady"', initial)
    if system._sinks is not None:
        raise ValueError("a system with `sinks` loses population, so it has no steady state. Use jumps.")


def structure_for(evolution: Evolution) -> Structure:
    """The system's structure, with what is known of the states. Its arrays may have leading axes of lanes."""
    structure, initial, (matrices, kets) = (
        structure_of(evolution.system),
        evolution.initial,
        evolution._counts,
    )
    if initial is None and structure.closed:
        raise ValueError(NEEDS_DECAY)
    pure = structure.closed and initial is not None and (isinstance(initial, Subspace) or purity(initial))
    if evolution.kets and pure is not True:
        raise ValueError(
            "`kets=True` needs pure states, given as kets if they are traced."
            if structure.closed
            else "`kets=True` needs a closed system, but this one has jumps or baths."
        )
    return structure._replace(
        num_states=matrices,
        num_kets=0 if pure is False else kets,
        maybe_mixed=pure is None,
        needs_kets=evolution.kets,
    )


def engine_for(evolution: Evolution, prefer_kets: bool = False) -> Choice:
    """With `prefer_kets`, "auto" takes kets even where two levels have a closed form."""
    structure = structure_for(evolution)
    on_kets = prefer_kets and structure.num_kets and evolution.engine == "auto"
    return choose("kets" if on_kets else evolution.engine, structure)


def _for_stack(stack: Evolution, count: int, prefer_kets: bool) -> list[Choice]:
    """One engine for all members, if it suits a few of them nearly as well as their own. Else, by halves."""

    def choice_for(rows: Any) -> Choice:
        return engine_for(taken(stack, rows), prefer_kets)

    def suits(own: Choice) -> bool:
        times = (each.cost(1, np.dtype(float)).microseconds for each in (own, shared))
        return list(map(type, own)) == list(map(type, shared)) and _MOST_SLOWDOWN * next(times) >= next(times)

    shared = engine_for(stack, prefer_kets)
    if count == 1 or all(suits(choice_for(k)) for k in {*np.linspace(0, count - 1, _SAMPLED, dtype=int)}):
        return [shared] * count
    halves = np.array_split(np.arange(count), 2)
    return [each for rows in halves for each in _for_stack(taken(stack, rows), len(rows), prefer_kets)]


def engines_for_each(evolutions: Sequence[Evolution], prefer_kets: bool = False) -> tuple[Choice, ...]:
    """Like evolutions share an engine that is right for them all, so that they run as one batch."""
    if len(evolutions) == 1 or is_traced(evolutions):  # A stack of tracers would lose their outlines.
        return tuple(engine_for(each, prefer_kets) for each in evolutions)
    found = {}
    for places, stack in stack_alike(evolutions):
        found.update(zip(places, _for_stack(stack, len(places), prefer_kets), strict=True))
    return tuple(found[place] for place in range(len(evolutions)))


def check_fit(evolution: Evolution, choice: Choice, pulse: Pulse, returned: float = 0) -> None:
    """Refuse a pulse with the wrong controls, and work that cannot fit in memory."""
    check_controls(evolution.system, pulse)
    if evolution.trajectory:
        engine, size = choice.engine, evolution.system.dimension
        count = (
            1
            if isinstance(evolution.initial, Subspace)
            and not engine.takes_kets
            and evolution.trajectory is True
            else engine.structure.num_states
        )
        returned = max(returned, len(pulse.dt) * count * size ** (1 if engine.takes_kets else 2))
    check_memory(choice, len(pulse.dt), pulse.dt.dtype, returned)


def staircase(system: AbstractSystem, pulse: Pulse) -> tuple[AbstractSystem, Pulse]:
    """What an engine plays: a constant system, and a pulse of steps.

    Args:
        system: Any system. Its known terms become further drives and baths, after its own.
        pulse: A `Pulse`, or a `GaussPulse`, whose rows are then mixed into the stages of its method.

    Returns:
        The system and the pulse, which has the same `dt`.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> z = np.diag([1, -1])
        >>> ramp = ig.System([0 * z, [z, lambda t: t]], drives=[z])
        >>> print(ig.extend.staircase(ramp, ig.Pulse(u=[7, 7], n=None, dt=1.0))[1].u)
        [[7.  0.5]
         [7.  1.5]]
    """
    if not isinstance(pulse, Pulse):
        raise wrong_kind("pulse", "be a Pulse", pulse)
    return check_system(system)._sampled(pulse)


def initial_factor(evolution: Evolution) -> Complex[Array, "N r"]:
    """A matrix whose columns span the initial states."""
    if (initial := evolution.initial) is None:  # A steady state is most often near the lowest level.
        return jnp.eye(evolution.system.dimension, 1, dtype=complex)
    if isinstance(initial, Subspace):
        return initial.kets().T
    kets = (stack := as_stack(initial)).kets_up_to_phase
    return jnp.concatenate(stack.matrices(), 1) if kets is None else kets.T


def run(evolution: Evolution, engine: Engine, pulse: Pulse, propagate: Propagate = propagate) -> Evolved:
    """Carry the states with an engine that was chosen for this evolution."""
    final, edges, initial, _ = found = _carried(evolution, engine, pulse, propagate)
    if evolution.system._sinks is None:
        return found
    edges = None if edges is None else replaced(edges, is_lossy=True)
    return Evolved(replaced(final, is_lossy=True), edges, initial)


def _carried(evolution: Evolution, engine: Engine, pulse: Pulse, propagate: Propagate) -> Evolved:
    initial, keep_edges = evolution.initial, evolution.trajectory

    def carried(states: States, kept: Kept) -> tuple[States, Any]:
        evolved = propagate(engine, evolution.system, pulse, states, kept)
        if not kept:
            return evolved, None
        return indexed(evolved, -1), indexed(evolved, np.s_[:-1]) if kept == "middles" else evolved

    if initial is None:
        shape = 1, *[evolution.system.dimension] * 2
        if propagate is idle:
            steady = States.from_matrices(jnp.zeros(shape, complex_type(pulse.dt.dtype)))
        else:
            state, error = fixed_point(engine, evolution.system, pulse)
            state = require(state, error > _WORST_ERROR, _NOT_UNIQUE, error, _CURE)
            steady = States.from_matrices(state.reshape(shape))
        return Evolved(steady, carried(steady, keep_edges)[1] if keep_edges else None, steady)
    if isinstance(initial, States):
        initial = as_stack(as_kets(initial) if engine.takes_kets else initial)
        return Evolved(*carried(initial, keep_edges), initial)
    if engine.takes_kets:
        final, edges = carried(States.from_kets(initial.kets()), keep_edges)
        return Evolved(final, mixture(edges, initial.size) if keep_edges is True else edges, initial)
    basis = initial.embedded(initial.basis())
    if keep_edges is not True:
        return Evolved(*carried(States.from_matrices(basis), keep_edges), initial)
    # The first matrix is the fully mixed state but for a factor, so the others' trajectories are not kept.
    first, edges = carried(States.from_matrices(basis[:1]), True)
    others = [carried(States.from_matrices(basis[1:]), False)[0].matrices()] if len(basis) > 1 else []
    final = jnp.concatenate([first.matrices(), *others])
    mixed = States.from_matrices(edges.matrices() / initial.size**0.5)
    return Evolved(States.from_matrices(final), mixed, initial)


def idle(engine: Engine, _system: Any, pulse: Pulse, states: States, keep_edges: Kept) -> States:
    """Zeros in the shape of what `propagate` would give."""
    array: Any = states.kets if engine.takes_kets else states.matrices()
    array = jnp.zeros((len(pulse.dt) + 1,) * bool(keep_edges) + array.shape, complex_type(pulse.dt.dtype))
    return with_phase(
        (States.from_kets if engine.takes_kets else States.from_matrices)(array), pulse.dt.dtype
    )


def evolved_shapes(evolution: Evolution, engine: Engine, pulse: Any) -> Evolved:
    """The shapes of what `run` would give, without tracing the engine."""
    return jax.eval_shape(lambda pulse: run(evolution, engine, pulse, idle), pulse)
