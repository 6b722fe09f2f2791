"""Every engine under every pair of JAX's transformations."""

import itertools
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close, first_example, replayed
from jax.sharding import Mesh, PartitionSpec
from scipy import sparse

import ingrape as ig
from ingrape._engines.exponentials import chain

POINT = np.array([0.7, -0.4])
N, DT = np.array([[0.5], [2.0]]), np.array([0.3, 4.0])  # a short segment and a long one
START = oracles.density([0.6, 0, -0.8])
DECAY = {"bloch": 0.05, "kets": 0.0}
MESH = Mesh(np.array(jax.devices()[:1]).reshape(1, 1), ("outer", "inner"))


def rows(x, count):
    return x[None] * (1 + np.arange(count)[:, None] / 8)


def bent(function):
    """One number, which is not linear in the function's values."""
    return lambda x: jnp.sum(jnp.sin(function(x) + 1))


def over_devices(function, axis):
    spec = PartitionSpec(axis)
    mesh = {"mesh": MESH} if not jax.sharding.get_abstract_mesh().manual_axes else {}
    return jax.shard_map(
        lambda block: function(block[0])[None], in_specs=spec, out_specs=spec, axis_names={axis}, **mesh
    )


# Each turns a function of a vector into another.
TRANSFORMS = {
    "jit": lambda f, _: jax.jit(f),
    "vmap": lambda f, _: lambda x: jax.vmap(f)(rows(x, 8)),
    "grad": lambda f, _: jax.grad(bent(f)),
    "jacfwd": lambda f, _: jax.jacfwd(bent(f)),
    "hessian": lambda f, _: jax.hessian(bent(f)),
    "scan": lambda f, _: (
        lambda x: jax.lax.scan(lambda y, _: (y + bent(f)(y) / 4 + bent(f)(x) / 8, y), x, length=2)[0]
    ),
    "lax.map": lambda f, _: lambda x: jax.lax.map(f, rows(x, 2)),
    "checkpoint": lambda f, _: jax.checkpoint(f),
    "shard_map": lambda f, axis: lambda x: over_devices(f, axis)(x[None]),
}
# CI runs these, in which each transformation takes part, most of them once outside and once inside.
# `make test-all` runs all pairs.
SAMPLED = {
    "jit": "lax.map",
    "vmap": "hessian",
    "grad": "jacfwd",
    "jacfwd": "jit",
    "scan": "checkpoint",
    "lax.map": "grad",
    "checkpoint": "shard_map",
    "shard_map": "vmap",
}


def marks_of(pair):
    return [pytest.mark.slow] if pair in SAMPLED.items() else [pytest.mark.slow, pytest.mark.exhaustive]


def composed(outer, inner, function):
    return jax.jit(TRANSFORMS[outer](TRANSFORMS[inner](function, "inner"), "outer"))(POINT)


def height(engine, x):
    """x sets the drive, and the frequency too."""
    if engine in ("bloch", "kets"):
        hamiltonian, drives, *decay = oracles.qubit(1.0, 0.4, DECAY[engine])
        system = ig.System((1 + x[0] / 2) * hamiltonian, drives, *decay)
    else:
        system = ig.Qubit(1 + x[0] / 2, 0.4, 0.05)
    return ig.evolve(system, ig.Pulse(x, N, DT), START, engine=engine)[0, 0].real


def plain_height(x, decay=0.05):
    """Matrix products alone, of which no transformation can make a mistake."""
    drift, drive, bath = oracles.qubit(1.0, 0.4, decay).table()
    detuning = oracles.qubit(1.0, 0.0, 0.0).table()[0]
    state = START.ravel("F")
    for u, n, dt in zip(x, N[:, 0], DT, strict=True):
        small = (drift + x[0] / 2 * detuning + u * drive + n * bath) * (dt / 64)
        exponential = np.eye(4)
        for order in range(10, 0, -1):
            exponential = np.eye(4) + small @ exponential / order
        state = jnp.linalg.matrix_power(exponential, 64) @ state
    return state[0].real


@pytest.mark.parametrize(
    ("outer", "inner"),
    [pytest.param(*pair, marks=marks_of(pair)) for pair in itertools.product(TRANSFORMS, repeat=2)],
)
def test_a_pair_of_transformations(outer, inner):
    reference = composed(outer, inner, partial(height, "expm"))
    size = abs(reference).max()
    assert size > 1e-3
    assert_close(reference, composed(outer, inner, plain_height), 1e-10 * size)
    for engine in ("analytic", "bloch", "wilcox"):
        assert_close(composed(outer, inner, partial(height, engine)), reference, 1e-10 * size)
    closed = composed(outer, inner, partial(plain_height, decay=0.0))
    assert_close(composed(outer, inner, partial(height, "kets")), closed, 1e-10 * abs(closed).max())


def shared_excitation(x):
    """Two of 300 levels are joined, by sparse operators, and evolve as the closed qubit does."""
    drift, drive = (
        sparse.block_diag([block, sparse.eye_array(298)]) for block in (np.diag([0, 1]), 0.4 * oracles.SX)
    )
    ket, ground = np.pad([0.1**0.5, 0.9**0.5], (0, 298)), np.eye(300)[0]
    problem = ig.Problem(ig.System(drift, [drift, drive]), ket, ig.Infidelity(ground))
    return 1 - problem(ig.Pulse(jnp.stack([jnp.full(2, x[0] / 2), x], 1), None, DT))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner"),
    [("vmap", "grad"), ("hessian", "scan"), ("shard_map", "checkpoint"), ("jacfwd", "vmap")],
)
@pytest.mark.parametrize("path", ["sparse", "accelerator", "stretches"])
def test_the_other_paths_of_those_engines(path, outer, inner, monkeypatch):
    jax.clear_caches()
    monkeypatch.setenv("INGRAPE_SCHEDULE", "accelerator" if path == "accelerator" else "cpu")
    monkeypatch.setattr(chain, "count_stretches", lambda *_: 2 if path == "stretches" else 1)
    ours = shared_excitation if path == "sparse" else partial(height, "wilcox")
    exact = composed(outer, inner, partial(plain_height, decay=0.0 if path == "sparse" else 0.05))
    assert_close(composed(outer, inner, ours), exact, 1e-10 * abs(exact).max())
    jax.clear_caches()


def test_a_problem_is_a_function_that_jax_can_look_up_twice_under_jit():
    problem, pulse = first_example(), ig.Pulse(POINT, N, DT)
    twice = jax.jit(lambda pulse: jax.checkpoint(problem)(pulse) + jax.checkpoint(problem)(pulse))
    assert_close(twice(pulse), 2 * replayed(pulse), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "dense", "dt"),
    [
        pytest.param(8, False, [0.1, 9.0], id="bands and substeps"),
        pytest.param(12, True, [0.1, 300.0], id="squared lane by lane"),
        pytest.param(33, True, [0.1, 900.0], id="operators and a steady state"),
    ],
)
def test_grad_of_grad_by_each_of_wilcoxs_methods(size, dense, dt):
    rng = np.random.default_rng(size)
    model = oracles.random_model(rng, size, 1, 3, (2,)) if dense else oracles.ladder(size)
    rho, observable = oracles.random_state(rng, size), oracles.random_hermitian(rng, size)
    problem = ig.Problem(ig.System(*model), rho, ig.Expectation(observable, maximize=False))
    direction = np.array([[0.6], [-0.8]])

    def along(u):
        return jnp.sum(jax.grad(lambda u: problem(ig.Pulse(u, N, dt)))(u) * direction)

    def exact(h):
        final = model.trajectory(POINT[:, None] + h * direction, N, dt, rho)[-1]
        return np.trace(final @ observable).real

    values, step = [exact(k * 3e-3) for k in range(-2, 3)], 3e-3
    curvature = np.dot([-1, 16, -30, 16, -1], values) / (12 * step**2)
    assert_close(np.sum(jax.jit(jax.grad(along))(POINT[:, None]) * direction), curvature, 1e-8)


@pytest.mark.slow
def test_a_fourth_derivative_where_the_series_is_shortest():
    def excited(u):
        return ig.evolve(ig.System(0 * oracles.SZ, [oracles.SX]), ig.Pulse(u[None], None, 1.0), [1, 0])[
            1, 1
        ].real

    assert_close(jax.jit(jax.hessian(jax.hessian(excited)))(0.0), -8, 1e-12)  # of sin² u


@pytest.mark.slow
def test_the_hessian_of_a_mixed_fidelity_survives_a_scan():
    rng = np.random.default_rng(3)
    start, step, target = (oracles.random_matrix(rng, 3) for _ in range(3))
    objective = ig.Infidelity(target @ target.conj().T / np.linalg.norm(target) ** 2)

    def loss(x):
        factor = start + x * step
        return objective(factor @ factor.conj().T / jnp.sum(abs(factor) ** 2))

    def exact(x):
        factor = start + x * step
        return 1 - oracles.exact_fidelity(factor / np.linalg.norm(factor), target / np.linalg.norm(target))

    def scanned(x):
        return jax.lax.scan(lambda total, k: (total + loss(k * x), None), 0.0, np.array([1.0, 2.0]))[0]

    curvature = oracles.slope(lambda h: oracles.slope(lambda k: exact(h + k)))
    assert_close(jax.jit(jax.hessian(scanned))(0.0), 5 * curvature, 1e-7)


TWO_DEVICES = """
import jax, numpy as np, oracles, pytest, ingrape as ig
from jax.sharding import Mesh, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
u, n, dt = np.array([[0.7, -0.4], [0.1, 2.0]]), np.ones((2, 1)), np.array([0.3, 4.0])
rho = oracles.density([1, 0, 0])

def exact(h):
    return sum(oracles.qubit(1 + h).trajectory(row[:, None], n, dt, rho)[-1, 0, 0].real for row in u)

for engine in ("analytic", "wilcox", "expm"):
    def block(omega, u):
        return ig.evolve(ig.Qubit(omega, 0.1, 0.01), ig.Pulse(u[0], n, dt), rho, engine=engine)[:1, 0].real

    mesh = Mesh(np.array(jax.devices()), ("d",))
    total = jax.shard_map(block, mesh=mesh, in_specs=(P(), P("d")), out_specs=P("d"))
    value, slope = jax.jit(jax.value_and_grad(lambda omega: total(omega, u).sum()))(1.0)
    np.testing.assert_allclose([value, slope], [exact(0), oracles.slope(exact)], 0, 1e-11)

def warm(n):
    return jax.lax.psum(ig.evolve(ig.Qubit(1.0, 0.1, 0.01), ig.Pulse(u[0], n[0], dt), rho)[0, 0].real, "d")

with pytest.warns(UserWarning, match="`n` must not be negative.*NaN"):
    assert np.isnan(jax.jit(jax.shard_map(warm, mesh=mesh, in_specs=P("d"), out_specs=P()))(u))
"""


@pytest.mark.slow
def test_on_two_devices_a_shared_gradient_is_summed_and_bad_input_stops_neither(root):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(root / "tests")}
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=environment, check=True, timeout=600)
