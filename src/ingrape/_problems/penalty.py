"""What a problem asks of a penalty. The built-in ones are in `ingrape.penalties`."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engines.engine import NO_COST, Cost, total_cost
from .._engines.evolution import Evolution, Evolved
from .._model.pulses.pulse import Pulse
from .._model.systems.system import AbstractSystem
from .._model.time_dependence.sampling import tracing_function
from .._support.module import CLASS_NAME, Module, hook
from .._support.recording import self_contained
from .._support.wrong_arguments import is_function, kind_of, role_of, wrong_kind
from .loss import Evaluation, LossInfo, as_number, real_vector
from .objectives import Objective


class Penalty(Module):
    """The base of every penalty, which adds one named term to a problem's loss. Define `evaluate_term`.

    Attributes:
        term_name (str): Its key in `terms`. The default is the class's name, in snake case.
        needs_trajectory (bool): Set it in the class if the term reads the states at every edge.

    Examples:
        >>> import ingrape as ig
        >>> class PeakDrive(ig.extend.Penalty):
        ...     def evaluate_term(self, system, pulse, evolved):
        ...         return abs(pulse.u).max()
        >>> qubit = ig.Qubit(1.0, 0.1, 0.01)
        >>> problem = ig.Problem(qubit, [0, 1], ig.Distance([1, 0]), penalties=[PeakDrive()])
        >>> print(problem.terms(ig.Pulse(u=[2] * 10, n=[0] * 10, dt=0.5))["peak_drive"])
        2.0
    """

    term_name: ClassVar[str] = CLASS_NAME
    needs_trajectory: ClassVar[bool] = False

    @hook
    @abstractmethod
    def evaluate_term(
        self, system: AbstractSystem, pulse: Pulse, evolved: Evolved
    ) -> Float[Array, ""] | Evaluation:
        """One real number, or an `Evaluation` whose total it is, if it has residuals or warnings too.

        For a gate, `evolved` is that of a `Subspace`. The pulse may be a `GaussPulse`.
        """

    @hook
    def evolutions(self, evolution: Evolution) -> Sequence[Evolution]:
        """Any that it needs beside the problem's own. Their results come in `evolved.requested`."""
        return []

    @hook
    def gradient_cost(self, evolution: Evolution, segments: int, dtype: np.dtype) -> Cost:
        """The needs of its own gradient, if they are large beside an engine's. By default, nothing."""
        return NO_COST

    @hook
    def loss_info(self) -> LossInfo:
        """Only its `floor` is read. Give `LossInfo(floor=0)` for a term that can vanish and not go below."""
        return LossInfo()

    @hook
    def checked_for(self, shape: tuple[int, int, int]) -> Self:
        """This penalty, or an error if it does not fit a stack of states of the shape (S, N, N)."""
        return self


@self_contained
class PulseFunction(Penalty):
    """A user's function of the pulse."""

    function: Callable[[Pulse], Any]

    term_name = "penalty"

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        with tracing_function("a function in `penalties`"):
            cost = jnp.asarray(self.function(pulse._argument_for(self.function)))
        if cost.shape != () or jnp.iscomplexobj(cost):
            raise ValueError(
                f"a function in `penalties` must return one real number, but returns "
                f"{kind_of(cost) if cost.shape else 'a complex one'}."
            )
        return cost


def as_penalties(penalties: Any, shape: tuple[int, int, int]) -> tuple[Penalty, ...]:
    if not isinstance(penalties, list | tuple) or role_of(penalties):
        raise wrong_kind("penalties", "be a list", penalties, "Wrap one penalty in [ ].")

    def convert(penalty: Any) -> Penalty:
        if isinstance(penalty, Penalty):
            return penalty.checked_for(shape)
        if not is_function(penalty, "problem"):
            cure = (
                "Use penalties.RunningCost for a cost on the states."
                if isinstance(penalty, Objective)
                else ""
            )
            raise wrong_kind("penalties", "hold penalties or functions of a Pulse", penalty, cure)
        return PulseFunction(
            jax.tree_util.Partial(penalty) if jax.tree_util.all_leaves([penalty]) else penalty
        )

    return tuple(map(convert, penalties))


def with_their_evolutions(evolution: Evolution, penalties: Sequence[Penalty]) -> list[Evolution]:
    return [evolution, *(each for penalty in penalties for each in penalty.evolutions(evolution))]


def cost_of(penalties: Sequence[Penalty], evolution: Evolution, segments: int, dtype: np.dtype) -> Cost:
    return total_cost(
        [NO_COST, *(penalty.gradient_cost(evolution, segments, dtype) for penalty in penalties)]
    )


def with_penalties(
    objective: Evaluation,
    penalties: Sequence[Penalty],
    evolution: Evolution,
    pulse: Pulse,
    evolved: Sequence[Evolved],
) -> Evaluation:
    """The objective with one more term for each penalty. A name that is taken gets a number."""
    terms, counts, supply = dict(objective.terms), Counter(list(objective.terms)), iter(evolved[1:])
    parts, warnings = [objective.residuals], {}
    for penalty in penalties:
        own = tuple(next(supply) for _ in penalty.evolutions(evolution))
        found = penalty.evaluate_term(evolution.system, pulse, evolved[0]._replace(requested=own))
        found = found if isinstance(found, Evaluation) else Evaluation({"": found})
        term = as_number(found.total, f"`{type(penalty).__name__}.evaluate_term`")
        counts[name := penalty.term_name] += 1
        terms[name if counts[name] == 1 else f"{name}_{counts[name]}"] = term.astype(pulse.dt.dtype)
        parts.append(found.residuals)
        for text, holds in (found.warnings or {}).items():
            warnings[text] = jnp.any(holds) | warnings.get(text, False)

    def residuals() -> Float[Array, " R"] | None:
        if any(part is None for part in parts):
            return None
        vectors = [part() if callable(part) else part for part in parts]
        return None if any(x is None for x in vectors) else jnp.concatenate(list(map(real_vector, vectors)))

    return objective._replace(terms=terms, residuals=residuals, warnings=warnings)


def penalised_info(objective: LossInfo, penalties: Sequence[Penalty]) -> LossInfo:
    """The floors of a sum need not be reached together, so this says only whether all of them are 0."""
    floor = sum((abs(penalty.loss_info().floor) for penalty in penalties), abs(objective.floor))
    return LossInfo(floor, objective.unit, objective.is_distance and not penalties)
