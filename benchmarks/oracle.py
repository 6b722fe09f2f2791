"""The right answers, by SciPy's sparse `expm_multiply`."""

from dataclasses import replace
from operator import mul

import numpy as np
from scipy.linalg import expm
from scipy.sparse import block_array, csr_array
from scipy.sparse.linalg import expm_multiply

from .applications import Application, linear_loss
from .workloads import Workload, commutator, dissipator


def replay(work: Workload, u: np.ndarray, n: np.ndarray) -> float:
    drift, drive, bath = (x.toarray() for x in work.superoperators())
    state = work.initial.ravel("F")
    for step in expm((drift + u[:, None, None] * drive + n[:, None, None] * bath) * work.duration / len(u)):
        state = step @ state
    return float(np.linalg.norm(state - work.target.ravel("F")) ** 2)


def value_and_gradient(work: Workload, u: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
    """The gradient in (u, w), a row for each segment, from the exponential of a block triangular matrix."""
    drift, *controls = (x * work.duration / len(w) for x in work.superoperators())
    generators = [sum(map(mul, row, controls), drift) for row in np.column_stack([u, w**2])]
    state, changes, count = work.initial.ravel("F").astype(complex), [], len(controls)
    for g in generators:
        below = [
            [control, *(g if j == k else None for j in range(count))] for k, control in enumerate(controls)
        ]
        blocks = block_array([[g, *[None] * count], *below], format="csr")
        state, *change = expm_multiply(blocks, np.pad(state, (0, count * len(state)))).reshape(count + 1, -1)
        changes.append(change)
    residual = state - work.target.ravel("F")
    costate, gradient = 2 * residual, np.zeros((len(w), count))
    for j in reversed(range(len(w))):
        gradient[j] = (changes[j] @ costate.conj()).real
        costate = expm_multiply(generators[j].conj().T, costate)
    gradient[:, -1] *= 2 * w
    return float(np.linalg.norm(residual) ** 2), gradient


def direction(work: Application) -> np.ndarray:
    noise = np.random.default_rng(2).normal(size=work.u.shape)
    return noise / np.linalg.norm(noise)


def final_state(work: Application) -> np.ndarray:
    drift, *drives = map(commutator, (work.hamiltonian, *work.drives))
    drift, state = (
        sum(map(dissipator, work.jumps), drift),
        np.outer(work.initial.conj(), work.initial).ravel(),
    )
    for u in work.u:
        state = expm_multiply(sum(map(mul, u, drives), drift) * (work.duration / work.segments), state)
    return state.reshape(work.levels, -1).T


def mean_value(members: list[Application], u: np.ndarray) -> float:
    """The mean loss of one pulse. Small members are exponentiated whole, which is faster."""
    if members[0].levels > 4:
        return float(np.mean([value_and_slope(replace(member, u=u))[0] for member in members]))
    rewards = []
    for work in members:
        drift, *drives = (commutator(h).toarray() for h in (work.hamiltonian, *work.drives))
        generators = sum(map(dissipator, work.jumps), drift) + np.tensordot(u, drives, 1)
        states, observables = (x.transpose(2, 1, 0).reshape(work.levels**2, -1) for x in linear_loss(work))
        for step in expm(generators * work.duration / work.segments):
            states = step @ states
        rewards.append(np.vdot(observables, states).real)
    return 1 - float(np.mean(rewards))


def value_and_slope(work: Application) -> tuple[float, float]:
    """The loss, and its derivative along `direction`."""
    if work.on_kets:
        drift, *drives = (-1j * csr_array(h) for h in (work.hamiltonian, *work.drives))
        states = work.initial[:, None]
    else:
        drift, *drives = map(commutator, (work.hamiltonian, *work.drives))
        drift = sum(map(dissipator, work.jumps), drift)
        states, observables = (x.transpose(2, 1, 0).reshape(work.levels**2, -1) for x in linear_loss(work))
    pair = np.concatenate([states, 0 * states]).astype(complex)
    for u, change in zip(work.u, direction(work), strict=True):
        g, moved = sum(map(mul, u, drives), drift), sum(map(mul, change, drives))
        pair = expm_multiply(
            block_array([[g, None], [moved, g]], format="csr") * (work.duration / work.segments), pair
        )
    final, moved = np.split(pair, 2)
    if not work.on_kets:
        return 1 - np.vdot(observables, final).real, -np.vdot(observables, moved).real
    overlap = np.vdot(work.target, final)
    return 1 - abs(overlap) ** 2, -2 * (overlap.conj() * np.vdot(work.target, moved)).real
