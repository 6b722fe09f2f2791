"""The solvers on the noise term. SciPy judges what they find."""

import warnings

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import SX, SY, SZ, Model

import ingrape as ig
from ingrape.noise import Spectrum, Static
from ingrape.penalties import Noise

pytestmark = pytest.mark.slow
MODEL = Model(0 * SZ, [SX / 2, SY / 2])
U = np.array([np.pi / 4, 0]) + 0.5 * np.random.default_rng(0).normal(size=(12, 2))


def flip(sigma=0.02, unit=1.0, **options):
    sources = [Static(SZ / 2, sigma / unit), Static(SX / 2, 0.01, drive=0)]
    return ig.GateProblem(ig.System(*MODEL), SX, penalties=[Noise(1, sources)], **options)


def guess(unit=1.0):
    return ig.PiecewiseConstant(U / unit, duration=4.0 * unit)


def true_loss(pulse, sigma=0.02, unit=1.0):
    u, n, dt = oracles.arrays(pulse)
    u, dt, error = u * unit, dt / unit, oracles.gate_error(np.eye(2))
    filters = [
        oracles.filter_function(MODEL, u, dt, x / 2, [0], error, k)[0] for x, k in ((SZ, None), (SX, 0))
    ]
    return oracles.gate_infidelity(MODEL, (u, n, dt), SX, [0, 1]) + np.dot(filters, [sigma**2, 1e-4])


def test_the_default_finds_a_composite_pulse_in_any_units():
    results = {unit: ig.optimize(flip(unit=unit), guess(unit)) for unit in (1.0, 1e-9)}
    for unit, result in results.items():
        assert result.status is ig.Status.reached_tol
        assert true_loss(result.pulse, unit=unit) < 2e-10
    assert results[1e-9].evaluations < 1.5 * results[1.0].evaluations < 600


def test_gauss_newton_takes_the_term_as_a_sum_of_squares():
    assert_close(np.sum(flip().residuals(guess()) ** 2), true_loss(guess()()), 0, 1e-9)
    result = ig.optimize(flip(), guess(), ig.gauss_newton())
    assert true_loss(result.pulse) < 2e-10
    assert result.evaluations < 100


def test_a_sweep_over_the_strength_of_the_noise():
    sigmas = np.array([0.01, 0.05])
    results = ig.sweep(lambda sigma: (flip(sigma), guess()), sigmas, max_steps=10)
    for lane, sigma in enumerate(sigmas):
        assert_close(results.value[lane], true_loss(results.lane(lane).pulse, sigma), 0, 1e-8)


def test_a_solver_warns_only_of_its_result():
    def messages(steps):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ig.optimize(flip(0.5), guess(), max_steps=steps)
        return [str(each.message) for each in caught]

    assert ["second order" in message for message in messages(0)] == [True]
    assert not messages(100)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:the frequencies of noise")
def test_check_gradients_covers_an_open_system_with_a_free_duration():
    omega = np.linspace(0.1, 5, 6)
    penalties = [Noise(1, [Spectrum(np.diag([0, 1, 2]), omega, 1e-2 / omega)]), lambda pulse: pulse.duration]
    problem = ig.Problem(
        ig.System(*oracles.ladder(3)), [1, 0, 0], ig.Distance([0, 1, 0]), penalties=penalties
    )
    control = ig.controls.FreeDuration(ig.PiecewiseConstant(5 * U[:3, 0], [0.1] * 3, duration=3.0))
    report = ig.check_gradients(problem, control)
    assert report.passed
    assert "wilcox" in str(report)


@pytest.mark.exhaustive
def test_the_least_loss_has_a_derivative_in_the_noise():
    """The term goes as σ²."""
    result = ig.optimize(flip(), guess(), max_steps=3)
    sigma_part = true_loss(result.pulse) - true_loss(result.pulse, 0)
    assert_close(
        jax.grad(lambda x: ig.optimize(flip(x), guess(), max_steps=3).value)(0.02),
        2 * sigma_part / 0.02,
        0,
        1e-6,
    )
