"""The values in which objectives, penalties and problems tell a solver of their loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.wrong_arguments import kind_of

Terms = dict[str, Float[Array, ""]]

SUMS_OF_SQUARES = (
    "The sums of squares are a Distance, a gate's 'distance', and in a closed system the infidelity of pure "
    "states or of a unitary, all with no penalty but Noise."
)


class LossInfo(NamedTuple):
    """What is known of a loss before it is evaluated. The defaults claim nothing.

    Attributes:
        floor (float): Its least possible value, or NaN if that is unknown. `tol` stops a run by default only
            if this is 0.
        unit (float): The size of a loss that is far from its floor. The default `tol` is a fraction of it.
        is_distance (bool): Whether it is summed from residuals for kets and matrices alike, and so keeps its
            digits near 0. The default optimiser then begins with Gauss–Newton, if the residuals are few.
        smoothing_levels (int | None): For a problem with kinks, how many levels of `smoothed` differ from it.

    Examples:
        >>> import ingrape as ig
        >>> ig.extend.LossInfo(floor=0.0)
        LossInfo(floor=0.0, unit=1.0, is_distance=False, smoothing_levels=None)
        >>> ig.Distance([1, 0]).loss_info()
        LossInfo(floor=0.0, unit=1.0, is_distance=True, smoothing_levels=None)
    """

    floor: Any = np.nan
    unit: Any = 1.0
    is_distance: bool = False
    smoothing_levels: Any = None


class Evaluation(NamedTuple):
    """A problem's loss for one pulse.

    Attributes:
        terms (dict): Real numbers by name, whose sum is the loss. The main one is called `"objective"`.
        residuals (Array | Callable | None): An array, real or complex, whose squared length is the loss, or
            a function that gives one and is called only if it is needed. Gauss–Newton needs them.
        smoothing (Array | None): For a `smoothed` problem, the smooth loss less the true one. A solver
            descends on the smooth loss, to which the residuals then belong, and reports the true one.
        warnings (dict | None): Messages for the user, each with a flag that says whether it holds. A solver
            gives only those of its result.
        phases (object | None): How a gate's loss depends on its free phases, which an `Ensemble` needs in
            order to share them. A problem that wraps a gate's evaluation keeps them by `_replace`.
        total (Array): The sum of the terms.

    Examples:
        >>> import ingrape as ig
        >>> ig.extend.Evaluation({"objective": 0.25, "energy": 0.5}).total
        0.75
    """

    terms: Terms
    residuals: Any = None
    smoothing: Float[Array, ""] | None = None
    warnings: dict[str, Any] | None = None
    phases: Any = None

    @property
    def total(self) -> Float[Array, ""]:
        first, *others = (self.terms[name] for name in sorted(self.terms))
        return sum(others, first)


def smooth_total(evaluation: Evaluation) -> Float[Array, ""]:
    """The loss on which a solver descends."""
    if evaluation.smoothing is None:
        return evaluation.total
    return sum((evaluation.terms[name] for name in sorted(evaluation.terms)), evaluation.smoothing)


def as_number(value: Any, subject: str) -> Float[Array, ""]:
    """One real number, which `subject` has returned."""
    is_scalar = isinstance(
        value, jax.Array | np.ndarray | np.generic | int | float | complex
    ) and not np.ndim(value)
    if not is_scalar or jnp.iscomplexobj(value):
        got = "a complex one" if is_scalar else kind_of(value)
        raise TypeError(f"{subject} must return one real number, but returns {got}.")
    number = jnp.asarray(value)
    return number if jnp.issubdtype(number.dtype, jnp.floating) else number.astype(float)


def real_vector(values: Any) -> Float[Array, " R"]:
    """The same entries in one row, with the imaginary parts after the real ones."""
    values = jnp.asarray(values)
    return (
        jnp.concatenate([values.real.ravel(), values.imag.ravel()])
        if jnp.iscomplexobj(values)
        else values.ravel()
    )


def resolved(evaluation: Any, squares: bool, problem: Any) -> Evaluation:
    """What a problem returned, checked, and with its residuals as one real vector if `squares` are wanted."""
    method = f"`{type(problem).__name__}.evaluate_states`"
    if not (isinstance(evaluation, Evaluation) and isinstance(evaluation.terms, dict) and evaluation.terms):
        raise TypeError(
            f'{method} must return Evaluation({{"objective": loss}}), but returns {kind_of(evaluation)}.'
        )
    terms, residuals, smoothing, warnings, phases = evaluation
    terms = {name: as_number(term, f"{method}, in its term {name!r},") for name, term in terms.items()}
    residuals = None if not squares else residuals() if callable(residuals) else residuals
    # As numbers, the flags can pass through a derivative with everything else.
    warnings = {text: jnp.any(holds).astype(np.float32) for text, holds in (warnings or {}).items()} or None
    return Evaluation(
        terms, None if residuals is None else real_vector(residuals), smoothing, warnings, phases
    )
