"""The right answers, by SciPy's sparse `expm_multiply`."""

import numpy as np
from scipy.linalg import expm
from scipy.sparse import block_array
from scipy.sparse.linalg import expm_multiply

from .workloads import Workload


def replay(work: Workload, u: np.ndarray, n: np.ndarray) -> float:
    drift, drive, bath = (x.toarray() for x in work.superoperators())
    state = work.initial.ravel("F")
    for step in expm((drift + u[:, None, None] * drive + n[:, None, None] * bath) * work.duration / len(u)):
        state = step @ state
    return float(np.linalg.norm(state - work.target.ravel("F")) ** 2)


def value_and_gradient(work: Workload, u: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
    """The gradient in (u, w), from the exponential of a block triangular matrix."""
    drift, drive, bath = (x * work.duration / len(u) for x in work.superoperators())
    generators = [drift + uj * drive + wj**2 * bath for uj, wj in zip(u, w, strict=True)]
    state, changes = work.initial.ravel("F").astype(complex), []
    for g in generators:
        blocks = block_array([[g, None, None], [drive, g, None], [bath, None, g]], format="csr")
        state, *change = expm_multiply(blocks, np.r_[state, 0 * state, 0 * state]).reshape(3, -1)
        changes.append(change)
    residual = state - work.target.ravel("F")
    costate, gradient = 2 * residual, np.zeros((2, len(u)))
    for j in reversed(range(len(u))):
        gradient[:, j] = (changes[j] @ costate.conj()).real * [1, 2 * w[j]]
        costate = expm_multiply(generators[j].conj().T, costate)
    return float(np.linalg.norm(residual) ** 2), gradient
