"""The infidelity that 1/f dephasing causes in a gate, to second order, and its gradient in the drives."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import expm

from .applications import X, Y, Z


@dataclass(frozen=True)
class Noisy:
    hamiltonian: np.ndarray
    drives: list[np.ndarray]
    operators: list[np.ndarray]
    """Each has noise of its own, with the same spectrum."""
    u: np.ndarray
    frequencies: np.ndarray
    density: np.ndarray
    dt: float = 0.1

    solve = batched = synchronous = False

    def value(self, u: np.ndarray) -> float:
        """By SciPy, with 12 of Gauss's points in each segment, which is exact to rounding for these."""
        points, weights = np.polynomial.legendre.leggauss(12)
        hamiltonians, size = self.hamiltonian + np.tensordot(u, self.drives, 1), len(self.hamiltonian)
        within = expm(-1j * self.dt * np.r_[(points + 1) / 2, 1][:, None, None] * hamiltonians[:, None])
        starts = [np.eye(size)]
        for whole in within[:-1, -1]:
            starts.append(whole @ starts[-1])
        unitaries = (within[:, :-1] @ np.array(starts)[:, None]).reshape(-1, 1, size, size)
        times = self.dt * (np.arange(len(u))[:, None] + (points + 1) / 2).ravel()
        waves = np.exp(1j * np.outer(self.frequencies, times)) * np.tile(weights * self.dt / 2, len(u))
        toggled = (unitaries.conj().mT @ np.array(self.operators) @ unitaries).reshape(len(times), -1)
        filters = np.sum(abs(waves @ toggled) ** 2, 1) / (size + 1)
        return np.trapezoid(self.density * filters, self.frequencies) / np.pi

    def direction(self) -> np.ndarray:
        direction = np.random.default_rng(1).normal(size=self.u.shape)
        return direction / np.linalg.norm(direction)

    def exact(self) -> tuple[float, float]:
        """The value, and its slope along `direction` by differences of sixth order."""
        ends = {k: self.value(self.u + 0.05 * k * self.direction()) for k in (-3, -2, -1, 1, 2, 3)}
        slope = sum(weight * (ends[k] - ends[-k]) for k, weight in {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}.items())
        return self.value(self.u), slope / 0.05


def dephased_qubits(count: int) -> Noisy:
    def on_each(*operators: np.ndarray) -> list[np.ndarray]:
        factors = (
            [x / 2 if k == own else np.eye(2) for k in range(count)]
            for own in range(count)
            for x in operators
        )
        return [reduce(np.kron, each) for each in factors]

    drift, omega = np.kron(Z, Z) / 4 if count == 2 else np.zeros((2, 2)), np.geomspace(0.01, 30, 200)
    u = np.random.default_rng(0).normal(size=(100, 2 * count))
    return Noisy(drift, on_each(X, Y), on_each(Z), u, omega, 1e-4 / omega)
