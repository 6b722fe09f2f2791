"""Problems on which optimisers are compared. Each makes a problem and a guess from a random generator."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ingrape as ig
from ingrape.controls import FreeDuration
from ingrape.penalties import Duration, Energy, Leakage

from . import applications
from .applications import X, Y, Z, lowering
from .contenders.ours import problem_of

Posed = tuple[Any, ig.Control]
Random = np.random.Generator


class Case(NamedTuple):
    pose: Callable[[Random], Posed]
    loss: float
    """What counts as solved."""


def _paper(bloch: list[float], rng: Random) -> Posed:
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch(bloch)))
    guess, (du, dw) = ig.controls.paper_guess(duration=5.0, segments=10), 0.3 * rng.normal(size=(2, 10, 1))
    return problem, ig.PiecewiseConstant(guess.u + du, (guess.w + dw) ** 2, duration=5.0)


def _damped_hadamard(rng: Random) -> Posed:
    system = ig.System(Z / 2 + 0.05 * X, [Z, X], [0.1**0.5 * lowering(2).T])
    problem = ig.GateProblem(system, (X + Z) / 2**0.5, measure="distance")
    return problem, ig.PiecewiseConstant(rng.uniform(-1, 1, (10, 2)), duration=2.0)


def _qubit_reset(rng: Random) -> Posed:
    one, down, occupation = np.eye(2), lowering(2), 1 / np.expm1(3)
    exchange, decay = np.kron(down, down.T), np.kron(one, down)
    system = ig.System(
        -0.5 * np.kron(Z, one) - 1.5 * np.kron(one, Z) + 0.1 * (exchange + exchange.T),
        [-0.5 * np.kron(Z, one)],
        [np.sqrt(0.04 * (occupation + 1)) * decay, np.sqrt(0.04 * occupation) * decay.T],
    )
    populations = np.kron([1, np.exp(-1)], [1, np.exp(-3)])
    excited = ig.Expectation(np.kron(np.diag([0, 1]), one), maximize=False)
    t = (np.arange(250) + 0.5) / 10
    plateau = 2 * np.sin(np.pi / 2 * np.minimum(1, np.minimum(t, 25 - t) / 1.25)) ** 2
    return (
        ig.Problem(system, np.diag(populations / populations.sum()), excited),
        ig.PiecewiseConstant(plateau + 0.2 * rng.normal(size=250), duration=25.0),
    )


def _spin_saturation(rng: Random) -> Posed:
    longitudinal, transverse = 1 / (2 * np.pi * 32.3 * np.array([1.35, 0.05]))
    jumps = [longitudinal**0.5 * lowering(2), ((transverse - longitudinal / 2) / 2) ** 0.5 * Z]
    problem = ig.Problem(ig.System(np.zeros((2, 2)), [X / 2], jumps), [1, 0], ig.Distance(np.eye(2) / 2))
    return problem, ig.PiecewiseConstant(0.1 + 0.02 * rng.normal(size=200), duration=43.2, u_bounds=(-1, 1))


def _application(work: applications.Application, width: float, rng: Random, **bounds: Any) -> Posed:
    guess = ig.PiecewiseConstant(width * rng.normal(size=work.u.shape), duration=work.duration, **bounds)
    return problem_of(work), guess


def _kerr(levels: int, loss_rate: float) -> ig.System:
    a = lowering(levels)
    jumps = [loss_rate**0.5 * a] if loss_rate else []
    return ig.System(-0.5 * a.T @ a.T @ a @ a, [a + a.T, 1j * (a.T - a)], jumps)


def _fock_state(rng: Random) -> Posed:
    problem = ig.Problem(_kerr(20, 0), np.eye(20)[0], ig.Infidelity(np.eye(20)[3]))
    return problem, ig.PiecewiseConstant(0.5 * rng.normal(size=(100, 2)), duration=6.0)


def _lossy_cat(rng: Random) -> Posed:
    cat = np.array([1.5**k / factorial(k) ** 0.5 * (k % 2 == 0) for k in range(14)])
    problem = ig.Problem(_kerr(14, 1e-3), np.eye(14)[0], ig.Infidelity(cat / np.linalg.norm(cat)))
    return problem, ig.PiecewiseConstant(0.5 * rng.normal(size=(60, 2)), duration=5.0)


def _two_spins(rng: Random, **bounds: Any) -> Posed:
    drives = [np.kron(*pair) / 2 for s in (X, Y) for pair in ((s, np.eye(2)), (np.eye(2), s))]
    problem = ig.GateProblem(ig.System(np.kron(Z, Z) / 2, drives), np.eye(4)[[0, 1, 3, 2]])
    return problem, ig.PiecewiseConstant(rng.uniform(-1, 1, (40, 4)), duration=3.5, **bounds)


def _transmon(detuning: float = 0, jumps: int = 0) -> ig.System:
    """Four levels, in nanoseconds."""
    b = lowering(4)
    energies = detuning * b.T @ b - np.pi * 0.25 * b.T @ b.T @ b @ b
    return ig.System(energies, [(b + b.T) / 2, 0.5j * (b.T - b)], [b / 2e4**0.5, b.T @ b / 1e4**0.5][:jumps])


def _transmon_guess(rng: Random, duration: float = 12.0) -> ig.Control:
    return ig.PiecewiseConstant(0.05 * rng.normal(size=(60, 2)), duration=duration)


def _open_not(rng: Random) -> Posed:
    return ig.GateProblem(_transmon(jumps=2), X, subspace=[0, 1]), _transmon_guess(rng)


def _robust_flip(rng: Random) -> Posed:
    flips = [
        ig.Problem(ig.Qubit(omega, 0.1, 1e-6), [1, 0], ig.Infidelity([0, 1]))
        for omega in np.linspace(0.95, 1.05, 5)
    ]
    u = np.cos(0.4 * (np.arange(100) + 0.5)) + 0.3 * rng.normal(size=100)
    return ig.Ensemble(flips), ig.PiecewiseConstant(u, np.zeros(100), duration=40.0, u_bounds=(-3, 3))


def _robust_gate(rng: Random) -> Posed:
    gates = [ig.GateProblem(_transmon(shift), X, subspace=[0, 1]) for shift in (-0.03, 0, 0.03)]
    return ig.Ensemble(gates), _transmon_guess(rng, 30.0)


def _penalised(rng: Random) -> Posed:
    costs = [
        ig.penalties.Energy(1e-3),
        ig.penalties.Roughness(1e-2),
        ig.penalties.ForbiddenLevels(1e-2, [2, 3]),
    ]
    return ig.GateProblem(_transmon(), X, subspace=[0, 1], penalties=costs), _transmon_guess(rng)


class _Drag(ig.Control):
    """A height, a DRAG coefficient, a detuning and a width in one array."""

    numbers: jax.Array

    def __call__(self) -> ig.Pulse:
        (height, drag, detuning, width), t = self.numbers, (np.arange(40) - 19.5) / 2
        shape = height * jnp.exp(-((t / width) ** 2))
        return ig.Pulse(jnp.stack([shape, -2 * drag * t * shape / width**2, detuning + 0 * t], 1), None, 0.5)


def _drag(rng: Random) -> Posed:
    b = lowering(3)
    system = ig.System(np.diag([0, 0, -1.5]), [(b + b.T) / 2, 0.5j * (b.T - b), b.T @ b])
    numbers = np.array([0.3, 0.1, 0.02, 5.0]) * (1 + 0.2 * rng.normal(size=4))
    return ig.GateProblem(system, X, subspace=[0, 1]), _Drag(jnp.asarray(numbers))


def _spline(rng: Random) -> Posed:
    guess = ig.controls.Spline(0.05 * rng.normal(size=(8, 2)), duration=12.0, segments=60)
    return ig.GateProblem(_transmon(), (X + Z) / 2**0.5, subspace=[0, 1]), guess


def _network(rng: Random) -> Posed:
    guess = ig.controls.Neural(_transmon(), duration=12.0, segments=60, seed=int(rng.integers(1000)))
    return ig.GateProblem(_transmon(), X, subspace=[0, 1]), guess


CASES = {
    "paper-1": Case(lambda rng: _paper([0, 0, 0.5], rng), 1e-10),
    "paper-2": Case(lambda rng: _paper([1, 0, 0], rng), 1e-4),
    "damped-hadamard": Case(_damped_hadamard, 0.005877),
    "qubit-reset": Case(_qubit_reset, 0.0475),
    "spin-saturation": Case(_spin_saturation, 1e-8),
    "cat-state": Case(lambda rng: _application(applications.cat_state(), 1, rng), 0.0337),
    "fock-state": Case(_fock_state, 1e-6),
    "lossy-cat": Case(_lossy_cat, 0.005),
    "cnot": Case(_two_spins, 1e-8),
    "bounded-cnot": Case(lambda rng: _two_spins(rng, u_bounds=(-2.5, 2.5)), 1e-6),
    "fourier-gate": Case(lambda rng: _application(applications.fourier_gate(), 1, rng), 1e-2),
    "transmon-cnot": Case(
        lambda rng: _application(applications.transmons(open_system=False), 0.05, rng), 1e-3
    ),
    "open-not": Case(_open_not, 5e-4),
    "robust-flip": Case(_robust_flip, 1e-4),
    "robust-gate": Case(_robust_gate, 1e-5),
    "penalties": Case(_penalised, 0.003),
    "drag": Case(_drag, 1e-6),
    "spline": Case(_spline, 1e-7),
    "network": Case(_network, 1e-5),
}


class Limited(NamedTuple):
    pose: Callable[[Random], Posed]
    at_most: dict[str, float]


def _shortest_flip(rng: Random) -> Posed:
    problem = ig.Problem(ig.System(0 * X, [X / 2]), [1, 0], ig.Infidelity([0, 1]), penalties=[Duration(1.0)])
    return problem, FreeDuration(
        ig.PiecewiseConstant(0.5 + 0.2 * rng.normal(size=20), duration=5.0, u_bounds=(-1, 1))
    )


def _shortest_cz(rng: Random) -> Posed:
    excite = np.outer([0, 0, 1], [0, 1, 0])
    both = (np.kron(excite, np.eye(3)) + np.kron(np.eye(3), excite))[:8, :8]
    atoms, target = ig.System(0 * both, [(both + both.T) / 2, 0.5j * (both - both.T)]), np.diag([1, 1, 1, -1])
    problem = ig.GateProblem(
        atoms, target, subspace=[0, 1, 3, 4], free_phases=(2, 2), penalties=[Duration(1.0)]
    )
    return problem, FreeDuration(
        ig.controls.Polar(1.0, rng.uniform(-1, 1, 100), duration=8.0, amplitude_bounds=(1, 1))
    )


def _bounded_guess(rng: Random, height: float, duration: float) -> ig.Control:
    u = np.array([height, 0]) + 0.05 * rng.normal(size=(30, 2))
    return ig.PiecewiseConstant(u, duration=duration, u_bounds=(-0.6, 0.6))


def _shortest_not(rng: Random) -> Posed:
    problem = ig.GateProblem(_transmon(), X, subspace=[0, 1], penalties=[Duration(1.0), Leakage(1.0)])
    return problem, FreeDuration(_bounded_guess(rng, 0.25, 12.0))


def _on_the_carrier(t: jax.Array, u: jax.Array, _n: Any) -> tuple[jax.Array, None]:
    return u[0] * jnp.cos(10 * np.pi * t) - u[1] * jnp.sin(10 * np.pi * t), None


def _shortest_with_carrier(rng: Random) -> Posed:
    a, most = lowering(4), 2 * np.pi * 0.08
    system = ig.System(10 * np.pi * a.T @ a - np.pi / 4 * a.T @ a.T @ a @ a, [a + a.T])
    problem = ig.GateProblem(system, X, subspace=[0, 1], free_phases=(2,), penalties=[Duration(1e-4)])
    u = np.array([np.pi / 10, 0]) + 0.02 * rng.normal(size=(10, 2))
    envelope = ig.PiecewiseConstant(u, duration=10.0, u_bounds=(-most, most))
    return problem, FreeDuration(
        ig.controls.Mapped(envelope, _on_the_carrier, oversample=100), bounds=(2, 10)
    )


def _little_leakage(rng: Random) -> Posed:
    return ig.GateProblem(_transmon(), X, subspace=[0, 1], penalties=[Leakage(1.0)]), _bounded_guess(
        rng, 0.3, 5.0
    )


def _energy_budget(rng: Random) -> Posed:
    problem = ig.Problem(_kerr(10, 0), np.eye(10)[0], ig.Infidelity(np.eye(10)[2]), penalties=[Energy(1.0)])
    return problem, ig.PiecewiseConstant(0.5 * rng.normal(size=(50, 2)), duration=6.0)


def _cheapest_bath(rng: Random) -> Posed:
    problem, guess = _paper([0, 0, 0.5], rng)
    costs = [Energy(1.0), Energy(1.0, on="n")]
    return ig.Problem(problem.system, problem.initial, problem.objective, penalties=costs), guess


def _smoothest_robust(rng: Random) -> Posed:
    costs = [ig.penalties.Roughness(1.0), Energy(0.01)]
    gates = [ig.GateProblem(_transmon(x), X, subspace=[0, 1], penalties=costs) for x in (-0.03, 0, 0.03)]
    return ig.Ensemble(gates), _transmon_guess(rng, 30.0)


def _two_budgets(rng: Random) -> Posed:
    costs = [ig.penalties.ForbiddenLevels(1.0, [2, 3]), Energy(1.0)]
    return ig.GateProblem(_transmon(jumps=2), X, subspace=[0, 1], penalties=costs), _transmon_guess(rng)


LIMITED = {
    "shortest-flip": Limited(_shortest_flip, {"objective": 1e-3}),
    "shortest-cz": Limited(_shortest_cz, {"objective": 1e-8}),
    "shortest-not": Limited(_shortest_not, {"objective": 1e-4, "leakage": 1e-5}),
    "shortest-carrier": Limited(_shortest_with_carrier, {"objective": 1e-6}),
    "little-leakage": Limited(_little_leakage, {"leakage": 1e-5}),
    "energy-budget": Limited(_energy_budget, {"energy": 0.6}),
    "cheapest-bath": Limited(_cheapest_bath, {"objective": 1e-5}),
    "smoothest-robust": Limited(_smoothest_robust, {"objective": 1e-4}),
    "two-budgets": Limited(_two_budgets, {"forbidden_levels": 0.03, "energy": 1.0}),
}
