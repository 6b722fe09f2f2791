"""A smooth pulse, to a stated error: one value and gradient, at the cheapest setting that each tool has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .applications import lowering

_MARGIN = 3  # finer settings that must pass too, so that a lucky zero of the error does not count


@dataclass(frozen=True)
class Continuous:
    """The population of level 1, from level 0, and its gradient in the drives' amplitudes."""

    hamiltonian: np.ndarray
    drives: list[np.ndarray]
    shapes: Callable[[Any, Any], Sequence[Any]]
    """From NumPy or jax.numpy and a time, to each drive's value at an amplitude of 1."""
    amplitudes: np.ndarray
    duration: float
    error: float
    setting: Any = None
    """A tool's segments or tolerance."""

    synchronous = False

    def exact(self) -> tuple[float, np.ndarray]:
        """By SciPy's DOP853, on the ket and its derivative in each amplitude."""
        drives = np.array(self.drives)

        def slope(t: float, flat: np.ndarray) -> np.ndarray:
            kets, each = (
                flat.reshape(1 + len(drives), -1),
                np.array(self.shapes(np, t))[:, None, None] * drives,
            )
            change = kets @ (self.hamiltonian + np.tensordot(self.amplitudes, each, 1)).T
            change[1:] += each @ kets[0]
            return -1j * change.ravel()

        start = np.eye(1, (1 + len(drives)) * len(self.hamiltonian), dtype=complex)[0]
        found = solve_ivp(slope, (0, self.duration), start, "DOP853", [self.duration], rtol=1e-13, atol=1e-14)
        amplitude, *changes = found.y.reshape(1 + len(drives), -1)[:, 1]
        return abs(amplitude) ** 2, 2 * np.real(np.conj(amplitude) * np.array(changes))


def cheapest(settings: Sequence[Any], passes: Callable[[Any], bool]) -> Any:
    """The first of ever finer settings that passes, with the next few."""
    index = 0
    while index + _MARGIN < len(settings):
        failed = next((k for k in range(index + _MARGIN, index - 1, -1) if not passes(settings[k])), None)
        if failed is None:
            return settings[index]
        index = failed + 1
    raise AssertionError("no setting reaches the error")


def _ladder(levels: int) -> tuple[np.ndarray, ...]:
    """a, n and n(n − 1)."""
    a = lowering(levels)
    return a, a.T @ a, a.T @ a.T @ a @ a


def smooth() -> Continuous:
    a, _, pairs = _ladder(5)
    return Continuous(
        -0.25 * np.pi * pairs,
        [(a + a.T) / 2, 0.5j * (a.T - a)],
        lambda xp, t: (xp.sin(np.pi * t / 20) ** 2, xp.sin(np.pi * t / 10)),
        np.array([np.pi / 20, 0.02]),
        20.0,
        1e-8,
    )


def lab_frame() -> Continuous:
    """A transmon from qiskit-dynamics, on its carrier, in nanoseconds."""
    a, n, pairs = _ladder(10)
    return Continuous(
        2 * np.pi * (5 * n - 0.165 * pairs),
        [2 * np.pi * 0.02 * (a + a.T)],
        lambda xp, t: (xp.cos(10 * np.pi * t) * t * (50 - t) / 625,),
        np.ones(1),
        50.0,
        1e-6,
    )
