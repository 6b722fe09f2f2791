"""The measures of a closed gate, gates into another subspace, and gates beside a spectator."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close, assert_loss_and_slope
from oracles import SX, SY, SZ
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import unitary_group

import ingrape as ig
from ingrape._problems.gates.local_gates import best_local_gates

slow, exhaustive = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]
DT, U = np.array([0.3, 0.5, 0.2]), np.array([[0.7], [-0.4], [1.1]])
CLOSED = oracles.random_model(np.random.default_rng(0), 6, drives=1, jumps=0, baths=())
CLOSED = CLOSED._replace(hamiltonian=CLOSED.hamiltonian + 3 * np.eye(6))
OPEN = CLOSED._replace(jumps=[0.3 * oracles.random_matrix(np.random.default_rng(1), 6)])
CNOT, SWAP, TARGET = np.eye(4)[[0, 1, 3, 2]], np.eye(4)[[0, 2, 1, 3]], unitary_group.rvs(2, random_state=0)
FOUR = [0, 1, 3, 4]


def pulse(u):
    return ig.Pulse(u, None, DT)


def block(u, levels):
    return oracles.unitary(CLOSED.hamiltonian, CLOSED.drives, u, DT)[np.ix_(levels, levels)]


def infidelity(gate, target):
    return 1 - oracles.average_fidelity(lambda rho: gate @ rho @ gate.conj().T, target)


def one_qubit_gates(angles):
    return np.kron(*(expm(1j * np.tensordot(each, [SX, SY, SZ], 1)) for each in np.reshape(angles, (2, 3))))


def best_overlap(gate, target, starts=6):
    def loss(x):
        return -(abs(np.vdot(target, one_qubit_gates(x[:6]) @ gate @ one_qubit_gates(x[6:]))) ** 2)

    return max(-minimize(loss, x, tol=1e-9).fun for x in np.random.default_rng(0).normal(size=(starts, 12)))


def canonical(*angles):
    return expm(1j * sum(x * np.kron(s, s) for x, s in zip(angles, (SX, SY, SZ), strict=True)))


def test_the_global_phase_counts():
    problem = ig.GateProblem(ig.System(*CLOSED), TARGET, subspace=[0, 1], measure="phase")
    assert_loss_and_slope(
        lambda u: problem(pulse(u)), lambda u: 1 - np.vdot(TARGET, block(u, [0, 1])).real / 2, U
    )
    phases = np.angle(np.diag(block(U, [0, 1]) @ TARGET.conj().T))
    assert_close(jax.jit(problem.report)(pulse(U)).phases, phases, 1e-12)


@slow
@pytest.mark.exhaustive
def test_free_phases_leave_the_global_one():
    def oracle(u):
        first, second = np.diag(block(u, [0, 1]) @ TARGET.conj().T)
        return 1 - (first.real + abs(second)) / 2

    problem = ig.GateProblem(ig.System(*CLOSED), TARGET, subspace=[0, 1], measure="phase", free_phases=(2,))
    assert_loss_and_slope(lambda u: problem(pulse(u)), oracle, U)
    assert_close(ig.Ensemble([problem] * 2, shared_phases=True)(pulse(U)), oracle(U), 1e-12)
    assert_close(np.sum(problem.residuals(pulse(U)) ** 2), oracle(U), 1e-12)


@slow
def test_a_function_gets_the_block_with_its_phase_and_may_capture():
    def loss(x):
        def measure(gate, target):
            return x[0, 1] * (gate @ target)[0, 1].imag

        return ig.GateProblem(ig.System(*CLOSED), TARGET, subspace=[4, 1], measure=measure)(pulse(x[:, :1]))

    assert_loss_and_slope(
        loss, lambda x: x[0, 1] * (block(x[:, :1], [4, 1]) @ TARGET)[0, 1].imag, np.c_[U, DT]
    )


@slow
def test_local_gates_are_found_at_every_degenerate_point_of_the_weyl_chamber():
    """An error along XX, YY and ZZ cannot be undone, so the best overlap is that of the error itself."""
    rng, quarter = np.random.default_rng(0), np.pi / 4
    corners = quarter * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1], [0.5, 0.5, 0.5], [1, 0.5, 0]])
    for angles in [*corners, [0.6, 0.4, -0.2]]:
        for error in np.outer([0, 1e-7, 1e-3, 0.03], rng.normal(size=3)):
            left, right, outer, inner = map(one_qubit_gates, rng.normal(size=(4, 6)))
            gate = np.exp(1j * rng.normal()) * left @ canonical(*(angles + error)) @ right
            after, before = best_local_gates(gate, target := outer @ canonical(*angles) @ inner)
            assert_close(abs(np.vdot(target, after @ gate @ before)), abs(np.trace(canonical(*error))), 1e-12)
            for each in (after, before):
                assert np.linalg.matrix_rank(each.reshape((2,) * 4).swapaxes(1, 2).reshape(4, 4), 1e-9) == 1


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("target", [CNOT, SWAP, unitary_group.rvs(4, random_state=1)])
def test_the_local_measure_of_a_leaky_gate_against_a_search(target):
    problem = ig.GateProblem(ig.System(*CLOSED), target, subspace=FOUR, measure="local")
    loss, gate = jax.jit(lambda u: problem(pulse(u))), block(U, FOUR)
    expected = 1 - (best_overlap(gate, target) + np.linalg.norm(gate) ** 2) / 20
    assert_close(
        [loss(U), np.sum(problem.residuals(pulse(U)) ** 2), 1 - problem.report(pulse(U)).fidelity],
        expected,
        1e-9,
    )
    assert_loss_and_slope(loss, loss, U)
    gradient = jax.jit(jax.grad(loss))
    assert_close(jax.jvp(gradient, (U,), (U,))[1], oracles.slope(lambda x: gradient(U + x * U)), 1e-7)


@slow
@pytest.mark.exhaustive
def test_an_exchange_becomes_a_cnot_up_to_local_gates():
    system = ig.System(np.zeros((4, 4)), [np.kron(SX, SX) + np.kron(SY, SY), np.kron(SX, np.eye(2))])
    guess = ig.controls.random_guess(system, duration=2.0, segments=4, u_scale=0.5)
    result = ig.optimize(ig.GateProblem(system, CNOT, measure="local"), guess)
    assert result.status == ig.Status.reached_tol
    gate = oracles.unitary(np.zeros((4, 4)), np.asarray(system.drives), result.pulse.u, result.pulse.dt)
    assert_close(best_overlap(gate, CNOT), 16, 1e-7)


@pytest.mark.parametrize("model", [CLOSED, pytest.param(OPEN, marks=exhaustive)])
def test_a_gate_into_code_words(model):
    words, start = unitary_group.rvs(6, random_state=2)[:2], np.eye(6)[[3, 0]]
    costs = [ig.penalties.Leakage(0.5)]
    problem = ig.GateProblem(ig.System(*model), TARGET, subspace=[3, 0], into=words, penalties=costs)

    def oracle(u):
        channel = model.channel(u, u[:, :0], DT)

        def image(rho):
            return words.conj() @ oracles.apply(channel, start.T @ rho @ start) @ words.T

        return 1 - oracles.average_fidelity(image, TARGET) + 0.5 * (1 - np.trace(image(np.eye(2))).real / 2)

    assert_loss_and_slope(lambda u: problem(pulse(u)), oracle, U)


def reduced(model, u, spectator, levels=(0, 1)):
    """The register's map, by QuTiP's partial trace."""
    channel, size = model.channel(u, u[:, :0], DT), len(spectator)
    start = np.eye(6 // size)[list(levels)]

    def image(rho):
        whole = oracles.apply(channel, np.kron(start.T @ rho @ start, spectator))
        return start @ qutip.Qobj(whole, dims=[[6 // size, size]] * 2).ptrace(0).full() @ start.T

    return image


RANK_TWO, MIXED = (oracles.random_state(np.random.default_rng(3), size, 2) for size in (3, 2))


@pytest.mark.parametrize(
    ("model", "spectator", "levels", "carried"),
    [
        (CLOSED, RANK_TWO, None, "4 kets"),
        pytest.param(CLOSED, np.array([0.6, 0.8j]), [2, 0], "2 kets", marks=exhaustive),
        pytest.param(OPEN, RANK_TWO, None, "3 density matrices", marks=slow),
        pytest.param(OPEN, MIXED, [2, 0], "4 density matrices", marks=exhaustive),
    ],
)
def test_a_spectator_is_traced_out(model, spectator, levels, carried):
    problem = ig.GateProblem(ig.System(*model), TARGET, subspace=levels, spectator=spectator)
    state = spectator if spectator.ndim == 2 else np.outer(spectator, spectator.conj())
    assert f"carries {carried}" in ig.explain(problem).text

    def oracle(u):
        return 1 - oracles.average_fidelity(reduced(model, u, state, levels or (0, 1)), TARGET)

    assert_loss_and_slope(lambda u: problem(pulse(u)), oracle, U)


@slow
@pytest.mark.exhaustive
def test_a_spectator_with_every_other_option():
    system, image = ig.System(*CLOSED), reduced(CLOSED, U, MIXED)
    posed = {"subspace": [0, 1], "spectator": MIXED}
    plain, far = (
        ig.GateProblem(system, TARGET, measure=each, **posed) for each in ("infidelity", "distance")
    )
    channel = np.array([image(unit.T).ravel("F") for unit in np.eye(4).reshape(4, 2, 2)]).T
    assert_close(far(pulse(U)), np.linalg.norm(channel - np.kron(TARGET.conj(), TARGET)) ** 2 / 8, 1e-12)
    assert_close(np.sum(plain.residuals(pulse(U)) ** 2), 1 - oracles.average_fidelity(image, TARGET), 1e-12)
    assert_close(plain.report(pulse(U)).leakage, 1 - np.trace(image(np.eye(2))).real / 2, 1e-12)

    turned = minimize(
        lambda x: -oracles.average_fidelity(image, np.diag(np.exp([0, 1j * x[0]])) @ TARGET), [0]
    )
    assert_close(ig.GateProblem(system, TARGET, free_phases=(2,), **posed)(pulse(U)), 1 + turned.fun, 1e-9)

    states = CLOSED.trajectory(U, U[:, :0], DT, np.kron(np.diag([0.5, 0.5, 0]), MIXED))
    followed = ig.GateProblem(system, TARGET, penalties=[ig.penalties.ForbiddenLevels(1, [5])], **posed)
    expected = np.trapezoid(states[:, 5, 5].real, np.r_[0, DT.cumsum()])
    assert_close(followed.terms(pulse(U))["forbidden_levels"], expected, 1e-12)


@slow
@pytest.mark.exhaustive
def test_the_noise_term_beside_a_spectator_is_the_second_order_of_the_error_alone():
    operator = oracles.random_hermitian(np.random.default_rng(5), 6)
    costs = [ig.penalties.Noise(1, [ig.noise.Static(operator, 1e-3)])]
    problem = ig.GateProblem(
        ig.System(*CLOSED), TARGET, subspace=[0, 1], into=[1, 2], spectator=MIXED, penalties=costs
    )

    def loss(beta):
        error = block(U, range(6)).conj().T @ oracles.unitary(
            CLOSED.hamiltonian + beta * operator, CLOSED.drives, U, DT
        )

        def image(rho):
            whole = error @ np.kron(np.pad(rho, (0, 1)), MIXED) @ error.conj().T
            return np.einsum("isjs->ij", whole.reshape(3, 2, 3, 2))[:2, :2]

        return 1 - oracles.average_fidelity(image, np.eye(2))

    assert_close(problem.terms(pulse(U))["noise"], (loss(1e-3) + loss(-1e-3)) / 2, 0, 1e-5)


@slow
@pytest.mark.exhaustive
def test_a_spectators_temperature_can_be_swept_and_differentiated():
    def state(excited):
        return np.diag([1, 0]) + excited * np.diag([-1, 1])

    def problem(excited):
        return ig.GateProblem(ig.System(*CLOSED), TARGET, subspace=[0, 1], spectator=state(excited))

    def oracle(excited):
        return 1 - oracles.average_fidelity(reduced(CLOSED, U, state(excited)), TARGET)

    assert_loss_and_slope(lambda excited: problem(excited)(pulse(U)), oracle, 0.5)
    guess = ig.PiecewiseConstant(U, times=np.r_[0, DT.cumsum()])
    for concrete in (lambda x: x, float):
        swept = ig.sweep(lambda x, to=concrete: (problem(to(x)), guess), [0.0, 0.3], max_steps=0)
        assert_close(swept.value, [oracle(0), oracle(0.3)], 1e-12)


@pytest.mark.parametrize(
    ("model", "target", "options", "cause"),
    [
        (OPEN, np.eye(6), {"measure": "phase"}, "measure='phase' needs a closed system"),
        (OPEN, np.eye(6), {"measure": lambda u, v: jnp.abs(u[0, 0])}, "function as `measure` needs a closed"),
        (CLOSED, np.eye(6), {"measure": lambda u, v: u[0, 0]}, "`measure` must return one real number"),
        (CLOSED, np.eye(6), {"measure": "local"}, "is for two qubits.*this one is on 6"),
        (
            CLOSED,
            CNOT,
            {"measure": "local", "subspace": FOUR, "free_phases": (2, 2)},
            "Leave out `free_phases`",
        ),
        (CLOSED, np.eye(4), {"measure": "phase", "subspace": [0, 1]}, "needs a unitary `target`"),
        (CLOSED, np.eye(3), {"measure": "phase", "spectator": [1, 0]}, "cannot have a `spectator`"),
        (CLOSED, np.eye(2), {"subspace": [0, 1], "into": [2]}, "`into` must have as many states"),
        (CLOSED, np.eye(2), {"subspace": [0, 1], "into": [2, 6]}, "`into`"),
        (CLOSED, np.eye(2), {"spectator": [1, 0, 0, 0]}, "must divide that"),
        (CLOSED, np.eye(2), {"spectator": [1, 0], "subspace": [0, 3]}, "`subspace`"),
        (CLOSED, np.eye(2), {"spectator": [1, 0]}, "3 levels of the register"),
    ],
)
def test_options_that_do_not_go_together(model, target, options, cause):
    with pytest.raises(ValueError, match=cause):
        ig.GateProblem(ig.System(*model), target, **options)


def test_a_spectator_must_be_the_last_part_and_leakage_needs_a_gate():
    system = ig.System(qutip.tensor(qutip.num(3), qutip.sigmaz()))
    with pytest.raises(ValueError, match=r"not the last parts of the system's dims \[3, 2\]"):
        ig.GateProblem(system, SX, spectator=qutip.thermal_dm(3, 0.1))
    with pytest.raises(ValueError, match="leakage penalty is for a gate"):
        ig.Problem(system, np.eye(6)[0], ig.Distance(np.eye(6)[0]), penalties=[ig.penalties.Leakage(1)])
