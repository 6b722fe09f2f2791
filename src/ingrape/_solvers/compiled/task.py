"""One optimisation, as the compiled code sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.control import Control, as_pulse
from ..._model.phase import phase_error
from ..._model.pulse import Pulse
from ..._problems.base import AbstractProblem, Engines, Evaluation
from ..._support.recording import Recording
from ..methods.evaluation import with_gradient, with_jacobian
from ..methods.least_squares import GaussNewton
from ..methods.limited_memory import QuasiNewton
from ..methods.method import Landscape, Method, Point
from ..methods.space import Box, Space, Vector, parameters_of
from .units import natural_sizes

# Each residual costs a backward pass. Past this many, the default goes straight to the quasi-Newton method.
_MOST_RESIDUALS = 24


class Stopping(NamedTuple):
    """NaN stands for a default."""

    tol: Float[Array, ""]
    gtol: Float[Array, ""]
    max_steps: Int[Array, ""]


class Outcome(NamedTuple):
    parameters: list[Array]
    pulse: Pulse
    value: Float[Array, ""]
    terms: dict[str, Float[Array, ""]]
    phase_error: Float[Array, ""]


def _with_derivative_of(value: Array, other: Array) -> Array:
    return jax.lax.stop_gradient(value) + (other - jax.lax.stop_gradient(other))


class Task(NamedTuple):
    problem: AbstractProblem | Callable[[Any], Any]
    """A function takes the control, or once it is recorded, the list of its parameters."""
    control: Control
    method: Method | None
    stopping: Stopping
    engines: Engines = ()
    """Chosen on the host, since here the operators are traced. A user's function chooses its own."""

    def with_engines(self) -> "Task":
        """For one problem. A sweep chooses for a whole cohort."""
        return (
            self._replace(engines=self.problem._engines())
            if isinstance(self.problem, AbstractProblem)
            else self
        )

    def evaluation(self, control: Control) -> Evaluation:
        if isinstance(self.problem, AbstractProblem):
            return self.problem._evaluate(as_pulse(control), self.engines)
        argument = parameters_of(control) if isinstance(self.problem, Recording) else control
        return Evaluation({"objective": jnp.asarray(self.problem(argument))}, None)

    def stages(self) -> tuple[Method, ...]:
        """The methods to use, each taking over when the one before is stuck."""
        residuals = jax.eval_shape(lambda: self.evaluation(self.control)).residuals
        if self.method is None:
            small = residuals is not None and 0 < residuals.size <= _MOST_RESIDUALS
            return (GaussNewton(gives_way=True), QuasiNewton()) if small else (QuasiNewton(),)
        if self.method.least_squares and residuals is None:
            raise ValueError(
                "`optimizer` gauss_newton needs a sum of squares: a Distance, "
                "or a gate's 'distance', without "
                "penalties. Use quasi_newton or the default."
            )
        return (self.method,)

    @property
    def _scale_free(self) -> bool:
        return self.method is None or self.method.scale_free

    def working_control(self) -> Control:
        direct = self._scale_free and isinstance(self.problem, AbstractProblem)
        return self.control._direct() if direct else self.control

    def _space(self) -> Space:
        return Space(self.working_control())

    def box(self) -> Box:
        return self._space().box()

    def guess(self) -> Vector:
        space = self._space()
        return space.box().clip(space.ravel(space.tree))

    def landscape(self) -> Landscape:
        space = self._space()
        box = space.box()
        if isinstance(self.problem, AbstractProblem):
            box = box._replace(scale=natural_sizes(space, box, self.problem._scales(as_pulse(space.tree))))
        return Landscape(space, box, lambda x: self.evaluation(space.unravel(x)).total.astype(x.dtype))

    def point(self, x: Vector, method: Method, landscape: Landscape) -> Point:
        def residuals_and_loss(x: Vector) -> tuple[Any, Array]:
            evaluation = self.evaluation(landscape.space.unravel(x))
            return evaluation.residuals, evaluation.total

        return (
            with_jacobian(residuals_and_loss, x) if method.least_squares else with_gradient(landscape.loss, x)
        )

    def floor(self) -> Any:
        return self.problem._floor() if isinstance(self.problem, AbstractProblem) else np.nan

    def tolerance_test(self, dtype: np.dtype) -> Callable[[Array], Bool[Array, ""]]:
        """An explicit `tol` says that a user's own loss has its floor at 0, until it goes below."""
        floor, given = jnp.asarray(self.floor()), jnp.asarray(self.stopping.tol, dtype)
        unit = self.problem._unit() if isinstance(self.problem, AbstractProblem) else 1
        tol = jnp.where(
            jnp.isnan(given), jnp.asarray((1e-10 if dtype == np.float64 else 1e-6) * unit, dtype), given
        )
        return lambda value: jnp.where(
            floor == 0, jnp.maximum(value, 0) < tol, jnp.isnan(floor) & (jnp.abs(value) < given)
        )

    def outcome(self, x: Vector) -> Outcome:
        working = self._space().unravel(x)
        control = working._like(self.control)
        if not isinstance(self.problem, AbstractProblem):
            evaluation = self.evaluation(control)
            return Outcome(
                parameters_of(control),
                as_pulse(control),
                evaluation.total,
                evaluation.terms,
                jnp.zeros((), x.dtype),
            )
        pulse = as_pulse(control)
        if control is not working:  # the same pulse, but w = √n has no derivative at 0
            pulse = jax.tree.map(_with_derivative_of, pulse, as_pulse(working))
        evaluation, error = (
            self.problem._evaluate(pulse, self.engines),
            phase_error(self.problem._systems(), pulse),
        )
        return Outcome(parameters_of(control), pulse, evaluation.total, evaluation.terms, error)
