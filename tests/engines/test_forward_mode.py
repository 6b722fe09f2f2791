"""Forward mode through the engines whose gradients are written by hand."""

from functools import partial

import jax
import numpy as np
import optimistix
import oracles
import pytest
from cases import assert_close
from jax.test_util import check_grads

import ingrape as ig

TRUTH, U, DT = np.array([1.0, 0.4]), np.array([[0.7], [-0.4], [1.1]]), np.array([0.3, 4.0, 0.8])
ENGINES = ["analytic", *(pytest.param(name, marks=pytest.mark.slow) for name in ("bloch", "kets", "wilcox"))]


def model_for(engine, frequency, strength):
    a = oracles.lowering(2 if engine in ("analytic", "bloch") else 3)
    decay = ([], ()) if engine == "kets" else ([0.2 * a], ([0.2 * a, 0.2 * a.T],))
    return oracles.Model(frequency * a.T @ a, [strength * (a + a.T)], *decay)


def pulse_for(engine):
    return U, np.full((3, 0 if engine == "kets" else 1), 0.5), DT


def populations(engine, parameters):
    """The engine is the one that "auto" takes."""
    model = model_for(engine, *parameters)
    system = ig.Qubit(*parameters, 0.04) if engine == "analytic" else ig.System(*model)
    start = np.eye(system.dimension)[0]
    assert ig.explain(ig.Problem(system, start, ig.Distance(start))).engines == (engine,)
    return ig.trajectory(system, ig.Pulse(*pulse_for(engine)), start).diagonal(0, 1, 2).real


def by_scipy(engine, parameters):
    model = model_for(engine, *parameters)
    start = np.diag(np.eye(len(model.hamiltonian))[0])
    return model.trajectory(*pulse_for(engine), start).diagonal(0, 1, 2).real


@pytest.mark.parametrize("engine", ENGINES)
def test_jvp_and_linearize_outside_jit_and_jacfwd_inside(engine):
    function = partial(populations, engine)
    exact = np.stack([oracles.slope(lambda h, e=e: by_scipy(engine, TRUTH + h * e)) for e in np.eye(2)], -1)
    assert_close(jax.jit(jax.jacfwd(function))(TRUTH), exact, 1e-9)
    value, tangent = jax.jvp(function, (TRUTH,), (TRUTH,))
    assert_close(value, by_scipy(engine, TRUTH), 1e-13)
    assert_close(tangent, exact @ TRUTH, 1e-9)
    assert_close(jax.linearize(function, TRUTH)[1](TRUTH), exact @ TRUTH, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine",
    ["wilcox", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in ("analytic", "bloch", "kets"))],
)
def test_jaxs_own_check_of_both_modes_to_second_order(engine):
    check_grads(jax.jit(partial(populations, engine)), (TRUTH,), order=2)


@pytest.mark.slow
def test_optimistix_fits_the_parameters():
    data, solver = by_scipy("wilcox", TRUTH), optimistix.LevenbergMarquardt(1e-10, 1e-10)
    found = optimistix.least_squares(lambda x, _: populations("wilcox", x) - data, solver, TRUTH * 1.05)
    assert_close(found.value, TRUTH, 1e-9)


@pytest.mark.parametrize("engine", ["analytic", "wilcox"])
def test_a_gradient_runs_the_custom_vjp_and_nothing_of_forward_mode(engine):
    def total(parameters):
        return populations(engine, parameters)[-1, 0]

    assert "custom_vjp_call" in str(jax.make_jaxpr(total)(TRUTH))
    assert "Tangent" in str(jax.make_jaxpr(jax.jacfwd(total))(TRUTH))
    assert "Tangent" not in str(jax.make_jaxpr(jax.grad(total))(TRUTH))
