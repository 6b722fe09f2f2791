import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy.optimize import lsq_linear, minimize
from scipy.special import factorial

import ingrape as ig
from ingrape._solvers.methods import inverse_hessian


def remembered(rows, count, size=9):
    """Pairs that disagree too much to be made conjugate, and BFGS's matrix for the last `rows` of them."""
    rng = np.random.default_rng(1)
    diagonal, pairs = (
        rng.uniform(0.5, 2, size),
        inverse_hessian.CurvaturePairs(*np.zeros((2, rows, size)), np.int32(0)),
    )
    inverse, last = np.diag(diagonal), np.zeros((2, size))
    for index in range(count):
        while True:
            step = rng.normal(size=size)
            change = step + 0.8 * rng.normal(size=size)
            step, change = np.array([step, change]) / abs(step @ change) ** 0.5
            if step @ change > 0 and (index == 0 or abs(last[1] @ step - last[0] @ change) > 0.2):
                break
        pairs, last = (
            jax.jit(inverse_hessian.CurvaturePairs.adding)(pairs, step, change, True),
            (step, change),
        )
        if index >= count - rows:
            turn = np.eye(size) - np.outer(step, change)
            inverse = turn @ inverse @ turn.T + np.outer(step, step)
    return pairs, diagonal, inverse


@pytest.mark.parametrize("count", [0, 3, 11])
def test_the_pairs_give_the_matrix_of_bfgs(count):
    pairs, diagonal, inverse = remembered(4, count)
    assert_close(jax.vmap(lambda row: pairs.times(diagonal, row))(np.eye(9)), inverse, 1e-12)


def test_a_step_that_meets_bounds_is_the_best_of_the_model_within_them():
    pairs, diagonal, inverse = remembered(4, 4)
    grad, room = np.linspace(-1, 1.5, 9), np.full((2, 9), np.inf) * [[-1], [1]]
    free = -inverse @ grad
    for index in np.argsort(abs(free))[-2:]:
        room[:, index] = -abs(free[index]) / 3, abs(free[index]) / 3
    root = np.linalg.cholesky(np.linalg.inv(inverse)).T
    best = lsq_linear(root, root @ free, room, "bvls").x
    step = jax.jit(inverse_hessian.bounded_step)(pairs, diagonal, grad, np.zeros(9, bool), tuple(room), 1e9)
    assert np.linalg.norm(step - best) < 0.05 * np.linalg.norm(np.clip(free, *room) - best)


def test_an_ill_conditioned_parabola_within_bounds_ends_where_scipy_does():
    rng = np.random.default_rng(0)
    matrix, wanted = rng.normal(size=(30, 30)) * np.geomspace(1, 100, 30), 30 * rng.normal(size=30)
    best = lsq_linear(matrix, wanted, (-1, 1), "bvls")
    guess = ig.PiecewiseConstant(np.full(30, 0.5), duration=1.0, u_bounds=(-1, 1))
    result = ig.optimize(lambda control: jnp.sum((matrix @ control.u[:, 0] - wanted) ** 2) / 2, guess)
    assert best.active_mask.any()
    assert result.status is ig.Status.stationary
    assert_close(result.control.u[:, 0], best.x, 1e-5)


def scipy_evaluations(problem, guess, tol):
    losses, shape, duration = [], guess.u.shape, float(guess().duration)
    loss = jax.jit(
        jax.value_and_grad(lambda u: problem(ig.PiecewiseConstant(u.reshape(shape), duration=duration)))
    )

    def evaluate(u):
        value, slopes = loss(u)
        losses.append(value)
        return value, np.asarray(slopes)

    minimize(evaluate, np.ravel(guess.u), jac=True, method="L-BFGS-B", options={"ftol": 0, "maxfun": 600})
    return 1 + np.argmax(np.append(losses, 0) < tol)


@pytest.mark.slow
@pytest.mark.parametrize(("costs", "tol"), [([], 1e-8), ([ig.penalties.Roughness(1e-2)], 3.2e-4)])
def test_a_gate_takes_fewer_evaluations_than_with_scipy(costs, tol):
    b = oracles.lowering(4)
    system = ig.System(-np.pi / 4 * b.T @ b.T @ b @ b, [(b + b.T) / 2, 0.5j * (b.T - b)])
    problem, counts = ig.GateProblem(system, oracles.SX, subspace=[0, 1], penalties=costs), []
    for seed in range(3):
        guess = ig.PiecewiseConstant(0.05 * np.random.default_rng(seed).normal(size=(60, 2)), duration=12.0)
        result = ig.optimize(problem, guess, tol=tol)
        assert result.status is ig.Status.reached_tol
        counts.append((result.evaluations, scipy_evaluations(problem, guess, tol)))
    ours, theirs = np.median(counts, 0)
    assert ours <= 1.2 * theirs


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_cat_state_is_reached_from_every_seed():
    """The loss is that of feedback-grape's tutorial. A coherent state has 0.4998, on a long plateau."""
    a, s = np.kron(np.eye(2), oracles.lowering(20)), np.kron(oracles.LOWER, np.eye(20))
    drives = [4 * (s + s.T), 4j * (s - s.T), 8 * (a + a.T), 8j * (a.T - a)]
    model, k = oracles.Model(2 * np.pi * 0.2385 * a.T @ a @ s @ s.T, drives), np.arange(20)
    cat = np.kron([1, 0], 2.0**k / factorial(k) ** 0.5 * (k % 2 == 0))
    cat, vacuum = cat / np.linalg.norm(cat), np.eye(40)[0]
    problem = ig.Problem(ig.System(*model), vacuum, ig.Infidelity(cat))
    guesses = (np.random.default_rng(seed).normal(size=(200, 4)) for seed in range(10))
    results = [ig.optimize(problem, ig.PiecewiseConstant(u, duration=1.0), tol=0.0337) for u in guesses]
    assert {result.status for result in results} == {ig.Status.reached_tol}
    assert np.median([result.evaluations for result in results]) <= 300
    u, _, dt = oracles.arrays(results[0].pulse)
    assert oracles.infidelity_and_gradient(model, u, dt, vacuum, cat)[0] < 0.0337
