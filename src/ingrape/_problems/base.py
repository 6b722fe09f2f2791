"""Problems turn a control into the number to minimise."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._engines import choice as _engines
from .._engines.evolution import require_finite
from .._model.control import Control, Scales, as_pulse
from .._model.pulse import Pulse
from .._model.systems import AbstractSystem
from .._support.module import Module
from .objectives import Stack
from .penalty import Penalty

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
    penalties: eqx.AbstractVar[tuple[Penalty, ...]]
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
