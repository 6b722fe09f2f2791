"""Traceless operators in place of states, and running costs that read the time."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close, assert_loss_and_slope
from oracles import SX, SY, SZ
from scipy.integrate import simpson

import ingrape as ig

MODEL, DT = oracles.qubit(1.0, 0.5, 0.1), np.array([0.3, 0.5, 0.2])
U, N = np.array([[0.7], [-0.4], [1.1]]), np.array([[0.2], [0.0], [0.5]])
QUBIT = ig.Qubit(1.0, 0.5, 0.1)


@pytest.mark.parametrize(
    ("objective", "score"),
    [
        (ig.Expectation(SY), lambda rho: -np.trace(rho @ SY).real),
        (ig.Distance(3 * SX), lambda rho: oracles.distance(rho, 3 * SX)),
    ],
)
def test_an_operator_is_carried_as_it_is(objective, score):
    problem = ig.Problem(QUBIT, 4 * SZ, objective)
    assert_loss_and_slope(
        lambda u: problem(ig.Pulse(u, N, DT)), lambda u: score(MODEL.trajectory(u, N, DT, 4 * SZ)[-1]), U
    )


@pytest.mark.slow
def test_an_operators_expectation_does_not_stop_at_the_floor_of_states():
    problem = ig.Problem(ig.System(0 * SX, [SX / 2]), SZ, ig.Expectation(np.diag([1, 0]), maximize=False))
    assert_close(ig.optimize(problem, ig.PiecewiseConstant([0.3] * 3, duration=1.0)).value, -1, 1e-9)


def test_an_operator_is_refused_where_a_state_is_meant():
    noise = [ig.penalties.Noise(1, [ig.noise.Static(SZ, 0.1)])]
    for call, cause in [
        (lambda: ig.Problem(QUBIT, SZ, ig.Infidelity([1, 0])), "Infidelity needs a state"),
        (lambda: ig.Problem(QUBIT, SZ, ig.Distance([1, 0])), "no pulse changes a trace"),
        (lambda: ig.Problem(QUBIT, [1, 0], ig.Distance(SZ)), "no pulse changes a trace"),
        (
            lambda: ig.Problem(QUBIT, np.diag([2, -1.5]), ig.Expectation(SZ)),
            "trace 1, or an operator with trace 0",
        ),
        (lambda: ig.Problem(QUBIT, 0 * SZ, ig.Expectation(SZ)), "trace 1"),
        (lambda: ig.Infidelity(SZ), "trace 1, but"),
        (
            lambda: ig.Problem(QUBIT, SZ, ig.Expectation(SZ), penalties=noise)(ig.Pulse(U, N, DT)),
            "Use noise.simulate",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def off_the_path(rho, t):
    return (rho[1, 1].real - jnp.sin(t) ** 2) ** 2


def followed(substeps=None):
    costs = [ig.penalties.RunningCost(2.0, off_the_path)]
    problem = ig.Problem(QUBIT, [1, 0], ig.Distance([1, 0]), penalties=costs, substeps=substeps)
    return lambda u: problem.terms(ig.Pulse(u, N, DT))["running_cost"]


def test_a_running_cost_gets_the_time_of_each_edge():
    def oracle(u):
        times, excited = np.r_[0, DT.cumsum()], MODEL.trajectory(u, N, DT, np.diag([1, 0]))[:, 1, 1].real
        return 2 * np.trapezoid((excited - np.sin(times) ** 2) ** 2, times)

    assert_loss_and_slope(followed(), oracle, U)


@pytest.mark.slow
def test_with_substeps_it_is_the_integral():
    u, n, dt = (np.repeat(each, 100, 0) for each in (U, N, DT / 100))
    times, excited = np.r_[0, dt.cumsum()], MODEL.trajectory(u, n, dt, np.diag([1, 0]))[:, 1, 1].real
    assert_close(jax.jit(followed(16))(U), 2 * simpson((excited - np.sin(times) ** 2) ** 2, x=times), 1e-8)


def test_a_default_argument_is_not_the_time():
    costs = [ig.penalties.RunningCost(1.0, lambda rho, scale=3.0: scale + 0 * rho[0, 0].real)]
    problem = ig.Problem(QUBIT, [1, 0], ig.Distance([1, 0]), penalties=costs)
    assert_close(jax.jit(problem.terms)(ig.Pulse(U, N, DT))["running_cost"], 3, 1e-12)
