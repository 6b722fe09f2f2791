"""`fit`: its input, and the order of its work."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._model.inputs import ArrayInput
from ..._model.time_dependence.sampling import tracing_function
from ..._support.arrays import is_traced
from ..._support.wrong_arguments import check_function, kind_of
from ..._transforms.compiled_calls import is_staging
from .least_squares import Misfit, Predictions
from .likelihoods import Likelihood, Multinomial, Normal, Row
from .parameters import Parameters
from .result import Fit, report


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
    solution = Misfit(predict, likelihood, low, high).solve(guess)
    likelihood.check(predict(solution.values)[0], "at the best fit")
    return report(solution, space, predict, likelihood, low, high)
