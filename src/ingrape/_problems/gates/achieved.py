"""What a pulse does to a gate's subspace, as matrices that can be set side by side."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._engines.evolution import Evolution, engine_for, run
from ..._model.pulses.pulse import Pulse
from ..._model.states.states import States
from ..._model.states.subspace import Subspace
from .comparison import sees_global_phase
from .free_phases import phase_factors
from .gate_problem import GateProblem
from .report import GateReport


class Achieved(NamedTuple):
    report: GateReport
    target: np.ndarray
    matrix: np.ndarray
    """With whatever the measure leaves free undone. Of a channel, its superoperator."""
    leakage: np.ndarray
    """From each of the subspace's states."""
    errors: np.ndarray
    """For each, one less the overlap of its image with the wanted one; for a channel, their distance."""


def _leading_kraus(units: np.ndarray) -> np.ndarray:
    """The channel's largest Kraus operator. For weak decay it is the unitary, shrunk by what has decayed."""
    from scipy.linalg import eigh  # noqa: PLC0415 - slow to load

    size = len(units)
    choi = units.transpose(2, 0, 3, 1).reshape(size**2, size**2)
    weight, vector = eigh(choi, subset_by_index=[size**2 - 1] * 2)
    return max(weight[0], 0) ** 0.5 * vector.reshape(size, size)


def _final_states(problem: GateProblem, pulse: Pulse) -> States:
    """Of every state of the basis, even where the problem needs fewer."""
    evolution = Evolution(
        problem.system, problem._subspace, engine=problem.engine, kets=problem._evolution.kets
    )
    return run(evolution, engine_for(evolution).engine, pulse).final


def _images_of_units(subspace: Subspace, final: States) -> np.ndarray:
    """[k, l] is the image of |k⟩⟨l|."""
    if (kets := final.kets_up_to_phase) is not None:
        kraus = np.asarray(subspace.kraus(kets), complex)
        return np.einsum("qik,qjl->klij", kraus, kraus.conj(), optimize=True)
    basis, images = (
        np.asarray(x, complex) for x in (subspace.basis(), subspace.restricted(final.matrices()))
    )
    return np.tensordot(basis.conj(), images, (0, 0))


def achieved(problem: GateProblem, pulse: Pulse, angles: Float[Array, " P"] | None = None) -> Achieved:
    """With these free rotations, or else with the best."""
    report, target = problem._report(pulse, angles), np.asarray(problem.target, complex)
    size, parts = problem._size, problem.free_phases
    undo = np.ones(size) if parts is None else np.conj(phase_factors(report.angles, parts))
    subspace, final = problem._subspace, _final_states(problem, pulse)
    if problem._is_unitary and final.kets is not None and subspace._spectator is None:
        matrix = undo[:, None] * np.asarray(problem._goal.compare(final, report.angles).block, complex)
        kept, errors = np.sum(abs(matrix) ** 2, 0), 1 - abs(np.sum(target.conj() * matrix, 0)) ** 2
    else:
        units = _images_of_units(subspace, final) * np.outer(undo, np.conj(undo))
        kept = np.einsum("kkii->k", units).real
        if not problem._is_unitary:
            matrix = units.T.reshape(size**2, size**2)
            return Achieved(
                report, target, matrix, 1 - kept, np.sum(abs(matrix - target) ** 2, 0)[:: size + 1]
            )
        matrix, errors = (
            _leading_kraus(units),
            1 - np.einsum("ik,kkij,jk->k", target.conj(), units, target).real,
        )
    if not sees_global_phase(problem.measure):
        matrix = matrix * np.exp(-1j * np.angle(np.vdot(target, matrix)))
    return Achieved(report, target, matrix, 1 - kept, errors)
