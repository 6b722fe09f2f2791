"""What is checked or assumed of concrete input is, when traced, handled rightly or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import START, TARGET, assert_close, first_example, flat, replayed
from oracles import LOWER, SX, SZ

import ingrape as ig
from ingrape import controls, penalties

QUBIT, ONES = ig.Qubit(1.0, 0.1, 0.01), np.ones(10)
GUESS = flat(1.0, 1.0)
PULSE, PROBLEM = GUESS(), first_example()


def with_system(**arrays):
    system = ig.System(SZ, [SX], baths=[[LOWER]]) if "gamma" not in arrays else QUBIT
    system = eqx.tree_at(lambda old: [getattr(old, name) for name in arrays], system, list(arrays.values()))
    return ig.evolve(system, PULSE, START)


# Each is good at x = 0 and bad at x = 1.
FAULTS = {
    "`gamma` must not be negative": lambda x: ig.Qubit(1.0, 0.1, 0.5 - x).gamma,
    "`einstein.* must not be negative": lambda x: ig.NLevel([0, 1], [], {(0, 1): -x}).einstein,
    "`hamiltonian` must be Hermitian, with any decay in `jumps`": lambda x: ig.System(SZ - 1j * x * SZ),
    r"`drives\[0\]` must be Hermitian": lambda x: ig.System(SZ, [SX + x * LOWER]).drives,
    "`observable` must be Hermitian": lambda x: ig.Expectation(SZ + x * LOWER).observable,
    "`gamma` must not": lambda x: with_system(gamma=jnp.asarray(-x)),
    "`drives` must be Hermitian": lambda x: with_system(drives=(SX + x * LOWER)[None]),
    "`n` must not be negative": lambda x: ig.evolve(QUBIT, ig.Pulse(ONES, 0.5 - x * ONES, 0.5), START),
    "`dt` must not be negative": lambda x: PROBLEM(ig.Pulse(ONES, ONES, 0.5 - x)),
    "`initial`.*Hermitian": lambda x: ig.evolve(QUBIT, PULSE, (1 - x) * START + 1e-9 * x * LOWER),
    "`target`.*trace 1": lambda x: ig.Distance((1 + x) * START).target,
    "`target`.*negative eigenvalue": lambda x: ig.Infidelity(START - x * SZ).target,
    "`target`.* no negative": lambda x: ig.Infidelity(np.eye(3) / 3 + x * np.diag([1, 0, -1])).target,
    "`target` must have norm 1": lambda x: ig.Distance((1 - x) * np.array([0, 1])).target,
    "`target` must be unitary": lambda x: ig.GateProblem(QUBIT, SX + x * LOWER).target,
    "preserves the trace": lambda x: ig.GateProblem(QUBIT, (1 + x) * np.eye(4)).target,
    "`weight` must not be negative": lambda x: penalties.Energy(-x).weight,
    "`weights` must have a positive sum": lambda x: ig.Ensemble([PROBLEM], jnp.stack([1 - x])).weights,
    "`duration` must be positive": lambda x: ig.PiecewiseConstant(ONES, duration=1 - x)(),
    "`times` must increase": lambda x: ig.PiecewiseConstant([1, 2], times=jnp.array([0, 1 + x, 2]))(),
    "low ≤ high": lambda x: flat(1.0, 1.0, u_bounds=(x, 0.5))(),
    "wider than the pulse": lambda x: controls.Filtered(GUESS, 6.05 - 6 * x)(),
    "`beta` must be positive": lambda x: ig.environment.bose_einstein(1.0, 1 - x),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_refused_under_jit_and_vmap_as_it_is_without(message):
    function = FAULTS[message]
    with pytest.raises(ValueError, match=message):
        function(1.0)
    compiled = jax.jit(jax.vmap(function))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(np.zeros(2))))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=f"in lane 1: .*{message}"):
        jax.block_until_ready(compiled(np.array([0.0, 1.0])))


def test_an_ensemble_has_one_check_for_all_of_its_members():
    ensemble, loss = ig.Ensemble([PROBLEM] * 4), jax.jit(lambda ensemble: ensemble(GUESS))
    assert loss.lower(ensemble).as_text().count("custom_call @xla_ffi_python_cpu_callback") == 1
    trained = jax.tree.map(lambda leaf: leaf + 0, ensemble)
    trained = eqx.tree_at(lambda old: old.problems[2].system.gamma, trained, jnp.asarray(-1.0))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"`gamma` must not.* at index 2"):
        jax.block_until_ready(loss(trained))


def test_without_jit_the_error_is_the_usual_one():
    with pytest.raises(ValueError, match=r"^`gamma` must not be negative, but got -2\."):
        jax.grad(lambda gamma: ig.Qubit(1.0, 0.1, gamma).gamma)(-2.0)


def test_built_in_controls_and_concrete_systems_add_no_check_to_a_program():
    def loss(u, n):
        return PROBLEM(controls.Filtered(ig.PiecewiseConstant(u, n, duration=5.0), 6.0))

    assert "callback" not in jax.jit(loss).lower(ONES, ONES).as_text()
    assert "callback" in jax.jit(PROBLEM).lower(PULSE).as_text()


def test_an_exported_program_cannot_raise_and_gives_nan():
    exported = jax.export.export(jax.jit(lambda n: PROBLEM(ig.Pulse(ONES, n, 0.5))))(ONES)
    assert_close(exported.call(ONES), replayed(PULSE), 1e-14)
    assert np.isnan(exported.call(-ONES))


def test_traced_input_that_has_a_right_answer_gets_it():
    evolve = jax.jit(lambda initial: ig.evolve(QUBIT, PULSE, initial))
    assert_close(evolve(3 * SX), oracles.qubit().replay(PULSE, 3 * SX), 1e-13)
    assert_close(evolve(np.array([0, 2j])), oracles.qubit().replay(PULSE, START), 1e-13)


@pytest.mark.parametrize("size", [2, 3])
def test_typed_digits_are_cleaned_whether_traced_or_not(size):
    rng = np.random.default_rng(2)
    state = (oracles.random_state(rng, size, 1) - 1e-4 * np.eye(size)).round(4)
    gate = np.linalg.qr(oracles.random_matrix(rng, size))[0].round(4)
    system = ig.System(np.eye(size))
    weights, vectors = np.linalg.eigh(state)
    assert weights[0] < -1e-6
    nearest = (vectors * weights.clip(0) / weights.clip(0).sum()) @ vectors.conj().T
    left, _, right = np.linalg.svd(gate)

    def targets(state, gate):
        return ig.Distance(state).target, ig.GateProblem(system, gate).target

    for function in (targets, jax.jit(targets)):
        assert_close(function(state, gate), (nearest, left @ right), 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["wilcox", "expm"])
def test_the_gradient_in_an_operator_is_hermitian_and_right(engine):
    rng = np.random.default_rng(0)
    model = oracles.random_model(rng, 3, 1, 1, (1,))
    pulse, rho = ig.Pulse(*oracles.random_pulse(rng, model, 2, 0.5)), oracles.random_state(rng, 3)
    observable, direction = (oracles.random_hermitian(rng, 3) for _ in range(2))
    problem = ig.Problem(ig.System(*model), rho, ig.Expectation(observable, maximize=False), engine=engine)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda problem: problem(pulse)))(problem)

    def exact(hamiltonian=0, drive=0, initial=0):
        moved = model._replace(hamiltonian=model.hamiltonian + hamiltonian, drives=[model.drives[0] + drive])
        return np.trace(moved.replay(pulse, rho + initial) @ observable).real

    found = {
        "hamiltonian": slopes.system.hamiltonian,
        "drive": slopes.system.drives[0],
        "initial": slopes.initial,
    }
    for name, slope in found.items():
        assert_close(slope, slope.conj().T, 1e-16)
        expected = oracles.slope(lambda h, name=name: exact(**{name: h * direction}))
        assert_close(np.sum(slope * direction).real, expected, 1e-11)
    updates, _ = optax.adam(0.3).update(slopes.system, optax.adam(0.3).init(problem.system))
    trained = eqx.apply_updates(problem.system, updates)
    assert_close(np.trace(ig.evolve(trained, pulse, rho, engine=engine)), 1, 1e-14)


@pytest.mark.slow
def test_a_duration_has_a_derivative_but_is_never_trained():
    def control(duration):
        return controls.Frozen(ig.PiecewiseConstant(ONES, ONES * duration, duration=duration), lambda c: c.n)

    exact = oracles.slope(lambda h: replayed(ig.Pulse(ONES, ONES * (5 + h), (5 + h) / 10)))
    inside = eqx.filter_jit(lambda control: PROBLEM(control))
    assert_close(jax.grad(lambda duration: inside(control(duration)))(5.0), exact, 1e-11)

    @jax.jit
    def after_a_step(duration):
        guess = control(duration)
        return eqx.apply_updates(guess, eqx.filter_grad(inside)(guess))()

    pulse = after_a_step(5.0)
    assert (pulse.duration, pulse.n.min(), pulse.n.max()) == (5, 5, 5)
    assert np.all(pulse.u != 1)


def test_a_thermal_control_follows_the_frequency_that_it_was_built_for():
    def loss(omega):
        qubit = ig.Qubit(omega, 0.1, 0.01)
        control = controls.Thermal(qubit, ONES, temperature=5 * ONES, duration=5.0)
        return ig.Problem(qubit, START, ig.Distance(TARGET))(control)

    def exact(omega):
        return replayed(ig.Pulse(ONES, ONES / np.expm1(omega / 5), 0.5), model=oracles.qubit(omega))

    assert_close(jax.jit(jax.grad(loss))(1.0), oracles.slope(lambda h: exact(1 + h)), 1e-11)


def test_a_refusal_under_jit_is_one_of_the_two_errors_that_the_manual_names():
    trace = jax.jit(lambda hamiltonian: ig.System(hamiltonian).hamiltonian.trace())
    for _ in range(2):  # before any good call, and after some
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="must be Hermitian"):
            trace(np.tri(2)).block_until_ready()
        assert trace(np.eye(2)) == trace(np.eye(2)) == 2
