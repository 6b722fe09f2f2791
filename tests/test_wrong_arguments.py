"""Every argument of the public names, given something of the wrong kind."""

import re
from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import START, TARGET, first_example, guess
from oracles import LOWER, SX, SZ

import ingrape as ig
from ingrape import controls, environment, gradients, penalties, plot

QUBIT, PROBLEM, GUESS, ONES = ig.Qubit(1.0, 0.1, 0.01), first_example(), guess(), np.ones(4)
RESULT = ig.Result(GUESS, GUESS(), jnp.array(0.5), 0, ig.Status.max_steps, np.array([0.5]), {})
BATCH = ig.Result(GUESS, GUESS(), ONES, np.zeros(4, int), np.full(4, 4), ONES[:, None], {})
GATE = ig.GateProblem(QUBIT, SX)
EVOLUTION = {"system": QUBIT, "control": GUESS, "initial": START}
SOLVING = {
    "optimizer": None,
    "tol": 0.1,
    "gtol": 0.1,
    "max_steps": 0,
    "time_limit": 1.0,
    "progress": False,
    "accuracy": 0.1,
    "at_most": None,
}
GRID = {"duration": 1.0, "segments": 4}
BOUNDS = {"u_bounds": (-2, 2), "n_bounds": (0, 2)}
SAMPLES = {"u": ONES, "n": ONES}

CALLS = {
    ig.Qubit: {"omega": 1.0, "mu": 0.1, "gamma": 0.01},
    ig.NLevel: {"energies": [0, 1], "drives": [SX], "einstein": {(0, 1): 0.1}},
    ig.System: {"hamiltonian": SZ, "drives": [SX], "jumps": [LOWER], "baths": [[LOWER]], "sinks": [LOWER]},
    ig.from_bloch: {"r": [0, 0, 1]},
    ig.to_bloch: {"rho": START},
    ig.Pulse: SAMPLES | {"dt": 0.1},
    ig.PiecewiseConstant: SAMPLES | {"duration": 1.0} | BOUNDS,
    ig.Distance: {"target": TARGET},
    ig.Infidelity: {"target": TARGET},
    ig.Expectation: {"observable": SZ, "maximize": True},
    ig.Problem: {
        "system": QUBIT,
        "initial": START,
        "objective": ig.Distance(TARGET),
        "penalties": [],
        "engine": "auto",
        "substeps": 1,
    },
    ig.GateProblem: {
        "system": QUBIT,
        "target": SX,
        "subspace": [0, 1],
        "free_phases": (2,),
        "measure": "distance",
        "into": [1, 0],
        "spectator": None,
        "substeps": 1,
    },
    ig.Ensemble: {"problems": [PROBLEM], "weights": [1], "power": 2},
    partial(PROBLEM.terms): {"control": GUESS},
    partial(GATE.report): {"control": GUESS},
    ig.evolve: EVOLUTION | {"substeps": 1},
    ig.trajectory: EVOLUTION,
    ig.channel: {"system": QUBIT, "control": GUESS},
    ig.steady_state: {"system": QUBIT, "control": GUESS},
    ig.to_qutip: {"system": QUBIT, "control": GUESS, "dims": [2], "continuous": False},
    ig.explain: {"problem": PROBLEM, "control": GUESS},
    ig.optimize: {"problem": PROBLEM, "control": GUESS} | SOLVING | {"checkpoint": None, "callback": None},
    ig.sweep: {"build": lambda _: (PROBLEM, GUESS), "values": ONES}
    | SOLVING
    | {"memory_budget": 1e9, "chunk_size": 1},
    partial(BATCH.lane): {"index": 0},
    ig.adaptive_descent: {"h0": 1.0, "grow": 1.1, "shrink": 0.5},
    ig.quasi_newton: {"memory": 3},
    ig.check_gradients: {"problem": PROBLEM, "control": GUESS, "gradient": None, "mpmath": False, "tol": 0.1},
    ig.save: {"path": "result.npz", "result": RESULT},
    ig.load: {"path": "result.npz", "like": GUESS},
    ig.save_pulse: {"path": "pulse.csv", "control": GUESS, "format": "csv"},
    partial(ig.save_pulse, "pulse.qasm", ig.Pulse(ONES, None, 1.0), format="openpulse"): {"scale": 1.0},
    ig.load_pulse: {"path": "pulse.csv", "columns": None, "duration": None, "scale": 1.0},
    ig.measure: {"state": START, "operators": [np.eye(2)], "key": 0},
    ig.lab.fit: {"model": jnp.sin, "parameters": ONES, "data": ONES, "sigma": 1.0, "bounds": None},
    ig.lab.calibrate: {"measure": lambda _: 0.5, "control": GUESS, "problem": None}
    | {"noise": 0, "budget": 1, "seed": 0, "checkpoint": None},
    controls.paper_guess: GRID,
    controls.random_guess: {"system": QUBIT} | GRID | {"seed": 0, "u_scale": 1.0, "n_scale": 1.0},
    controls.from_function: {"u": jnp.sin, "n": jnp.exp} | GRID,
    controls.Fourier: SAMPLES | GRID | {"envelope": None} | BOUNDS,
    controls.Spline: SAMPLES | GRID,
    controls.Neural: {"system": QUBIT} | GRID | {"seed": 0, "width": 2, "depth": 1, "u_scale": 1.0},
    controls.Polar: {"amplitude": ONES, "phase": ONES, "duration": 1.0, "amplitude_bounds": (0, 2)},
    controls.Parametric: {"function": lambda t, p: p * t, "parameters": 1.0} | GRID | {"bounds": None},
    controls.Thermal: {"system": QUBIT, "u": ONES, "temperature": ONES, "duration": 1.0},
    controls.Spectral: {
        "system": QUBIT,
        "u": ONES,
        "heights": ONES,
        "centres": [1],
        "widths": [1],
        "duration": 1,
    },
    controls.Filtered: {"control": GUESS, "bandwidth": 9.0, "oversample": 2, "on": "u"},
    controls.FreeDuration: {"control": GUESS, "bounds": (1, 9)},
    controls.Frozen: {"control": GUESS, "where": lambda control: control.u},
    controls.Mapped: {"control": GUESS, "function": lambda _, u, n: (u, n), "oversample": 1},
    controls.Held: {"control": GUESS},
    controls.Line: {"control": GUESS, "response": lambda w: 1 / (1 + 1j * w), "oversample": 1, "tail": 1.0},
    partial(controls.Line, GUESS, oversample=1): {"step_response": ([0, 9], [1, 1])},
    partial(PROBLEM.sampling_error): {"control": GUESS},
    controls.SlewLimited: {"control": GUESS, "rate": 1.0},
    controls.Carriers: {
        "control": controls.Polar(ONES, ONES, duration=1.0),
        "frequencies": [[1]],
        "oversample": 2,
    },
    penalties.Energy: {"weight": 1.0, "on": "u"},
    penalties.Duration: {"weight": 1.0},
    penalties.Leakage: {"weight": 1.0},
    penalties.ForbiddenLevels: {"weight": 1.0, "levels": [1]},
    penalties.RunningCost: {"weight": 1.0, "cost": ig.Distance(TARGET)},
    environment.bose_einstein: {"omega": 1.0, "beta": 1.0},
    environment.decoherence_rates: {"system": QUBIT, "control": GUESS},
    environment.sample_spectrum: {"system": QUBIT, "spectrum": lambda w, _: w, "times": ONES},
    gradients.curvature: {"problem": PROBLEM, "control": GUESS},
    gradients.first_order_gradient: {"problem": PROBLEM, "control": GUESS},
    gradients.diagonalized_gradient: {"problem": PROBLEM, "control": GUESS},
    gradients.paper_jacobian: {"qubit": QUBIT, "control": GUESS, "initial": START},
    ig.qubit.segment_map: {"qubit": QUBIT, "u": 1.0, "n": 1.0, "dt": 1.0},
    plot.bloch: EVOLUTION | {"ax": None},
    plot.controls: {"control": GUESS, "which": "u", "ax": None},
    plot.populations: EVOLUTION | {"levels": [0]},
    plot.convergence: {"result": RESULT},
    plot.sweep_distribution: {"result": BATCH},
    plot.sweep_map: {"result": BATCH, "x": ONES},
    plot.pulse: {"control": GUESS, "figure": None},
    plot.gate: {"problem": GATE, "control": GUESS, "dims": None},
    plot.wigner: {"state": START, "dims": None, "part": 0, "extent": 1.0},
    plot.robustness: {"build": lambda _: PROBLEM, "values": ONES, "control": GUESS},
    partial(plot.error_map, method="analytic"): {"errors": None},
}
SLIPS = {
    "a class": ig.Distance,
    "a system": QUBIT,
    "a problem": PROBLEM,
    "a control": GUESS,
    "an objective": ig.Distance(TARGET),
    "a result": RESULT,
    "an optimiser": optax.adam(0.1),
    "a long list": [RESULT] * 3,
    "text": "five",
    "a large array": jnp.ones((3, 5, 7, 9)),
    "a dict": {"a": GUESS},
}
# These take arrays of any shape or objects of any kind, or are checked once they are part of a problem.
UNCHECKED = {
    (ig.sweep, "values"),
    (controls.Parametric, "parameters"),
    (ig.lab.fit, "parameters"),
    (ig.lab.calibrate, "measure"),
    (penalties.Energy, "weight"),
    (penalties.RunningCost, "cost"),
    *((environment.bose_einstein, name) for name in ("omega", "beta")),
    *((ig.qubit.segment_map, name) for name in ("u", "n", "dt")),
}
RIGHT = {
    "text": ("path", "checkpoint"),
    "an optimiser": ("optimizer",),
    "a dict": ("control",),
    "a problem": ("problem",),
}
INNER = re.compile(r"\b_[A-Za-z]|ArrayImpl|Array\(|Tracer|0x|f64|<[a-z]|\n")


@pytest.mark.parametrize("call", CALLS, ids=lambda call: getattr(call, "func", call).__name__)
def test_a_wrong_kind_is_named_briefly(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ig.save("result.npz", RESULT)
    ig.save_pulse("pulse.csv", GUESS)
    for name, right in CALLS[call].items():
        for kind, slip in {} if (call, name) in UNCHECKED else SLIPS.items():
            is_right = type(slip) is type(right) and not isinstance(slip, str | list | dict)
            if is_right or name in RIGHT.get(kind, ()):
                continue
            with pytest.raises((TypeError, ValueError), match=f"`{name}") as caught:
                call(**CALLS[call] | {name: slip})
            assert len(str(caught.value)) < 230
            assert not INNER.search(str(caught.value))


TWO_DRIVES = ig.System(SZ, [SX, SZ])
CURES = [
    (lambda: ig.Problem(QUBIT, START, ig.Distance), r"the class Distance. Make one first, as in Distance\("),
    (lambda: ig.Problem(QUBIT, START, TARGET), r"pass Distance\(target\)"),
    (
        lambda: ig.Problem(QUBIT, ig.Distance(TARGET), START),
        r"order is Problem\(system, initial, objective\)",
    ),
    (lambda: ig.evolve(QUBIT, START, GUESS), r"order is evolve\(system, control, initial\)"),
    (lambda: ig.save(RESULT, "result.npz"), r"order is save\(path, result\)"),
    (lambda: ig.sweep(ONES, lambda _: None), r"order is sweep\(build, values\)"),
    (lambda: ig.sweep(lambda _: (GUESS, PROBLEM), ONES), "in that order"),
    (lambda: ig.sweep(lambda _: (PROBLEM, GUESS), 10), r"range\(L\)"),
    (lambda: ig.optimize(PROBLEM, controls.paper_guess), "Call it first"),
    (lambda: ig.optimize(PROBLEM, RESULT), "Pass its `.control`"),
    (lambda: ig.optimize(lambda control: control().u, GUESS), "`problem` must return one real number"),
    (lambda: ig.optimize(lambda control: float(control.u[0, 0]), GUESS), "`problem` cannot be traced"),
    (
        lambda: ig.Problem(QUBIT, START, lambda rho: np.asarray(rho).real.sum()),
        "`objective` cannot be traced",
    ),
    (lambda: ig.Problem(QUBIT, START, ig.Distance([0, 0, 0.5])), "from_bloch"),
    (lambda: ig.evolve(TWO_DRIVES, ig.Pulse(np.ones((2, 9)), None, 1), START), "Transpose it"),
    (lambda: ig.GateProblem(ig.System(np.eye(3)), SX), "Give `subspace`"),
    (lambda: ig.System(SZ, jumps=[[0.1, LOWER]]), "coefficient before its operator"),
    (lambda: ig.Qubit("5 GHz", 1, 1), "radians per unit"),
    (lambda: controls.Mapped(GUESS, lambda u: u), "function of t, u and n"),
    (lambda: controls.paper_guess(duration=1, segments=2, bounds=(0, 1)), "u_bounds"),
    (lambda: ig.paper_guess, "ingrape.controls.paper_guess"),
]


@pytest.mark.parametrize(("call", "cure"), CURES, ids=[cure for _, cure in CURES])
def test_the_cure_is_named(call, cure):
    with pytest.raises((TypeError, ValueError, AttributeError), match=cure):
        call()


def test_a_quantitys_unit_is_not_dropped_silently():
    with pytest.warns(UserWarning, match="`omega` has the unit gigahertz"):
        assert ig.Qubit(SimpleNamespace(magnitude=5.0, units="gigahertz"), 0.1, 0.0).omega == 5
