"""The covariance of a fit, and the combinations of its parameters that the data leave open.

Fisher's information is JᵀJ, for the Jacobian J of the weighted predictions. With columns of length 1, its
singular values do not depend on the parameters' units, and one that is lost in rounding is a combination that
changes nothing. Its parameters get an infinite error. The others keep theirs, from the pseudo-inverse.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import qr

from .least_squares import Jacobian
from .parameters import Values

_BARELY = 0.02  # A singular value below this is a correlation above 0.9996.


class Covariance(NamedTuple):
    matrix: Float[np.ndarray, "P P"]
    rank: int
    open_directions: list[Values]
    """Changes of the parameters that leave the predictions as they are."""
    weak_directions: list[Values]
    """Those of one standard error, which nearly do."""


def _simplest(basis: np.ndarray) -> np.ndarray:
    """Another basis of the same space, in which unrelated combinations stand apart."""
    if not len(basis):
        return basis
    pivots = qr(basis, mode="r", pivoting=True)[-1][: len(basis)]
    return np.linalg.solve(basis[:, pivots], basis)


def covariance_of(
    jacobian: Jacobian, is_free: Bool[np.ndarray, " P"], matters: Bool[np.ndarray, " P"], resolution: float
) -> Covariance:
    lengths = np.linalg.norm(jacobian, axis=0)
    used, size = np.flatnonzero(matters & (lengths > 0)), len(lengths)
    padding = np.zeros((max(len(used) - len(jacobian), 0), len(used)))
    _, singular, axes = np.linalg.svd(np.r_[jacobian[:, used] / lengths[used], padding], full_matrices=False)
    is_fixed = singular > 1000 * resolution + 1e-9

    def in_own_units(directions: np.ndarray, least: float) -> list[Values]:
        whole, sizes = np.zeros((len(directions), size)), abs(directions)
        whole[:, used] = directions * (sizes > least * sizes.max(1, keepdims=True, initial=0)) / lengths[used]
        return list(whole)

    spans = axes[is_fixed] / singular[is_fixed, None]
    factor = np.reshape(in_own_units(spans, 0), (-1, size))
    idle = np.eye(size)[np.setdiff1d(np.flatnonzero(is_free), used)]
    unfixed = [*idle, *in_own_units(_simplest(axes[~is_fixed]), 10 * resolution**0.5)]
    matrix = factor.T @ factor
    for direction in unfixed:
        pairs = np.outer(np.sign(direction), np.sign(direction))
        matrix = np.where(pairs == 0, matrix, np.copysign(np.inf, pairs))
    return Covariance(
        matrix, int(is_fixed.sum()), unfixed, in_own_units(spans[singular[is_fixed] < _BARELY], 0.1)
    )


def in_words(direction: Values, values: Values, names: list[str]) -> str:
    """Such as "raising a by 1% and lowering b by 2%", or in their own units if one of them is 0."""
    involved = np.flatnonzero(direction)
    is_relative = values[involved].all()
    changes = direction[involved] / (abs(values[involved]) if is_relative else 1)
    parts = [
        f"{'raising' if change > 0 else 'lowering'} {names[index]} by "
        f"{abs(change):.3g}{'%' * int(is_relative)}"
        for index, change in zip(involved, changes / abs(changes).max() * np.sign(changes[0]), strict=True)
    ]
    parts = parts if len(parts) <= 8 else [*parts[:7], f"changing {len(parts) - 7} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
