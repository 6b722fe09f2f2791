"""One optimisation as data: a problem, a guess, a method and the rules for stopping."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._engines.engine import has_tiers
from ..._engines.evolution import Evolution, Evolved
from ..._model.pulses.control import Control, shape_of
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.sampling import Refinement, Sampling, refined
from ..._model.time_dependence.coefficients import with_keys
from ..._problems.ensemble import Stacks, is_plain_ensemble
from ..._problems.loss import Evaluation, LossInfo
from ..._problems.problem import AbstractProblem, Choices, choose_engines, evaluation_of, systems_of
from ..._support.module import replaced
from ..._support.wrong_arguments import kind_of
from ..methods.method import Method
from ..methods.space import with_parameters
from .parametrization import Parametrization, parametrize


class Stopping(NamedTuple):
    """NaN stands for a default."""

    tol: Float[Array, ""]
    gtol: Float[Array, ""]
    max_steps: Int[Array, ""]


class LossArgument(eqx.Module):
    """What a plain function is handed in place of the pulse."""

    parameters: list[Array]
    refinement: Refinement = eqx.field(static=True)
    key: Array | None = None


class LossFunction(AbstractProblem):
    """A plain function of the control, as a problem. Its pulse is a `LossArgument`."""

    function: Callable[..., Any]
    guess: Control

    def evolutions(self) -> list[Evolution]:
        return []

    def evaluate_states(self, pulse: Any, evolved: Sequence[Evolved]) -> Evaluation:
        with refined(pulse.refinement):
            keys = [] if pulse.key is None else [pulse.key]
            loss = self.function(with_parameters(self.guess, pulse.parameters), *keys)
        if not eqx.is_array_like(loss) or jnp.ndim(loss) or jnp.iscomplexobj(loss):
            got = "a complex one" if eqx.is_array_like(loss) and not jnp.ndim(loss) else kind_of(loss)
            raise TypeError(f"`problem` must return one real number, the loss, but returns {got}.")
        return Evaluation({"objective": jnp.asarray(loss)})


class RoutedLoss(AbstractProblem):
    """A problem that `reads_control`, likewise. Unlike a function, it keeps its terms and residuals."""

    problem: AbstractProblem
    guess: Control
    squares: bool = eqx.field(static=True)

    def evolutions(self) -> list[Evolution]:
        return []

    def loss_info(self) -> LossInfo:
        return self.problem.loss_info()

    def smoothed(self, level: Int[Array, ""]) -> Self:
        return replaced(self, problem=self.problem.smoothed(level))

    def evaluate_states(self, pulse: Any, evolved: Sequence[Evolved]) -> Evaluation:
        with refined(pulse.refinement):
            return evaluation_of(self.problem, with_parameters(self.guess, pulse.parameters), self.squares)


class Task(NamedTuple):
    problem: AbstractProblem
    control: Control | Parametrization
    """The second, once a control that is not self-contained has been recorded."""
    method: Method | None
    """None is the default, which is chosen from the problem."""
    stopping: Stopping
    reads_parameters: bool = False
    """Whether the problem is a `LossFunction` or a `RoutedLoss`, or a recording of one."""
    engines: Choices = ()
    """They are chosen on the host, since in compiled code the operators are traced."""
    sampling: Sampling = Sampling()
    factor: int = 0
    """The loss has so many times the problem's own `substeps`. With 0, it is as the problem states it."""
    finer: int | None = 0
    """The factor at which its sampling error is estimated: 0 if it has none, and None if that is unknown."""
    key: Array | None = None
    """For a stochastic loss: see `stochastic.py`."""
    at_most: dict[str, Array] | None = None
    """The limits on some of its terms."""

    def finer_steps(self, check: Any) -> Refinement:
        return Refinement(self.finer or 0, check, of_own=not self.factor)

    def in_steps(self, factor: int, finer: int | None = None) -> "Task":
        """The same before it is recorded, at another factor. A factor below its own leaves that as it is."""
        factor = max(factor, self.factor)
        return self._replace(factor=factor, finer=finer or 2 * max(factor, 1))

    @property
    def needs_squares(self) -> bool:
        return self.method is not None and self.method.least_squares

    @property
    def is_scale_free(self) -> bool:
        """Whether the method may choose the variables, their sizes and the loss on which it descends."""
        return self.method is None or self.method.scale_free

    def may_use_squares(self) -> bool:
        """The default uses a distance's residuals. An infidelity's would save evaluations, but not time."""
        is_default = self.method is None and self.at_most is None
        return self.needs_squares or (is_default and self.problem.loss_info().is_distance)

    def with_engines(self) -> "Task":
        """For one problem. A sweep chooses them for a whole chunk of lanes."""
        return self._replace(engines=choose_engines(self.problem, self.needs_squares))

    def with_keys(self) -> "Task":
        """With the coefficients that Python calls as data. The task must outlive its run."""
        if all(system._known_terms is None for system in systems_of(self.problem)):
            return self
        return self._replace(problem=with_keys(self.problem))

    def stacked(self) -> "Task":
        """With an ensemble's like members in stacks, so that nothing goes through them one by one."""
        if not is_plain_ensemble(self.problem):
            return self
        problem, engines = Stacks.of(self.problem, self.engines)
        return self._replace(problem=problem, engines=engines)

    @property
    def has_tiers(self) -> bool:
        return any(has_tiers(engine) for choice in self.engines for engine in choice if engine is not None)

    def parametrization(self) -> Parametrization:
        if isinstance(self.control, Parametrization):
            return self.control
        own, played, finer = Refinement(self.factor), None, None
        if not self.reads_parameters and self.sampling.steps(self.factor):
            played = partial(self.sampling.pulse, refinement=own)
        if not self.reads_parameters and self.finer:
            finer = self._finer_pulse
        return parametrize(
            self.control,
            may_change=self.is_scale_free,
            loss_reads_parameters=self.reads_parameters,
            is_continuous=bool(self.sampling.steps(self.factor)),
            played=played,
            finer=finer,
        )

    def _finer_pulse(self, control: Control, check: Array) -> Pulse | None:
        if self.sampling.is_exact(shape := shape_of(control)):
            return None
        return self.sampling.of_shape(control, shape, self.finer_steps(check))
