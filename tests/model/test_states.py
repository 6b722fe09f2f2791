import dynamiqs
import jax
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


@pytest.mark.parametrize("state", [np.diag([0, 0.3]), np.diag([1.5, -0.5])])
def test_any_hermitian_matrix_is_evolved_linearly_with_and_without_jit(state):
    def final(state):
        return ig.trajectory(ig.Qubit(1.0, 0.1, 0.01), guess(), state)[-1]

    for each in (final, jax.jit(final)):
        assert_close(each(state), oracles.qubit().replay(guess()(), state), 1e-14)


def test_a_ket_is_normalised_with_and_without_jit():
    def final(ket):
        return ig.evolve(ig.Qubit(1.0, 0.1, 0.01), guess(), ket)

    expected = oracles.qubit().replay(guess()(), np.full((2, 2), 0.5))
    with pytest.warns(UserWarning, match="does not have norm 1, and is normalised"):
        assert_close(final(np.ones(2)), expected, 1e-14)
    assert_close(jax.jit(final)(np.ones(2)), expected, 1e-14)


@pytest.mark.parametrize("kets", [np.eye(2), np.eye(2)[::-1], np.eye(3)[:2]])
def test_rows_of_kets_are_told_how_to_be_a_stack(kets):
    with pytest.raises(ValueError, match=r"stack them as \(S, N, 1\)"):
        ig.Infidelity(kets)
