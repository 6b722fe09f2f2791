"""Problems that many tests share, so that their compiled code is shared too."""

import equinox as eqx
import jax
import numpy as np
import oracles

import ingrape as ig

START, TARGET = oracles.density([0, 0, -1]), oracles.density([0, 0, 0.5])


def first_example(target=TARGET, *, engine="auto", penalties=()):
    return ig.Problem(
        ig.Qubit(1.0, 0.1, 0.01), START, ig.Distance(target), engine=engine, penalties=penalties
    )


def guess(segments=10, **bounds):
    return ig.controls.paper_guess(duration=5.0, segments=segments, **bounds)


def flat(u, n, **bounds):
    return ig.PiecewiseConstant(np.broadcast_to(u, 10), np.broadcast_to(n, 10), duration=5.0, **bounds)


def sample(control):
    """One compiled program, where a plain call would compile each operation."""
    return jax.tree.map(np.asarray, eqx.filter_jit(control)())


def replayed(pulse, target=TARGET, model=None):
    """The loss of the paper's first example, by SciPy."""
    return oracles.distance((model or oracles.qubit()).replay(pulse, START), target)


def assert_loss_and_slope(loss, oracle, u, atol=1e-9):
    """The value at u, and the gradient along one direction, against differences of the oracle."""
    value, gradient = jax.jit(jax.value_and_grad(loss))(u)
    direction = np.random.default_rng(1).normal(size=np.shape(u))
    assert_close(value, oracle(u), atol / 100)
    assert_close(np.vdot(gradient, direction), oracles.slope(lambda x: oracle(u + x * direction)), atol)


def assert_close(actual, expected, atol, rtol=0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)
