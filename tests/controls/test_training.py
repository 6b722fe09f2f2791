"""The solvers take every control unchanged."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close, first_example, guess, replayed, sample

import ingrape as ig
from ingrape import controls

QUBIT, WAVE = ig.Qubit(1.0, 0.1, 0.01), np.sin(np.arange(10) * 0.6)


class Tone(ig.Control):
    amplitude: jax.Array
    heat: jax.Array
    shape: Callable
    segments: int
    label: str

    def __call__(self):
        t = jnp.linspace(0, 5, self.segments)
        return ig.Pulse((self.amplitude * self.shape(1j * t)).real, self.heat**2 + 0 * t, 5 / self.segments)


def layered(duration):
    spline = controls.Spline(WAVE[:6], np.ones(4), duration=duration, segments=10, u_bounds=(-12, 12))
    return controls.Filtered(controls.FreeDuration(spline, bounds=(3, 8)), 6.0, oversample=2)


CONTROLS = {
    "Fourier": lambda: controls.Fourier([0.1, 1, 0.3], [1, 0, 0], duration=5, segments=10),
    "Neural": lambda: controls.Neural(QUBIT, duration=5, segments=10, width=8),
    "Thermal": lambda: controls.Thermal(QUBIT, WAVE, beta=np.ones(10), duration=5),
    "Spectral": lambda: controls.Spectral(
        QUBIT, WAVE, heights=np.ones(10), centres=[1.3], widths=[0.5], duration=5
    ),
    "a user's": lambda: Tone(jnp.array(1 + 1j), jnp.array(1.0), jnp.exp, 10, "mine"),
}


@pytest.mark.parametrize(
    "name", [name if name == "a user's" else pytest.param(name, marks=pytest.mark.slow) for name in CONTROLS]
)
def test_optimize(name):
    result = ig.optimize(first_example(), CONTROLS[name](), ig.quasi_newton())
    assert type(result.control) is type(CONTROLS[name]())
    assert replayed(sample(result.control)) < 1e-10


@pytest.mark.slow
def test_sweep_with_a_filter_around_a_free_duration_around_a_spline(tmp_path):
    result = ig.sweep(lambda duration: (first_example(), layered(duration)), [4.0, 6.0], ig.gauss_newton())
    ig.save(tmp_path / "sweep.npz", result)
    for index in range(2):
        pulse = sample(ig.load(tmp_path / "sweep.npz").lane(index).control)
        assert replayed(pulse) < 1e-10
        assert 3 <= pulse.duration <= 8 + 1e-14


@pytest.mark.slow
def test_frozen_parts_stay_and_the_rest_is_trained():
    start = oracles.density([0, 0, -0.5])
    result = ig.optimize(
        first_example(start), controls.Frozen(guess(), lambda control: control.u), ig.gauss_newton()
    )
    assert_close(result.pulse.u, guess()().u, 0)
    assert replayed(result.pulse, start) < replayed(guess()(), start) / 1.5
    assert [leaf.shape for leaf in jax.tree.leaves(result.control)] == [(10, 1)]
