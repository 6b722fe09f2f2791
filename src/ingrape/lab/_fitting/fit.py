"""`fit`, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._model.inputs import ArrayInput
from ..._model.time_dependence.sampling import tracing_function
from ..._solvers.result import Status
from ..._support.arrays import is_traced
from ..._support.text import aligned, warn
from ..._support.wrong_arguments import check_function, kind_of
from ..._transforms.compiled_calls import is_staging
from .covariance import Covariance, covariance_of, in_words
from .least_squares import Misfit, Predictions
from .likelihoods import Likelihood, Multinomial, Normal, Row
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


def _likelihood(predict: Predictions, data: Any, sigma: Any, counts: Any) -> Likelihood:
    if counts is None:
        return Normal(predict.outputs, data, sigma)
    return Multinomial(predict.outputs, counts, predict.resolution)


def _compiled(model: Callable[[Any], Any], parameters: Parameters) -> Predictions:
    def checked(tree: Any) -> Any:
        leaves = jax.tree.leaves(returned := model(tree))
        if not leaves or not all(
            isinstance(x, jax.Array | np.ndarray | np.number | int | float | complex) for x in leaves
        ):
            raise TypeError(
                f"`model` must return an array, or a pytree of them, but returned {kind_of(returned)}."
            )
        return returned

    with tracing_function("`model`"):
        return Predictions(checked, parameters)


def _check_guess(
    model: Callable[[Any], Any], tree: Any, predicted: Row, jacobian: np.ndarray, names: list[str]
) -> None:
    if not np.isfinite(predicted).all():
        model(tree)  # With plain numbers, the library names what it refuses.
        raise ValueError("`model` is not finite at `parameters`. Start from another guess.")
    for index in np.flatnonzero(~np.isfinite(jacobian).all(0))[:1]:
        raise ValueError(
            f"`model` has no finite derivative in {names[index]} at `parameters`, as a square root has none "
            "at 0. Start from another guess."
        )


def _doubts(found: Covariance, spread: float, values: Values, names: list[str]) -> list[str]:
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


def fit(
    model: Callable[[Any], Any],
    parameters: Any,
    *,
    data: ArrayInput | None = None,
    sigma: ArrayInput | None = None,
    counts: ArrayInput | None = None,
    bounds: Any = None,
) -> Fit:
    """The parameters under which the measurements are most likely, with their errors, in any units.

    The search is local. It warns of a combination of parameters that the data cannot fix, and of a χ² that a
    right model would reach less than once in a thousand times.

    Args:
        model: A JAX function from the parameters to what `data` holds, or to the probabilities of `counts`.
        parameters: The guess, as any pytree. Its numbers are fitted, but for the integers of a module.
        data: Measured values with normal errors, real or complex: an array, or a pytree like the model's.
        sigma: Their standard errors, or one for all. Without it they are taken to be equal, and are estimated
            from the scatter, so χ² cannot test the model.
        counts: In place of `data`, how often each outcome came, with the outcomes on the last axis.
        bounds: `(low, high)`, each a number, `None`, or of the form of `parameters`. For a dict of parameters
            it may be a dict of such pairs. Equal bounds hold a parameter, and a guess outside starts on them.

    Returns:
        A result that prints as a table. It has `parameters` and their standard `errors` in the form of the
            guess, the `covariance` (P, P) in the order of `names`, `chi2`, its degrees of freedom `dof` and
            its `p_value`, a `status`, which is `Status.stationary` if it has converged, and a `message`.
            For counts, `chi2` is the deviance. What the data cannot fix has an infinite error.

    Examples:
        >>> import jax.numpy as jnp
        >>> import ingrape as ig
        >>> def model(guess):
        ...     qubit, wait = ig.Qubit(1.0, 0.1, guess["gamma"]), ig.Pulse(u=[0], n=[0], dt=10.0)
        ...     return jnp.diag(ig.evolve(qubit, wait, [0, 1])).real
        >>> found = ig.lab.fit(model, {"gamma": 0.05}, counts=[500, 500])
        >>> print(f"{found.parameters['gamma']:.4f} ± {found.errors['gamma']:.4f}")  # ln 2 / 10
        0.0693 ± 0.0032
    """
    check_function(model, "model", "the parameters")
    if (data is None) == (counts is None):
        raise ValueError("give exactly one of `data` and `counts`.")
    if counts is not None and sigma is not None:
        raise ValueError("`sigma` would have no effect, since the errors of `counts` follow from the counts.")
    if is_staging() or is_traced((parameters, data, sigma, counts, bounds)):
        raise ValueError(
            "`fit` cannot run under `jit`, `vmap` or `grad`. Use a loop, which compiles only once."
        )
    space = Parameters(parameters)
    (low, high), names = space.bounds(bounds), space.names
    predict, guess = _compiled(model, space), np.clip(space.guess, low, high)
    likelihood = _likelihood(predict, data, sigma, counts)
    _check_guess(model, space.tree_of(guess), *predict(guess), names)
    likelihood.check(predict(guess)[0], "at the guess")
    values, status, matters = (misfit := Misfit(predict, likelihood, low, high)).solve(guess)
    (predicted, jacobian), chi2 = predict(values), misfit.chi2(values)
    likelihood.check(predicted, "at the best fit")

    found = covariance_of(
        likelihood.weights(predicted)[:, None] * jacobian, low < high, matters, predict.resolution
    )
    dof = likelihood.size - found.rank
    if not likelihood.has_scale and dof < 1:
        raise ValueError(
            "there are no more data than parameters, so their scatter gives no errors. Give `sigma`."
        )
    spread = 1.0 if likelihood.has_scale else (chi2 / dof) ** 0.5
    covariance = np.multiply(found.matrix, spread**2, out=found.matrix, where=np.isfinite(found.matrix))
    errors = np.sqrt(np.diag(covariance))
    p_value = likelihood.p_value(predicted, chi2, dof) if likelihood.has_scale and dof > 0 else None

    doubts = [_NOT_CONVERGED[status]] if status in _NOT_CONVERGED else []
    doubts += _doubts(found, spread, values, names)
    if p_value is not None and p_value < _WRONG_BELOW:
        causes = "the model is wrong, or the fit is in a false minimum" + ", or `sigma` is too small" * (
            counts is None
        )
        doubts.append(
            f"χ² is {chi2:.4g} for {dof:,} degrees of freedom, which chance does not explain (p = "
            f"{p_value:.1g}): {causes}. Do not trust its errors. `plot.fit` shows where it misses."
        )
    for doubt in doubts:
        warn(doubt)
    notes = [f"χ² is {chi2:.4g} for {dof:,} degrees of freedom."] * (not doubts) + doubts
    if held := [
        names[index] for index in np.flatnonzero((low < high) & ((values == low) | (values == high)))
    ]:
        notes.append(f"a bound holds {', '.join(held)}, where an error reaches to one side only.")
    curves = np.array([likelihood.observed, spread * likelihood.error_bars(), predicted])
    return Fit(
        space.tree_of(values),
        space.tree_of(errors),
        covariance,
        names,
        chi2,
        dof,
        p_value,
        status,
        " ".join(note if note[0] == "χ" else note[0].upper() + note[1:] for note in notes),
        aligned(
            [
                [name, _digits(value, error), f"± {error:.2g}"]
                for name, value, error in zip(names, values, errors, strict=True)
            ]
        ),
        _as_outputs(curves, predict.outputs),
    )


def _digits(value: float, error: float) -> str:
    """Down to the error's second digit."""
    known = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) if value and 0 < error < np.inf else 4
    return f"{value:.{int(np.clip(known + 2, 2, 16))}g}"
