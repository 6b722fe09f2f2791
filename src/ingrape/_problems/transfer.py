"""State transfer: problems whose target is a state, or any function of one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._engines.choice import check_engine
from .._engines.engine import Cost, Engine, total_cost
from .._engines.evolution import Evolution, Evolved, check_steady
from .._engines.steady_state import steady_cost
from .._model.inputs import ArrayInput, require
from .._model.operators.compact import LARGEST_ALWAYS_DENSE
from .._model.operators.tensor_dims import common_dims
from .._model.pulses.pulse import Pulse
from .._model.pulses.sampling import as_substeps
from .._model.states.inputs import are_traceless, as_states
from .._model.states.states import as_value
from .._model.systems.system import AbstractSystem
from .._support.arrays import is_traced
from .._support.recording import self_contained
from .._support.wrong_arguments import explains_order
from .loss import Evaluation, LossInfo
from .objectives import (
    Distance,
    Objective,
    as_objective,
    dims_in,
    mean_loss,
    residuals_of_mean,
)
from .penalty import Penalty, as_penalties, cost_of, penalised_info, with_penalties, with_their_evolutions
from .problem import AbstractProblem, choose_engines


def _checked_against(states: Any, objective: Objective) -> Any:
    """Refuse an operator where the objective needs a state, and a target of the other kind."""
    traceless = np.False_ if states is None else are_traceless(states)
    if not objective.takes_any_hermitian:
        expected = f"{type(objective).__name__} needs a state, so `initial` should have trace 1"
        return require(
            states, traceless, expected, np.zeros(()), "Use Expectation or Distance for an operator."
        )
    if not isinstance(objective, Distance):
        return states
    wanted = are_traceless(objective.target)
    expected = "no pulse changes a trace, so that of `initial` less that of `target` should be 0"
    return require(states, wanted != traceless, expected, 1.0 * wanted - 1.0 * traceless)


@self_contained
class Problem(AbstractProblem):
    """Steer a state so as to minimise an objective. `problem(control)` is the loss,

        mean over the initial states of objective(ρ(T))  +  Σ penalties

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        initial: A ket (N,), a density matrix (N, N), or a stack (S, N, N) that shares one control. A
            traceless Hermitian matrix stands for an operator, as in NMR. With `"steady"`, the objective
            scores the pulse's `steady_state`, and the attribute is `None`.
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
    initial: Complex[Array, "*S N N"] | None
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
        size, states = system.dimension, None
        if isinstance(initial, str):
            check_steady(initial, system)
        else:
            states = as_states(initial, "initial", size, operators=True, kets_above=LARGEST_ALWAYS_DENSE)
        shape = (len(states) if states is not None and states.ndim == 3 else 1, size, size)
        self.objective = as_objective(objective, "objective", shape)
        self.penalties = as_penalties(penalties, shape)
        self.initial = _checked_against(states, self.objective)
        common_dims(
            system=system._dims,
            initial=initial,
            objective=self.objective._dims,
            penalties=dims_in(self.penalties),
        )
        if engine != "auto" or states is None:
            choose_engines(self)
        elif self.penalties:
            self.evolutions()  # A penalty that does not fit the system says so here.

    @property
    def _evolution(self) -> Evolution:
        follows = any(penalty.needs_trajectory for penalty in self.penalties)
        initial = "steady" if self.initial is None else as_value(self.initial)
        return Evolution(self.system, initial, engine=self.engine, trajectory=follows)

    def evolutions(self) -> list[Evolution]:
        return with_their_evolutions(self._evolution, self.penalties)

    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        cost = cost_of(self.penalties, self._evolution, segments, dtype)
        if self.initial is not None:
            return cost
        return total_cost([cost, steady_cost(self.system.dimension, segments, dtype)])

    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        objective, final = self.objective, evolved[0].final
        own = Evaluation(
            {"objective": mean_loss(objective, final)}, lambda: residuals_of_mean(objective, final)
        )
        return with_penalties(own, self.penalties, self._evolution, pulse, evolved) if self.penalties else own

    def loss_info(self) -> LossInfo:
        info = penalised_info(own := self.objective.loss_info(), self.penalties)
        if self.initial is None or (own.is_distance and not any(x.needs_trajectory for x in self.penalties)):
            return info
        # The floors are those of states. An operator's expectations may be of any size and sign.
        has_operator = are_traceless(self.initial).any()
        if is_traced(has_operator):
            return info._replace(floor=jnp.where(has_operator, np.nan, info.floor))
        return info._replace(floor=np.nan) if has_operator else info
