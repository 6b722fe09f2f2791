"""One optimisation, as the compiled code sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.pulses.control import Control, as_pulse
from ..._model.pulses.pulse import Pulse
from ..._model.systems.phase_error import phase_error
from ..._model.systems.resolution import coarseness
from ..._model.time_dependence.coefficients import failing_as_nan
from ..._problems.ensemble import Ensemble
from ..._problems.problem import PULL, SUMS_OF_SQUARES, AbstractProblem, Engines, Evaluation
from ..._support.recording import Recording
from ..._support.text import python_or_cli
from ...controls._slew_variables import can_slide, settled, sliding
from ..methods.gauss_newton import GaussNewton
from ..methods.method import Landscape, Method, Point, Terms, with_gradient, with_jacobian
from ..methods.quasi_newton import PAIRS, QuasiNewton
from ..methods.space import Box, Space, Vector, parameters_of
from .subproblems import softer_power, with_slew_penalty
from .units import Units, natural_units, own_scales

# Each residual costs a backward pass. Past this many, the default goes straight to the quasi-Newton method.
_MOST_RESIDUALS = 24
# Each remembered step costs a pass over the parameters in every turn, which two levels' closed form would
# notice. Where bounds hold it costs many passes, and n ≥ 0 nearly always does.
_FEW_PAIRS, _FEWEST_PAIRS, _MOST_REMEMBERED = 30, 10, 2_000_000


class Stopping(NamedTuple):
    """NaN stands for a default."""

    tol: Float[Array, ""]
    gtol: Float[Array, ""]
    max_steps: Int[Array, ""]


class Outcome(NamedTuple):
    parameters: list[Array]
    pulse: Pulse
    value: Float[Array, ""]
    terms: Terms
    phase_error: Float[Array, ""]
    coarseness: Float[Array, ""] | None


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

    @property
    def needs_squares(self) -> bool:
        return self.method is not None and self.method.least_squares

    @property
    def is_distance(self) -> bool:
        """Such a loss is summed from squares, and keeps its digits near 0."""
        members = self.problem._members() if isinstance(self.problem, AbstractProblem) else ()
        return bool(members) and all(member._is_distance() and not member.penalties for member in members)

    def with_engines(self) -> "Task":
        """For one problem. A sweep chooses for a whole chunk."""
        if not isinstance(self.problem, AbstractProblem):
            return self
        return self._replace(engines=self.problem._engines(squares=self.needs_squares))

    def evaluation(self, control: Control | Pulse, squares: bool = False) -> Evaluation:
        if isinstance(self.problem, AbstractProblem):
            return self.problem._evaluate(as_pulse(control), self.engines, squares)
        assert isinstance(control, Control)
        control = control._like(self.control)
        argument = parameters_of(control) if isinstance(self.problem, Recording) else control
        return Evaluation({"objective": jnp.asarray(self.problem(argument))}, None)

    def shapes(self) -> Evaluation:
        """Of an evaluation, with its residuals if the optimiser might use them.

        The default leaves an infidelity's alone: they save evaluations but not time, and grow with a cut-off.
        """
        squares = self.needs_squares or (self.method is None and self.is_distance)
        shapes = jax.eval_shape(lambda: self.evaluation(self.working_control(), squares))
        if self.needs_squares and shapes.residuals is None:
            raise ValueError(
                python_or_cli(
                    f"`optimizer` gauss_newton needs a sum of squares. {SUMS_OF_SQUARES} "
                    "Use quasi_newton or the default.",
                    'method = "gauss_newton" needs a sum of squares: a distance, or a closed system\'s '
                    'infidelity, with no [[penalties]]. Use "quasi_newton" or "default".',
                )
            )
        return shapes

    def stages(self, shapes: Evaluation) -> tuple[Method, ...]:
        """The methods to use, each taking over when the one before is stuck."""
        if self.method is not None:
            return (self.method,)
        structures = [engine.structure for engine in self.engines]
        sparing = bool(structures) and all(each.dimension == 2 or each.num_baths for each in structures)
        affordable = max(_FEWEST_PAIRS, _MOST_REMEMBERED // sum(self._space().sizes))
        last = QuasiNewton(min(_FEW_PAIRS if sparing else PAIRS, affordable))
        few = shapes.residuals is not None and 0 < shapes.residuals.size <= _MOST_RESIDUALS
        return (GaussNewton(gives_way=True), last) if few else (last,)

    @property
    def _scale_free(self) -> bool:
        return self.method is None or self.method.scale_free

    def working_control(self) -> Control:
        if not self._scale_free:
            return self.control
        return sliding(self.control._direct() if isinstance(self.problem, AbstractProblem) else self.control)

    def settled(self, x: Vector) -> Vector:
        """A method that keeps the user's parameters is projected onto a slew limit, as it is onto bounds."""
        if self._scale_free:
            return x
        control = (space := self._space()).unravel(x)
        moved = settled(control)._settled()
        return x if moved is control else space.box().clip(space.ravel(moved))

    @property
    def has_surrogate(self) -> bool:
        """Whether the method descends on something other than the loss."""
        return self._scale_free and (self.control._hides_samples() or self._power() is not None)

    def _power(self) -> Array | None:
        return self.problem._power if isinstance(self.problem, Ensemble) else None

    def has_legs(self) -> bool:
        return self.can_turn() or (self._scale_free and self._power() is not None)

    def is_softened(self, level: Int[Array, ""]) -> Bool[Array, ""]:
        power = self._power()
        return jnp.array(False) if power is None else softer_power(level) < power

    def can_turn(self) -> bool:
        return self._scale_free and (can_slide(self.control) or self.control._can_turn())

    def turned(self, x: Vector) -> Vector:
        space = self._space()
        return space.box().clip(space.ravel(space.unravel(x)._turned()))

    def _space(self) -> Space:
        return Space(self.working_control())

    def box(self) -> Box:
        return self._space().box()

    def guess(self) -> Vector:
        space = self._space()
        return space.box().clip(space.ravel(space.tree))

    def landscape(self, units: Units | None = None) -> Landscape:
        """Without `units`, in the parameters' own."""
        box = (space := self._space()).box()
        box = box if units is None else box._replace(scale=units.scale, groups=units.groups)

        def loss(x: Vector) -> Array:
            return self.evaluation(space.unravel(x)).total.astype(x.dtype)

        return Landscape(space, box, loss)

    def units(self) -> Units:
        space = self._space()
        pulse = as_pulse(space.tree)
        scales = (
            self.problem._scales(pulse) if isinstance(self.problem, AbstractProblem) else own_scales(pulse)
        )
        return natural_units(space, space.box(), scales)

    def point(self, x: Vector, method: Method, level: Int[Array, ""]) -> tuple[Point, Terms]:
        space, squares = self._space(), method.least_squares
        evaluate = with_jacobian if squares else with_gradient
        if not self.has_surrogate:
            return evaluate(lambda x: self.evaluation(space.unravel(x), squares), x)

        def surrogate(x: Vector) -> Evaluation:
            control = space.unravel(x)
            if isinstance(self.problem, Ensemble):
                found = self.problem._evaluate(as_pulse(control), self.engines, squares, softer_power(level))
            else:
                found = self.evaluation(control, squares)
            return with_slew_penalty(found, control) if control._hides_samples() else found

        point, terms = evaluate(surrogate, x)
        return point, {name: term for name, term in terms.items() if name != PULL}

    def floor(self) -> Any:
        return self.problem._floor() if isinstance(self.problem, AbstractProblem) else np.nan

    def tolerance_test(self, floor: Array, dtype: np.dtype) -> Callable[[Array], Bool[Array, ""]]:
        """An explicit `tol` says that a user's own loss has its floor at 0, until it goes below."""
        given = jnp.asarray(self.stopping.tol, dtype)
        unit = self.problem._unit() if isinstance(self.problem, AbstractProblem) else 1
        tol = jnp.where(
            jnp.isnan(given), jnp.asarray((1e-10 if dtype == np.float64 else 1e-6) * unit, dtype), given
        )
        return lambda value: jnp.where(
            floor == 0, jnp.maximum(value, 0) < tol, jnp.isnan(floor) & (jnp.abs(value) < given)
        )

    def outcome(self, x: Vector, terms: Terms | None = None) -> Outcome:
        """Without the `terms` at x it evaluates them, and they have derivatives."""
        working = self._space().unravel(x)
        control = working._like(self.control)
        pulse = as_pulse(control)
        error, coarse = jnp.zeros((), x.dtype), None
        if is_problem := isinstance(self.problem, AbstractProblem):
            error = phase_error(self.problem._systems(), pulse)
            # This looks between the midpoints, where a failure must not cost the result.
            coarse = coarseness(failing_as_nan(self.problem._systems()), pulse)
        if terms is None:
            if control is not working:  # the same pulse, but w = √n has no derivative at 0
                pulse = jax.tree.map(_with_derivative_of, pulse, as_pulse(working))
            terms = self.evaluation(pulse if is_problem else control).terms
        return Outcome(parameters_of(control), pulse, Evaluation(terms, None).total, terms, error, coarse)
