"""State transfer: problems whose target is a state, or any function of one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._engines.choice import check_engine
from .._engines.engine import Engine, Stack
from .._model.inputs import ArrayInput
from .._model.operators.compact import LARGEST_ALWAYS_DENSE, in_full
from .._model.operators.tensor_dims import common_dims
from .._model.states.inputs import as_states
from .._model.states.states import Pure, kets_of, need_matrices, purity
from .._model.systems.strengths import Factor
from .._model.systems.structure import Structure, structure_of
from .._model.systems.system import AbstractSystem
from .._support.wrong_arguments import explains_order
from .evolving import EvolutionProblem, Score
from .mixtures import Mixtures
from .objectives import Distance, Infidelity, Objective, as_objective, dims_in
from .penalty import Penalty, as_penalties


class Problem(EvolutionProblem):
    """Steer a state so as to minimise an objective. `problem(control)` is the loss,

        mean over the initial states of objective(ρ(T))  +  Σ penalties

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        initial: A ket (N,), a density matrix (N, N), or a stack (S, N, N) that shares one control.
        objective: `Distance`, `Infidelity`, `Expectation`, or any function from ρ (N, N) to a real number.
        penalties: Costs from `ingrape.penalties`, or functions from a `Pulse` to a real number.
        engine: `"auto"`, or an engine's name (see `explain`). Forward mode (`jax.jvp`) needs `"expm"`.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), initial=[0, 1], objective=ig.Infidelity([1, 0]))
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> print(f"{problem(rest):.4f}")  # exp(−γT) is still in level 1
        0.9512
    """

    system: AbstractSystem
    initial: Complex[Array, "*S N N"]
    objective: Objective
    penalties: tuple[Penalty, ...]
    engine: str = eqx.field(static=True)

    @explains_order
    def __init__(
        self,
        system: AbstractSystem,
        initial: ArrayInput,
        objective: Objective | Callable[[Array], Any],
        *,
        penalties: Sequence[Any] = (),
        engine: str = "auto",
    ) -> None:
        self.system, self.engine = system, check_engine(engine, system)
        self.initial = as_states(initial, "initial", system.dimension, kets_above=LARGEST_ALWAYS_DENSE)
        shape = (self._num_states(), system.dimension, system.dimension)
        self.objective, self.penalties = (
            as_objective(objective, "objective", shape),
            as_penalties(penalties, shape),
        )
        common_dims(
            system=system._dims,
            initial=initial,
            objective=self.objective._dims,
            penalties=dims_in(self.penalties),
        )
        if engine != "auto":
            self._engines()

    def _num_states(self) -> int:
        return len(self.initial) if self.initial.ndim == 3 else 1

    def _structure(self) -> Structure:
        structure = structure_of(self.system)
        return structure.with_kets(1, structure.closed and purity(self.initial))

    def _num_kets(self) -> int:
        return self._num_states()

    def _is_infidelity(self) -> bool:
        return isinstance(self.objective, Infidelity)

    def _is_distance(self) -> bool:
        return isinstance(self.objective, Distance)

    def _need_matrices(self) -> Array:
        return need_matrices(self.initial)

    def _initial_states(self) -> Stack:
        return in_full(self.initial).reshape(-1, *self.initial.shape[-2:])

    def _initial_kets(self) -> Complex[Array, "S N"]:
        return jnp.asarray(kets_of(self.initial)).reshape(-1, self.system.dimension)

    def _initial_factor(self) -> Factor:
        if isinstance(self.initial, Pure):
            return super()._initial_factor()
        return jnp.concatenate(self._initial_states(), 1)

    def _mixtures(self, edges: Complex[Array, "M+1 S N"]) -> Mixtures:
        return Mixtures(edges[:, :, None])

    def _score(self, finals: Stack) -> Score:
        return self.objective._losses(finals).mean(), lambda: self.objective._residuals(finals)

    def _score_kets(self, finals: Complex[Array, "S N"]) -> Score:
        losses = self.objective._losses_of_mixtures(Mixtures(finals[:, None]))
        return losses.mean(), lambda: self.objective._residuals_of_kets(finals)

    def _numbers_scored(self, engine: Engine, segments: int) -> float:
        whole = engine.takes_kets and self.objective._reads_whole_states()
        return super()._numbers_scored(engine, segments) + whole * self.initial.size

    def _objective_floor(self) -> Any:
        return self.objective._floor()

    def _unit(self) -> Any:
        return self.objective._unit()
