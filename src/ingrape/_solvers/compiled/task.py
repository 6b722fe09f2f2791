"""One optimisation as data: a problem, a guess, a method and the rules for stopping."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._engines.evolution import Evolution, Evolved
from ..._model.pulses.control import Control
from ..._problems.loss import Evaluation
from ..._problems.problem import AbstractProblem, Choices, choose_engines
from ..._support.wrong_arguments import kind_of
from ..methods.method import Method
from ..methods.space import with_parameters
from .parametrization import Parametrization, parametrize


class Stopping(NamedTuple):
    """NaN stands for a default."""

    tol: Float[Array, ""]
    gtol: Float[Array, ""]
    max_steps: Int[Array, ""]


class LossFunction(AbstractProblem):
    """A plain function of the control, as a problem. It is handed the parameters in place of the pulse."""

    function: Callable[[Any], Any]
    guess: Control

    def evolutions(self) -> list[Evolution]:
        return []

    def evaluate_states(self, pulse: Any, evolved: Sequence[Evolved]) -> Evaluation:
        loss = self.function(with_parameters(self.guess, pulse))
        if not eqx.is_array_like(loss) or jnp.ndim(loss) or jnp.iscomplexobj(loss):
            got = "a complex one" if eqx.is_array_like(loss) and not jnp.ndim(loss) else kind_of(loss)
            raise TypeError(f"`problem` must return one real number, the loss, but returns {got}.")
        return Evaluation({"objective": jnp.asarray(loss)})


class Task(NamedTuple):
    problem: AbstractProblem
    control: Control | Parametrization
    """The second, once a control that is not self-contained has been recorded."""
    method: Method | None
    """None is the default, which is chosen from the problem."""
    stopping: Stopping
    reads_parameters: bool = False
    """Whether the problem is a `LossFunction`, or a recording of one."""
    engines: Choices = ()
    """They are chosen on the host, since in compiled code the operators are traced."""

    @property
    def needs_squares(self) -> bool:
        return self.method is not None and self.method.least_squares

    @property
    def is_scale_free(self) -> bool:
        """Whether the method may choose the variables, their sizes and the loss on which it descends."""
        return self.method is None or self.method.scale_free

    def may_use_squares(self) -> bool:
        """The default uses a distance's residuals. An infidelity's would save evaluations, but not time."""
        return self.needs_squares or (self.method is None and self.problem.loss_info().is_distance)

    def with_engines(self) -> "Task":
        """For one problem. A sweep chooses them for a whole chunk of lanes."""
        return self._replace(engines=choose_engines(self.problem, self.needs_squares))

    def parametrization(self) -> Parametrization:
        if isinstance(self.control, Parametrization):
            return self.control
        return parametrize(
            self.control, may_change=self.is_scale_free, loss_reads_parameters=self.reads_parameters
        )
