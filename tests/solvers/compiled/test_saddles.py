"""A guess that is stationary only by symmetry is left, and a minimum is not."""

import jax
import numpy as np
import optax
import oracles
import pytest
from cases import assert_close, flat
from oracles import SX, SY, SZ

import ingrape as ig

slow, exhaustive = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]
INVERT = ig.Problem(ig.Qubit(1.0, 0.1, 0.0), [0, 1], ig.Distance([1, 0]))


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        pytest.param(ig.adaptive_descent(10.0), marks=exhaustive),
        pytest.param(optax.adam(0.3), marks=exhaustive),
    ],
)
def test_a_guess_of_zeros(optimizer):
    assert ig.optimize(INVERT, flat(0.0, 0.0), optimizer, tol=1e-4).status == ig.Status.reached_tol


def test_a_saddle_on_a_bound_is_left_inwards():
    result = ig.optimize(INVERT, flat(0.0, 0.0, u_bounds=(-20, 0)), tol=1e-4)
    assert result.status == ig.Status.reached_tol
    assert result.pulse.u.max() <= 0


def test_a_saddle_is_not_called_stationary_when_no_step_is_allowed():
    result = ig.optimize(INVERT, flat(0.0, 0.0), max_steps=0)
    assert (result.status, result.steps) == (ig.Status.max_steps, 0)


def test_a_minimum_stays_at_the_cost_of_a_few_evaluations():
    """No pulse cools a qubit's ground state further, and n only heats it."""
    problem = ig.Problem(ig.Qubit(0.0, 0.1, 0.0), np.diag([0.8, 0.2]), ig.Distance([1, 0]))
    result = ig.optimize(problem, flat(0.0, 0.0))
    assert (result.status, result.steps) == (ig.Status.stationary, 0)
    assert result.evaluations < 20


@slow
@pytest.mark.parametrize("level", [2, pytest.param(4, marks=pytest.mark.exhaustive)])
def test_a_ladder_at_rest_is_a_saddle_of_higher_order(level):
    a, eye = oracles.lowering(6), np.eye(6)
    ladder = ig.System(-0.5 * a.T @ a.T @ a @ a, [a + a.T, 1j * (a.T - a)])
    guess = ig.PiecewiseConstant(np.zeros((30, 2)), duration=6.0)
    assert ig.optimize(ig.Problem(ladder, eye[0], ig.Infidelity(eye[level])), guess, tol=1e-4).value < 1e-4


@slow
@pytest.mark.exhaustive
def test_a_symmetry_that_the_descent_keeps_is_broken_at_its_end():
    """With no Y drive, the Z drive has no gradient, and the best rotation about X alone is a saddle."""
    drives = [SX / 2, SY / 2, SZ / 2]
    problem = ig.Problem(
        ig.System(0 * SX, drives), [1, 0], lambda rho: -(rho[0, 1].real ** 2) - rho[1, 1].real / 2
    )
    result = ig.optimize(problem, ig.PiecewiseConstant(np.tile([1.0, 0, 0], (4, 1)), duration=1.0))
    assert_close(result.value, -9 / 16, 1e-9)


@slow
@pytest.mark.exhaustive
def test_in_a_sweep_under_jit_and_in_single_precision():
    def build(size):
        return INVERT, ig.PiecewiseConstant(size * np.ones(10), np.zeros(10), duration=5.0)

    assert np.all(ig.sweep(build, [0.0, 1.0], tol=1e-4).status == ig.Status.reached_tol)
    with jax.enable_x64(False):
        problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.0), [0, 1], ig.Infidelity([1, 0]))
        assert jax.jit(lambda guess: ig.optimize(problem, guess, tol=1e-4).value)(build(0.0)[1]) < 1e-4
