"""Each picture must show the right numbers, in the axes that it is given."""

import numpy as np
import oracles
import pytest
from cases import START, assert_close, first_example, guess
from matplotlib.figure import Figure

import ingrape as ig

QUBIT, PULSE = ig.Qubit(1.0, 0.1, 0.01), ig.Pulse(np.linspace(-1, 2, 10), np.linspace(0, 3, 10), 0.5)
FINAL = oracles.qubit().replay(PULSE, START)


@pytest.fixture
def ax():
    ax = Figure().add_subplot()
    yield ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_controls_are_steps(ax):
    assert ig.plot.controls(PULSE, which="u", ax=ax) is ax
    values, edges, _ = ax.patches[0].get_data()
    assert_close(values, PULSE.u[:, 0], 0)
    assert_close(edges, np.linspace(0, 5, 11), 1e-14)


def test_rates(ax):
    ig.plot.rates(QUBIT, PULSE, ax=ax)
    rates = sorted((patch.get_data()[0] for patch in ax.patches), key=sum)
    assert_close(rates, [0.01 * PULSE.n[:, 0], 0.01 * (PULSE.n[:, 0] + 1)], 1e-15)


def test_populations(ax):
    ig.plot.populations(QUBIT, PULSE, START, ax=ax)
    assert_close([line.get_ydata()[-1] for line in ax.lines], np.diag(FINAL).real, 1e-13)


def test_the_bloch_ball():
    ax = ig.plot.bloch(QUBIT, PULSE, START, label="path", ax=Figure().add_subplot(projection="3d"))
    (path,) = (line for line in ax.lines if line.get_label() == "path")
    assert_close(np.array(path.get_data_3d())[:, -1], oracles.bloch(FINAL), 1e-13)


def test_convergence_and_the_printed_summary(ax):
    result = ig.optimize(first_example(), guess())
    ig.plot.convergence(result, ax=ax)
    assert_close(ax.lines[0].get_ydata(), result.history, 0)
    assert ax.get_yscale() == "log"
    assert "reached_tol" in repr(result)
    assert max(len(repr(result)), len(repr(QUBIT))) < 200


def test_a_spectrum(ax):
    omega = np.linspace(0.1, 9, 20)
    ig.plot.spectrum(omega, ig.environment.planck_density(omega, 1.0), ax=ax)
    assert_close(ax.lines[0].get_ydata(), omega**3 / np.pi**2 / np.expm1(omega), 1e-14)


def test_a_sweeps_map_and_distribution(ax):
    x, z = (grid.ravel() for grid in np.meshgrid([0, 0.1, 0.2], [0.3, 0.4]))
    targets = np.c_[x, 0 * x, z]
    result = ig.sweep(
        lambda r: (first_example(ig.from_bloch(r)), guess()), targets, max_steps=2, chunk_size=2
    )
    ig.plot.sweep_map(result, x, z, x_label="x", y_label="z", ax=ax)
    assert_close(ax.collections[0].get_array().ravel(), result.value, 0)
    distribution = ig.plot.sweep_distribution(result, ax=Figure().add_subplot())
    assert sum(bar.get_height() for bar in distribution.patches) == 6
