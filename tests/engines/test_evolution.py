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


@pytest.mark.parametrize(
    "state",
    [
        [0.7071, 0.7071],
        [[0.7071], [0.7071]],
        [[0.5, 0.5001], [0.5001, 0.5]],
        (qutip.basis(2, 0) + qutip.basis(2, 1)).unit(),
        dynamiqs.asqarray(np.full((2, 2), 0.5)),
    ],
    ids=["ket", "column", "matrix", "Qobj", "QArray"],
)
def test_every_spelling_of_a_state(state):
    exact = oracles.qubit().replay(guess()(), oracles.density([1, 0, 0]))
    assert_close(ig.evolve(ig.Qubit(1.0, 0.1, 0.01), guess(), state), exact, 1e-13)


@pytest.mark.parametrize("wrap", [qutip.Qobj, dynamiqs.asqarray])
def test_operators_from_qutip_and_dynamiqs(wrap):
    hamiltonian, drives, jumps, baths = MODEL
    system = ig.System(
        wrap(hamiltonian), [*map(wrap, drives)], [*map(wrap, jumps)], [[*map(wrap, bath)] for bath in baths]
    )
    assert_close(ig.channel(system, ig.Pulse(*PULSE)), MODEL.channel(*PULSE), 1e-13)


def test_mesolve_replays_the_steps():
    system, pulse = ig.System(*MODEL), ig.Pulse(*PULSE)
    replay = qutip.mesolve(rho0=qutip.Qobj(STATES[0]), **ig.to_qutip(system, pulse))
    assert_close([state.full() for state in replay.states], ig.trajectory(system, pulse, STATES)[:, 0], 1e-9)


def test_mesolve_does_not_jump_a_short_kick():
    pulse = ig.Pulse([0, 1500.0, 0], [0, 0, 2.0], [5, 0.01, 5])
    replay = qutip.mesolve(rho0=qutip.basis(2, 0), **ig.to_qutip(ig.Qubit(1.0, 0.1, 0.01), pulse))
    assert_close(replay.final_state.full(), oracles.qubit().replay(pulse, np.diag([1, 0])), 1e-8)


def test_bloch_vectors_in_stacks():
    vectors = RNG.uniform(-0.5, 0.5, (2, 4, 3))
    states = ig.from_bloch(vectors)
    assert_close(states[1, 2], oracles.density(vectors[1, 2]), 1e-16)
    assert_close(ig.to_bloch(states), vectors, 1e-15)
    assert_close(ig.to_bloch([1, 0]), [0, 0, 1], 0)
    assert np.linalg.eigvalsh(ig.from_bloch([0.5774, 0.5774, 0.5774])).min() > -1e-15
