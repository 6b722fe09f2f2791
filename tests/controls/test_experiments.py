"""The controls that state what an experiment can play, against their formulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close, sample

import ingrape as ig
from ingrape.controls import (
    Carriers,
    Filtered,
    Fourier,
    FreeDuration,
    Frozen,
    Mapped,
    Parametric,
    Polar,
    SlewLimited,
    Spline,
)

# Lines that ring are cut to the limits here on purpose.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:keeping the control")
M, T, RATE = 8, 4.0, 0.8
MIDDLES = (np.arange(M) + 0.5) * T / M
WILD = 3 * np.random.default_rng(0).normal(size=(M, 4))
HIGH = np.r_[0, np.ones(M - 2), 0]
PINNED = -HIGH[:, None], HIGH[:, None]
UNEVEN = np.r_[0, 0.01, np.linspace(0.7, 3.9, M - 2), T]


def piecewise(**grid):
    return ig.PiecewiseConstant(WILD[:, :2], u_bounds=PINNED, **(grid or {"duration": T}))


def polar(low=0.0, high=HIGH):
    return Polar(abs(WILD[:, 0]), WILD[:, 1], duration=T, amplitude_bounds=(low, high))


def shortened(control, duration=T / 3):
    return eqx.tree_at(lambda free: free.duration, FreeDuration(control), jnp.array(duration))


def slew(pulse):
    return abs(np.diff(pulse.u, axis=0)) / ((pulse.dt[1:] + pulse.dt[:-1]) / 2)[:, None]


@pytest.mark.parametrize(
    ("bounds", "drives", "low", "high"),
    [
        ((-HIGH, HIGH), 1, *PINNED),
        ((None, PINNED[1]), 2, -np.inf, PINNED[1]),
        (([-1, -2], np.outer(HIGH, [1, 2])), 2, [-1, -2], np.outer(HIGH, [1, 2])),
    ],
)
def test_a_side_may_have_a_row_for_each_segment(bounds, drives, low, high):
    def build(bounds):
        return ig.PiecewiseConstant(WILD[:, :drives], duration=T, u_bounds=bounds)().u

    assert_close([build(bounds), jax.jit(build)(bounds)], [np.clip(WILD[:, :drives], low, high)] * 2, 0)


def test_two_segments_of_two_drives_are_not_read_as_pairs():
    low, high = np.array([[0, 0], [-1, -2]]), np.array([[0, 0], [1, 2]])
    assert_close(ig.PiecewiseConstant(np.full((2, 2), 9), duration=T, u_bounds=(low, high))().u, high, 0)


def test_pinned_values_of_n_hold_after_a_map_and_a_filter():
    control = ig.PiecewiseConstant(WILD[:, 0], abs(WILD[:, 1]), duration=T, n_bounds=(0, HIGH))
    pulse = sample(Filtered(Mapped(control, lambda t, u, n: (u + n, 2 * n)), 5.0))
    assert_close(pulse.n[[0, 3, -4, -1]], 0, 0)
    assert pulse.n[4] > 0


def test_a_parametric_pulse_keeps_its_parameters_within_their_bounds():
    def shape(t, p):
        return jnp.array([p["z"].real, p["z"].imag]) * jnp.exp(
            -((t - p["bell"][0]) ** 2) / p["bell"][1]
        ), 1 - t

    bounds = {"z": -1, "bell": [None, 0.5]}, {"z": 1, "bell": None}
    control = Parametric(shape, {"z": 3 - 0.5j, "bell": [2, 0.1]}, duration=T, segments=M, bounds=bounds)
    assert_close(sample(control).u, np.outer(np.exp(-2 * (MIDDLES - 2) ** 2), [1, -0.5]), 1e-15)
    assert_close(sample(control).n[:, 0], np.maximum(1 - MIDDLES, 0), 1e-15)
    low, high = control.parameter_bounds()
    assert (low.parameters["bell"], high.parameters["z"]) == ([-np.inf, 0.5], 1 + 1j)


def test_polar_pairs_are_in_order_and_within_their_discs():
    pulse = sample(Polar(WILD[:, :2], WILD[:, 2:], duration=T, amplitude_bounds=(None, [1, 2]), n=MIDDLES))
    expected = np.clip(WILD[:, :2], 0, [1, 2]) * np.exp(1j * WILD[:, 2:])
    assert_close(pulse.u[:, ::2] + 1j * pulse.u[:, 1::2], expected, 1e-15)
    assert_close(pulse.n[:, 0], MIDDLES, 0)


@pytest.mark.parametrize("duration", [None, 1.5])
def test_carriers_and_maps_keep_real_time_when_the_duration_changes(duration):
    envelopes = np.c_[WILD, WILD[::-1, :2]]
    control = Carriers(ig.PiecewiseConstant(envelopes, duration=T), [[1, -2], [3]], oversample=3)
    control = Mapped(control, lambda t, u, n: (u, t), oversample=2)
    pulse = sample(control if duration is None else shortened(control, duration))
    t = (np.arange(3 * M) + 0.5) * (duration or T) / (3 * M)
    waves = np.repeat(envelopes[:, ::2] + 1j * envelopes[:, 1::2], 3, 0) * np.exp(
        1j * np.outer(t, [1, -2, 3])
    )
    assert_close(
        (pulse.u[:, ::2] + 1j * pulse.u[:, 1::2])[::2], np.c_[waves[:, :2].sum(1), waves[:, 2]], 1e-13
    )
    assert_close(pulse.n[:, 0], (np.arange(6 * M) + 0.5) * (duration or T) / (6 * M), 1e-14)


def test_carriers_warn_of_a_coarse_grid():
    with pytest.warns(UserWarning, match="Raise `oversample`"):
        Carriers(piecewise(), [[10]], oversample=2)


def ringing(omega):
    return 1 / (1 + 0.1j * omega - 0.05 * omega**2)


LIMITED = {
    "samples": lambda: SlewLimited(piecewise(), RATE),
    "uneven": lambda: SlewLimited(piecewise(times=UNEVEN), RATE),
    "shortened": lambda: shortened(SlewLimited(piecewise(), RATE)),
    "then filtered": lambda: shortened(
        Filtered(SlewLimited(piecewise(times=UNEVEN), RATE), transfer=ringing)
    ),
    "filtered first": lambda: SlewLimited(Filtered(piecewise(), 9.0), RATE),
    "fourier": lambda: SlewLimited(Fourier(WILD[:, :2], duration=T, segments=M, u_bounds=PINNED), RATE),
    "spline": lambda: SlewLimited(Spline(WILD[:4, :2], duration=T, segments=M, u_bounds=PINNED), RATE),
    "mapped": lambda: SlewLimited(Mapped(piecewise(), lambda t, u, n: (jnp.tanh(u[::-1]), n)), RATE),
    "disc": lambda: SlewLimited(polar(), RATE),
    "disc, filtered": lambda: Filtered(SlewLimited(polar(), RATE), transfer=ringing),
    "disc, on a carrier": lambda: SlewLimited(Carriers(polar(), [[2]], oversample=2), RATE),
    "on a carrier": lambda: SlewLimited(
        Carriers(
            ig.PiecewiseConstant(WILD[:, :2], duration=T, u_bounds=(0.5 * PINNED[0], 0.5 * PINNED[1])),
            [[2]],
            oversample=2,
        ),
        RATE,
    ),
}
_QUICK = ("samples", "disc")


@pytest.mark.parametrize(
    "name", [name if name in _QUICK else pytest.param(name, marks=pytest.mark.slow) for name in LIMITED]
)
def test_every_limit_holds_to_rounding_whatever_the_parameters(name):
    control, rng = LIMITED[name](), np.random.default_rng(1)
    lanes = jax.tree.map(
        lambda x: x * rng.normal(size=(30, *x.shape)) if x.ndim else x * rng.uniform(0.5, 2, 30), control
    )
    pulses = jax.tree.map(np.asarray, eqx.filter_jit(jax.vmap(lambda control: control()))(lanes))
    pulses = [ig.Pulse(u, None, dt) for u, dt in zip(pulses.u, pulses.dt, strict=True)]
    assert_close(
        max(slew(jax.device_get(pulse)).max() for pulse in pulses), RATE * 0.95, RATE * (0.05 + 1e-13)
    )
    u = np.array([pulse.u for pulse in pulses])
    assert_close(u[:, [0, -1]], 0, 0)
    assert (np.hypot(*u.T) if "disc" in name else abs(u)).max() <= 1 + 4e-16 * 8


@pytest.mark.slow
def test_phase_only_control_keeps_its_amplitude_under_a_slew_limit_and_a_filter():
    for control in (SlewLimited(polar(2.0, 2.0), RATE), Filtered(SlewLimited(polar(2.0, 2.0), RATE), 3.0)):
        pulse = sample(control)
        assert_close(np.hypot(*pulse.u.T), 2, 1e-14)
        assert_close(np.hypot(*slew(pulse).T).max(), RATE, 1e-13)


def test_a_pulse_within_the_limit_passes_with_its_derivative():
    def limited(u):
        return SlewLimited(ig.PiecewiseConstant(u, duration=T), [RATE, np.inf])().u

    u = np.c_[RATE * MIDDLES, WILD[:, 0]]
    assert_close(limited(u), u, 0)
    assert_close(jax.grad(lambda u: jnp.sum(limited(u) * WILD[:, :2]))(u), WILD[:, :2], 0)


def test_frozen_samples_hold_inside_or_outside_the_limit():
    control, ends = ig.PiecewiseConstant(np.r_[0.1, np.full(M - 2, 9), -0.2], duration=T), np.array([0, -1])
    expected = np.minimum(0.1 + RATE * (MIDDLES - MIDDLES[0]), -0.2 + RATE * (MIDDLES[-1] - MIDDLES))
    inside = SlewLimited(Frozen(control, lambda c: c.u[ends]), RATE)
    outside = Frozen(SlewLimited(control, RATE), lambda c: c.control.u[ends])
    assert_close([sample(inside).u[:, 0], sample(outside).u[:, 0]], [expected] * 2, 1e-15)


def parametric(function=lambda t, p: p["a"] * t, **options):
    return Parametric(function, {"a": 1, "b": 2}, duration=T, segments=M, **options)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda: ig.PiecewiseConstant(WILD, duration=T, u_bounds=(0, HIGH)),
            ValueError,
            r"\(4,\) or \(8, 4\)",
        ),
        (lambda: parametric(lambda t, p: np.cos(t)), TypeError, "jax.numpy in place of NumPy"),
        (lambda: parametric(lambda t, p: 1j * t), TypeError, "real u"),
        (lambda: parametric(lambda t, p: (t, t, t)), ValueError, "several drives as one array"),
        (lambda: parametric(bounds=({"a": 0}, None)), ValueError, r"keys \['a', 'b'\]"),
        (lambda: parametric(bounds=(2, {"a": 3, "b": 1})), ValueError, r"\['b'\].*low ≤ high"),
        (lambda: Mapped(piecewise(), lambda t, u, n: u), TypeError, r"tuple \(u, n\)"),
        (lambda: Mapped(piecewise(), lambda t, u, n: (u if t < 1 else 0, n)), TypeError, "jnp.where"),
        (lambda: Polar(WILD[:, 0], WILD, duration=T), ValueError, "both have shape"),
        (lambda: Carriers(piecewise(), [1.0], oversample=2), ValueError, r"\[\[ω₁, ω₂\]\]"),
        (lambda: Carriers(piecewise(), [[1.0, 2.0]], oversample=2), ValueError, "4 drives, but has 2"),
        (lambda: SlewLimited(piecewise(), 0), ValueError, "`rate` must be positive"),
        (lambda: SlewLimited(piecewise(), [1, 2, 3]), ValueError, r"shape \(2,\)"),
        (lambda: SlewLimited(ig.PiecewiseConstant(n=HIGH, duration=T), 1), ValueError, "does not apply to n"),
        (lambda: SlewLimited(polar(HIGH), RATE), ValueError, "too low for the bounds"),
    ],
)
def test_what_makes_no_sense_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()
