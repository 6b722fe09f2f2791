import dynamiqs
import numpy as np
import oracles
import pytest
import qutip
from cases import START, assert_close, guess

import ingrape as ig

RNG = np.random.default_rng(0)
MODEL = oracles.random_model(RNG, 3)
PULSE = oracles.random_pulse(RNG, MODEL, 4, 0.3)
STATES = np.array([oracles.random_state(RNG, 3, rank) for rank in (1, 3)])


@pytest.mark.parametrize("engine", ["wilcox", "expm"])
def test_trajectory_of_a_stack_has_time_first(engine):
    edges = ig.trajectory(ig.System(*MODEL), ig.Pulse(*PULSE), STATES, engine=engine)
    assert_close(edges, np.stack([MODEL.trajectory(*PULSE, rho) for rho in STATES], 1), 1e-13)


def test_channel_acts_on_column_stacked_states():
    assert_close(ig.channel(ig.System(*MODEL), ig.Pulse(*PULSE)), MODEL.channel(*PULSE), 1e-13)
    exact = oracles.qubit().channel(*oracles.arrays(guess()()))
    assert_close(ig.channel(ig.Qubit(1.0, 0.1, 0.01), guess()), exact, 1e-13)


def test_two_levels_are_the_qubit_with_gamma_twice_einsteins_coefficient():
    system = ig.NLevel([0, 1], [0.1 * oracles.SX], {(0, 1): 0.005})
    assert_close(ig.evolve(system, guess(), START), oracles.qubit().replay(guess()(), START), 1e-13)


@pytest.mark.parametrize("wrap", [qutip.Qobj, dynamiqs.asqarray])
def test_operators_from_qutip_and_dynamiqs(wrap):
    hamiltonian, drives, jumps, baths = MODEL
    system = ig.System(
        wrap(hamiltonian), [*map(wrap, drives)], [*map(wrap, jumps)], [[*map(wrap, bath)] for bath in baths]
    )
    assert_close(ig.channel(system, ig.Pulse(*PULSE)), MODEL.channel(*PULSE), 1e-13)
