"""The engines as layers in somebody else's JAX program."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import START, TARGET, assert_close, first_example, guess, replayed
from scipy.linalg import expm

import ingrape as ig

ENGINES = ["analytic", "wilcox", "expm"]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_hessians_at_the_double_and_triple_roots(engine):
    model, observable = oracles.qubit(1.0, 0.5, 1.0), oracles.SX + 0.5 * oracles.SZ
    problem = ig.Problem(
        ig.Qubit(1.0, 0.5, 1.0), START, ig.Expectation(observable, maximize=False), engine=engine
    )
    hessian = jax.jit(jax.hessian(lambda x, dt: problem(ig.Pulse(x[:3], x[3:], dt))))
    x = np.array([8**0.5, 3.0, 0.0, 27**0.5 - 0.5, 32**0.5 - 0.5, 0.2])

    def gradient(x, dt):
        return np.concatenate(model.gradient(x[:3, None], x[3:, None], dt, START, observable)[:2]).ravel()

    for dt in np.array([[0.02, 0.03, 0.1], [0.3, 0.2, 0.9]]):
        exact = [oracles.slope(lambda h, e=e, dt=dt: gradient(x + h * e, dt), 1e-2) for e in np.eye(6)]
        assert_close(hessian(x, dt), exact, 1e-11)


@pytest.mark.slow
def test_a_hessian_vector_product_through_bands_and_substeps():
    rng, model = np.random.default_rng(0), oracles.ladder(8)
    rho, observable = oracles.random_state(rng, 8), oracles.random_hermitian(rng, 8)
    problem = ig.Problem(ig.System(*model), rho, ig.Expectation(observable, maximize=False))
    u, n, _ = oracles.random_pulse(rng, model, 3)
    dt, direction = np.array([0.1, 0.7, 40.0]), rng.normal(size=u.shape)
    gradient = jax.grad(lambda u: problem(ig.Pulse(u, n, dt)))
    _, product = jax.jit(lambda u: jax.jvp(gradient, (u,), (direction,)))(u)
    exact = oracles.slope(lambda h: model.gradient(u + h * direction, n, dt, rho, observable)[0])
    assert_close(product, exact, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("model", [oracles.ladder(11), oracles.random_model(np.random.default_rng(0), 11)])
def test_a_batch_of_hessians_where_each_lane_is_squared_in_turn(model):
    rng = np.random.default_rng(0)
    model = model._replace(hamiltonian=10 * model.hamiltonian, drives=[10 * x for x in model.drives])
    rho, observable = oracles.random_state(rng, 11), oracles.random_hermitian(rng, 11)
    problem = ig.Problem(ig.System(*model), rho, ig.Expectation(observable, maximize=False))
    (u, n, _), dt = oracles.random_pulse(rng, model, 2), np.array([0.1, 200.0])
    assert "squaring" in str(ig.explain(problem, ig.Pulse(u, n, dt)))
    lanes, direction = np.stack([u, u / 2]), rng.normal(size=u.shape)
    hessians = jax.jit(jax.vmap(jax.hessian(lambda u: problem(ig.Pulse(u, n, dt)))))(lanes)
    drift, *controls = model.table()
    for u, hessian in zip(lanes, hessians, strict=True):
        jet = np.pad(rho.ravel("F"), (0, 2 * rho.size))  # the state's Taylor coefficients along `direction`
        for row, change, length in zip(np.hstack([u, n]), direction, dt, strict=True):
            generator = drift + np.tensordot(row, controls, 1)
            moved = np.tensordot(change, controls[: len(change)], 1)
            jet = expm(length * (np.kron(np.eye(3), generator) + np.kron(np.eye(3, k=-1), moved))) @ jet
        exact = 2 * np.vdot(observable.ravel("F"), jet[-rho.size :]).real
        assert_close(np.vdot(direction, np.tensordot(hessian, direction)), exact, 0, 1e-9)


def test_forward_mode_works_with_expm():
    def loss(omega):
        return ig.Problem(ig.Qubit(omega, 0.1, 0.01), START, ig.Distance(TARGET), engine="expm")(guess())

    _, slope = jax.jit(lambda omega: jax.jvp(loss, (omega,), (1.0,)))(1.0)
    assert_close(slope, oracles.slope(lambda h: replayed(guess()(), model=oracles.qubit(1 + h))), 1e-11)


@pytest.mark.parametrize("engine", ["analytic", "wilcox", pytest.param("expm", marks=pytest.mark.slow)])
def test_nested_vmap_over_systems_and_pulses_in_float32_without_promotion(engine, strict):
    rng = np.random.default_rng(1)
    omegas, us = np.float32([0.5, 30.0]), rng.normal(size=(8, 4)).astype(np.float32)
    n, dt = np.full(4, 0.3, np.float32), np.full(4, 0.25)

    def loss(omega, u):
        problem = ig.Problem(ig.Qubit(omega, 0.5, 0.1), START, ig.Expectation(oracles.SZ), engine=engine)
        return -problem(ig.PiecewiseConstant(u, n, duration=1.0))

    nested = jax.vmap(jax.vmap(jax.value_and_grad(loss, 1), (None, 0)), (0, None))
    values, gradients = map(np.asarray, jax.jit(nested)(omegas, us))
    assert values.dtype == gradients.dtype == np.float32
    for i, j in np.ndindex(2, 8):
        model, pulse = oracles.qubit(float(omegas[i]), 0.5, 0.1), (us[j, :, None], n[:, None], dt)
        assert_close(values[i, j], oracles.bloch(model.trajectory(*pulse, START)[-1])[2], 1e-5)
        assert_close(gradients[i, j], model.gradient(*pulse, START, oracles.SZ)[0][:, 0], 1e-5)


@pytest.mark.parametrize("engine", ["analytic", "wilcox"])
def test_a_nan_lane_leaves_the_others_exact(engine):
    problem, pulse = first_example(engine=engine), guess()()
    scales = np.array([np.nan, *range(8)])
    values = jax.jit(jax.vmap(lambda s: problem(ig.Pulse(s * pulse.u, pulse.n, pulse.dt))))(scales)
    assert np.isnan(values[0])
    assert_close(values[1:], [replayed(ig.Pulse(s * pulse.u, pulse.n, pulse.dt)) for s in scales[1:]], 1e-13)


def test_a_users_own_loop_never_trains_the_grid_or_leaves_the_bounds():
    problem, optimizer = first_example(), optax.adamw(0.5, weight_decay=0.1)
    times = np.linspace(0, 5**0.5, 11) ** 2
    control = ig.PiecewiseConstant(np.ones(10), np.full(10, 0.1), times=times, u_bounds=(-2, 2))
    first = replayed(control())

    @eqx.filter_jit
    def step(control, state):
        gradient = eqx.filter_grad(problem)(control)
        gradient = eqx.tree_at(lambda g: g.n, gradient, jnp.ones_like(gradient.n))  # drives n below 0
        updates, state = optimizer.update(gradient, state, control)
        return eqx.apply_updates(control, updates), state

    state = optimizer.init(eqx.filter(control, eqx.is_inexact_array))
    for _ in range(30):
        control, state = step(control, state)
    pulse = control()
    assert replayed(pulse) < first - 0.1
    assert_close(pulse.dt, np.diff(times), 0)
    assert (abs(pulse.u).max(), pulse.n.min()) == (2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_hessian_around_jit_around_a_batch_of_states(engine):
    """As many states as segments, so that a mix-up of their axes would raise no error."""
    starts, pulse = np.array([START, TARGET]), ig.Pulse([1.0, -2.0], [0.5, 3.0], 0.7)

    @jax.jit
    def height(omega):
        return ig.trajectory(ig.Qubit(omega, 0.1, 0.01), pulse, starts, engine=engine)[1, 0, 0, 0].real

    def exact(omega):
        return oracles.qubit(omega).replay(ig.Pulse([1.0], [0.5], 0.7), START)[0, 0].real

    curvature = oracles.slope(lambda h: oracles.slope(lambda k: exact(1 + h + k), 1e-2), 1e-2)
    assert_close(jax.jit(jax.hessian(height))(1.0), curvature, 1e-9)


@pytest.mark.slow
def test_a_jacobian_in_reverse_of_a_batch_of_systems():
    """Its rows become columns of the kernel only after the systems have been batched."""
    rng, model, scales = np.random.default_rng(4), oracles.ladder(4), np.array([0.8, 1.2])
    (u, n, dt), rho = oracles.random_pulse(rng, model, 3, 0.1), oracles.random_state(rng, 4)

    def populations(u):
        def of_one(scale):
            system = ig.System(scale * model.hamiltonian, *model[1:])
            return ig.evolve(system, ig.Pulse(u, n, dt), rho).diagonal().real

        return jax.vmap(of_one)(scales)

    def exact(h):
        models = (model._replace(hamiltonian=scale * model.hamiltonian) for scale in scales)
        return np.array([each.trajectory(u * (1 + h), n, dt, rho)[-1].diagonal().real for each in models])

    jacobian = jax.jit(jax.jacrev(populations))(u)
    assert_close(np.sum(jacobian * u, (2, 3)), oracles.slope(exact), 1e-10)
