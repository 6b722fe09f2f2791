"""A task as a function of one real vector x, with its bounds, its natural sizes and its derivatives."""

from collections.abc import Callable
from copy import copy
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._engines.engine import needed_tier
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.sampling import Refinement
from ..._model.systems.phase_error import phase_error
from ..._model.systems.resolution import coarseness, disagreement, segment_integrals
from ..._model.time_dependence.coefficients import failing_as_nan
from ..._problems.ensemble import Batch, batches_of
from ..._problems.loss import SUMS_OF_SQUARES, Evaluation, Terms
from ..._problems.problem import AbstractProblem, Choices, evolutions_of, systems_of
from ..._problems.sampling_error import Opinions
from ..._support.text import python_or_cli
from ..limits import are_met, as_vector, check_names, minimised
from ..methods.gauss_newton import GaussNewton
from ..methods.method import Landscape, Method, Point, with_gradient, with_jacobian, with_slopes
from ..methods.quasi_newton import PAIRS, QuasiNewton
from ..methods.space import Box, Space, Vector
from ..methods.sqp.method import Sqp
from .stochastic import key_of_step, mean_over_fresh_keys
from .subproblems import Restarts, with_slew_penalty
from .task import LossArgument, Task
from .units import Units, natural_units, scales_of_guess, scales_of_system

# Each residual costs a backward pass. Past this many, the default goes straight to the quasi-Newton method.
_MOST_RESIDUALS = 24
# Each remembered step costs a pass over the parameters in every turn, which two levels' closed form would
# notice. Where bounds hold it costs many passes, and n ≥ 0 nearly always does.
_FEW_PAIRS, _FEWEST_PAIRS, _MOST_REMEMBERED = 30, 10, 2_000_000

Evaluator = Callable[[AbstractProblem, Pulse, bool], Evaluation]


class Outcome(NamedTuple):
    """What a result holds of a point, and the evidence for the warnings about it."""

    parameters: list[Array]
    pulse: Pulse
    value: Float[Array, ""]
    terms: Terms
    phase_error: Float[Array, ""]
    coarseness: Float[Array, ""] | None
    warnings: dict[str, Bool[Array, ""]]
    tol: Float[Array, ""]
    no_error: Float[Array, ""]
    """The sampling error of a true staircase. Sending a 0 from the host would slow a small solve."""


def _with_derivative_of(value: Array, other: Array) -> Array:
    return jax.lax.stop_gradient(value) + (other - jax.lax.stop_gradient(other))


def _largest(arrays: Any) -> Any:
    found = jax.tree.leaves(arrays)
    return reduce(jnp.maximum, map(jnp.max, found)) if found else None


class Minimization:
    """It holds traced arrays, so each function that is compiled makes its own.

    Attributes:
        tier: The last tier of the engines' methods that `point` holds, or None for all.
        box: The bounds on x, in x's own units.
        has_surrogate: Whether the method descends on something other than the loss: see `subproblems.py`.
        restarts: What changes from one subproblem to the next, or None if there is only one.
    """

    def __init__(self, task: Task, tier: int | None = None) -> None:
        self.task = task = task.stacked()
        self.tier, self.info = tier if task.has_tiers else None, task.problem.loss_info()
        self._key = key_of_step(task.key, 0)
        self.variables = variables = task.parametrization()
        self.space = Space(variables.start)
        self.box = Box.between(*map(self.space.ravel, variables.bounds(variables.start)))
        # A smoothing is that of the whole loss, and says nothing of the terms that have limits.
        levels = self.info.smoothing_levels if task.is_scale_free and task.at_most is None else None
        self.has_surrogate = levels is not None or (
            task.is_scale_free and variables.unlimited_pulse is not None
        )
        can_reverse = variables.time_reversed is not None
        restarts = Restarts(can_reverse, levels, task.at_most is not None)
        self.restarts = restarts if can_reverse or levels is not None else None

    def with_key(self, key: Array | None) -> "Minimization":
        """For a stochastic loss, which is evaluated with that key."""
        (other := copy(self))._key = key
        return other

    def at_step(self, step: Int[Array, ""]) -> "Minimization":
        return self.with_key(key_of_step(self.task.key, step))

    def guess(self) -> Vector:
        return self.box.clip(self.space.ravel(self.variables.start))

    def original(self, arrays: list[Array]) -> list[Array]:
        return arrays if self.variables.original is None else self.variables.original(arrays)

    def pulse(self, x: Vector) -> Pulse:
        """The one that the problem evaluates."""
        return (self.variables.played or self.variables.pulse)(self.space.unravel(x))

    def argument(self, x: Vector, refinement: Refinement | None = None) -> Any:
        """That pulse, or what a plain function gets in its place."""
        if not self.task.reads_parameters:
            return self.pulse(x)
        refinement = refinement or Refinement(self.task.factor)
        return LossArgument(self.original(self.space.unravel(x)), refinement, self._key)

    def batches(self) -> list[Batch]:
        return batches_of(self.task.problem, tuple(choice.up_to(self.tier) for choice in self.task.engines))

    def tier_needed(self, x: Vector) -> Int[Array, ""]:
        """For the loss at x, in any lane of a batch."""
        return self._tier_for(self.pulse(x))

    def _tier_for(
        self, pulse: Pulse, prepared: Callable[[Any], Any] = lambda systems: systems
    ) -> Int[Array, ""]:
        def tiers(problem: AbstractProblem, engines: Choices) -> list[Array]:
            pairs = zip(prepared(systems_of(problem)), engines, strict=True)
            return [
                needed_tier(each, *system._sampled(pulse)) for system, both in pairs for each in both if each
            ]

        return _largest([batch.map(tiers) for batch in self.batches()])

    def evaluation(
        self,
        x: Vector,
        squares: bool = False,
        level: Int[Array, ""] | None = None,
        evaluate: Evaluator | None = None,
    ) -> Evaluation:
        """The loss at x. With a `level`, it also has the surrogate of that subproblem.

        By default the engines hold all of their methods. `evaluate` takes the place of `evaluate_pulse`.
        """
        task, variables, arrays = self.task, self.variables, self.space.unravel(x)
        is_smoothed = level is not None and self.info.smoothing_levels is not None and task.at_most is None
        problem = task.problem.smoothed(level) if is_smoothed and level is not None else task.problem
        argument = self.argument(x)
        if evaluate is None:
            found = problem.evaluate_pulse(argument, task.engines, squares)
        else:
            found = evaluate(problem, argument, squares)
        if level is None or variables.unlimited_pulse is None:
            return found
        return with_slew_penalty(found, variables.unlimited_pulse(arrays), variables.pulse(arrays))

    def loss(self, x: Vector) -> Float[Array, ""]:
        return self.evaluation(x).total.astype(x.dtype)

    def terms(self, x: Vector) -> Terms:
        """Those of the loss at x, or of its mean if it is stochastic."""
        if self.task.key is None:
            return self.evaluation(x).terms
        return mean_over_fresh_keys(lambda key: self.with_key(key).evaluation(x).terms, self.task.key)

    def _up_to_tier(self, problem: AbstractProblem, pulse: Pulse, squares: bool, _given: None) -> Evaluation:
        engines = tuple(choice.up_to(self.tier) for choice in self.task.engines)
        return problem.evaluate_pulse(pulse, engines, squares)

    def point(
        self,
        x: Vector,
        method: Method,
        level: Int[Array, ""],
        evaluate: Callable[[AbstractProblem, Pulse, bool, Any], Evaluation] | None = None,
        given: Any = None,
    ) -> tuple[Point, Terms, Any]:
        """What the method descends on, with the derivatives that it needs, and the terms of the loss.

        `evaluate` may make the loss of results that are `given`. The same derivatives in those come last.
        """
        squares, own_level = method.least_squares, level if self.has_surrogate else None
        scored: Callable[..., Evaluation] = evaluate or self._up_to_tier

        def evaluation(x: Vector, given: Any) -> Evaluation:
            return self.evaluation(x, squares, own_level, lambda *arguments: scored(*arguments, given))

        def with_limits(x: Vector, given: Any) -> tuple[Array, Terms]:
            return as_vector(found := evaluation(x, given), self.task.at_most or {}), found.terms

        if method.takes_limits:
            return with_slopes(with_limits, x, given)
        return (with_jacobian if squares else with_gradient)(evaluation, x, given)

    def shapes(self) -> Evaluation:
        """Those of an evaluation, with its residuals if the method might use them."""
        squares, x = self.task.may_use_squares(), self.box.low
        shapes = jax.eval_shape(lambda x: self.evaluation(x, squares), x)
        check_names(self.task.at_most or {}, shapes.terms)
        if self.task.needs_squares and shapes.residuals is None:
            raise ValueError(
                python_or_cli(
                    f"`optimizer` gauss_newton needs a sum of squares. {SUMS_OF_SQUARES} "
                    "Use quasi_newton or the default.",
                    'method = "gauss_newton" needs a sum of squares: a distance, or a closed system\'s '
                    'infidelity, with no penalty but noise. Use "quasi_newton" or "default".',
                )
            )
        return shapes

    def stages(self, shapes: Evaluation) -> tuple[Method, ...]:
        """The methods to use, each of which takes over when the one before is stuck."""
        if self.task.method is not None:
            return (self.task.method,)
        if self.task.at_most is not None:
            return (Sqp(),)
        structures = [choice.engine.structure for choice in self.task.engines]
        sparing = bool(structures) and all(each.dimension == 2 or each.num_baths for each in structures)
        affordable = max(_FEWEST_PAIRS, _MOST_REMEMBERED // sum(self.space.sizes))
        last = QuasiNewton(min(_FEW_PAIRS if sparing else PAIRS, affordable))
        few = 0 < getattr(shapes.residuals, "size", 0) <= _MOST_RESIDUALS
        return (GaussNewton(gives_way=True), last) if few else (last,)

    def units(self) -> Units:
        pulse, evolutions = self.variables.pulse(self.variables.start), evolutions_of(self.task.problem)
        scales = scales_of_system(evolutions[0], pulse) if evolutions else scales_of_guess(pulse)
        return natural_units(self.variables, self.box, scales)

    def landscape(self, units: Units | None = None) -> Landscape:
        """Without `units`, it is in the variables' own."""
        box = self.box if units is None else self.box._replace(scale=units.scale, groups=units.groups)
        never_negative = jnp.asarray(self.info.floor) == 0
        if (at_most := self.task.at_most) is None:
            return Landscape(self.space, box, self.loss, never_negative)
        limits = jnp.stack([jnp.asarray(at_most[name], self.space.dtype) for name in sorted(at_most)])
        return Landscape(
            self.space, box, self.loss, never_negative, limits, jnp.isnan(self.task.stopping.gtol)
        )

    def _rewritten(self, rewrite: Callable[[list[Array]], list[Array]] | None, x: Vector) -> Vector:
        return x if rewrite is None else self.box.clip(self.space.ravel(rewrite(self.space.unravel(x))))

    def projected(self, x: Vector) -> Vector:
        """A method that keeps the user's parameters is projected onto a slew limit, as it is onto bounds."""
        return self._rewritten(self.variables.projected, x)

    def time_reversed(self, x: Vector) -> Vector:
        return self._rewritten(self.variables.time_reversed, x)

    def tolerance(self, dtype: np.dtype) -> Float[Array, ""]:
        given = jnp.asarray(self.task.stopping.tol, dtype)
        default = jnp.asarray((1e-10 if dtype == np.float64 else 1e-6) * self.info.unit, dtype)
        return jnp.where(jnp.isnan(given), default, given)

    def opinions(self, x: Vector) -> tuple[Opinions, Int[Array, ""]]:
        """The loss at x in the task's finer steps, and the tier that those need."""
        problem, finer, arrays = (
            failing_as_nan(self.task.problem),
            self.variables.finer,
            self.space.unravel(x),
        )

        def by_rule(check: Any) -> tuple[Terms, Int[Array, ""], list[Array]]:
            if finer is None:
                argument = self.argument(x, self.task.finer_steps(check))
                return self._up_to_tier(problem, argument, False, None).terms, jnp.int32(0), []
            pulse: Any = finer(arrays, check)
            tier = jnp.int32(0) if self.tier is None else self._tier_for(pulse, failing_as_nan)
            integrals = [
                batch.map(lambda each, _: segment_integrals(systems_of(each), pulse))
                for batch in self.batches()
            ]
            return (
                self._up_to_tier(problem, pulse, False, None).terms,
                tier,
                [each if each.ndim == 4 else each[None] for each in integrals],
            )

        if finer is None:  # A plain function has been recorded for each rule.
            terms, tiers, integrals = jax.tree.map(
                lambda *each: jnp.stack(each), by_rule(False), by_rule(True)
            )
        else:
            terms, tiers, integrals = jax.lax.map(by_rule, np.array([False, True]))
        apart = partial(disagreement, dt=self.variables.pulse(arrays).dt)
        worst = _largest([jax.vmap(apart)(*both) for both in integrals]) if integrals else 0
        first = {name: each[0] for name, each in terms.items()}
        return Opinions.of(first, Evaluation(terms).total[1], worst, self.info), tiers.max()

    def meets_tolerance(self, loss: Float[Array, ""]) -> Bool[Array, ""]:
        """An explicit `tol` says that a loss of unknown floor has its floor at 0, until it goes below."""
        dtype, floor = loss.dtype, jnp.asarray(self.info.floor)
        given = jnp.asarray(self.task.stopping.tol, dtype)
        is_below = jnp.maximum(loss, 0) < self.tolerance(dtype)
        return jnp.where(floor == 0, is_below, jnp.isnan(floor) & (jnp.abs(loss) < given))

    def meets_goal(self, terms: Terms) -> Bool[Array, ""]:
        """Under limits: whether they hold, and what is minimised has reached `tol`.

        The default `tol` is in the units of the objective, and so is not for a duration or an energy alone.
        """
        at_most = self.task.at_most or {}
        if terms.keys() == at_most.keys():
            return are_met(terms, at_most)
        rest = minimised(terms, at_most)
        applies = ("objective" not in at_most) | ~jnp.isnan(self.task.stopping.tol) | (rest == 0)
        return are_met(terms, at_most) & self.meets_tolerance(rest) & applies

    def outcome(self, x: Vector, terms: Terms | None = None, warns: bool = False) -> Outcome:
        """Without the `terms` at x it evaluates them, and they have derivatives.

        If the problem `warns`, it is evaluated for that too, and XLA drops whatever the warnings do not need.
        """
        task, variables, arrays = self.task, self.variables, self.space.unravel(x)
        parameters = self.original(arrays)
        pulse = (variables.original_pulse or variables.pulse)(parameters)

        def evidence(problem: AbstractProblem, _: Choices) -> tuple[Array, Array | None]:
            systems = systems_of(problem)
            error = phase_error(systems, pulse) if systems else jnp.zeros((), x.dtype)
            # This looks between the midpoints, where a failure must not cost the result.
            return error, None if variables.played else coarseness(failing_as_nan(systems), pulse)

        error, coarse = map(_largest, zip(*(batch.map(evidence) for batch in self.batches()), strict=True))
        warnings = variables.warnings(jax.lax.stop_gradient(arrays)) if variables.warnings else {}
        own = self.evaluation(x).warnings if warns else None
        if terms is None and task.key is not None:
            terms = self.terms(x)
        elif terms is None:
            if variables.original is not None:  # It is the same pulse, but w = √n has no derivative at 0.
                pulse = jax.tree.map(_with_derivative_of, pulse, variables.pulse(arrays))
            argument = self.argument(x) if task.reads_parameters or variables.played else pulse
            terms, _, _, own, _ = task.problem.evaluate_pulse(argument, task.engines, False)
        value = Evaluation(terms).total
        warnings = warnings | {text: holds > 0 for text, holds in (own or {}).items()}
        tol = jax.lax.stop_gradient(self.tolerance(value.dtype))
        return Outcome(parameters, pulse, value, terms, error, coarse, warnings, tol, jnp.zeros_like(tol))
