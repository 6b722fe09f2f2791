"""The closed form for any two levels, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracles
import pytest
from cases import assert_close
from compiling import jit_as_shipped
from oracles import LOWER, SX, SY, SZ
from scipy.linalg import expm

import ingrape as ig

RHO, OBSERVABLE = oracles.density([0.6, -0.3, 0.5]), 0.3 * SX + 0.8 * SY - 0.5 * SZ


@jit_as_shipped
def measured(system, pulse, observable, rho):
    def expectation(pulse):
        final = ig.evolve(system, pulse, rho, engine="bloch")
        return jnp.sum(final * observable.T).real, final

    return jax.grad(expectation, has_aux=True)(pulse)


def model_of(detuning, decay, dephasing, basis=None):
    turn = (lambda matrix: matrix) if basis is None else (lambda matrix: basis @ matrix @ basis.conj().T)
    jumps = [turn(decay**0.5 * LOWER), turn((dephasing / 2) ** 0.5 * SZ)]
    return oracles.Model(
        turn(detuning * SZ / 2), [turn(SX / 2), turn(SY / 2)], jumps, [[turn(LOWER), turn(LOWER.T)]]
    )


def exact_gradient(model, u, n, dt):
    """Of one segment, in 40 digits."""
    with mpmath.workdps(40):
        table = [mpmath.matrix(part.tolist()) for part in model.table()]

        def final(weights):
            generator = sum(
                (weight * part for weight, part in zip(weights, table[1:], strict=True)), table[0]
            )
            return mpmath.expm(generator * dt) * mpmath.matrix(RHO.ravel("F").tolist())

        point, step = np.array([mpmath.mpf(x) for x in (*u, *n)]), mpmath.mpf(10) ** -20
        state = final(point)
        slopes = [(final(point + step * row) - state) / step for row in np.eye(3)]
    as_matrix = [np.array(list(x), complex).reshape(2, 2, order="F") for x in (state, *slopes)]
    return as_matrix[0], [np.trace(slope @ OBSERVABLE).real for slope in as_matrix[1:]]


# (detuning, decay, dephasing, drive), at which the Bloch matrix has a repeated root.
SINGULAR = {
    "nothing": (0, 0, 0, 0),
    "a rotation": (1, 0, 0, 0),
    "dephasing alone": (0, 0, 1, 0),
    "equal rates": (0, 1, 0.5, 0),
    "a double root from decay": (0, 1, 0, 0.25),
    "a double root from dephasing": (0, 0, 1, 0.5),
    "a triple root from decay": (108**-0.5, 1, 0, (2 / 27) ** 0.5),
    "a triple root from dephasing": (27**-0.5, 0, 1, (8 / 27) ** 0.5),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_on_and_near_an_exceptional_point(name):
    (*rates, drive), basis = SINGULAR[name], expm(1j * (0.4 * SX + 0.9 * SY))
    for dt, offset in zip((0.3, 1.5, 2.2, 4.0, 15.0), (0, 1e-12, 0, 1e-6, 0), strict=True):
        model, u = model_of(*rates, basis), [0.6 * drive + offset, 0.8 * drive]
        gradient, final = measured(ig.System(*model), ig.Pulse([u], [0.0], dt), OBSERVABLE, RHO)
        state, slopes = exact_gradient(model, u, [0.0], dt)
        assert_close(final, state, 1e-13)
        assert_close(np.append(gradient.u, gradient.n), slopes, 1e-12 * dt)


def test_the_points_above_are_exceptional():
    for name, (*rates, drive) in SINGULAR.items():
        if "root" in name:
            roots = np.linalg.eigvals(model_of(*rates).generators([[drive, 0]], [[0]])[0])
            close = np.sum(abs(roots[:, None] - roots) < 1e-4, 1).max()
            assert close == (3 if "triple" in name else 2)


def test_rates_and_angles_of_every_size():
    rng = np.random.default_rng(0)
    for _ in range(300):
        detuning, decay, dephasing, x, y, n = 10 ** rng.uniform(-2, 2.3, 6) * (rng.uniform(size=6) < 0.7)
        model = model_of(detuning, decay / 10, dephasing / 10, expm(1j * oracles.random_hermitian(rng, 2)))
        pulse = np.array([[x, -y]]), np.array([[n / 10]]), rng.uniform(0.1, 1, 1)
        gradient, final = measured(ig.System(*model), ig.Pulse(*pulse), OBSERVABLE, RHO)
        assert_close(final, model.trajectory(*pulse, RHO)[-1], 1e-12)
        for ours, exact in zip(
            oracles.arrays(gradient), model.gradient(*pulse, RHO, OBSERVABLE), strict=True
        ):
            assert_close(ours, exact, 1e-11 * abs(exact).max(initial=1))


@pytest.mark.parametrize("rates", [(1, 0, 0), (0, 0, 1), (0, 0.8**0.5, 0), (0.5**0.5, 0, 0.5**0.5)])
@pytest.mark.parametrize("dt", [0.2121, 0.2122])
def test_on_each_side_of_the_short_series_limit(rates, dt):
    model = model_of(*rates, expm(1j * (0.4 * SX + 0.9 * SY)))
    gradient, final = measured(ig.System(*model), ig.Pulse([[0.0, 0.0]], [0.0], dt), OBSERVABLE, RHO)
    state, slopes = exact_gradient(model, [0.0, 0.0], [0.0], dt)
    assert_close(final, state, 1e-15)
    assert_close(np.append(gradient.u, gradient.n), slopes, 1e-15)


def test_strong_dephasing_freezes_a_drive_and_keeps_a_slow_decay():
    pulse = ig.Pulse([[1.0, 0]], [0.0], 1.0)
    _, final = measured(ig.System(*model_of(0, 0.5, 1e15)), pulse, OBSERVABLE, np.diag([0, 1.0 + 0j]))
    assert_close(final, np.diag([1 - np.exp(-0.5), np.exp(-0.5)]), 1e-13)


@pytest.mark.slow
def test_lanes_of_channels_and_trajectories_with_gradients_in_the_system():
    rng = np.random.default_rng(1)
    model, shift = (oracles.random_model(rng, 2) for _ in range(2))
    pulses = [oracles.random_pulse(rng, model, 3, 0.8) for _ in range(70)]

    def moved(h):
        return jax.tree.map(lambda x, dx: x + h * dx, model, shift)

    def ours(h, *pulse):
        system, pulse = ig.System(*moved(h)), ig.Pulse(*pulse)
        return jnp.sum(abs(ig.channel(system, pulse)) ** 2) + jnp.sum(
            ig.trajectory(system, pulse, RHO).imag ** 2
        )

    def exact(h, pulse):
        return np.sum(abs(moved(h).channel(*pulse)) ** 2) + np.sum(moved(h).trajectory(*pulse, RHO).imag ** 2)

    stacked = map(np.stack, zip(*pulses, strict=True))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0, 0, 0)))(0.0, *stacked)
    for lane in (0, 37, 69):
        assert_close(values[lane], exact(0, pulses[lane]), 1e-12)
        assert_close(slopes[lane], oracles.slope(lambda h, lane=lane: exact(h, pulses[lane])), 1e-10)
