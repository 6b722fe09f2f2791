"""The closed system as a warm start."""

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close

import ingrape as ig

RNG = np.random.default_rng(0)
MODEL = oracles.random_model(RNG, 3)
LEVELS = [0, 1, 2.5], MODEL.drives, {(0, 1): 0.1, (1, 2): 0.2}
SYSTEMS = {
    "general": (ig.System(*MODEL), MODEL),
    "no baths": (ig.System(*MODEL[:3]), MODEL._replace(baths=())),
    "levels": (ig.NLevel(*LEVELS), oracles.levels(*LEVELS)),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_closed_problem_takes_the_same_controls_and_runs_on_kets(name):
    system, model = SYSTEMS[name]
    u, n, dt = oracles.random_pulse(np.random.default_rng(1), model, 5)
    problem = ig.GateProblem(system, oracles.SX, subspace=[0, 1]).closed()
    expected = oracles.gate_infidelity(oracles.Model(*model[:2]), (u, n[:, :0], dt), oracles.SX, [0, 1])
    pulse = ig.Pulse(u, n if n.size else None, dt)
    assert_close(jax.jit(lambda pulse: problem(pulse))(pulse), expected, 1e-13)
    assert "Engine 'kets'" in str(ig.explain(problem))


def test_an_ensemble_closes_every_member():
    members = [ig.Problem(ig.Qubit(1.0, 0.1, gamma), [0, 1], ig.Infidelity([0, 1])) for gamma in (0.1, 0.2)]
    ensemble, rest = ig.Ensemble(members), ig.Pulse(np.zeros(10), np.ones(10), 0.5)
    assert ensemble(rest) > 0.4
    assert_close(ensemble.closed()(rest), 0, 1e-14)


@pytest.mark.slow
def test_the_closed_optimum_starts_an_open_gate_near_its_own():
    model, subspace, cnot = oracles.transmons(3), [0, 1, 3, 4], np.eye(4)[[0, 1, 3, 2]]
    b1, b2 = np.kron(oracles.lowering(3), np.eye(3)), np.kron(np.eye(3), oracles.lowering(3))
    model = model._replace(drives=[x for b in (b1, b2) for x in ((b + b.T) / 2, 0.5j * (b.T - b))])
    problem = ig.GateProblem(ig.System(*model), cnot, subspace=subspace)
    guess = ig.PiecewiseConstant(0.05 * np.random.default_rng(0).normal(size=(200, 4)), duration=200.0)
    result = ig.optimize(problem, ig.optimize(problem.closed(), guess, tol=1e-3).control, tol=0.01)
    assert result.evaluations <= 3
    assert oracles.gate_infidelity(model, oracles.arrays(result.pulse), cnot, subspace) < 0.01
