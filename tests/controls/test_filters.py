"""What a filter keeps, what it leaves alone, and responses that outlast the pulse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close, sample

import ingrape as ig
from ingrape import controls
from ingrape.controls._dependence import may_vary

STEP, TIMES = ig.PiecewiseConstant(np.ones(20), duration=20.0), (np.arange(80) + 0.5) / 4


@pytest.mark.parametrize(("tail", "tau"), [(-1.0, 1e5), (-1.0, 1e9), (0.05, 300.0), (0.05, 30.0)])
def test_a_slow_response_does_not_wrap_round(tail, tau):
    """The first two are bias tees, which pass no constant at all."""
    base = 0 if tail < 0 else 1
    line = controls.Filtered(STEP, transfer=lambda w: base + abs(tail) * 1j * w * tau / (1 + 1j * w * tau))
    assert_close(sample(line).u[4:-4, 0], (base + abs(tail) * np.exp(-TIMES / tau))[4:-4], 2e-5)


def test_an_echo_that_comes_after_the_pulse_is_not_heard_in_it():
    line = controls.Filtered(STEP, transfer=lambda w: 1 + 0.1 * jnp.exp(-85j * w))
    assert_close(sample(line).u, 1, 1e-4)


def test_what_is_not_filtered_keeps_its_own_segments():
    kick = ig.PiecewiseConstant([31.4, 0, 0], [1.0, 2, 1], times=[0, 0.1, 20, 40])
    pulse = sample(controls.Filtered(kick, 1e6, on="n"))
    assert_close(pulse.u[:, 0], np.repeat([31.4, 0, 0], 4), 0)
    assert_close(pulse.dt, np.repeat([0.1, 19.9, 20], 4) / 4, 1e-14)
    assert_close(pulse.n[:, 0], np.repeat([1, 2, 1], 4), 1e-9)
    with pytest.warns(UserWarning, match="Raise `oversample`"):
        controls.Filtered(kick, 1e6, on="both")
    with pytest.warns(UserWarning, match="nothing is filtered"):
        controls.Filtered(STEP, 1.0, on="n")


def test_saturation_is_not_taken_for_a_pin():
    high = np.c_[np.r_[0, np.ones(6), 0], np.full(8, 9.0)]

    def first_sample(value):
        knob = ig.PiecewiseConstant(np.outer(np.eye(8)[0], [0, value]), duration=4.0, u_bounds=(-high, high))
        amplifier = controls.Mapped(knob, lambda t, u, n: (jnp.clip(u, -1, 1), n))
        return sample(controls.Filtered(amplifier, 3.0, oversample=2)).u[0]

    # The Gaussian's weight on the first cell and the next.
    share = np.diff(jax.scipy.special.ndtr(np.array([-0.125, 0.375]) * 3 / np.log(2) ** 0.5))[0]
    assert_close([first_sample(0.999), first_sample(1.001)], [[0, 0.999 * share], [0, share]], 1e-12)


@pytest.mark.parametrize(
    ("function", "varies"),
    [
        (lambda x: jnp.sign(x) + jnp.round(x) + jax.lax.stop_gradient(x), [0, 1, 0]),
        (lambda x: x[0] * x[::-1], [0, 0, 0]),  # a factor that is fixed at 0
        (lambda x: np.array([[1, 0, 2], [0, 0, 1], [0, 3, 0]]) @ x, [0, 0, 1]),
        (lambda x: jnp.where(x[1] > 9, x[::-1], x), [1, 1, 1]),
        (lambda x: x.at[2].set(x[1] ** 2), [0, 1, 1]),
        (lambda x: x[jnp.argsort(x)], [1, 1, 1]),
    ],
)
def test_an_entry_is_fixed_only_if_it_is_so_for_every_free_value(function, varies):
    found = jax.jit(lambda: may_vary(function, jnp.array([0.0, 0.0, 2.0]), jnp.array([False, True, False])))()
    assert found.tolist() == list(map(bool, varies))


@pytest.mark.parametrize("name", ["spline", "filter"])
def test_a_plateau_on_a_bound_keeps_its_gradient(name):
    """Both are linear and pass a constant, so the slopes of each sample add up to 1."""
    bounds = {"duration": 50.0, "u_bounds": (-0.0177, 0.0177)}
    u, n = np.full(36, 0.0177), np.eye(36)[0]
    if name == "spline":
        control = controls.Spline(u, n, segments=144, envelope=None, **bounds)
    else:
        control = controls.Filtered(ig.PiecewiseConstant(u, n, **bounds), 5.0)
    gradient = jax.jit(jax.grad(lambda control: (control().u + control().n)[20:120].sum()))(control)
    assert_close([leaf.sum() for leaf in jax.tree.leaves(gradient)], 100, 1e-9)
