"""The scripts in `examples/`, with their pulses replayed by SciPy."""

import runpy
from itertools import product
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import TARGET, assert_close, replayed
from jax.flatten_util import ravel_pytree
from oracles import LOWER, SX, SZ
from scipy.linalg import expm

import ingrape as ig

pytestmark = pytest.mark.slow


@pytest.fixture
def example(root):
    return lambda name: SimpleNamespace(**runpy.run_path(f"{root}/examples/{name}.py"))


def test_damped_hadamard(example):
    result, gate = example("damped_hadamard").result, (SX + SZ) / 2**0.5
    model = oracles.Model(SZ / 2 + 0.05 * SX, [SZ, SX], [0.1**0.5 * LOWER.T])
    distance = oracles.distance(model.channel(*oracles.arrays(result.pulse)), np.kron(gate, gate)) / 8
    assert_close(result.value, distance, 1e-13)
    assert distance <= 0.005850
    assert result.steps <= 1000


def test_qubit_reset(example):
    run, nu, decay = example("qubit_reset"), 1 / (np.e**3 - 1), np.kron(np.eye(2), LOWER)
    hamiltonian = np.diag([-2.0, 1, -1, 2])
    hamiltonian[1, 2] = hamiltonian[2, 1] = 0.1
    jumps = [(0.04 * (nu + 1)) ** 0.5 * decay, (0.04 * nu) ** 0.5 * decay.T]
    model, weights = (
        oracles.Model(hamiltonian, [np.diag([-0.5, -0.5, 0.5, 0.5])], jumps),
        np.exp([0, -3, -1, -4]),
    )
    before, after = (
        np.trace(model.replay(pulse, np.diag(weights / weights.sum()))[2:, 2:]).real
        for pulse in (run.guess(), run.result.pulse)
    )
    assert_close(before, 0.11091, 5e-6)
    assert_close(run.result.value, after, 1e-12)
    assert after <= 0.04745


def test_spin_saturation_and_its_minimum_time(example):
    run, (g, transverse) = example("spin_saturation"), 1 / (np.array([1.35, 0.05]) * 2 * np.pi * 32.3)
    model = oracles.Model(0 * SX, [SX / 2], [g**0.5 * LOWER, ((transverse - g / 2) / 2) ** 0.5 * SZ])

    def distance(result):
        assert abs(result.pulse.u).max() <= 1
        return oracles.distance(model.replay(result.pulse, np.diag([1, 0])), np.eye(2) / 2)

    assert distance(run.long_enough) < 1e-10
    assert run.long_enough.status == ig.Status.reached_tol
    assert distance(run.too_short) > 1e-6
    assert run.too_short.status != ig.Status.reached_tol
    assert float(run.fastest.pulse.duration) == pytest.approx(42.7137, rel=0.01)
    assert distance(run.fastest) < 1e-6


def test_unreachable_targets(example):
    results = example("unreachable_targets").results
    for x in (1, -1):
        assert replayed(results[x].pulse, oracles.density([x, 0, 0])) <= 4.2e-5
        assert results[x].steps <= 2000
        assert results[x].status != ig.Status.reached_tol


def test_a_robust_pulse_tolerates_detuning(example):
    run, models = example("robust_pulse"), [oracles.qubit(w, 0.1, 1e-6) for w in np.linspace(0.95, 1.05, 9)]
    nominal, robust = (
        max(model.replay(result.pulse, np.diag([1, 0]))[0, 0].real for model in models)
        for result in (run.nominal, run.robust)
    )
    assert robust < nominal / 100


def test_a_network_steers_unseen_states(example):
    with jax.enable_x64(False):
        run = example("train_network")
        pairs = [(run.pulse_for(run.network, r), np.asarray(r)) for r in run.unseen[:40]]
    losses = [
        oracles.distance(oracles.qubit().replay(pulse, oracles.density(r)), TARGET) for pulse, r in pairs
    ]
    assert np.mean(losses) < 0.01


def test_fitted_parameters_lie_within_their_error_bars(example):
    run = example("fit_parameters")
    fitted, errors = (np.array(jax.tree.leaves(tree)) for tree in (run.found.parameters, run.found.errors))
    assert np.all(abs(fitted - [1, 0.1, 0.01]) < 3 * errors)
    assert np.all(errors < 0.02 * fitted)


def test_feedback_learns_to_purify_with_an_unbiased_gradient(example):
    run = example("feedback")

    def branch(policy, record):
        """The impurity and the probability of one record of outcomes, with no sampling and no ingrape."""
        rho, memory = jnp.eye(2) / 2, jnp.zeros(run.MEMORY)
        for outcome in record:
            rho = run.KRAUS[outcome] @ rho @ run.KRAUS[outcome]
            memory, angle = policy(memory, outcome)
            turn = jnp.cos(angle[0] / 2) * np.eye(2) - 1j * jnp.sin(angle[0] / 2) * SX
            rho = turn @ rho @ turn.conj().T
        chance = jnp.trace(rho).real
        return 1 - jnp.trace(rho @ rho).real / chance**2, chance

    records = np.array(list(product([0, 1], repeat=run.ROUNDS)))
    branches = jax.jit(lambda policy: jax.vmap(branch, (None, 0))(policy, records))
    exact = ravel_pytree(jax.jit(jax.grad(lambda policy: jnp.dot(*branches(policy))))(run.untrained))[0]
    # Every record turns up among these. Weighted by their probabilities, the estimates must add up exactly.
    keys = jax.random.split(jax.random.key(1), 4000)
    estimate = jax.jit(jax.vmap(jax.grad(run.surrogate, has_aux=True), (None, None, 0)))
    estimates, (_, outcomes) = estimate(run.untrained, 0.2, keys)
    estimates = np.asarray(jax.vmap(lambda tree: ravel_pytree(tree)[0])(estimates))
    seen, first = np.unique(outcomes, axis=0, return_index=True)
    assert np.array_equal(seen, records)
    assert_close(branches(run.untrained)[1] @ estimates[first], exact, 1e-12)
    assert np.all(abs(estimates.mean(0) - exact) <= 5 * estimates.std(0) / 4000**0.5 + 1e-12)
    assert abs(exact).max() > 1e-3
    before, after = (jnp.dot(*branches(policy)) for policy in (run.untrained, run.policy))
    assert after < 1.02 * (1 - run.STRENGTH**2) ** run.ROUNDS / 2 < 0.75 * before


def test_a_device_is_designed_with_its_pulse(example):
    run, lower = example("design_device"), np.diag([1, 2**0.5], 1)
    assert abs(run.best_pulse(run.first).pulse.u).max() == 1
    assert_close(run.slope, run.differences, 0, 1e-6)
    coupling, anharmonicity = np.asarray(run.design)
    model = oracles.Model(
        np.diag([0, 0, -anharmonicity]),
        [coupling * (lower + lower.T) / 2, 0.5j * coupling * (lower.T - lower)],
        [0.05 * coupling * lower, 0.01 * anharmonicity**2 * np.diag([0, 1, 2])],
    )
    missing = 1 - model.replay(run.result.pulse, np.diag([1, 0, 0]))[1, 1].real
    assert_close(run.result.terms["objective"], missing, 1e-13)
    assert run.result.value < run.first_loss / 2


def test_the_time_optimal_rydberg_gate(example):
    run = example("rydberg_cz")
    u, _, dt = oracles.arrays(run.result.pulse)
    assert dt.sum() == pytest.approx(7.612, rel=1e-3)
    assert_close(np.hypot(*u.T), 1, 1e-15)

    def returned(rabi):
        """|01⟩ and |11⟩ each turn in two levels, the second √2 times as fast."""
        ket = np.array([1, 0])
        for (x, y), step in zip(u, dt, strict=True):
            ket = expm(-0.5j * rabi * step * (x * SX + y * oracles.SY)) @ ket
        return ket[0]

    assert_close(returned(1), np.exp(1j * run.report.angles), 1e-4)
    assert_close(returned(2**0.5), -(returned(1) ** 2), 1e-4)


def test_both_kinds_of_control_matter_where_n_shifts_a_level(example):
    run, upper, target = example("stark_shift"), np.diag([0, 1]), oracles.density([0.3, 0, -0.3])
    model = oracles.Model(upper, [0.1 * SX, upper], [0.1 * LOWER], [[0.1 * LOWER, 0.1 * LOWER.T]])

    def distance(knobs):
        u, n, dt = oracles.arrays(knobs())
        return oracles.distance(model.trajectory(np.c_[u, 0.02 * n], n, dt, np.diag([1, 0]))[-1], target)

    both, *alone = (distance(result.control.control) for result in run.results.values())
    assert both < 1e-10
    assert min(*alone, distance(run.unaware)) > 0.05


def test_a_flux_gate_has_the_infidelity_that_it_reports(example):
    with pytest.warns(UserWarning, match="the loss in continuous time is about"):
        run = example("flux_cz")
    (rough, exact), (true_rough, true_exact) = run.results.values(), run.confirmed.values()
    assert rough.sampling_error == pytest.approx(true_rough - rough.value, rel=0.5)
    assert_close(exact.value, true_exact, 1e-8)
    assert true_exact < true_rough / 2
    assert exact.control.waveform().u.max() <= 0.25


@pytest.mark.exhaustive
def test_a_molmer_sorensen_gate_survives_a_warm_and_drifting_mode(example):
    run = example("molmer_sorensen")
    u, _, dt = oracles.arrays(run.result.pulse)

    def infidelity(drift):
        hamiltonian = (1 + drift) * np.kron(np.eye(4), run.a.T @ run.a)
        gate = oracles.unitary(hamiltonian, [np.kron(run.spin, run.a + run.a.T)], u, dt)

        def image(rho):
            whole = gate @ np.kron(rho, run.thermal) @ gate.conj().T
            return np.einsum("isjs->ij", whole.reshape(4, run.levels, 4, run.levels))

        return 1 - oracles.average_fidelity(image, expm(0.25j * np.pi * np.kron(SX, SX)))

    assert_close(run.result.value, np.mean([infidelity(drift) for drift in (-0.01, 0, 0.01)]), 1e-12)
    assert run.result.value < run.drifting(run.constant) / 10


@pytest.mark.exhaustive
def test_the_shortest_perfect_entangler(example):
    run = example("perfect_entangler")
    u, _, dt = oracles.arrays(run.result.pulse)
    gate = oracles.unitary(np.asarray(run.qubits.hamiltonian), np.asarray(run.qubits.drives), u, dt)
    flipped = np.kron(oracles.SY, oracles.SY)
    phases = np.sort(np.angle(np.linalg.eigvals(gate @ flipped @ gate.T @ flipped)))
    assert np.diff(phases, append=phases[0] + 2 * np.pi).max() < np.pi + 1e-3  # 0 is in their convex hull
    assert_close(dt.sum(), np.pi / 4, 1e-3)
