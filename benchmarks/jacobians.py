"""The Jacobian that a fit needs: many populations, in a few parameters of the system."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm

from .applications import lowering


@dataclass(frozen=True)
class Jacobian:
    """Each pulse starts from level 0, and every level's population is read at every edge."""

    levels: int
    u: np.ndarray
    """(pulses, M)."""
    parameters: np.ndarray
    """The detuning, anharmonicity and drive strength, and the roots of the decay and dephasing rates."""
    dt: float = 0.3

    solve = batched = synchronous = False

    @property
    def segments(self) -> int:
        return self.u.shape[1]

    def operators(self, parameters: Any) -> tuple[Any, list[Any], list[Any]]:
        """The Hamiltonian, the drives and the jumps."""
        detuning, anharmonicity, strength, decay, dephasing = parameters
        a = lowering(self.levels)
        n = a.T @ a
        return (
            detuning * n - anharmonicity * (n @ n - n) / 2,
            [strength * (a + a.T)],
            [decay * a, dephasing * n],
        )

    def populations(self, parameters: np.ndarray) -> np.ndarray:
        """By SciPy, (pulses, M + 1, N)."""
        hamiltonian, (drive,), jumps = self.operators(parameters)
        one = np.eye(self.levels)
        drift, drive = (-1j * (np.kron(one, h) - np.kron(h.T, one)) for h in (hamiltonian, drive))
        for jump in jumps:
            drift = (
                drift + np.kron(jump, jump) - (np.kron(one, jump.T @ jump) + np.kron(jump.T @ jump, one)) / 2
            )
        states = [np.tile(np.eye(self.levels**2, 1), (len(self.u), 1, 1))]
        for u in self.u.T:
            states.append(expm((drift + u[:, None, None] * drive) * self.dt) @ states[-1])
        return np.stack(states, 1)[:, :, :: self.levels + 1, 0].real

    def exact(self) -> np.ndarray:
        """By differences of sixth order, which are good to about 1e-12."""
        weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}

        def slope(step: np.ndarray) -> np.ndarray:
            ends = {k: self.populations(self.parameters + k * step) for k in (-3, -2, -1, 1, 2, 3)}
            return sum(weight * (ends[k] - ends[-k]) for k, weight in weights.items()) / step.sum()

        return np.stack([slope(step) for step in 1e-3 * np.eye(len(self.parameters))], -1)


def transmon(levels: int) -> Jacobian:
    u = 0.5 * np.random.default_rng(0).normal(size=(12, 39))
    return Jacobian(levels, u, np.array([0.1, 1.6, 0.7, 0.09, 0.11]))
