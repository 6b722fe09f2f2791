"""Simulated devices that differ from their models. The devices run on SciPy, and share no code with ingrape.

Times are in nanoseconds, except for the atom's. Each seed draws the signs and sizes of the errors afresh.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

import ingrape as ig

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
MEGAHERTZ = 2 * np.pi * 1e-3


class Device(NamedTuple):
    model: Any
    guess: ig.Control
    """The model's optimum."""
    true_loss: Callable[[np.ndarray, np.ndarray], float]
    """Of u and n."""
    shots: int | None = None
    """For each reading. With None, a reading is exact."""

    def reading(self, u: np.ndarray, n: np.ndarray, rng: np.random.Generator) -> float:
        loss = self.true_loss(u, n)
        return loss if self.shots is None else rng.binomial(self.shots, np.clip(loss, 0, 1)) / self.shots

    @property
    def noise(self) -> float:
        """The standard error of a reading of the guess, which is all that a laboratory knows at first."""
        pulse = self.guess()
        loss = self.true_loss(np.asarray(pulse.u), np.asarray(pulse.n))
        return 0.0 if self.shots is None else (loss * (1 - loss) / self.shots) ** 0.5


def _errors(rng: np.random.Generator, *sizes: float) -> np.ndarray:
    return np.array(sizes) * rng.choice([-1, 1], len(sizes)) * rng.uniform(0.7, 1.3, len(sizes))


def _product(generators: np.ndarray) -> np.ndarray:
    return reduce(lambda earlier, later: later @ earlier, expm(generators))


def _infidelity(hamiltonians: np.ndarray, dt: float, target: np.ndarray) -> float:
    size = len(target)
    block = target.conj().T @ _product(-1j * dt * hamiltonians)[:size, :size]
    return 1 - (abs(np.trace(block)) ** 2 + np.sum(abs(block) ** 2)) / (size * (size + 1))


def _transmon(anharmonicity: float, detuning: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    lower, levels = np.diag(np.sqrt([1.0, 2, 3]), 1), np.arange(4)
    drift = np.diag(detuning * levels + anharmonicity / 2 * levels * (levels - 1))
    return drift, np.array([lower + lower.T, 1j * (lower.T - lower)]) / 2


@cache
def _transmon_design() -> tuple[Any, ig.Control]:
    model = ig.GateProblem(ig.System(*_transmon(-250 * MEGAHERTZ)), X, subspace=[0, 1])
    arch = np.pi / 6 * np.sin(np.pi * (np.arange(24) + 0.5) / 24) ** 2
    guess = ig.PiecewiseConstant(np.c_[arch, 0 * arch], duration=12.0, u_bounds=(-0.7, 0.7))
    return model, ig.optimize(model, guess).control


def transmon_gate(rng: np.random.Generator) -> Device:
    """An X gate on four levels, of 48 parameters.

    The device is off in frequency and anharmonicity, its mixer in gain and skew, and its line is slow.
    """
    detuning, anharmonicity, gain, imbalance, skew = _errors(rng, 2 * MEGAHERTZ, 0.04, 0.05, 0.03, 0.03)
    drift, drives = _transmon(-250 * MEGAHERTZ * (1 + anharmonicity), detuning)
    mixer, memory = (1 + gain) * np.array([[1, 0], [skew, 1 + imbalance]]), np.exp(-0.25 / 0.3)

    def true_loss(u: np.ndarray, _n: np.ndarray) -> float:
        played = lfilter([1 - memory], [1, -memory], np.repeat(u, 2, 0) @ mixer, axis=0)
        return _infidelity(drift + np.tensordot(played, drives, 1), 0.25, X)

    return Device(*_transmon_design(), true_loss)


_ON_EACH = np.array(
    [np.kron(*pair[::order]) / 2 for order in (1, -1) for pair in ((X, np.eye(2)), (Y, np.eye(2)))]
)
_COUPLING, _CNOT = 10 * MEGAHERTZ * np.kron(Z, Z) / 2, np.eye(4)[[0, 1, 3, 2]]


@cache
def _two_qubit_design() -> tuple[Any, ig.Control]:
    model = ig.GateProblem(ig.System(_COUPLING, _ON_EACH), _CNOT)
    guess = ig.controls.random_guess(
        model.system, duration=60.0, segments=20, u_scale=0.1, u_bounds=(-0.3, 0.3)
    )
    return model, ig.optimize(model, guess).control


def two_qubit_gate(rng: np.random.Generator) -> Device:
    """A CNOT of 80 parameters, read with 10,000 shots.

    The device has another coupling, both qubits are detuned, and the drives have other gains and cross-talk.
    """
    coupling, first, second, *gains = _errors(rng, 0.05, 0.5 * MEGAHERTZ, 0.5 * MEGAHERTZ, *[0.04] * 4)
    drift = (1 + coupling) * _COUPLING + (first * np.kron(Z, np.eye(2)) + second * np.kron(np.eye(2), Z)) / 2
    mixer = (
        np.diag(1 + np.array(gains))
        + np.diag(_errors(rng, 0.03, 0.03), 2)
        + np.diag(_errors(rng, 0.03, 0.03), -2)
    )

    def true_loss(u: np.ndarray, _n: np.ndarray) -> float:
        return _infidelity(drift + np.tensordot(u @ mixer, _ON_EACH, 1), 3.0, _CNOT)

    return Device(*_two_qubit_design(), true_loss, shots=10_000)


_ENERGIES, _EINSTEIN = np.array([0, 1.0, 2.5]), {(0, 1): 0.05, (1, 2): 0.03}
_DIPOLE = np.array([[0, 1, 0.5], [1, 0, 0.8], [0.5, 0.8, 0]])
_MIXED = np.diag([0.15, 0.25, 0.6])


@cache
def _atom_design() -> tuple[Any, ig.Control]:
    model = ig.Problem(ig.NLevel(_ENERGIES, [_DIPOLE], _EINSTEIN), np.eye(3)[0], ig.Distance(_MIXED))
    guess = ig.controls.random_guess(model.system, duration=8.0, segments=20, u_scale=0.5, n_scale=0.5)
    return model, ig.optimize(model, guess).control


def mixed_state(rng: np.random.Generator) -> Device:
    """A mixed state of three levels, by one u and two n ≥ 0, which are 60 parameters.

    The device has other energies, dipoles and rates, and a thermal background adds to n.
    """
    energies = _ENERGIES * (1 + _errors(rng, 0, 0.03, 0.03))
    dipole, identity = _DIPOLE * (1 + _errors(rng, 0.05)), np.eye(3)

    def commutator(operator: np.ndarray) -> np.ndarray:
        return -1j * (np.kron(operator, identity) - np.kron(identity, operator.T))

    def dissipator(jump: np.ndarray) -> np.ndarray:
        return np.kron(jump, jump) - (np.kron(jump.T @ jump, identity) + np.kron(identity, jump.T @ jump)) / 2

    rates = np.array(list(_EINSTEIN.values())) * (1 + _errors(rng, 0.15, 0.15))
    jumps = [rate**0.5 * np.outer(*identity[list(pair)]) for pair, rate in zip(_EINSTEIN, rates, strict=True)]
    drift = commutator(np.diag(energies)) + sum(map(dissipator, jumps))
    parts = np.array([commutator(dipole), *(dissipator(jump) + dissipator(jump.T) for jump in jumps)])

    def true_loss(u: np.ndarray, n: np.ndarray) -> float:
        final = _product(0.4 * (drift + np.tensordot(np.c_[u, n + 0.05], parts, 1)))[:, 0]
        return float(np.sum(abs(final - _MIXED.ravel()) ** 2))

    return Device(*_atom_design(), true_loss)


DEVICES = {"transmon gate": transmon_gate, "two-qubit gate": two_qubit_gate, "mixed state": mixed_state}
