"""What `ingrape check` runs: small problems on the present device, beside SciPy on the host.

SciPy exponentiates the Liouvillian of each segment, and differentiates it with `expm_frechet`. That shares no
code with the engines, and does not pass through JAX.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import expm, expm_frechet

from .._model.pulses.pulse import Pulse
from .._model.systems.levels import Qubit
from .._model.systems.system import System
from .._problems.objectives import Distance
from .._problems.transfer import Problem
from .._solvers.drivers.optimize import optimize
from .._solvers.drivers.sweep import sweep
from .._solvers.result import Result
from .._support.arrays import module_of
from ..controls import paper_guess

_SEGMENTS, _LANES = 12, 32
_OMEGA, _MU, _GAMMA = 1.0, 0.1, 0.01  # the paper's qubit


class Check(NamedTuple):
    run: Callable[[], Any]
    """The work on the device, which is timed."""
    error: Callable[[Any], float]
    """How far what it gives is from SciPy."""


class _Model(NamedTuple):
    hamiltonian: np.ndarray
    drives: list[np.ndarray]
    jumps: list[np.ndarray]
    baths: list[list[np.ndarray]]

    def _liouvillians(self) -> np.ndarray:
        """Those that multiply (1, u, n), for a state whose rows are joined."""
        one = np.eye(len(self.hamiltonian))

        def part(hamiltonian: np.ndarray, jumps: list[np.ndarray]) -> np.ndarray:
            left = -1j * hamiltonian - sum(jump.conj().T @ jump for jump in jumps) / 2
            return np.kron(left, one) + np.kron(one, left.conj()) + sum(np.kron(a, a.conj()) for a in jumps)

        drives, baths = (part(h, []) for h in self.drives), (part(0 * one, bath) for bath in self.baths)
        return np.array([part(self.hamiltonian, self.jumps), *drives, *baths])

    def distance(self, pulse: Any, start: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
        """‖ρ(T) − σ‖² for two kets, and its gradient in (u, n)."""
        u, n, dt = (np.asarray(array, float) for array in (pulse.u, pulse.n, pulse.dt))
        parts, states = self._liouvillians(), [np.outer(start, start.conj()).ravel()]
        exponents = np.tensordot(np.column_stack([np.ones(len(dt)), u, n]) * dt[:, None], parts, 1)
        for step in (steps := expm(exponents)):
            states.append(step @ states[-1])
        miss = states[-1] - np.outer(target, target.conj()).ravel()
        costate, gradient = 2 * miss.conj(), np.zeros((len(dt), len(parts) - 1))
        for j in reversed(range(len(dt))):
            change = expm_frechet(exponents[j], dt[j] * np.outer(states[j], costate), compute_expm=False)
            gradient[j], costate = np.einsum("kab,ba->k", parts[1:], change).real, costate @ steps[j]
        return float(np.vdot(miss, miss).real), gradient


def _qubit() -> _Model:
    lower = np.array([[0, 1.0], [0, 0]])
    jump = _GAMMA**0.5 * lower
    return _Model(np.diag([0, _OMEGA]), [_MU * (lower + lower.T)], [jump], [[jump, jump.T]])


def _dense(levels: int, is_open: bool) -> _Model:
    a, b, c, d = (
        np.random.default_rng(levels).normal(size=(4, levels, levels, 2)) @ [1, 1j] / (2 * levels**0.5)
    )
    return _Model(a + a.conj().T, [b + b.conj().T], [c / 3] * is_open, [[d / 3]] * is_open)


def _ladder(levels: int) -> _Model:
    a = np.diag(np.arange(1, levels) ** 0.5, 1)
    return _Model(-0.1 * a.T @ a.T @ a @ a, [(a + a.T) / 2], [a / 10], [[a / 10, a.T / 10]])


def _engine_check(engine: str, model: _Model) -> Check:
    """The loss and its gradient, on short segments and one that is ten times as long."""
    rng, kets = np.random.default_rng(0), np.eye(len(model.hamiltonian))
    u, n = rng.normal(size=(_SEGMENTS, 1)), rng.uniform(size=(_SEGMENTS, len(model.baths)))
    pulse = Pulse(u, n, np.append(rng.uniform(0.2, 0.6, _SEGMENTS - 1), 4))
    system = Qubit(_OMEGA, _MU, _GAMMA) if engine == "analytic" else System(*model)
    problem = Problem(system, kets[1], Distance(kets[0]), engine=engine)

    def error(found: tuple[Any, Pulse]) -> float:
        loss, gradient = model.distance(pulse, kets[1], kets[0])
        miss = np.column_stack([found[1].u, found[1].n]) - gradient
        return np.max([abs(float(found[0]) / loss - 1), abs(miss).max() / abs(gradient).max()])

    return Check(partial(jax.jit(jax.value_and_grad(problem)), pulse), error)


def _tilted(angle: Any) -> Any:
    xp = module_of(angle)
    return xp.stack([xp.cos(angle), xp.sin(angle)])


def _posed(angle: Any) -> tuple[Problem, Any]:
    """With no decay, the target can be reached."""
    problem = Problem(Qubit(_OMEGA, _MU, 0.0), [1, 0], Distance(_tilted(angle)))
    return problem, paper_guess(duration=5.0, segments=_SEGMENTS)


def _miss(angle: float, result: Result) -> float:
    """The loss of the pulse by SciPy, which must be about 0, or else how far the reported one is from it."""
    model = _qubit()._replace(jumps=[], baths=[[]])
    loss = model.distance(result.pulse, np.eye(2)[0], _tilted(angle))[0]
    return np.max([loss, abs(float(result.value) - loss)])


def _solve_check() -> Check:
    return Check(partial(optimize, *_posed(1.0)), partial(_miss, 1.0))


def _sweep_check() -> Check:
    angles = np.linspace(0.3, 1.3, _LANES)
    return Check(
        partial(sweep, _posed, angles),
        lambda results: np.max([_miss(angle, results.lane(k)) for k, angle in enumerate(angles)]),
    )


# Each is made in the precision in which it runs.
CHECKS: dict[str, Callable[[], Check]] = {
    "analytic": lambda: _engine_check("analytic", _qubit()),
    "bloch": lambda: _engine_check("bloch", _dense(2, is_open=True)),
    "kets": lambda: _engine_check("kets", _dense(12, is_open=False)),
    "wilcox, dense": lambda: _engine_check("wilcox", _dense(12, is_open=True)),
    "wilcox, banded": lambda: _engine_check("wilcox", _ladder(12)),
    "expm": lambda: _engine_check("expm", _dense(4, is_open=True)),
    "optimize": _solve_check,
    "sweep": _sweep_check,
}
