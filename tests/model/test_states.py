import dynamiqs
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close, guess

import ingrape as ig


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


def test_bloch_vectors_in_stacks():
    vectors = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 4, 3))
    states = ig.from_bloch(vectors)
    assert_close(states[1, 2], oracles.density(vectors[1, 2]), 1e-16)
    assert_close(ig.to_bloch(states), vectors, 1e-15)
    assert_close(ig.to_bloch([1, 0]), [0, 0, 1], 0)
    assert np.linalg.eigvalsh(ig.from_bloch([0.5774, 0.5774, 0.5774])).min() > -1e-15
