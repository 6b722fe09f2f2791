import jax
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close
from scipy.linalg import expm

import ingrape as ig

RNG = np.random.default_rng(0)
MODEL = oracles.random_model(RNG, 3)
PULSE = oracles.random_pulse(RNG, MODEL, 4, 0.3)
UNITARY = {size: expm(1j * oracles.random_hermitian(RNG, size)) for size in (2, 3)}
NOISY = {size: oracles.random_model(RNG, size).channel(*PULSE) for size in (2, 3)}


def restricted(levels):
    entries = [i + 3 * j for j in levels for i in levels]
    return MODEL.channel(*PULSE)[np.ix_(entries, entries)]


def loss(target, subspace=None, measure="infidelity"):
    return ig.GateProblem(ig.System(*MODEL), target, subspace=subspace, measure=measure)(ig.Pulse(*PULSE))


def as_super(matrix):
    size = round(len(matrix) ** 0.5)
    return qutip.Qobj(matrix, dims=[[[size], [size]]] * 2, superrep="super")


def test_infidelity_on_the_whole_space_is_qutips():
    exact = qutip.average_gate_fidelity(as_super(restricted(range(3))), qutip.Qobj(UNITARY[3]))
    assert_close(loss(UNITARY[3]), 1 - exact, 1e-13)


def test_infidelity_on_a_subspace_counts_leakage():
    """The six axis states of a qubit are a 2-design, so their mean is the Haar average."""
    states = [oracles.density(r) for r in (*np.eye(3), *-np.eye(3))]
    gate, block = UNITARY[2], restricted([2, 0])
    fidelities = [np.trace(oracles.apply(block, rho) @ gate @ rho @ gate.conj().T).real for rho in states]
    assert_close(loss(gate, [2, 0]), 1 - np.mean(fidelities), 1e-13)


@pytest.mark.parametrize("levels", [(0, 1, 2), (2, 0)])
def test_distance_to_a_unitary_and_to_a_channel(levels):
    size = len(levels)
    gate = np.kron(UNITARY[size].conj(), UNITARY[size])
    for target, matrix in ((UNITARY[size], gate), (as_super(NOISY[size]), NOISY[size])):
        exact = oracles.distance(restricted(levels), matrix) / (2 * size**2)
        assert_close(loss(target, levels, "distance"), exact, 1e-13)


def test_infidelity_to_a_channel_uses_the_process_fidelity():
    process = qutip.process_fidelity(as_super(restricted(range(3))), as_super(NOISY[3]))
    assert_close(loss(NOISY[3]), 1 - (3 * process + 1) / 4, 1e-9)
    assert_close(loss(np.kron(UNITARY[3].conj(), UNITARY[3])), loss(UNITARY[3]), 1e-13)


def test_without_decay_the_gate_is_the_closed_systems_unitary():
    """The paper's comparison, H = σz + aσx, needs ω = −2."""
    u, dt = RNG.normal(size=5), 0.4

    def exact(u):
        unitary = np.linalg.multi_dot([expm(-1j * dt * (oracles.SZ + a * oracles.SX)) for a in u[::-1]])
        return 1 - (abs(np.trace(UNITARY[2].conj().T @ unitary)) ** 2 + 2) / 6

    problem = ig.GateProblem(ig.Qubit(-2.0, 1.0, 0.0), UNITARY[2])
    value, gradient = jax.jit(jax.value_and_grad(lambda u: problem(ig.Pulse(u, np.ones(5), dt))))(u)
    assert_close(value, exact(u), 1e-14)
    assert_close(gradient, [oracles.slope(lambda h, e=e: exact(u + h * e)) for e in np.eye(5)], 1e-11)


def test_a_subspace_propagates_only_its_own_states():
    problem = ig.GateProblem(ig.System(*oracles.ladder(5)), oracles.SX, subspace=[0, 1])
    program = str(jax.make_jaxpr(problem)(ig.Pulse([1.0], [1.0], 0.1)))
    assert "c128[4,5,5]" in program
    assert "c128[25,5,5]" not in program
