import equinox as eqx
import numpy as np
import oracles
from cases import START, TARGET, assert_close, guess, replayed

import ingrape as ig
from ingrape.penalties import Duration


def test_an_ensemble_is_the_weighted_mean_of_unlike_problems():
    parameters, weights = [(0.9, 0.1, 0.01), (1.0, 0.12, 0.02), (1.1, 0.1, 0.0)], np.array([1, 2, 3, 4])
    problems = [ig.Problem(ig.Qubit(*row), START, ig.Distance(TARGET)) for row in parameters]
    problems.append(ig.Problem(ig.Qubit(1.0, 0.1, 0.01), START, ig.Distance(START), penalties=[Duration(1)]))
    terms = eqx.filter_jit(ig.Ensemble(problems, weights).terms)(guess())
    losses = [
        *(replayed(guess()(), model=oracles.qubit(*row)) for row in parameters),
        replayed(guess()(), START),
    ]
    assert_close(terms["objective"], weights @ losses / 10, 1e-13)
    assert_close(terms["duration"], 0.4 * 5, 1e-13)
