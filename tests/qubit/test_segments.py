"""The closed form on and near every singular set. A row is (ω, μ, γ, u, n, Δt)."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from compiling import jit_as_shipped

import ingrape as ig

START = np.array([0.48, 0.6, -0.64])
TRIPLE, DOUBLE = (8**0.5, 27**0.5), (3.0, 32**0.5)
OFFSETS = (1e-2, -1e-3, 1e-5, -1e-8, 1e-11, -1e-14, 0)


def scaled(u_hat, n_hat, dt, omega=1.0):
    return omega, 0.5, abs(omega), u_hat * omega, n_hat - 0.5, dt / abs(omega)


def random_rows(count):
    rng = np.random.default_rng(1)
    rows = 10 ** rng.uniform([-3, -2, -5, -3, -3, -3], [1, 0, 1, 2, 4, 1.5], (count, 6))
    rows[:, [0, 3]] *= rng.choice([-1, 1], (count, 2))
    return rows


SETS = {
    "triple root": [
        scaled(TRIPLE[0] + a * e, TRIPLE[1] + b * e, dt)
        for e in OFFSETS
        for a, b, dt in ((1, 0, 0.05), (0, 1, 0.4), (1, 1, 3.0))
    ],
    "double root": [
        scaled(u, n + e, dt)
        for e in OFFSETS
        for (u, n), dt in (
            (DOUBLE, 0.3),
            (DOUBLE, 2.0),
            ((3.0, 2.5 * 5**0.5), 1.0),
            ((101 / 99**0.5, 2000 / 99), 0.2),
        )
    ],
    "zero and tiny": [
        (omega, 0.1, gamma, u, 0.3, 3.0)
        for omega, gamma, u in itertools.product((0, 1e-9, 1), (0, 1e-12, 0.7), (0, 1e-10, 8))
    ],
    "underflow": [
        (1e-200, 0.1, 1e-200, 1e-200, 0, 1),
        (3, 0.1, 1e-200, 1e-200, 0, 1),
        (1e-160, 0.1, 2, 0, 0, 1),
    ],
    "negative omega": [scaled(*point, dt, -2.0) for point in (TRIPLE, DOUBLE, (1, 0.6)) for dt in (0.1, 1)],
    "large n": [
        (1, 0.1, 0.01, u, 10.0**k, dt) for k in (2, 3, 4, 6, 9) for u, dt in ((1, 0.05), (300, 1e-3))
    ],
    "tiny and long": [
        (1, 0.1, gamma, 2, 0.5, dt) for gamma in (0, 1e-6, 0.01) for dt in (0, 1e-12, 1e-4, 40, 1e3, 1e6)
    ],
    "SI units": [(3e10, mu, 1e7, u, n, 1e-9) for mu, u in ((1e9, 1.5), (1e5, 3e4)) for n in (0, 2, 1e3)],
    "random": random_rows(60),
}


def final(row, engine="analytic", start=START):
    omega, mu, gamma, u, n, dt = row
    pulse = ig.Pulse(u[None], n[None], dt)
    return ig.to_bloch(ig.evolve(ig.Qubit(omega, mu, gamma), pulse, ig.from_bloch(start), engine=engine))


def with_jacobian(row, engine="analytic"):
    state, pull_back = jax.vjp(
        lambda *inputs: final(inputs[0], engine, inputs[1]), row, START.astype(row.dtype)
    )
    return state, *jax.vmap(pull_back)(jnp.eye(3, dtype=row.dtype))


one_by_one = jit_as_shipped(with_jacobian)
together = jit_as_shipped(jax.vmap(with_jacobian))


def assert_accurate(row, state, jacobian, exact, tolerances=(1e-13, 1e-11)):
    omega, mu, gamma, u, _, dt = np.asarray(row, float)
    angle = max(1, np.hypot(omega, 2 * mu * u) * dt)
    assert_close(state, exact[0], tolerances[0] * angle)
    assert_close(jacobian[:, 3], exact[1], tolerances[1] * angle * 2 * mu * dt)
    assert_close(jacobian[:, 4], exact[2], tolerances[1] * angle * 2 * gamma * dt)


@pytest.mark.parametrize("name", SETS)
def test_state_and_gradient_match_mpmath_alone_and_in_a_batch(name):
    rows = np.array(SETS[name], float)
    states, jacobians, _ = map(np.asarray, together(np.resize(rows, (64, 6))))
    for row, *batched in zip(rows, states, jacobians, strict=False):
        exact = oracles.exact_segment(*row, START)
        assert_accurate(row, *map(np.asarray, one_by_one(row)[:2]), exact)
        assert_accurate(row, *batched, exact)


@pytest.mark.slow
def test_float32_is_as_accurate_for_its_precision(strict):
    rows = np.concatenate([np.array(rows, np.float32)[::3] for rows in SETS.values()])
    states, jacobians, _ = together(rows)
    assert states.dtype == jacobians.dtype == np.float32
    for row, *found in zip(rows, np.asarray(states), np.asarray(jacobians), strict=True):
        assert_accurate(row, *found, oracles.exact_segment(*row, START), (2e-6, 2e-5))


def test_every_cotangent_matches_autodiff_through_expm():
    reference = jax.jit(lambda row: with_jacobian(row, "expm"))
    for name in ("triple root", "double root", "zero and tiny", "negative omega", "random"):
        for row in np.array(SETS[name], float):
            for ours, expected in zip(one_by_one(row), reference(row), strict=True):
                assert_close(ours, expected, 1e-11 * max(1, abs(np.asarray(expected)).max()))


def test_the_rule_is_closed_form():
    program = str(jax.make_jaxpr(with_jacobian)(np.ones(6)))
    assert not re.search(r"name=_?expm|= (eigh?|lu|triangular_solve|custom_linear_solve)\b", program)
    assert "custom_vjp_call" in str(jax.make_jaxpr(final)(np.ones(6)))
