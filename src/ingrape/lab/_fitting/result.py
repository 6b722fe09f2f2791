"""What a fit returns, and what it has to warn of."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._solvers.result import Status
from ..._support.text import aligned, warn
from .covariance import Covariance, covariance_of, in_words
from .least_squares import Predictions, Solution
from .likelihoods import Likelihood, Normal
from .parameters import Parameters, Values

_WRONG_BELOW = 1e-3  # A right model is called wrong this often.
_NOT_CONVERGED = {
    Status.stalled: (
        "the fit has not converged: no step lowers χ², although its gradient is not zero. If a parameter is "
        "at the edge of what the model allows, as a rate is at 0, state that in `bounds`."
    ),
    Status.max_steps: "the fit has not converged in the steps allowed. Fit again from its `parameters`.",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` returns, where its attributes are described."""

    parameters: Any
    errors: Any
    covariance: Float[np.ndarray, "P P"]
    names: list[str]
    chi2: float
    dof: int
    p_value: float | None
    status: Status
    message: str
    _table: str = field(repr=False)
    _curves: Any = field(repr=False)
    """For each array that the model returns: the data, their error bars and the fit, on a first axis."""

    def __repr__(self) -> str:
        return f"Fit(chi2={self.chi2:.6g}, dof={self.dof}, status={self.status})"

    def __str__(self) -> str:
        return f"{self._table}\n{self.message}"


def _as_outputs(rows: Float[np.ndarray, "3 D"], outputs: Any) -> Any:
    supply = iter(
        np.split(
            rows, np.cumsum([leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(outputs)]), 1
        )
    )

    def restore(leaf: np.ndarray) -> np.ndarray:
        parts = next(supply).reshape(len(rows), -1, *leaf.shape)
        return parts[:, 0] + 1j * parts[:, 1] if np.iscomplexobj(leaf) else parts[:, 0]

    return jax.tree.map(restore, outputs)


def _left_open(found: Covariance, spread: float, values: Values, names: list[str]) -> list[str]:
    """What the data do not say."""
    doubts = []
    for direction in found.open_directions:
        involved = [names[index] for index in np.flatnonzero(direction)]
        cause = (
            f"the model does not depend on {involved[0]} here"
            if len(involved) == 1
            else f"{in_words(direction, values, names)} changes nothing"
        )
        cure = "Hold it with equal `bounds`" if len(involved) == 1 else "Hold one with equal `bounds`"
        doubts.append(
            f"the data cannot fix {', '.join(involved[:8])}: {cause}. {cure}, or add another experiment."
        )
    for direction in found.weak_directions:
        involved = np.flatnonzero(direction)
        if len(involved) > 1 and np.all(spread * abs(direction[involved]) > abs(values[involved])):
            doubts.append(
                f"the data barely fix a combination, so its errors are only a guide: "
                f"{in_words(direction, values, names)} changes almost nothing."
            )
    return doubts


def _digits(value: float, error: float) -> str:
    """Down to the error's second digit."""
    known = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) if value and 0 < error < np.inf else 4
    return f"{value:.{int(np.clip(known + 2, 2, 16))}g}"


def _wrong_model(chi2: float, dof: int, p_value: float, likelihood: Likelihood) -> str:
    sigma = ", or `sigma` is too small" if isinstance(likelihood, Normal) else ""
    return (
        f"χ² is {chi2:.4g} for {dof:,} degrees of freedom, which chance does not explain (p = "
        f"{p_value:.1g}): the model is wrong, or the fit is in a false minimum{sigma}. Do not trust its "
        "errors. `plot.fit` shows where it misses."
    )


def report(
    solution: Solution,
    space: Parameters,
    predict: Predictions,
    likelihood: Likelihood,
    low: Values,
    high: Values,
) -> Fit:
    (values, status, matters), names, is_free = solution, space.names, low < high
    predicted, jacobian = predict(values)
    weighted = likelihood.weights(predicted)[:, None] * jacobian
    found = covariance_of(weighted, is_free, matters, predict.resolution)
    chi2, dof = float(np.sum(likelihood.residuals(predicted)[0] ** 2)), likelihood.size - found.rank
    if not likelihood.has_scale and dof < 1:
        raise ValueError(
            "there are no more data than parameters, so their scatter gives no errors. Give `sigma`."
        )
    spread = 1.0 if likelihood.has_scale else (chi2 / dof) ** 0.5
    covariance = np.multiply(found.matrix, spread**2, out=found.matrix, where=np.isfinite(found.matrix))
    errors = np.sqrt(np.diag(covariance))
    p_value = likelihood.p_value(predicted, chi2, dof) if likelihood.has_scale and dof > 0 else None

    notes = [_NOT_CONVERGED[status]] if status in _NOT_CONVERGED else []
    notes += _left_open(found, spread, values, names)
    if p_value is not None and p_value < _WRONG_BELOW:
        notes.append(_wrong_model(chi2, dof, p_value, likelihood))
    for note in notes:
        warn(note)
    notes = notes or [f"χ² is {chi2:.4g} for {dof:,} degrees of freedom."]
    is_held = is_free & ((values == low) | (values == high))
    if held := ", ".join(compress(names, is_held)):
        notes.append(f"a bound holds {held}, where an error reaches to one side only.")

    rows = zip(names, values, errors, strict=True)
    curves = np.array([likelihood.observed, spread * likelihood.error_bars(), predicted])
    return Fit(
        parameters=space.tree_of(values),
        errors=space.tree_of(errors),
        covariance=covariance,
        names=names,
        chi2=chi2,
        dof=dof,
        p_value=p_value,
        status=status,
        message=" ".join(note if note[0] == "χ" else note[0].upper() + note[1:] for note in notes),
        _table=aligned([[name, _digits(value, error), f"± {error:.2g}"] for name, value, error in rows]),
        _curves=_as_outputs(curves, predict.outputs),
    )
