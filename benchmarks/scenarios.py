"""Work on an application beyond one gradient: a batch of samples, steps of `optimize`, and one `evolve`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .applications import Application, lowering, noise, transmon_and_cavity


@dataclass(frozen=True)
class Minibatch:
    """The value and the gradient of each sample, which has a pulse of its own and perhaps a detuning."""

    base: Application
    u: np.ndarray
    """(samples, M, K)."""
    shift: Any = None
    """The operator of which the detunings are coefficients."""
    detunings: Any = None
    as_drive: bool = False
    """Whether the detuning is posed as one more drive, which stays constant."""
    learns_detunings: bool = False

    batched, solve, synchronous = True, False, False

    @property
    def segments(self) -> int:
        return self.base.segments

    def last(self) -> Application:
        sample = replace(self.base, u=self.u[-1])
        return sample if self.shift is None else detuned(sample, self.detunings[-1] * self.shift)


@dataclass(frozen=True)
class Descent:
    """A few steps of `optimize` on one problem, or on an ensemble of several."""

    members: list[Application]
    steps: int

    synchronous = False


@dataclass(frozen=True)
class Forward:
    """The final state alone."""

    base: Application

    synchronous = False


def detuned(work: Application, shift: Any) -> Application:
    return replace(work, hamiltonian=work.hamiltonian + shift)


def large_sample(amplitude: float | None = 100.0) -> Minibatch:
    """256 weak pulses on a qutrit, with one large number among them."""
    a, kets, u = lowering(3), np.eye(3), 0.3 * noise(256, 50, 1)
    if amplitude is not None:
        u[-1, 0] = amplitude
    base = Application(np.diag([0, 0, -1.5]), [a + a.T], u[0], 25.0, [0.01 * a], kets[0], kets[1])
    return Minibatch(base, u)


def kerr_oscillators(**options: bool) -> Minibatch:
    a, kets, u = lowering(20), np.eye(20), 0.2 * noise(8, 50, 2)
    n, drives = a.T @ a, [a + a.T, 1j * (a.T - a)]
    base = Application(-0.01 * n @ n, drives, u[0], 10.0, [0.03 * a], kets[0], kets[1])
    return Minibatch(base, u, n, np.linspace(-0.05, 0.05, 8), **options)


def robust_gate(members: int = 500) -> Descent:
    """A NOT gate on a decaying three-level transmon of unknown frequency, in nanoseconds."""
    a = lowering(3)
    base = Application(
        2 * np.pi * np.diag([0, 0, -0.25]),
        [(a + a.T) / 2, 0.5j * (a.T - a)],
        0.1 + 0.05 * noise(100, 2),
        30.0,
        [a / 2e4**0.5],
        gate=np.eye(2)[::-1],
        subspace=[0, 1],
    )
    return Descent([detuned(base, d * a.T @ a) for d in np.linspace(-0.02, 0.02, members)], 10)


def readout() -> Forward:
    """A transmon that is read out through a driven, lossy cavity, in nanoseconds."""
    a, b, n, m = transmon_and_cavity()
    energies = -1.4 * n - 0.11 * n @ (n - np.eye(60)) - 0.005 * m + 0.09 * (a.T @ b + b.T @ a)
    jump = (2 * np.pi * 0.006) ** 0.5 * b
    return Forward(
        Application(2 * np.pi * energies, [b + b.T], np.full((40, 1), 0.03), 200.0, [jump], np.eye(60)[20])
    )
