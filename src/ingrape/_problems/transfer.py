"""State transfer: problems whose target is a state, or any function of one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex

from .._engines.choice import check_engine
from .._engines.engine import Cost, Engine
from .._engines.evolution import Evolution, Evolved
from .._model.inputs import ArrayInput
from .._model.operators.compact import LARGEST_ALWAYS_DENSE
from .._model.operators.tensor_dims import common_dims
from .._model.pulses.pulse import Pulse
from .._model.pulses.sampling import as_substeps
from .._model.states.inputs import as_states
from .._model.states.states import as_value
from .._model.systems.system import AbstractSystem
from .._support.recording import self_contained
from .._support.wrong_arguments import explains_order
from .loss import Evaluation, LossInfo
from .objectives import (
    Objective,
    as_objective,
    dims_in,
    mean_loss,
    residuals_of_mean,
)
from .penalty import Penalty, as_penalties, cost_of, penalised_info, with_penalties, with_their_evolutions
from .problem import AbstractProblem, choose_engines


@self_contained
class Problem(AbstractProblem):
    """Steer a state so as to minimise an objective. `problem(control)` is the loss,

        mean over the initial states of objective(ρ(T))  +  Σ penalties

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        initial: A ket (N,), a density matrix (N, N), or a stack (S, N, N) that shares one control.
        objective: `Distance`, `Infidelity`, `Expectation`, or any function from ρ (N, N) to a real number.
        penalties: Costs from `ingrape.penalties`, or functions from a `Pulse` to a real number.
        engine: `"auto"`, an engine's name (see `explain`), or an `extend.Engine`.
        substeps: Take the loss in continuous time, in so many steps of fourth order to a segment. `None`
            plays the staircase of midpoints.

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
    engine: str | Engine = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)

    @explains_order
    def __init__(
        self,
        system: AbstractSystem,
        initial: ArrayInput,
        objective: Objective | Callable[[Array], Any],
        *,
        penalties: Sequence[Any] = (),
        engine: str | Engine = "auto",
        substeps: int | None = None,
    ) -> None:
        self.system, self.engine, self.substeps = system, check_engine(engine, system), as_substeps(substeps)
        self.initial = as_states(initial, "initial", system.dimension, kets_above=LARGEST_ALWAYS_DENSE)
        shape = (len(self.initial) if self.initial.ndim == 3 else 1, system.dimension, system.dimension)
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
            choose_engines(self)
        elif self.penalties:
            self.evolutions()  # A penalty that does not fit the system says so here.

    @property
    def _evolution(self) -> Evolution:
        follows = any(penalty.needs_trajectory for penalty in self.penalties)
        return Evolution(self.system, as_value(self.initial), engine=self.engine, trajectory=follows)

    def evolutions(self) -> list[Evolution]:
        return with_their_evolutions(self._evolution, self.penalties)

    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        return cost_of(self.penalties, self._evolution, segments, dtype)

    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        objective, final = self.objective, evolved[0].final
        own = Evaluation(
            {"objective": mean_loss(objective, final)}, lambda: residuals_of_mean(objective, final)
        )
        return with_penalties(own, self.penalties, self._evolution, pulse, evolved) if self.penalties else own

    def loss_info(self) -> LossInfo:
        return penalised_info(self.objective.loss_info(), self.penalties)
