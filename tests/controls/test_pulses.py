"""What each control samples."""

import equinox as eqx
import numpy as np
import pytest
from cases import assert_close, guess, sample
from scipy.interpolate import BSpline
from scipy.special import erf

import ingrape as ig
from ingrape import controls

QUTRIT = ig.NLevel([0, 1, 2.5], [np.ones((3, 3))], {(0, 1): 0.1, (1, 2): 0.2})
MIDDLES = (np.arange(50) + 0.5) / 50


def test_piecewise_values_grids_and_bounds():
    bounds = {"u_bounds": ([-1, 0], 2.5), "n_bounds": (0, 5)}
    pulse = ig.PiecewiseConstant([[-2, -2], [3, 1]], w=[-2, 3], times=[1, 1.5, 3.5], **bounds)()
    assert_close(pulse.u, [[-1, 0], [2.5, 1]], 0)
    assert_close(pulse.n, [[4], [5]], 0)
    assert_close(pulse.times, [0, 0.5, 2.5], 0)
    assert ig.PiecewiseConstant(n=[1, 2], duration=1)().u.shape == (2, 0)


def test_float32_does_not_round_past_a_bound():
    pulse = ig.PiecewiseConstant(np.float32([1, -1]), duration=1, u_bounds=(-0.1, 0.1))()
    assert 0.0999999 < abs(np.asarray(pulse.u, float)).max() <= 0.1


def test_fourier_series_under_its_envelope():
    pulse = sample(controls.Fourier([1, 2, 3, 4], [0.1, 1], duration=2, segments=50))
    angle, envelope = 2 * np.pi * MIDDLES, np.sin(np.pi * MIDDLES)
    assert_close(
        pulse.u[:, 0], envelope * (1 + 2 * np.sin(angle) + 3 * np.cos(angle) + 4 * np.sin(2 * angle)), 1e-13
    )
    assert_close(pulse.n[:, 0], np.maximum(envelope * (0.1 + np.sin(angle)), 0), 1e-14)


def test_spline_is_scipys():
    coefficients = [1, -2, 0.5, 3, 1, 2]
    exact = BSpline([0, 0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1, 1], coefficients, 3)(MIDDLES)
    assert_close(
        sample(controls.Spline(coefficients, duration=2, segments=50, envelope=None)).u[:, 0], exact, 1e-13
    )


def test_a_gaussian_filter_turns_a_step_into_an_error_function():
    box = ig.PiecewiseConstant([0, 1, 0], [0, 2, 0], times=[0, 1, 3, 5])
    pulse, sigma = sample(controls.Filtered(box, 4.0, oversample=20)), np.log(2) ** 0.5 / 4
    t = np.cumsum(pulse.dt) - pulse.dt / 2
    exact = (erf((t - 1) / sigma / 2**0.5) - erf((t - 3) / sigma / 2**0.5)) / 2
    assert_close(np.column_stack([pulse.u, pulse.n]), np.outer(exact, [1, 2]), 1e-13)
    assert pulse.n.min() >= 0


def test_a_transfer_function_is_causal():
    step = ig.PiecewiseConstant([0, 1], [0, 1], duration=4)
    pulse = sample(controls.Filtered(step, transfer=lambda w: 1 / (1 + 0.5j * w), oversample=200, on="u"))
    t = np.cumsum(pulse.dt) - pulse.dt / 2
    assert_close(pulse.u[:, 0], 1 - np.exp(-np.maximum(t - 2, 0) / 0.5), 2e-3)
    assert_close(pulse.n[:, 0], t > 2, 1e-12)


def test_a_temperature_sets_every_occupation():
    pulse = sample(controls.Thermal(QUTRIT, [1, 2], temperature=[2, 0], duration=1))
    assert_close(pulse.n, [1 / np.expm1([0.5, 0.75]), [0, 0]], 1e-15)
    assert_close(sample(controls.Thermal(QUTRIT, [1, 2], beta=[0.5, 1e9], duration=1)).n, pulse.n, 1e-15)


def test_a_filtered_spectrum_sets_every_occupation():
    control = controls.Spectral(
        QUTRIT, [0], heights=[[2, 3]], centres=[1, 2], widths=[0.5, 1], beta=0.7, duration=1
    )
    omega = np.array([1, 1.5])
    lines = 2 * np.exp(-2 * (omega - 1) ** 2) + 3 * np.exp(-((omega - 2) ** 2) / 2)
    assert_close(sample(control).n[0], lines / np.expm1(0.7 * omega), 1e-15)


def test_free_duration_stretches_the_grid_within_its_bounds():
    control = controls.FreeDuration(ig.PiecewiseConstant([1, 2], times=[0, 1, 4]), bounds=(2, 8))
    for duration, expected in ((6.0, [1.5, 4.5]), (-1.0, [0.5, 1.5]), (9.0, [2, 6])):
        assert_close(eqx.tree_at(lambda c: c.duration, control, np.array(duration))().dt, expected, 1e-15)


def test_guesses():
    t = np.arange(10) / 10
    assert_close(guess()().u[:, 0], np.sin(2 * np.pi * t), 1e-15)
    assert_close(guess()().n[:, 0], np.exp(-8 * (t - 0.5) ** 2), 1e-15)
    assert_close(controls.from_function(lambda t: [t, 1], times=[1, 2, 4])().u, [[1.5, 1], [3, 1]], 0)
    one, same, other = (
        controls.random_guess(QUTRIT, duration=1, segments=500, seed=s, u_scale=3) for s in (1, 1, 2)
    )
    assert eqx.tree_equal(one, same)
    assert not eqx.tree_equal(one, other)
    assert (one.u.min(), one.u.max(), one.n.min(), one.n.max()) == pytest.approx((-3, 3, 0, 1), abs=0.1)
