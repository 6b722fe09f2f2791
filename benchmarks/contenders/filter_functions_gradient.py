"""filter_functions, in the Pauli basis and with its intermediate results kept for the gradient."""

import warnings

import filter_functions as ff
import numpy as np

from ..noise import Noisy
from . import Job


def prepare(work: Noisy) -> Job:
    warnings.filterwarnings("ignore", "'where' used without 'out'")
    size, ones = len(work.hamiltonian), np.ones(len(work.u))
    basis, names = ff.Basis.pauli(size.bit_length() - 1), [f"u{k}" for k in range(len(work.drives))]
    drift = [[work.hamiltonian, ones, "drift"]] if work.hamiltonian.any() else []

    def run() -> tuple[np.ndarray, np.ndarray]:
        controls = [*map(list, zip(work.drives, work.u.T, names, strict=True)), *drift]
        pulse = ff.PulseSequence(controls, [[x, ones] for x in work.operators], work.dt * ones, basis)
        value = ff.infidelity(pulse, work.density, work.frequencies, cache_intermediates=True)
        return value.sum(), ff.gradient.infidelity_derivative(
            pulse, work.density, work.frequencies, names
        ).sum(0)

    # It integrates dω/2π over the frequencies given, and takes the entanglement fidelity.
    return Job(run, lambda output: tuple(2 * size / (size + 1) * part for part in output))
