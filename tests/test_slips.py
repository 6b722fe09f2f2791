"""Every argument of the public names, given something of the wrong kind."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import optax
from cases import START, TARGET, first_example, guess
from oracles import LOWER, SX, SZ

import ingrape as ig
from ingrape import controls, environment, gradients, penalties, plot

QUBIT, PROBLEM, GUESS, ONES = ig.Qubit(1.0, 0.1, 0.01), first_example(), guess(), np.ones(4)
RESULT = ig.Result(GUESS, GUESS(), jnp.array(0.5), 0, ig.Status.max_steps, np.array([0.5]), {})
BATCH = ig.Result(GUESS, GUESS(), ONES, np.zeros(4, int), np.full(4, 4), ONES[:, None], {})
GATE = ig.GateProblem(QUBIT, SX)
EVOLUTION = {"system": QUBIT, "control": GUESS, "initial": START}
SOLVING = {"optimizer": None, "tol": 0.1, "gtol": 0.1, "max_steps": 0, "time_limit": 1.0, "progress": False}
GRID = {"duration": 1.0, "segments": 4}
BOUNDS = {"u_bounds": (-2, 2), "n_bounds": (0, 2)}
SAMPLES = {"u": ONES, "n": ONES}

CALLS = {
    ig.Qubit: {"omega": 1.0, "mu": 0.1, "gamma": 0.01},
    ig.NLevel: {"energies": [0, 1], "drives": [SX], "einstein": {(0, 1): 0.1}},
    ig.System: {"hamiltonian": SZ, "drives": [SX], "jumps": [LOWER], "baths": [[LOWER]]},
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
    },
    ig.GateProblem: {
        "system": QUBIT,
        "target": SX,
        "subspace": [0, 1],
        "free_phases": (2,),
        "measure": "distance",
    },
    ig.Ensemble: {"problems": [PROBLEM], "weights": [1], "power": 2},
    partial(PROBLEM.terms): {"control": GUESS},
    partial(GATE.report): {"control": GUESS},
    ig.evolve: EVOLUTION,
    ig.trajectory: EVOLUTION,
    ig.channel: {"system": QUBIT, "control": GUESS},
    ig.to_qutip: {"system": QUBIT, "control": GUESS, "dims": [2]},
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
    ig.save_pulse: {"path": "pulse.csv", "control": GUESS},
    ig.load_pulse: {"path": "pulse.csv", "columns": None, "duration": None},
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
    controls.SlewLimited: {"control": GUESS, "rate": 1.0},
    controls.Carriers: {
        "control": controls.Polar(ONES, ONES, duration=1.0),
        "frequencies": [[1]],
        "oversample": 2,
    },
    penalties.Energy: {"weight": 1.0, "on": "u"},
    penalties.Duration: {"weight": 1.0},
    penalties.ForbiddenLevels: {"weight": 1.0, "levels": [1]},
    penalties.RunningCost: {"weight": 1.0, "cost": ig.Distance(TARGET)},
    environment.bose_einstein: {"omega": 1.0, "beta": 1.0},
    environment.decoherence_rates: {"system": QUBIT, "control": GUESS},
    environment.sample_spectrum: {"system": QUBIT, "spectrum": lambda w, _: w, "times": ONES},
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
    plot.error_map: {"errors": None, "method": "analytic"},
}
SLIPS = {
    "a class": ig.Distance,
    "a system": ig.System(np.eye(30)),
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
