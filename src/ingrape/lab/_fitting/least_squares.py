"""The search for the best fit, by SciPy's trust-region reflective method on a Jacobian from forward mode.

A fit has few parameters and many data, so forward mode needs one pass for each parameter, where reverse mode
would need one for each datum. Each parameter is measured in the change that moves the residuals by 1, so
nothing depends on its units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.optimize import least_squares

from ..._solvers.result import Status
from ..._support.recording import Recording, record
from ..._transforms.compiled_calls import call_compiled
from ..._transforms.guards import as_solver
from .likelihoods import Likelihood, Row, in_one_row
from .parameters import Parameters, Values

Jacobian = Float[np.ndarray, "D P"]

_MOST_EVALUATIONS, _MOST_ROUNDS = 300, 4


def as_outputs(returned: Any) -> Any:
    """A list of numbers or of like arrays is one array, as it would be to NumPy."""
    leaves = jax.tree.leaves(returned)
    is_table = isinstance(returned, list) and len({np.shape(leaf) for leaf in leaves}) == 1
    return (
        jnp.asarray(returned)
        if is_table and not any(isinstance(x, dict) for x in returned)
        else jax.tree.map(jnp.asarray, returned)
    )


def _replay(recording: Recording, x: Array) -> tuple[Array, Array]:
    with as_solver():
        return recording(x)


class Predictions:
    """The model and its Jacobian, as compiled code that later fits of the same form share.

    A value that the library would refuse, such as a negative rate, gives NaN, which only shortens a step.
    """

    outputs: Any
    """Arrays of the shapes and types that the model returns."""

    def __init__(self, model: Callable[[Any], Any], parameters: Parameters) -> None:
        def predict(x: Array) -> tuple[Array, Array]:
            outputs = as_outputs(model(parameters.space.unravel(x)))
            self.outputs = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), outputs)
            row = in_one_row(jax.tree.leaves(outputs), outputs, jnp)
            return (row.astype(jnp.result_type(row, x)),) * 2

        self._dtype, self._last = parameters.space.dtype, (b"", ())
        with as_solver():
            example = parameters.guess.astype(self._dtype)
            self._recording = record(jax.jacfwd(predict, has_aux=True), example, differentiated=False)
        types = [
            self._dtype,
            *(leaf.dtype for leaf in jax.tree.leaves(self.outputs) if leaf.dtype.kind in "fc"),
        ]
        self.resolution = max(float(np.finfo(each).eps) for each in types)

    def __call__(self, values: Values) -> tuple[Row, Jacobian]:
        if (x := values.astype(self._dtype)).tobytes() != self._last[0]:
            jacobian, row = call_compiled(_replay, (), self._recording, x)
            self._last = x.tobytes(), (np.asarray(row, float), np.asarray(jacobian, float))
        return self._last[1]  # pyright: ignore[reportReturnType]


class Solution(NamedTuple):
    values: Values
    status: Status
    matters: Bool[np.ndarray, " P"]
    """Whether each parameter changes the predictions there at all."""


class Misfit:
    """The residuals as a function of the parameters, within their bounds."""

    def __init__(self, predict: Predictions, likelihood: Likelihood, low: Values, high: Values) -> None:
        self._predict, self._likelihood, self._low, self._high = predict, likelihood, low, high

    def __call__(self, values: Values) -> tuple[Row, Jacobian]:
        predicted, jacobian = self._predict(values)
        if not (np.isfinite(predicted).all() and np.isfinite(jacobian).all()):
            return predicted * np.nan, jacobian
        residuals, slopes = self._likelihood.residuals(predicted)
        return residuals, slopes[:, None] * jacobian

    def chi2(self, values: Values) -> float:
        return float(np.sum(self(values)[0] ** 2))

    def _matters(self, values: Values) -> Bool[np.ndarray, " P"]:
        """A derivative that is only rounding changes altogether when the last digits of the values do."""
        jacobian = self._predict(values)[1]
        shifts = np.random.default_rng(0).uniform(4, 16, len(values)) * self._predict.resolution
        change = np.nan_to_num(self._predict(values * (1 - shifts))[1] - jacobian)
        return (np.linalg.norm(change, axis=0) < 0.3 * np.linalg.norm(jacobian, axis=0)) & (
            self._low < self._high
        )

    def _descend(self, start: Values) -> Solution:
        residuals, jacobian = self(start)
        lengths, size = np.linalg.norm(jacobian, axis=0), np.linalg.norm(residuals)
        free = self._matters(start) & (lengths > 0)
        if not (free.any() and size):
            return Solution(start, Status.stationary, self._matters(start))
        # SciPy's first trust region is as large as its guess. This one lets the first step change the
        # residuals by a third, so that an oscillating model stays in the basin of the user's guess.
        scale, first = size / lengths[free], np.full(free.sum(), 0.3 / free.sum() ** 0.5)
        low, high = (first + (side - start)[free] / scale for side in (self._low, self._high))

        def values_at(z: np.ndarray) -> Values:
            (values := start.copy())[free] += (z - first) * scale
            return np.clip(values, self._low, self._high)

        found = least_squares(
            lambda z: self(values_at(z))[0] / size,
            first,
            lambda z: self(values_at(z))[1][:, free] * (scale / size),  # pyright: ignore[reportArgumentType]
            (low, high),
            ftol=max(1e-12, self._predict.resolution),
            xtol=1e-14,
            gtol=1e-14,
            max_nfev=_MOST_EVALUATIONS,
        )
        values = values_at(found.x)
        # The method stays strictly inside, so a parameter that a bound holds ends a hair from it.
        for side, room in ((self._low, found.x - low), (self._high, high - found.x)):
            near = np.flatnonzero(free)[room < 1e-8 * np.linalg.norm(found.fun)]
            (moved := values.copy())[near] = side[near]
            values = moved if len(near) and self.chi2(moved) <= self.chi2(values) * (1 + 1e-6) else values
        matters = self._matters(values)
        is_converged = self._is_converged(values, matters)
        return Solution(
            values,
            Status.stationary if is_converged else Status.stalled if found.status else Status.max_steps,
            matters,
        )

    def _is_converged(self, values: Values, matters: np.ndarray) -> bool:
        """Whether a Gauss–Newton step would be a small part of an error bar, or lost in rounding."""
        (residuals, jacobian), predicted = self(values), self._predict(values)[0]
        downhill = -residuals @ jacobian
        is_held = np.where(downhill < 0, values <= self._low, values >= self._high)
        slopes = self._likelihood.residuals(predicted)[1]
        rounding = self._predict.resolution * np.linalg.norm(
            100 * abs(slopes * predicted) + abs(jacobian) @ abs(values)
        )
        # For counts, Fisher's information is the curvature. The residuals' own is far off at an empty cell.
        columns = (self._likelihood.weights(predicted)[:, None] * self._predict(values)[1])[
            :, matters & ~is_held
        ]
        lengths = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
        _, singular, axes = np.linalg.svd(columns / lengths, full_matrices=False)
        fixed = singular > 1e-3
        step = np.linalg.norm((axes @ (downhill[matters & ~is_held] / lengths))[fixed] / singular[fixed])
        spread = np.sqrt(np.mean(residuals**2))
        return bool(step <= 0.05 * (max(spread, 1) if self._likelihood.has_scale else spread) + 3 * rounding)

    def _off_symmetry(self, found: Solution) -> Values | None:
        """Parameters that have no slope may be at a point of symmetry, as a detuning of 0 is.

        Their units are unknown, so each is moved in ever longer steps, until the predictions change.
        """
        values, predicted = found.values.copy(), self._predict(found.values)[0]
        for index in np.flatnonzero(~found.matters & (self._low < self._high)):
            own, trial = values[index], found.values.copy()
            sign = 1 if self._high[index] - own >= own - self._low[index] else -1
            for step in abs(own) * np.logspace(-6, -1, 6) if own else np.logspace(-15, 12, 28):
                trial[index] = np.clip(own + sign * step, self._low[index], self._high[index])
                change = np.linalg.norm(self._predict(trial)[0] - predicted)
                if not change <= 1e-4 * np.linalg.norm(predicted):
                    values[index] = (
                        trial[index] if np.isfinite(change) and self._matters(trial)[index] else own
                    )
                    break
        return None if np.array_equal(values, found.values) or np.isnan(self.chi2(values)) else values

    def solve(self, guess: Values) -> Solution:
        """In rounds, since a parameter's unit may be far off at the guess, or it may not matter there yet."""
        found, mattered = self._descend(guess), self._matters(guess)
        for _ in range(_MOST_ROUNDS - 1):
            is_open = found.status is not Status.stationary or np.any(found.matters & ~mattered)
            if (start := found.values if is_open else self._off_symmetry(found)) is None:
                break
            mattered, other = self._matters(start), self._descend(start)
            if not is_open and not self.chi2(other.values) < self.chi2(found.values):
                break
            found = other
        return found
