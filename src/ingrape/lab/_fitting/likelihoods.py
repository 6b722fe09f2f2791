"""Likelihoods as sums of squares, so that one solver serves both kinds of data.

For normal errors the residuals are the usual ones. For counts they are the signed roots of the deviance,
whose sum is minus twice the logarithm of the multinomial likelihood ratio (Baker and Cousins, Nuclear
Instruments and Methods 221, 437). Either way that sum is called χ², and the covariance is the inverse of
Fisher's information. All arrays here are the data's entries in one row, in float64.
"""

from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, kl_div

from ..._model.inputs import as_array, as_nonnegative, as_positive, reject
from ..._support.wrong_arguments import kind_of

Row = Float[np.ndarray, " D"]

_DRAWS, _MOST_DRAWN = 400, 4_000_000


def _leaves_like(outputs: Any, given: Any, name: str) -> list[Any]:
    try:
        return jax.tree.structure(outputs).flatten_up_to(given)
    except (ValueError, TypeError):
        raise ValueError(
            f"`{name}` must have the form of what `model` returns, which is {kind_of(outputs)}, but got "
            f"{kind_of(given)}."
        ) from None


def _matching(outputs: Any, given: Any, name: str, convert: Any) -> list[np.ndarray]:
    arrays = [convert(leaf, name) for leaf in _leaves_like(outputs, given, name)]
    for array, output in zip(arrays, jax.tree.leaves(outputs), strict=True):
        if array.shape != output.shape:
            raise ValueError(f"`{name}` has shape {array.shape}, but `model` returns {output.shape}.")
        if np.iscomplexobj(array) and not np.iscomplexobj(output):
            raise TypeError(f"`{name}` is complex, but `model` returns real numbers.")
    return arrays


def in_one_row(arrays: list[Any], outputs: Any, xp: Any = np) -> Any:
    """Where the model is complex, the imaginary parts come after the real ones."""
    pairs = zip(arrays, jax.tree.leaves(outputs), strict=True)
    parts = [part for array, like in pairs for part in (array.real, array.imag)[: 1 + np.iscomplexobj(like)]]
    return xp.concatenate([part.ravel() for part in parts])


class Likelihood(ABC):
    observed: Row
    """In the units of a prediction."""
    size: int
    """The number of independent data."""
    has_scale: bool = True
    """Whether the size of the errors is known."""

    @abstractmethod
    def residuals(self, predicted: Row) -> tuple[Row, Row]:
        """With the derivative of each in its own prediction."""

    @abstractmethod
    def weights(self, predicted: Row) -> Row:
        """The roots of Fisher's information about each prediction."""

    @abstractmethod
    def p_value(self, predicted: Row, chi2: float, dof: int) -> float:
        """The chance that a right model would give so high a χ²."""

    def error_bars(self) -> Row:
        return 1 / self.weights(self.observed)

    def check(self, predicted: Row, where: str) -> None:  # noqa: B027 - most predictions can be anything
        """Refuse what cannot be a prediction of such data."""


class Normal(Likelihood):
    def __init__(self, outputs: Any, data: Any, sigma: Any) -> None:
        arrays = _matching(outputs, data, "data", as_array)
        self.observed, self.has_scale = in_one_row(arrays, outputs).astype(float), sigma is not None
        self.size = len(self.observed)
        is_shared = sigma is None or jax.tree_util.all_leaves([sigma])
        sigmas = (
            [1 if sigma is None else sigma] * len(arrays)
            if is_shared
            else _leaves_like(outputs, sigma, "sigma")
        )
        spread = []
        for array, each in zip(arrays, sigmas, strict=True):
            each = as_positive(each, "sigma")
            if each.ndim > array.ndim or any(
                n not in (1, m) for n, m in zip(each.shape[::-1], array.shape[::-1], strict=False)
            ):
                raise ValueError(
                    f"`sigma` has shape {each.shape}, which does not suit data of shape {array.shape}."
                )
            spread.append(np.broadcast_to(each.astype(float) * (1 + 1j), array.shape))
        self._weights = 1 / in_one_row(spread, outputs)

    def residuals(self, predicted: Row) -> tuple[Row, Row]:
        return (predicted - self.observed) * self._weights, self._weights

    def weights(self, predicted: Row) -> Row:
        return self._weights

    def p_value(self, predicted: Row, chi2: float, dof: int) -> float:
        return float(chdtrc(dof, chi2))


class Multinomial(Likelihood):
    def __init__(self, outputs: Any, counts: Any, resolution: float) -> None:
        self._tables = tables = [
            x.astype(float) for x in _matching(outputs, counts, "counts", as_nonnegative)
        ]
        if any(map(np.iscomplexobj, jax.tree.leaves(outputs))):
            raise TypeError(
                "with `counts`, `model` must return real probabilities. Take the real part of populations."
            )
        for table in tables:
            if table.shape[-1:] < (2,):
                raise ValueError(
                    f"`counts` must have two or more outcomes on its last axis, but has shape {table.shape}. "
                    "For k hits in N shots, stack k and N − k, and have `model` stack p and 1 − p."
                )
            cure = "Give frequencies as `data`, with their `sigma`."
            reject(
                abs(table - table.round()) > 1e-6 * np.maximum(table, 1),
                "`counts` must be whole numbers",
                table,
                cure,
            )
        shots = [np.broadcast_to(table.sum(-1, keepdims=True), table.shape) for table in tables]
        self._counts, self._shots = in_one_row(tables, outputs), in_one_row(shots, outputs)
        self.size = sum(int((table.sum(-1) > 0).sum()) * (table.shape[-1] - 1) for table in tables)
        if not self.size:
            raise ValueError("`counts` are all 0.")
        self.observed = self._counts / np.maximum(self._shots, 1)
        self._least = resolution  # A probability below it is only rounding.

    def _as_tables(self, row: Row) -> list[np.ndarray]:
        parts = np.split(row, np.cumsum([table.size for table in self._tables])[:-1])
        return [part.reshape(table.shape) for part, table in zip(parts, self._tables, strict=True)]

    def check(self, predicted: Row, where: str) -> None:
        for table in self._as_tables(predicted):
            expected, total = f"{where}, the probabilities that `model` returns", table.sum(-1)
            cure = "Add an outcome for the rest, such as leakage, or divide by the sum."
            reject(
                abs(total - 1) > max(1e-5, 3000 * self._least),
                f"{expected} must sum to 1 on the last axis",
                total,
                cure,
            )
            reject(
                table < -1e-4, f"{expected} must not be negative", table, "Give `bounds` that keep them so."
            )

    def residuals(self, predicted: Row) -> tuple[Row, Row]:
        counts, expected = self._counts, self._shots * np.maximum(predicted, self._least)
        excess, typical = expected - counts, np.maximum((2 * expected + counts) / 3, np.finfo(float).tiny)
        # Near the count, the deviance is lost in rounding, and its series takes over.
        is_near = abs(excess) <= 1e-4 * counts
        deviance = np.where(is_near, excess**2 / typical, 2 * kl_div(counts, expected))
        residuals = np.sign(excess) * np.sqrt(deviance)
        slopes = np.divide(excess, expected * residuals, out=typical**-0.5, where=~is_near)
        return residuals, self._shots * slopes * (predicted > self._least)

    def weights(self, predicted: Row) -> Row:
        return np.sqrt(self._shots / np.maximum(predicted, self._least))

    def error_bars(self) -> Row:
        """With half a count added to either side, so that none is 0."""
        shots = self._shots + 1
        share = (self._counts + 0.5) / shots
        return np.where(self._shots > 0, np.sqrt(share * (1 - share) / shots), np.nan)

    def p_value(self, predicted: Row, chi2: float, dof: int) -> float:
        """With few counts the deviance is not χ², so a scaled χ² is matched to that of drawn counts."""
        rng, totals = np.random.default_rng(0), 0
        draws = int(np.clip(_MOST_DRAWN // len(predicted), 20, _DRAWS))
        for table, chances in zip(
            self._tables, self._as_tables(np.maximum(predicted, self._least)), strict=True
        ):
            shots, chances = table.sum(-1).round().astype(int), chances / chances.sum(-1, keepdims=True)
            drawn = rng.multinomial(shots, chances, (draws, *shots.shape))
            totals = totals + 2 * kl_div(drawn, shots[..., None] * chances).reshape(draws, -1).sum(1)
        mean, variance = float(np.mean(totals)), float(np.var(totals))
        if not variance:
            return float(chdtrc(dof, chi2))
        scale = variance / (2 * mean)
        # Each fitted parameter takes 1 from the mean.
        return float(chdtrc(max(mean - (self.size - dof), 1) / scale, chi2 / scale))
