"""The Hessian's extreme eigenvalues, against differences of SciPy's gradient and against closed forms."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close

import ingrape as ig
from ingrape.gradients import curvature

RNG = np.random.default_rng(0)


@pytest.mark.slow
def test_it_leaves_out_what_a_bound_holds():
    model, start, observable = oracles.qubit(1.0, 0.5, 0.1), np.diag([0.0, 1.0]), np.diag([0.0, 1.0])
    u, n, dt = RNG.normal(size=(3, 1)), np.zeros((3, 1)), np.ones(3)

    def gradient(x):
        return np.concatenate(model.gradient(x[:3, None], x[3:, None], dt, start, -observable)[:2]).ravel()

    x = np.r_[u[:, 0], n[:, 0]]
    free = np.flatnonzero(np.r_[np.ones(3), gradient(x)[3:] < 0])
    assert 3 <= len(free) < 6
    hessian = np.array([oracles.slope(lambda t, row=row: gradient(x + t * row)) for row in np.eye(6)])
    values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
    problem = ig.Problem(ig.Qubit(1.0, 0.5, 0.1), start, ig.Expectation(observable))
    found = curvature(problem, guess := ig.PiecewiseConstant(u, n, duration=3.0))
    assert_close([found.lowest, found.highest], values[[0, -1]], 1e-9)
    for tree, expected in zip(found[2:], vectors.T[[0, -1]], strict=True):
        whole = np.r_[tree.u[:, 0], tree.n[:, 0]]
        assert_close([abs(whole[free] @ expected), np.linalg.norm(whole)], 1, 1e-9)
    assert_close(eqx.apply_updates(guess, found.lowest_vector).u, u + found.lowest_vector.u, 0)


@pytest.mark.parametrize(
    "spectrum", [np.linspace(-1e-3, 5, 300), np.r_[np.zeros(297), 1, 2, 3], np.zeros(300)]
)
def test_many_parameters_with_a_dense_or_a_degenerate_spectrum(spectrum):
    found = curvature(
        lambda x: jnp.sum(spectrum * x.u[:, 0] ** 2) / 2, ig.PiecewiseConstant(np.ones(300), duration=1.0)
    )
    assert_close([found.lowest, found.highest], spectrum[[0, -1]], 1e-7)
    assert_close(spectrum * found.highest_vector.u[:, 0], found.highest * found.highest_vector.u[:, 0], 1e-6)


def test_a_corner_has_no_hessian():
    with pytest.raises(ValueError, match="a bound holds every parameter"):
        curvature(lambda x: -x.u.sum(), ig.PiecewiseConstant([1.0, 1.0], duration=1.0, u_bounds=(0, 1)))
