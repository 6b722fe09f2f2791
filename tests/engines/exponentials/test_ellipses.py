"""Faber's series: that its bound holds, that it is short where it can be, and open gates by it."""

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from compiling import jit_as_shipped
from scipy.linalg import expm

import ingrape as ig
from ingrape import penalties
from ingrape._engines.exponentials import chain, ellipses
from ingrape._model.operators import eigenvalue_bounds

CNOT, SUBSPACE = np.eye(4)[[0, 1, 3, 2]], [0, 1, 3, 4]


def test_the_ellipse_holds_the_numerical_range_and_the_series_is_exact_far_from_normal():
    rng = np.random.default_rng(0)
    rotations, decays = 10 ** rng.uniform(-7, 2.3, 200), 10 ** rng.uniform(-7, 1.3, 200)
    fits = jax.tree.map(np.asarray, jax.jit(ellipses.fit)(rotations, decays))
    rows = np.asarray(jax.jit(jax.vmap(ellipses.Series.coefficients))(fits.series))
    rim, nilpotent = np.exp(1j * np.linspace(0, np.pi, 200)), np.eye(6, k=1)
    for k, (sigma, scale) in enumerate(zip(fits.series.sigma, fits.radius * fits.substeps, strict=True)):
        edge = (1j * rotations[k] + decays[k] * rim) / scale
        assert np.hypot(edge.real / (1 - sigma), edge.imag / (1 + sigma)).max() <= 1 + 1e-12
        x = (1j * rotations[k] * np.diag([1, 1, 1, -1, 0.3, 0]) + decays[k] * nilpotent) / scale
        previous, current, series = 0 * x, x, np.eye(6)
        for coefficient in rows[k]:
            previous, current, series = (
                current,
                x @ current + sigma * previous,
                series + coefficient * current,
            )
        assert_close(series, expm(x * fits.radius[k]), 3e-14)


def test_bounds_on_a_spectrum_hold_and_are_close():
    rng = np.random.default_rng(1)
    matrices = [
        oracles.random_hermitian(rng, 20),
        np.diag(np.arange(20.0) ** 2),
        np.ones((20, 20)),
        np.zeros((20, 20)),
    ]
    matrices = np.array([scale * matrix for matrix in matrices for scale in (1e-200, 1, 1e200)])
    exact = np.linalg.eigvalsh(matrices)[:, [0, -1]].T
    width = exact[1] - exact[0]
    for bound, slack in ((eigenvalue_bounds.close_range, 1.25), (eigenvalue_bounds.range_of_discs, 4)):
        lowest, highest = jax.jit(bound)(matrices)
        assert np.all((lowest <= exact[0] + 1e-14 * width) & (highest >= exact[1] - 1e-14 * width))
        assert highest[1] - lowest[1] < slack * width[1]


def gate(slowing=1.0, **options):
    return ig.GateProblem(ig.System(*oracles.transmons(3, slowing)), CNOT, subspace=SUBSPACE, **options)


def test_weak_decay_gets_chebyshevs_series_and_strong_decay_does_not():
    pulse = ig.Pulse(np.zeros((2, 2)), None, 3.0)
    weak, strong = (str(ig.explain(gate(slowing), pulse)) for slowing in (1.0, 1e-6))
    assert "2 segments by Chebyshev's series" in weak
    assert "16 density matrices" in weak
    assert "Chebyshev" not in strong


@pytest.mark.slow
@pytest.mark.parametrize("slowing", [1.0, 1e-3, 1e-6])
def test_an_open_gate_from_weak_decay_to_strong(slowing):
    model, problem, rng = oracles.transmons(3, slowing), gate(slowing), np.random.default_rng(2)
    evaluate = jit_as_shipped(jax.value_and_grad(lambda u, dt: problem(ig.Pulse(u, None, dt))))
    for scale in (0.1, 1.0, 7.0, 30.0):
        (u, direction), dt = 0.1 * rng.normal(size=(2, 5, 2)), np.full(5, scale)

        def exact(h, u=u, direction=direction, dt=dt):
            return oracles.gate_infidelity(model, (u + h * direction, np.zeros((5, 0)), dt), CNOT, SUBSPACE)

        value, gradient = evaluate(u, dt)
        assert_close(value, exact(0), 1e-13)
        assert_close(
            np.sum(gradient * direction), oracles.slope(exact, 3e-2 / max(scale, 1)), 1e-11 * max(scale, 1)
        )


@pytest.mark.slow
def test_rounding_does_not_build_up_over_many_equal_segments():
    model, rho = oracles.transmons(3), oracles.random_state(np.random.default_rng(3), 9)
    u, dt = np.full((500, 2), 0.05), np.full(500, 1.0)
    final = jit_as_shipped(lambda u: ig.evolve(ig.System(*model), ig.Pulse(u, None, dt), rho))(u)
    assert_close(final, model.trajectory(u, np.zeros((500, 0)), dt, rho)[-1], 1e-12)


def reserved(problem, segments):
    program = jax.jit(jax.grad(lambda u: problem(ig.Pulse(u, None, 1.0)))).lower(np.zeros((segments, 2)))
    return program.compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_memory_stays_far_below_that_of_the_trajectory():
    trajectory = 100_000 * 16 * 81 * 8
    assert reserved(gate(), 100_000) < trajectory / 20
    assert reserved(gate(penalties=[penalties.ForbiddenLevels(1.0, [2])]), 100_000) < trajectory * 0.6


@pytest.mark.slow
def test_states_that_are_recomputed_give_the_same_derivatives(monkeypatch):
    monkeypatch.setattr(chain, "_MOST_KEPT", 0)
    model, rng = oracles.ladder(7), np.random.default_rng(4)
    rho, observable = oracles.random_state(rng, 7), oracles.random_hermitian(rng, 7)
    problem = ig.Problem(ig.System(*model), rho, ig.Expectation(observable, maximize=False))
    (u, n, dt), direction = oracles.random_pulse(rng, model, 11, 1.0), rng.normal(size=(11, 1))
    dt[4] = 40
    slopes = jax.grad(lambda u: problem(ig.Pulse(u, n, dt)))
    gradient, curvature = jax.jit(lambda u: jax.jvp(slopes, (u,), (direction,)))(u)
    assert_close(gradient, model.gradient(u, n, dt, rho, observable)[0], 1e-11)
    assert_close(
        curvature, oracles.slope(lambda h: model.gradient(u + h * direction, n, dt, rho, observable)[0]), 1e-8
    )
