"""The shortest step within the bounds that has a wanted effect."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from .coordinates import Point


def bounded_least_squares(
    matrix: Float[np.ndarray, "R P"], target: Float[np.ndarray, " R"], damping: float, low: Point, high: Point
) -> Point:
    """The step between `low` and `high` that minimises |matrix·step − target|² + damping·|step|².

    There are far fewer rows than parameters, so the dual is solved. The step is clip(matrixᵀ·dual).
    """
    ridge = damping * np.eye(len(matrix))
    dual = np.linalg.solve(matrix @ matrix.T + ridge, target)
    if np.all((low <= (step := dual @ matrix)) & (step <= high)):
        return step
    size = np.linalg.norm(target)
    dual, target, low, high = dual / size, target / size, low / size, high / size

    def cost(dual: np.ndarray) -> tuple[float, np.ndarray]:
        step = np.clip(unclipped := dual @ matrix, low, high)
        value = dual @ (damping * dual / 2 - target) + step @ (unclipped - step / 2)
        return float(value), damping * dual - target + matrix @ step

    def hessian(dual: np.ndarray) -> np.ndarray:
        inside = matrix[:, (low < dual @ matrix) & (dual @ matrix < high)]
        return inside @ inside.T + ridge

    # Any step within the bounds is safe, since the surrogate judges the one that is taken.
    radii = {"initial_trust_radius": np.linalg.norm(dual), "max_trust_radius": np.inf}
    options = {"gtol": 1e-6, "maxiter": 30, **radii}
    found = minimize(cost, dual, jac=True, hess=hessian, method="trust-exact", options=options)
    return size * np.clip(found.x @ matrix, low, high)
