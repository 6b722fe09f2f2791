"""What every problem with one system does: carry its states, as kets or as matrices, and score them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from .._engines.engine import Engine, Stack, propagate
from .._model.pulses.pulse import Pulse
from .._model.systems.strengths import Factor
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .mixtures import Mixtures
from .penalty import Penalty
from .problem import AbstractProblem, Engines, Evaluation

# The objective, and a function that gives its residuals if it has any.
Score = tuple[Float[Array, ""], Callable[[], Float[Array, " R"] | None]]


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
    def _score(self, finals: Stack) -> Score: ...

    @abstractmethod
    def _structure(self) -> Structure:
        """The system's, with what is known of the states. The problem's arrays may have lanes."""

    @abstractmethod
    def _num_kets(self) -> int: ...

    @abstractmethod
    def _is_infidelity(self) -> bool:
        """Whether the objective is one that only kets make a sum of squares."""

    @abstractmethod
    def _is_distance(self) -> bool: ...

    def _engine_name(self, structure: Structure, squares: bool) -> str:
        on_kets = squares and self._is_infidelity() and structure.closed and structure.num_kets
        return "kets" if on_kets and self.engine == "auto" else self.engine

    def _counted(self, structure: Structure) -> Structure:
        """With this problem's number of kets, which the lanes of a sweep would hide."""
        return structure._replace(num_kets=self._num_kets() if structure.num_kets else 0)

    @abstractmethod
    def _initial_kets(self) -> Complex[Array, "S N"]: ...

    def _initial_factor(self) -> Factor:
        """A matrix whose columns span the initial states."""
        return self._initial_kets().T

    @abstractmethod
    def _score_kets(self, finals: Complex[Array, "S N"]) -> Score: ...

    @abstractmethod
    def _mixtures(self, edges: Complex[Array, "M+1 S N"]) -> Mixtures:
        """The trajectories that running costs see."""

    def _carry(self, engine: Engine, pulse: Pulse) -> tuple[Stack, Complex[Array, "M+1 _ N N"] | None]:
        """The final density matrices, and the trajectories if running costs need them."""
        states = propagate(engine, self.system, pulse, self._initial_states(), self._follows_states())
        return (states[-1], states) if self._follows_states() else (states, None)

    def _need_matrices(self) -> Array:
        """At run time, for states that may be mixed."""
        raise NotImplementedError

    def _numbers_scored(self, engine: Engine, segments: int) -> float:
        """About how many complex numbers the loss reads."""
        size, edges = self.system.dimension, segments if self._follows_states() else 0
        if not engine.takes_kets:
            return edges * size**2 * self._num_followed()
        whole = [penalty._reads_whole_states() for penalty in self.penalties]
        return edges * self._num_followed() * size**2 * any(whole) + edges * engine.num_states * size

    def _num_followed(self) -> int:
        return self._num_states()

    def _objective_floor(self) -> Any:
        return 0.0

    def _follows_states(self) -> bool:
        return any(penalty._follows_states for penalty in self.penalties)

    def _members(self) -> "tuple[EvolutionProblem, ...]":
        return (self,)

    def _floor(self) -> Any:
        return sum((abs(penalty._floor()) for penalty in self.penalties), abs(self._objective_floor()))

    def _evaluate(self, pulse: Pulse, engines: Engines, squares: bool = False) -> Evaluation:
        (engine,) = engines
        if (for_mixed := engine.for_mixed) is None:
            return self._evaluate_by(engine, pulse, squares)
        squares = squares and not self._is_infidelity()
        return jax.lax.cond(
            self._need_matrices(),
            lambda: self._evaluate_by(for_mixed, pulse, squares),
            lambda: self._evaluate_by(engine, pulse, squares),
        )

    def _evaluate_by(self, engine: Engine, pulse: Pulse, squares: bool) -> Evaluation:
        if engine.takes_kets:
            follows = self._follows_states()
            kets = propagate(engine, self.system, pulse, self._initial_kets(), follows)
            objective, residuals = self._score_kets(kets[-1] if follows else kets)
            edges = self._mixtures(kets) if follows else None
        else:
            finals, edges = self._carry(engine, pulse)
            objective, residuals = self._score(finals)
        terms = {"objective": objective}
        for penalty in self.penalties:
            repeats = sum(name.startswith(penalty._name) for name in terms)
            name = f"{penalty._name}_{repeats + 1}" if repeats else penalty._name
            terms[name] = penalty._cost(pulse, edges)
        return Evaluation(terms, residuals() if squares and not self.penalties else None)
