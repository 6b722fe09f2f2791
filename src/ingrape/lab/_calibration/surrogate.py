"""The device's loss near a point, as a Gaussian process whose mean is the model's quadratic form.

Near an optimum a loss is c + |r + Aδ|², where δ is the step and AᵀA is half the Hessian. The model gives A.
The device has an unknown residual r, an error E in A, and a bend K that a quadratic form lacks:

    loss = c + |r + (A + E)δ + K(δ, δ)|².

Multiplied out, each term is a polynomial in z = Aδ and δ with unknown coefficients. If those are independent
and normal, the term's covariance is a product of powers of z·z' and δ·δ', and the kernel is the sum of these.
So readings teach the gradient first, and correct the curvature as they accumulate. The sizes of the unknowns
are those that are most probable given the readings (Rasmussen and Williams, Gaussian Processes for Machine
Learning, chapters 2 and 5). Losses are in units of the model's highest curvature.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from .coordinates import Points
from .log import Log, Readings

Matrix = Float[np.ndarray, "rows columns"]


class Mismatch(NamedTuple):
    """How far the device is from the model."""

    gain: float
    """The ratio of their curvatures, which is far from 1 if a reading is in other units than the loss."""
    linear: float
    """The size of an entry of E."""
    nonlinear: float
    """That of K."""
    soft: float
    """Entries of r shrink below this curvature: what barely feels a control feels little of its error."""
    noise: float
    """The readings' error over the stated one. Shot noise grows with the loss."""


_USUAL = Mismatch(gain=1.0, linear=0.05, nonlinear=0.15, soft=0.05, noise=1.0)
_SPREAD = Mismatch(gain=0.5, linear=0.7, nonlinear=0.7, soft=1.5, noise=0.3)  # of their logarithms
_LEAST = Mismatch(gain=1e-4, linear=0.012, nonlinear=0.018, soft=1e-4, noise=0.5)
_MOST = Mismatch(gain=1e4, linear=1.0, nonlinear=2.5, soft=100.0, noise=3.0)
_GAIN_VARIANCE = 0.01  # what is left of it once the most probable gain is taken
_OWN_VARIANCE = 0.04  # of each direction's own gain, as when a line weakens some frequencies
_JITTER = 1e-11
_MOST_POINTS = 500


class Prior(NamedTuple):
    factor: Float[np.ndarray, "R P"]
    """A, whose rows are orthogonal."""
    unit: float
    """The model's highest curvature."""
    share: float
    """The expected square of a stiff direction's entry of r."""


class Quadratic(NamedTuple):
    """The loss along some directions."""

    gradient: Float[np.ndarray, " k"]
    curvature: Float[np.ndarray, "k k"]
    """Half the Hessian."""
    covariance: Float[np.ndarray, "k k"]
    """That of the gradient."""


class _Pairs:
    """What the kernel needs of each pair of a left step and a right one."""

    def __init__(self, left: Points, right: Points, factor: Matrix) -> None:
        self.left, self.right = left @ factor.T, right @ factor.T
        self.zz, self.steps = self.left @ self.right.T, left @ right.T
        left, right = self.left**2, self.right**2
        self.gains = _GAIN_VARIANCE * np.outer(left.sum(1), right.sum(1)) + _OWN_VARIANCE * left @ right.T


class Surrogate:
    """It is centred on the log's best point, where |r|² is about `excess`."""

    def __init__(self, log: Log, prior: Prior, excess: float) -> None:
        points, readings, counts = log.pooled()
        steps = points - log.best
        near = np.argsort((steps**2).sum(1), kind="stable")[: max(_MOST_POINTS, 4 * len(prior.factor))]
        self._prior, self._excess, self._curvatures = prior, excess, (prior.factor**2).sum(1)
        self._steps, self._offset = steps[near], readings[near[0]]
        self._readings = (readings[near] - self._offset) / prior.unit
        self._variances = (log.noise / prior.unit) ** 2 / counts[near]
        self._pairs = _Pairs(self._steps, self._steps, prior.factor)

        def cost(deviations: np.ndarray) -> float:
            # Student's t has heavy tails, so that the readings can overrule what is usual.
            surprise = 4 * np.log1p(deviations**2 / 7).sum()
            return surprise + self._condition(Mismatch(*(_USUAL * np.exp(deviations * _SPREAD))))

        bounds = (np.log(np.array([_LEAST, _MOST]) / _USUAL) / _SPREAD).T
        options = {"eps": 1e-3, "ftol": 1e-4, "maxiter": 20}
        cost(minimize(cost, np.zeros(len(_USUAL)), method="L-BFGS-B", bounds=bounds, options=options).x)

    def _linear_kernel(self, pairs: _Pairs) -> Matrix:
        """That of the terms r·Aδ and r·Eδ."""
        gain, linear, _, soft, _ = self.mismatch
        shares = self._prior.share * np.minimum(1, self._curvatures / soft + (self._curvatures > 0.1))
        return (
            4 * gain * (pairs.left * shares @ pairs.right.T + gain * linear**2 * self._excess * pairs.steps)
        )

    def _curvature_weights(self, pairs: _Pairs) -> Matrix:
        """The kernel of Aδ·Eδ, r·K(δ, δ) and |Eδ|² is this times δ·δ'."""
        _, linear, nonlinear, _, _ = self.mismatch
        return 4 * (linear**2 * pairs.zz + (nonlinear**2 * self._excess + linear**4) * pairs.steps)

    def _kernel(self, pairs: _Pairs) -> Matrix:
        nonlinear, bends = self.mismatch.nonlinear, pairs.steps**2
        quadratic = self._curvature_weights(pairs) * pairs.steps + pairs.gains
        higher = (4 * nonlinear**2 * pairs.zz + nonlinear**4 * bends) * bends
        return self._linear_kernel(pairs) + self.mismatch.gain**2 * (quadratic + higher)

    def _condition(self, mismatch: Mismatch) -> float:
        """Take in the readings, and return minus the logarithm of their probability."""
        self.mismatch = mismatch
        covariance = self._kernel(self._pairs) + np.diag(self._variances * mismatch.noise**2)
        # The constant is all but free. A variance on the scale of the nearest points keeps their digits.
        self._constant = 10 * max(np.sort(np.diag(covariance))[:2].max(), 1e-30)
        covariance += self._constant
        covariance[np.diag_indices_from(covariance)] *= 1 + _JITTER
        self._lower = cholesky(covariance, lower=True, check_finite=False)
        misfit = self._readings - mismatch.gain * np.diag(self._pairs.zz)
        self._weights = cho_solve((self._lower, True), misfit, check_finite=False)
        return misfit @ self._weights / 2 + np.log(np.diag(self._lower)).sum()

    def _posterior(self, own: Matrix, across: Matrix) -> Matrix:
        explained = solve_triangular(self._lower, across.T, lower=True, check_finite=False)
        return own - explained.T @ explained

    def _pairs_of(self, steps: Points) -> tuple[_Pairs, _Pairs]:
        """With each other, and with those that were measured."""
        return _Pairs(steps, steps, self._prior.factor), _Pairs(steps, self._steps, self._prior.factor)

    @property
    def value(self) -> float:
        """The loss at the centre, in the units of a reading."""
        return self._offset + self._prior.unit * self._constant * self._weights.sum()

    def change(self, steps: Points) -> tuple[Readings, Readings]:
        """The mean and the standard deviation of the change in the loss, for each step."""
        own, pairs = self._pairs_of(steps)
        variances = np.diag(self._posterior(self._kernel(own), across := self._kernel(pairs)))
        return self.mismatch.gain * np.diag(own.zz) + across @ self._weights, np.maximum(variances, 0) ** 0.5

    def along(self, directions: Points) -> Quadratic:
        own, pairs = self._pairs_of(directions)
        across, weights = self._linear_kernel(pairs), self._weights * self.mismatch.gain**2
        squares = weights @ self._pairs.right**2
        gains = self.mismatch.gain + _GAIN_VARIANCE * squares.sum() + _OWN_VARIANCE * squares
        learned = self._curvature_weights(pairs) * weights @ pairs.steps.T
        covariance = self._posterior(self._linear_kernel(own), across)
        curvature = own.left * gains @ own.left.T + (learned + learned.T) / 2
        return Quadratic(across @ self._weights, curvature, covariance)
