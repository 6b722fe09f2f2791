"""A whole solve for callers that are being traced, with the envelope theorem as its derivative.

At a minimum over x within bounds, a small change in x does not change the loss, except where a bound pushes.
So the least loss has the derivative of the loss at a fixed x, in which those entries follow their bounds
(Milgrom and Segal, Econometrica 70, 583, 2002).
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problems.sampling_error import Opinions
from ..._transforms.guards import as_solver
from ..._transforms.shard_map import on_each_device
from ..._transforms.undefined_derivatives import without_derivative
from ..methods.space import Box, Vector
from . import loop
from .minimization import Minimization, Outcome
from .state import Run
from .static_task import StaticTask

_ONLY_VALUE = (
    "of the result of `optimize`, only `value` has a derivative. Apply jax.lax.stop_gradient to the "
    "control, the pulse, the terms or the history before using them."
)
_ONLY_FIRST = (
    "`optimize(...).value` has only a first derivative: a second would need the derivative of the optimal "
    "control, which is seldom unique. Take finite differences of `jax.grad`."
)
_NOT_UNDER_LIMITS = (
    "with `at_most`, the result of `optimize` has no derivative: a term that is below its limit would need "
    "that of the optimal control. Take finite differences, or give the term a weight in place of a limit."
)


def _following(box: Box, x: Vector, grad: Vector) -> Vector:
    """x, whose entries on a bound move with it. Between equal bounds, the gradient says which one pushes."""
    fixed = jax.lax.stop_gradient(box)
    on_high = (x >= fixed.high) & ((x > fixed.low) | (grad < 0))
    bound = jnp.where(on_high, box.high, jnp.where(x <= fixed.low, box.low, 0))
    return x + (bound - jax.lax.stop_gradient(bound))


@partial(jax.jit, static_argnums=(0, 2, 3))
def _solve(static: StaticTask, arrays: list[Array], max_steps: int, estimates: bool) -> Any:
    def solve(arrays: list[Array]) -> Any:
        fixed = Minimization(static.fill(jax.lax.stop_gradient(arrays)))
        run, history, grad = loop.solve_whole(fixed, max_steps)
        finer = fixed.opinions(run.x)[0] if estimates else None
        work, x = Minimization(static.fill(arrays)), without_derivative(run.x, arrays, _ONLY_FIRST, order=2)
        return run, history, work.outcome(_following(work.box, x, grad)), finer

    with as_solver():
        return on_each_device(solve, arrays)


def solve_traced(
    static: StaticTask, arrays: list[Array], max_steps: int, estimates: bool
) -> tuple[Run, Float[Array, " max_steps+1"], Outcome, Opinions | None]:
    """If it `estimates`, the last is the loss in finer steps."""
    run, history, outcome, finer = _solve(static, arrays, max_steps, estimates)
    rest = history, outcome.parameters, outcome.pulse, outcome.terms
    if static.fill(arrays).at_most is not None:
        outcome = outcome._replace(value=without_derivative(outcome.value, arrays, _NOT_UNDER_LIMITS))
    history, parameters, pulse, terms = without_derivative(rest, (outcome.value, arrays), _ONLY_VALUE)
    return run, history, outcome._replace(parameters=parameters, pulse=pulse, terms=terms), finer
