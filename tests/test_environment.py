import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy.integrate import quad

import ingrape as ig
from ingrape import environment

ENERGIES = np.array([0.0, 1.0, 2.5])
SYSTEM = ig.NLevel(ENERGIES, [], {(1, 2): 0.3, (0, 1): 0.1, (0, 2): 0.2})


def test_the_planck_density_obeys_stefan_and_boltzmann():
    energy, _ = quad(lambda omega: float(environment.planck_density(omega, 2.0)), 0, 40)
    assert energy == pytest.approx(np.pi**2 / 15 / 2**4)
    assert_close(environment.planck_density([0, 1e4], 1.0), 0, 0)


def test_occupation_and_filter():
    assert_close(environment.bose_einstein([np.log(2), np.log(5), 1e4], 1.0), [1, 0.25, 0], 1e-15)
    assert_close(environment.gaussian_filter([2, 3, 0], 2, 0.5), np.exp([0, -1, -4]), 1e-15)


def test_a_thermal_bath_leaves_the_gibbs_state_stationary_and_attracts_all_others():
    gibbs = np.diag(np.exp(-0.7 * ENERGIES)) / np.exp(-0.7 * ENERGIES).sum()
    n = environment.sample_spectrum(SYSTEM, lambda omega, t: environment.bose_einstein(omega, 0.7), [0, 1])
    starts = np.array([gibbs, oracles.random_state(np.random.default_rng(0), 3, 1)])
    edges = ig.trajectory(SYSTEM, ig.Pulse(None, n, [0.4, 300]), starts)
    assert_close(edges[1, 0], gibbs, 1e-15)
    assert_close(edges[2, 1], gibbs, 1e-14)


def test_a_spectrum_is_sampled_at_the_sorted_transitions():
    n = environment.sample_spectrum(SYSTEM, lambda omega, t: omega + 10 * t, [0, 1])
    assert_close(n, [[1, 2.5, 1.5], [11, 12.5, 11.5]], 0)


def test_decoherence_rates_are_those_of_the_master_equation():
    model, pulse = (
        oracles.levels(ENERGIES, [], {(0, 1): 0.1, (0, 2): 0.2, (1, 2): 0.3}),
        ([[]], [[1.0, 2, 3]], [1]),
    )
    exact = model.generators(*pulse[:2])[:, ::4, ::4].real * (1 - np.eye(3))
    for system in (SYSTEM, ig.System(*model)):
        assert_close(environment.decoherence_rates(system, ig.Pulse(*pulse)), exact, 1e-15)
