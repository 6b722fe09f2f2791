"""Infidelities of closed systems as sums of squares."""

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close

import ingrape as ig

RNG = np.random.default_rng(0)
MODEL = oracles.random_model(RNG, 3, jumps=0, baths=())
U, DT = RNG.normal(size=(12, 2)), np.full(12, 0.4)
PULSE, GUESS = (U, np.zeros((12, 0)), DT), ig.PiecewiseConstant(U, duration=4.8)
HADAMARD = (oracles.SX + oracles.SZ) / 2**0.5


@pytest.mark.parametrize("rank", [1, 2])
def test_the_squares_of_states_add_up_to_their_infidelity(rank):
    rng = np.random.default_rng(rank)
    starts, targets = (np.array([oracles.random_state(rng, 3, r) for _ in range(2)]) for r in (1, rank))
    problem = ig.Problem(ig.System(*MODEL), starts, ig.Infidelity(targets))
    finals = np.array([MODEL.trajectory(*PULSE, start)[-1] for start in starts])
    expected = 1 - np.einsum("sij,sji->", finals, targets).real / 2
    assert_close(np.sum(np.square(jax.jit(lambda guess: problem.residuals(guess))(GUESS))), expected, 1e-13)


def test_the_squares_of_a_leaking_gate_add_up_to_its_infidelity():
    gate = HADAMARD @ np.diag([1, 1j])
    problem = ig.GateProblem(ig.System(*MODEL), gate, subspace=[2, 0])
    residuals = jax.jit(lambda guess: problem.residuals(guess))(GUESS)
    assert_close(np.sum(np.square(residuals)), oracles.gate_infidelity(MODEL, PULSE, gate, [2, 0]), 1e-13)


@pytest.mark.parametrize("levels", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_gauss_newton_finds_a_gate_in_few_evaluations(levels):
    model = oracles.random_model(np.random.default_rng(0), levels, jumps=0, baths=())
    result = ig.optimize(
        ig.GateProblem(ig.System(*model), HADAMARD, subspace=[0, 1]), GUESS, ig.gauss_newton()
    )
    assert oracles.gate_infidelity(model, oracles.arrays(result.pulse), HADAMARD, [0, 1]) < 1e-10
    assert result.evaluations <= 15


def test_an_open_infidelity_is_refused():
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Infidelity([1, 0]))
    with pytest.raises(ValueError, match=r"sum of squares.*closed system"):
        ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10), ig.gauss_newton())


@pytest.mark.slow
def test_a_jacobian_that_would_not_fit_is_refused_at_once():
    chain = oracles.spin_chain(16)
    problem = ig.Problem(ig.System(*chain), np.eye(1, 2**16)[0], ig.Infidelity(np.eye(1, 2**16, 5)[0]))
    with pytest.raises(MemoryError, match=r"131,073 residuals.*quasi_newton"):
        ig.optimize(problem, GUESS, ig.gauss_newton())
