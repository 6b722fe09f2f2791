"""The optimisers that users name, with their arguments checked."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model.inputs import ArrayInput, as_count, as_positive, as_real, require
from ..._support.wrong_arguments import wrong_kind
from ..methods.descent import AdaptiveDescent
from ..methods.gauss_newton import GaussNewton
from ..methods.method import Method
from ..methods.optax_protocol import as_transformation, method_of
from ..methods.quasi_newton import PAIRS, QuasiNewton

if TYPE_CHECKING:
    import optax


def as_method(optimizer: Any) -> Method | None:
    if optimizer is None:
        return None
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise wrong_kind("optimizer", "be an optax transformation, such as optax.adam(0.1)", optimizer)
    return method_of(optimizer)


def adaptive_descent(
    h0: ArrayInput, grow: ArrayInput = 1.1, shrink: ArrayInput = 0.5
) -> "optax.GradientTransformationExtraArgs":
    """The paper's descent. A step that lowers the loss F is taken and h grows; otherwise h shrinks.

        x ← x − h·∇F

    In a loop of your own, call `update(grads, state, params, value=value, value_fn=loss)`.

    Args:
        h0: The first h, in the units of the control's own parameters.
        grow: The factor on h after a success, at least 1.
        shrink: The factor after a failure, between 0 and 1.

    Returns:
        An optax transformation.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> ig.optimize(problem, guess, ig.adaptive_descent(10.0), tol=1e-8).steps  # as in the paper
        33
    """
    h0, grow, shrink = (
        as_positive(h0, "h0", ndim=0),
        as_real(grow, "grow", ndim=0),
        as_positive(shrink, "shrink", ndim=0),
    )
    grow = require(grow, grow < 1, "`grow` must be at least 1", grow)
    shrink = require(shrink, shrink >= 1, "`shrink` must be below 1", shrink)
    # NumPy scalars are hashable, so the transformation can be a static argument of the user's `jit`.
    return as_transformation(
        AdaptiveDescent(*(x[()] if isinstance(x, np.ndarray) else x for x in (h0, grow, shrink)))
    )


def gauss_newton() -> "optax.GradientTransformationExtraArgs":
    """Gauss–Newton steps in a trust region, for any loss that has `residuals`.

    For residuals r with the Jacobian J, and a damping λ that keeps the step within the region,

        x ← x − Jᵀ(JJᵀ + λ)⁻¹r

    In a loop of your own, call `update(grads, state, params, residual_fn=residuals)`. It minimises the sum
    of the squares of `residuals(params)`; `problem.residuals` is such a function.

    Returns:
        An optax transformation.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> ig.optimize(problem, guess, ig.gauss_newton()).status
        Status.reached_tol
    """
    return as_transformation(GaussNewton())


def quasi_newton(memory: int = PAIRS) -> "optax.GradientTransformationExtraArgs":
    """L-BFGS within the bounds, with a limit on each step's length.

    With H the estimate of the inverse Hessian, and the parameters that meet a bound held there,

        x ← x − H·∇F, shortened to a trust radius

    In a loop of your own, call `update(grads, state, params, value=value, value_fn=loss)`.

    Args:
        memory: The number of past steps from which H is estimated.

    Returns:
        An optax transformation.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> ig.optimize(problem, guess, ig.quasi_newton()).status
        Status.reached_tol
    """
    return as_transformation(QuasiNewton(as_count(memory, "memory")))
