"""Steady states and the fixed points of repeated pulses, against dense solves and QuTiP."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close, assert_loss_and_slope

import ingrape as ig

slow, exhaustive = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]


def small(size=3):
    return oracles.random_model(np.random.default_rng(size), size, drives=1, baths=(1,))


def cavity(size=18):
    a = oracles.lowering(size)
    return oracles.Model(
        0.1 * a.T @ a.T @ a @ a - 0.4 * a.T @ a, [a + a.T], [0.7 * a], [[0.3 * a, 0.3 * a.T]]
    )


def rows(segments):
    """u, n and dt side by side."""
    return np.array([[0.6, 0.4, 0.3], [-0.2, 0.1, 0.4], [0.9, 0.7, 0.2]])[:segments]


def pulse(x):
    return ig.Pulse(x[:, :1], x[:, 1:2], x[:, 2])


def mean_and_oracle(model, system=None):
    observable = oracles.random_hermitian(np.random.default_rng(0), len(model.hamiltonian))

    def mean(x):
        return jnp.sum(ig.steady_state(system or ig.System(*model), pulse(x)) * observable.T).real

    return mean, lambda x: np.trace(model.steady_state(x[:, :1], x[:, 1:2], x[:, 2]) @ observable).real


@pytest.mark.parametrize(
    ("model", "segments"),
    [
        (small(), 1),
        pytest.param(small(2), 3, marks=slow),
        pytest.param(small(), 3, marks=exhaustive),
        pytest.param(cavity(), 1, marks=slow, id="sparse"),
        pytest.param(small(18), 1, marks=exhaustive, id="large and dense"),
        pytest.param(cavity(), 3, marks=exhaustive, id="large and periodic"),
    ],
)
def test_the_state_and_its_gradient(model, segments):
    assert_loss_and_slope(*mean_and_oracle(model), rows(segments))


@slow
@pytest.mark.parametrize(
    ("model", "segments"),
    [
        (small(), 1),
        *(pytest.param(*x, marks=exhaustive) for x in [(small(), 3), (cavity(), 1), (cavity(), 2)]),
    ],
)
def test_forward_mode_second_derivatives_and_batches(model, segments):
    (mean, oracle), x = mean_and_oracle(model), rows(segments)
    direction = np.random.default_rng(0).normal(size=x.shape) / 10

    def along(t):
        return mean(x + t * direction)

    def slope(t):
        return oracles.slope(lambda s: oracle(x + (t + s) * direction), 1e-2)

    found = jax.jit(jax.vmap(lambda t: (jax.jacfwd(along)(t), jax.hessian(along)(t))))(
        np.array([0, 0.1, 0.2])
    )
    assert_close(found[0], [slope(t) for t in (0, 0.1, 0.2)], 1e-9)
    assert_close(found[1][0], oracles.slope(slope, 1e-2), 1e-8)


@slow
def test_the_cat_with_its_buffer_in_sparse_memory():
    a, b = qutip.tensor(qutip.destroy(16), qutip.qeye(4)), qutip.tensor(qutip.qeye(16), qutip.destroy(4))
    exchange, jumps = (a * a * b.dag() + a.dag() ** 2 * b), [(2 * np.pi * 13) ** 0.5 * b, a / 3**0.5]
    push, number = (b + b.dag()).full(), (a.dag() * a).full()

    def photons(g):
        system = ig.System(g * exchange.full(), [push], jumps)
        return jnp.sum(ig.steady_state(system, ig.Pulse([-3 * 2 * np.pi * 0.36], None, 1.0)) * number).real

    def oracle(g):
        state = qutip.steadystate(g * exchange - 3 * 2 * np.pi * 0.36 * (b + b.dag()), jumps)
        return qutip.expect(a.dag() * a, state)

    program = jax.jit(jax.value_and_grad(photons)).lower(g := 2 * np.pi * 0.36).compile()
    value, slope = program(g)
    assert_close(value, 2.233392, 1e-6)
    assert_close(slope, (oracle(g + 1e-4) - oracle(g - 1e-4)) / 2e-4, 1e-7)
    assert program.memory_analysis().temp_size_in_bytes < 8 * 64**4


@slow
@pytest.mark.exhaustive
def test_a_large_table_of_rates_in_single_precision():
    size = 20
    a, einstein = oracles.lowering(size), {(k, k + 1): 0.1 * (k + 1) for k in range(size - 1)}
    model = oracles.levels(0.3 * np.arange(size), [a + a.T], einstein)
    u, n = np.array([[0.2]]), np.full((1, size - 1), 0.3)
    with jax.enable_x64(False):
        found = ig.steady_state(ig.NLevel(0.3 * np.arange(size), [a + a.T], einstein), ig.Pulse(u, n, 1.0))
    assert found.dtype == np.complex64
    assert_close(found, model.steady_state(u, n, [1.0]), 1e-4)


def test_a_slow_rate_beside_a_fast_rotation():
    state = ig.steady_state(ig.Qubit(1e9, 0.0, 1e-2), ig.Pulse([0.0], [2.0], 1.0))
    assert_close(state[1, 1], 2 / 5, 1e-12)


@pytest.mark.parametrize(
    ("size", "segments"), [(3, 1), *(pytest.param(*x, marks=exhaustive) for x in [(3, 3), (18, 1), (18, 2)])]
)
def test_a_conserved_parity_is_an_error(size, segments):
    a = oracles.lowering(size)
    system = ig.System(a.T @ a, [a @ a + a.T @ a.T], [a @ a], [[a @ a]])
    with pytest.raises(ValueError, match=r"must be unique.*conserved quantity"):
        ig.steady_state(system, pulse(rows(segments) / 3))


def test_what_has_no_steady_state_says_why():
    problem = ig.Problem(ig.System(*small()), "steady", ig.Distance(np.eye(3) / 3))
    static = ig.noise.Static(np.eye(3), 0.1)
    spectrum = ig.noise.Spectrum(np.eye(3), [0, 1], [1, 1])
    for call, cause in [
        (problem.closed, "`closed` cannot work for a steady state"),
        (
            lambda: ig.Problem(ig.System(np.eye(2)), "steady", ig.Distance([1, 0])),
            "closed system has no unique",
        ),
        (lambda: ig.noise.filter_function(problem, pulse(rows(1)), static, [0]), "says nothing of a steady"),
        (lambda: ig.noise.simulate(problem, pulse(rows(1)), [spectrum], 0, samples=1), "does not repeat"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.raises(TypeError, match='be a state, or "steady"'):
        ig.Problem(problem.system, "stationary", problem.objective)
    assert "inverting a matrix of 9 rows" in ig.explain(problem, pulse(rows(1))).text


@slow
@pytest.mark.parametrize("second", [1.0, pytest.param(1e-9, marks=exhaustive)])
def test_u_and_n_reach_a_state_whatever_the_length_of_the_segment(second):
    model = oracles.qubit(0.5 / second, 1.0, 0.2 / second)
    target = model.steady_state([[0.3 / second]], [[0.8]], [1.0])
    problem = ig.Problem(ig.Qubit(0.5 / second, 1.0, 0.2 / second), "steady", ig.Distance(target))
    result = ig.optimize(problem, ig.PiecewiseConstant([0.1 / second], [0.1], duration=1e3))
    assert result.status == ig.Status.reached_tol
    assert result.evaluations < 20
    assert_close([result.pulse.u[0, 0] * second, result.pulse.n[0, 0]], [0.3, 0.8], 1e-3)


@slow
@pytest.mark.exhaustive
def test_a_smooth_cycle_with_a_running_cost_and_static_noise():
    model, excited = oracles.qubit(1.0, 0.5, 0.3), ig.Expectation(np.diag([0, 1]), maximize=False)

    def shape(t):
        return np.array([np.sin(np.pi * t / 2)]), np.array([0.1 * np.sin(np.pi * t / 2)])

    times, state = np.linspace(0, 2, 201), np.eye(2) / 2
    for _ in range(100):
        state = model.integrated(shape, [0, 2], state)[-1]
    cycle = model.integrated(shape, times, state)[:, 1, 1].real
    control = ig.controls.Fourier([1.0], [0.1], duration=2.0, segments=4)
    costs = [ig.penalties.RunningCost(1, excited)]
    problem = ig.Problem(ig.System(*model), "steady", excited, penalties=costs, substeps=16)
    terms = problem.terms(control)
    assert_close([terms["objective"], terms["running_cost"]], [cycle[0], np.trapezoid(cycle, times)], 1e-6)
    assert ig.check_gradients(problem, control).passed
    drawn = ig.noise.simulate(problem, control, [ig.noise.Static(oracles.SZ, 1e-4)], 0, samples=2)
    assert 0 < abs(drawn - problem(control)).max() < 1e-3
