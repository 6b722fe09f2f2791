"""`Line` against `scipy.signal.lsim`, and what the generator must play."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy import signal

import ingrape as ig
from ingrape import controls

U = np.random.default_rng(0).uniform(-1, 1, 20)
GENERATOR = ig.PiecewiseConstant(U, duration=20.0, u_bounds=(-1, 1))
# Numerator, denominator and delay.
LINES = {
    "overshoot": ([12, 1], [10, 11, 1], 0),
    "no roll-off": ([12, 1], [10, 1], 0),
    "ringing": ([9], [1, 0.3, 9], 0),
    "delay": ([1], [0.7, 1], 1.35),
    "droop": ([1e5, 0], np.polymul([1e5, 1], [0.3, 1]), 0),
    "double pole": ([1], [0.25, 1, 1], 0.4),
}


def response_of(name):
    numerator, denominator, delay = LINES[name]
    return lambda w: np.polyval(numerator, 1j * w) / np.polyval(denominator, 1j * w) * np.exp(-1j * w * delay)


def simulated(name, edges, integrals=0):
    """The output at these times, which are whole twentieths, after so many integrations."""
    (numerator, denominator, delay), times = LINES[name], np.arange(501) / 20
    system, held = (numerator, np.r_[denominator, [0] * integrals]), np.r_[np.repeat(U, 20), np.zeros(101)]
    output = np.r_[np.zeros(round(20 * delay)), signal.lsim(system, held, times, interp=False)[1]]
    return output[np.rint(20 * edges).astype(int)]


def means(name, edges=np.arange(101) / 4):  # noqa: B008
    return np.diff(simulated(name, edges, 1)) / np.diff(edges)


def line(*response, **options):
    with warnings.catch_warnings(action="error"):
        return controls.Line(GENERATOR, *response, oversample=4, tail=5.0, **options)


@pytest.mark.parametrize("name", LINES)
def test_a_formula_agrees_with_lsim(name):
    control = line(response_of(name))
    assert_close(control().u[:, 0], means(name), 2e-9)
    assert_close(control().dt, np.full(100, 0.25), 0)
    shape, fractions = control.continuous_shape(), jnp.array([0.2, 0.8])
    assert_close(shape.at(fractions)[0][..., 0], simulated(name, np.array(shape.times(fractions))), 2e-9)


@pytest.mark.parametrize("form", ["to_tf", "to_zpk", "to_ss"])
def test_each_form_of_lti(form):
    assert_close(
        line(getattr(signal.lti(*LINES["overshoot"][:2]), form)())().u[:, 0], means("overshoot"), 1e-9
    )


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize(
    "frequencies", [np.linspace(0, 40, 1601), np.geomspace(1e-7, 60, 1500), np.linspace(0.004, 40, 10_000)]
)
def test_a_noisy_table_agrees_with_lsim_to_its_noise(name, frequencies):
    noise = 1e-3 * np.random.default_rng(1).normal(size=(len(frequencies), 2)) @ [1, 1j]
    assert_close(line((frequencies, response_of(name)(frequencies) + noise))().u[:, 0], means(name), 2e-3)


@pytest.mark.parametrize("name", ["overshoot", "ringing", "delay", "droop"])
def test_a_noisy_step_response_agrees_with_lsim_to_its_noise(name):
    (*system, delay), times = LINES[name], np.arange(3001) / 100
    values = np.r_[np.zeros(100 + round(100 * delay)), signal.step(system, T=times)[1]][:3001]
    values += 1e-3 * np.random.default_rng(1).normal(size=3001)
    assert_close(line(step_response=(times - 1, values))().u[:, 0], means(name), 3e-3)


def test_an_echo():
    echoed = line(lambda w: response_of("overshoot")(w) * (1 + 0.2 * np.exp(-5j * w)))
    assert_close(
        echoed().u[:, 0], means("overshoot") + 0.2 * np.r_[np.zeros(20), means("overshoot")[:-20]], 1e-6
    )


def test_units_and_precision_do_not_matter():
    for double, error in ((True, 1e-9), (False, 1e-4)):
        with jax.enable_x64(double):
            control = ig.PiecewiseConstant(1e9 * U, duration=20e-9)
            pulse = controls.Line(
                control, lambda w: jnp.asarray(response_of("delay")(w / 1e9)), oversample=4, tail=5e-9
            )()
        assert pulse.u.dtype == (np.float64 if double else np.float32)
        assert_close(np.array(pulse.u[:, 0]) / 1e9, means("delay"), error)


def test_each_drive_has_its_own_line_and_n_has_none():
    control = ig.PiecewiseConstant(np.c_[U, U, U], U**2, duration=20.0)
    pulse = controls.Line(
        control, [response_of("ringing"), None, response_of("delay")], oversample=4, tail=4.9
    )()
    direct = np.r_[np.repeat(U, 4), np.zeros(20)]
    assert_close(pulse.u, np.c_[means("ringing"), direct, means("delay")], 1e-9)
    assert_close(pulse.n[:, 0], direct**2, 0)


def test_it_stays_in_real_time_under_a_free_duration():
    short = ig.PiecewiseConstant(U, duration=10.0)
    free = controls.FreeDuration(controls.Line(short, response_of("delay"), oversample=4, tail=2.5))
    stretched = eqx.tree_at(lambda control: control.duration, free, 2 * free.duration)
    assert_close(stretched().u[:, 0], means("delay"), 1e-9)
    assert_close(stretched.waveform().dt, np.ones(20), 1e-15)


def test_a_step_response_may_be_traced():
    times = np.linspace(0, 30, 3001)

    def last(tau):
        step = ig.PiecewiseConstant([1.0], duration=1.0)
        return controls.Line(step, step_response=(times, 1 - jnp.exp(-times / tau)), oversample=1)().u[0, 0]

    assert_close(
        jax.jit(jax.grad(last))(2.0), oracles.slope(lambda x: 1 + (2 + x) * np.expm1(-1 / (2 + x))), 1e-5
    )
    with pytest.raises(TypeError, match=r"traced.*step_response"):
        jax.grad(lambda tau: line(lambda w: 1 / (1 + 1j * w * tau))().u.sum())(2.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"response": (w := np.linspace(0, 2, 200), 1 / (1 + 1j * w))},
            "does not cover the pulse's band: it ends at ω = 2,",
        ),
        ({"response": (w := np.linspace(1, 90, 200), 1 / (1 + 0.1j * w))}, "band: it begins at ω = 1,"),
        (
            {"response": (w := np.linspace(0, 40, 800), 9 / (9 - w**2 + 0.01j * w))},
            "changes too much.*near ω = 3",
        ),
        (
            {"step_response": (t := np.linspace(0, 4, 50), 1 + np.exp(-t / 9))},
            "ends at t = 4 before it has settled",
        ),
        pytest.param(
            {"response": lambda w: 1e6 / (1e6 - w**2 + 0.01j * w)},
            "rings or echoes too often",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_a_response_lacks_is_named(options, message):
    with pytest.warns(UserWarning, match=message):
        controls.Line(GENERATOR, oversample=2, **options)


W = np.linspace(0, 40, 400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"response": lambda w: 1 / (1 - 1j * w)}, "must be causal.*conjugate"),
        ({"response": lambda w: np.exp(2j * w)}, "must be causal"),
        ({"response": (W, abs(1 / (1 + 1j * W)))}, "must be causal"),
        ({"response": (W, np.exp(2j * W) / (1 - 1j * W))}, "must be causal"),
        ({"response": lambda w: 1 / (1j * w)}, "grows as ω → 0"),
        ({"response": lambda w: 1 + 1j * w}, "grows as ω → ∞"),
        ({"response": lambda w: np.where(abs(w - 4) < 1, np.nan, 1)}, "must be finite.*ω = 4"),
        ({"response": lambda w: 0 * w}, "pass nothing"),
        ({"response": lambda w: 1 if w < 1 else 0}, "must take an array"),
        ({"response": signal.lti([1], [1, -1])}, "must be stable"),
        ({"response": signal.dlti([1], [1, 0.5], dt=1)}, "continuous time"),
        ({"response": ([1], [1, 1])}, r"scipy.signal.lti\(num, den\)"),
        ({"response": (W[::-1], W)}, "frequencies in `response` must increase"),
        ({"response": (W - 1, 1 + 0 * W)}, "must not be negative"),
        ({"response": [np.cos, np.cos]}, "a response for each drive"),
        ({"step_response": (W - 20, 1 + 0 * W)}, "responds before"),
        ({"step_response": np.cos}, r"must be \(times, values\)"),
        ({"response": lambda w: 1, "tail": -1}, "`tail`"),
        ({"response": lambda w: 1, "tail": 1e15}, "`tail`.*unit of time"),
    ],
)
def test_a_bad_response_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        controls.Line(GENERATOR, oversample=2, **options)


def test_a_filter_whose_limits_cut_its_output_names_the_line():
    step = np.r_[np.ones(10), np.zeros(10)]
    bounded = ig.PiecewiseConstant(step, duration=20.0, u_bounds=(-1, 1))
    with pytest.warns(UserWarning, match="Use `Line`"):
        assert controls.Filtered(bounded, transfer=response_of("no roll-off"))().u.max() == 1
    with warnings.catch_warnings(action="error"):
        controls.Filtered(
            ig.PiecewiseConstant(step / 2, duration=20.0, u_bounds=(-1, 1)),
            transfer=response_of("no roll-off"),
        )()
    assert controls.Line(bounded, response_of("no roll-off"), oversample=4)().u.max() > 1.19


def test_the_waveform_is_found_through_any_nest():
    def squared(control):
        return controls.Mapped(control, lambda t, u, n: (u**2, n))

    def sent(control):
        return controls.Line(control, response_of("overshoot"), oversample=2)

    for control, expected in [
        (GENERATOR, U),
        (squared(sent(GENERATOR)), U),
        (controls.Frozen(controls.FreeDuration(sent(squared(GENERATOR))), lambda c: c.duration), U),
        (sent(controls.Held(squared(GENERATOR))), U**2),
        (controls.Held(squared(controls.Held(squared(GENERATOR)))), U**4),
        (controls.Filtered(controls.Held(GENERATOR), 3.0), U),
        (sent(limited := controls.SlewLimited(GENERATOR, 0.3)), limited().u[:, 0]),
    ]:
        assert_close(control.waveform().u[:, 0], expected, 1e-15)
        assert_close(control.waveform().dt, np.ones(20), 1e-15)
