import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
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


RATES, WEIGHTS = np.array([0.0, 0.1, 0.3, 2.0]), np.array([1, 2, 3, 0]) / 6


def decaying(power, objective=None, scale=1.0):
    """Each loses 1 − exp(−γT), and pays 0.01·T."""
    objective, cost = objective or ig.Infidelity([0, 1]), [Duration(0.01)]
    members = [
        ig.Problem(ig.Qubit(1.0, 0.1, rate), [0, 1], objective, penalties=cost) for rate in scale * RATES
    ]
    return ig.Ensemble(members, WEIGHTS, power=power)


def rest(duration=5.0):
    return ig.Pulse(np.zeros(10), np.zeros(10), duration / 10)


@eqx.filter_jit
def terms_and_slope(ensemble):
    return ensemble.terms(rest()), jax.grad(lambda duration: ensemble(rest(duration)))(5.0)


@pytest.mark.parametrize("power", [0.5, 2, 3000, np.inf])
def test_a_power_gives_its_mean_in_terms_that_add_up(power):
    def expected(change):
        losses = (1 - np.exp(-RATES * (5 + change)) + 0.01 * (5 + change))[:3]
        if power == np.inf:
            return losses.max()
        return losses.max() * (WEIGHTS[:3] @ (losses / losses.max()) ** power) ** (1 / power)

    terms, slope = terms_and_slope(decaying(power))
    assert_close(terms["objective"] + terms["duration"], expected(0), 1e-13)
    assert_close(slope, oracles.slope(expected), 1e-10)


def test_a_negative_loss_has_a_worst_case_but_no_power():
    upper = ig.Expectation(np.diag([0, 1]))
    assert_close(decaying(np.inf, upper)(rest()), 0.05 - np.exp(-1.5), 1e-14)
    with pytest.raises(ValueError, match="must not be negative"):
        decaying(2, upper)(rest())
    with pytest.raises(ValueError, match="`power` must be positive"):
        decaying(0)


@pytest.mark.slow
def test_losses_of_zero_have_a_finite_gradient():
    value, slope = jax.value_and_grad(lambda t: ig.Ensemble([decaying(2, scale=0.0)], power=3)(rest(t)))(0.0)
    assert_close([value, slope], [0, 0.01], 1e-15)
