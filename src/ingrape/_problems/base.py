"""Problems turn a control into the number to minimise."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._engines import choice as _engines
from .._engines.evolution import require_finite
from .._model.control import Control, Pulse, Scales, as_pulse
from .._model.inputs import ArrayInput, as_nonnegative, reject
from .._model.states import as_states
from .._model.systems import AbstractSystem, check_system
from .._support.module import Module
from ..penalties import _as_penalties, _Penalty
from .objectives import Objective, Stack, as_objective

# Carries a stack of states through a pulse: (system, pulse, states, engine, keep_edges=).
Propagator = Callable[..., Array]


class Evaluation(NamedTuple):
    terms: dict[str, Float[Array, ""]]
    residuals: Float[Array, " R"] | None
    """If the loss is a sum of squares, what is squared."""

    @property
    def total(self) -> Float[Array, ""]:
        first, *others = (self.terms[name] for name in sorted(self.terms))
        return sum(others, first)


class AbstractProblem(Module):
    """All that a solver may ask of a problem."""

    @abstractmethod
    def _evaluate(self, pulse: Pulse, propagate: Propagator = _engines.propagate) -> Evaluation: ...

    @abstractmethod
    def _floor(self) -> Any:
        """0 if the loss cannot go below 0, NaN if that is unknown, and otherwise some other number."""

    @abstractmethod
    def _members(self) -> "tuple[EvolutionProblem, ...]":
        """The problems, each with one system, of which this one consists."""

    def __call__(self, control: Control | Pulse) -> Float[Array, ""]:
        """The objective plus every penalty."""
        return require_finite(self._evaluate(as_pulse(control)).total, "the loss")

    def terms(self, control: Control | Pulse) -> dict[str, Float[Array, ""]]:
        """The parts of the loss: `"objective"`, and each weighted penalty by its name."""
        return self._evaluate(as_pulse(control)).terms

    def residuals(self, control: Control | Pulse) -> Float[Array, " R"]:
        """The vector whose squared length is the loss, for a `Distance` or a gate's `"distance"`."""
        residuals = self._evaluate(as_pulse(control)).residuals
        if residuals is None:
            raise ValueError("only a Distance, or a gate's 'distance', without penalties has residuals.")
        return residuals

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(problem)` needs one, and arrays have none

    def _certified(self) -> Self:
        systems = [member.system for member in self._members()]
        certified = [system._certified() for system in systems]
        if all(new is old for new, old in zip(certified, systems, strict=True)):
            return self
        return eqx.tree_at(lambda problem: [member.system for member in problem._members()], self, certified)

    def _scales(self, pulse: Pulse) -> Scales:
        system = self._members()[0].system
        angles = system._strengths(pulse.dt.dtype) * pulse.duration
        sizes = 1 / jnp.where(angles > 0, angles, 1)
        return Scales(
            sizes[1 : 1 + system.num_drives], sizes[1 + system.num_drives :], jnp.minimum(sizes[0], 0.5)
        )

    def _cost(self, pulse: Pulse, engine: str | None = None) -> _engines.Cost:
        costs = [
            _engines.estimate(
                member.system,
                pulse.dt.shape[-1],
                member._num_states(),
                engine or member.engine,
                pulse.dt.dtype,
            )
            for member in self._members()
        ]
        return _engines.Cost(*map(sum, zip(*costs, strict=True)))


class EvolutionProblem(AbstractProblem):
    """A loss on states that one system carries through the pulse."""

    system: eqx.AbstractVar[AbstractSystem]
    penalties: eqx.AbstractVar[tuple[_Penalty, ...]]
    engine: eqx.AbstractVar[str]

    @abstractmethod
    def _num_states(self) -> int: ...

    @abstractmethod
    def _initial_states(self) -> Stack: ...

    @abstractmethod
    def _score(self, finals: Stack) -> tuple[Float[Array, ""], Float[Array, " R"] | None]:
        """The objective, and its residuals if it has any."""

    def _density_matrices(self, edges: Complex[Array, "M+1 S N N"]) -> Complex[Array, "M+1 _ N N"]:
        """The trajectories that running costs see."""
        return edges

    def _objective_floor(self) -> Any:
        return 0.0

    def _follows_states(self) -> bool:
        return any(penalty._follows_states for penalty in self.penalties)

    def _members(self) -> "tuple[EvolutionProblem, ...]":
        return (self,)

    def _floor(self) -> Any:
        return sum((abs(penalty._floor()) for penalty in self.penalties), abs(self._objective_floor()))

    def _evaluate(self, pulse: Pulse, propagate: Propagator = _engines.propagate) -> Evaluation:
        _engines.check_fit(self.system, pulse, self._num_states(), self.engine)
        follows = self._follows_states()
        states = propagate(self.system, pulse, self._initial_states(), self.engine, keep_edges=follows)
        objective, residuals = self._score(states[-1] if follows else states)
        terms = {"objective": objective}
        for penalty in self.penalties:
            repeats = sum(name.startswith(penalty._name) for name in terms)
            name = f"{penalty._name}_{repeats + 1}" if repeats else penalty._name
            terms[name] = penalty._cost(pulse, self._density_matrices(states) if follows else states)
        return Evaluation(terms, None if self.penalties else residuals)


class Problem(EvolutionProblem):
    """Steer `initial` so as to minimise `objective`. `problem(control)` is the loss.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        initial: A ket, a density matrix, or a stack of them that share one control and whose losses are
            averaged.
        objective: `Distance`, `Infidelity`, `Expectation`, or any function from ρ to a real number.
        penalties: Costs from `ingrape.penalties`, added to the objective.
        engine: As for `evolve`. Forward mode (`jax.jvp`) needs `"expm"`.
    """

    system: AbstractSystem
    initial: Complex[Array, "*S N N"]
    objective: Objective
    penalties: tuple[_Penalty, ...]
    engine: str = eqx.field(static=True)

    def __init__(
        self,
        system: AbstractSystem,
        initial: ArrayInput,
        objective: Objective | Callable[[Array], Any],
        *,
        penalties: Sequence[Any] = (),
        engine: str = "auto",
    ) -> None:
        _engines.resolve(engine, check_system(system))
        self.system, self.engine = system, engine
        self.initial = as_states(initial, "initial", system.dimension)
        shape = (self._num_states(), system.dimension, system.dimension)
        self.objective, self.penalties = (
            as_objective(objective, "objective", shape),
            _as_penalties(penalties, shape),
        )

    def _num_states(self) -> int:
        return len(self.initial) if self.initial.ndim == 3 else 1

    def _initial_states(self) -> Stack:
        return self.initial if self.initial.ndim == 3 else self.initial[None]

    def _score(self, finals: Stack) -> tuple[Float[Array, ""], Float[Array, " R"] | None]:
        return self.objective._losses(finals).mean(), self.objective._residuals(finals)

    def _objective_floor(self) -> Any:
        return self.objective._floor()


class Ensemble(AbstractProblem):
    """One control for several problems: the weighted mean of their losses, term by term.

    Args:
        problems: Problems with the same numbers of controls, such as one for each detuning.
        weights: One for each problem, scaled here to sum to 1. The default is equal weights.
    """

    problems: tuple[AbstractProblem, ...]
    weights: Float[Array, " E"]

    def __init__(self, problems: Sequence[AbstractProblem], weights: ArrayInput | None = None) -> None:
        if not isinstance(problems, list | tuple) or not all(
            isinstance(p, AbstractProblem) for p in problems
        ):
            raise TypeError(f"`problems` must be a list of Problem or GateProblem, but got {problems!r:.60}.")
        counts = {
            (m.system.num_drives, m.system.num_baths) for problem in problems for m in problem._members()
        }
        if len(counts) != 1:
            raise ValueError(
                "`problems` must hold at least one problem, all with the same numbers of drives and baths, "
                f"but has {sorted(counts)}."
            )
        shares = as_nonnegative(np.ones(len(problems)) if weights is None else weights, "weights", ndim=1)
        if len(shares) != len(problems):
            raise ValueError(f"`weights` must have shape ({len(problems)},), but has shape {shares.shape}.")
        total = shares.sum()
        reject(total == 0, "`weights` must have a positive sum", total)
        self.problems, self.weights = tuple(problems), jnp.asarray(shares / total)

    def _members(self) -> tuple[EvolutionProblem, ...]:
        return tuple(member for problem in self.problems for member in problem._members())

    def _floor(self) -> Any:
        return sum(problem._floor() for problem in self.problems)

    def _evaluate(self, pulse: Pulse, propagate: Propagator = _engines.propagate) -> Evaluation:
        terms, residuals = {}, []
        for indices, stack in _stack_alike(self._certified().problems):
            batch = eqx.filter_vmap(lambda problem: problem._evaluate(pulse, propagate))(stack)
            weights = self.weights[np.array(indices)].astype(pulse.dt.dtype)
            for name, values in batch.terms.items():
                terms[name] = terms.get(name, 0) + jnp.sum(weights * values)
            residuals.append(
                None if batch.residuals is None else (jnp.sqrt(weights)[:, None] * batch.residuals).ravel()
            )
        return Evaluation(
            terms, None if any(part is None for part in residuals) else jnp.concatenate(residuals)
        )  # pyright: ignore[reportArgumentType]


def _stack_alike(problems: Sequence[AbstractProblem]) -> list[tuple[list[int], AbstractProblem]]:
    """Problems of one structure, stacked so that one `vmap` runs them all, with their positions."""
    groups = defaultdict(list)
    for index, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten(problem)
        groups[
            structure, *((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
        ].append(index)

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [
        (indices, jax.tree.map(stack, *(problems[index] for index in indices))) for indices in groups.values()
    ]
