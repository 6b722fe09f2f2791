"""Every engine, and every form that `wilcox` takes, against SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from compiling import jit_as_shipped
from scipy.linalg import null_space

import ingrape as ig
from ingrape._engines.choice import choose
from ingrape._engines.engine import propagate
from ingrape._engines.generators import costs
from ingrape._model.systems.structure import structure_of


@partial(jit_as_shipped, static_argnums=0)
def _measured(engine, system, pulse, rho, observable):
    def expectation(pulse):
        (final,) = propagate(engine, system, pulse, ig.extend.States.from_matrices(rho[None])).matrices()
        return jnp.sum(final * observable.T).real, final

    return jax.grad(expectation, has_aux=True)(pulse)


def measured(system, pulse, rho, observable, engine):
    """As in a solver, the engine is chosen first and the numbers are arguments, so programs are reused."""
    return _measured(choose(engine, structure_of(system)).engine, system, pulse, rho + 0j, observable)


def compare(model, pulse, engine, system=None, tolerances=(1e-12, 1e-11)):
    rng, size = np.random.default_rng(5), len(model.hamiltonian)
    rho, observable = oracles.random_state(rng, size, 1), oracles.random_hermitian(rng, size)
    system = system or ig.System(*model)
    gradient, final = measured(system, ig.Pulse(*pulse), rho, observable, engine)
    assert_close(final, model.trajectory(*pulse, rho)[-1], tolerances[0])
    for ours, exact in zip(oracles.arrays(gradient), model.gradient(*pulse, rho, observable), strict=True):
        assert_close(ours, exact, tolerances[1] * abs(exact).max(initial=1))
    assert abs(np.trace(final) - 1) < 1e-13
    assert_close(final, final.conj().T, 1e-13)
    assert np.linalg.eigvalsh(final).min() > -1e-13


@pytest.mark.parametrize(
    ("engine", "size"),
    [("expm", 3), ("wilcox", 3), *(pytest.param("wilcox", size, marks=pytest.mark.slow) for size in (6, 18))],
)
def test_random_dense_systems_from_short_segments_to_long(engine, size):
    rng = np.random.default_rng(size)
    for dt in (0.05, 0.6, 30.0) if size > 6 else (1e-9, 0.05, 0.3, 0.6, 3.0, 30.0):
        model = oracles.random_model(rng, size, *((1, 1, (1,)) if size > 6 else ()))
        compare(model, oracles.random_pulse(rng, model, 1 if size > 6 else 4, dt), engine)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "written_out"), [("dense", True), ("dense", False), ("operators", False)])
def test_the_cost_models_choice_changes_no_lane_of_a_batch(monkeypatch, form, written_out):
    monkeypatch.setattr(costs, "plans", lambda *_: [costs.Plan(form, 1.0, 1, written_out)])
    jax.clear_caches()  # of programs for the usual plan
    rng = np.random.default_rng(6)
    model = oracles.random_model(rng, 3)
    states, observable = [oracles.random_state(rng, 3) for _ in range(2)], oracles.random_hermitian(rng, 3)
    system, lanes = ig.System(*model), [oracles.random_pulse(rng, model, 3, 0.05) for _ in range(5)]

    def total(*arrays):
        return jnp.einsum("sij,ji->", ig.evolve(system, ig.Pulse(*arrays), np.stack(states)), observable).real

    gradients = jax.jit(jax.vmap(jax.grad(total, (0, 1, 2))))(*map(np.stack, zip(*lanes, strict=True)))
    jax.clear_caches()
    for index, lane in enumerate(lanes):
        for ours, exact in zip(gradients, model.gradient(*lane, sum(states), observable), strict=True):
            assert_close(ours[index], exact, 1e-11 * abs(exact).max())


def complex_ladder(size):
    hamiltonian, (drive,), (a,), baths = oracles.ladder(size)
    return oracles.Model(hamiltonian, [drive, 1j * (a @ a - a.T @ a.T)], [a + 0.4j * a.T @ a], baths)


@pytest.mark.slow
def test_banded_complex_operators():
    rng, model = np.random.default_rng(0), complex_ladder(10)
    assert choose("wilcox", structure_of(ig.System(*model))).engine.plan.form == "banded"
    for dt in (0.05, 1.0, 200.0):
        compare(model, oracles.random_pulse(rng, model, 2, dt), "wilcox")


@pytest.mark.parametrize("size", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_nlevel_is_the_corrected_master_equation(size):
    rng = np.random.default_rng(1)
    ladder = oracles.ladder(size)
    arguments = np.diag(ladder.hamiltonian), ladder.drives, {(1, 2): 0.2, (0, size - 1): 0.1, (0, 1): 0.0}
    model = oracles.levels(*arguments)
    for dt in (0.1, 2.0):
        compare(model, oracles.random_pulse(rng, model, 2, dt), "auto", ig.NLevel(*arguments))


@pytest.mark.parametrize("engine", ["analytic", "wilcox", pytest.param("expm", marks=pytest.mark.slow)])
def test_a_qubit_through_many_segments(engine):
    rng, model = np.random.default_rng(2), oracles.qubit(1.3, 0.4, 0.05)
    for dt in (0.05, 1.0, 7.0):
        compare(model, oracles.random_pulse(rng, model, 30, dt), engine, ig.Qubit(1.3, 0.4, 0.05))


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(0, 0, ()), (0, 0, (1, 0))])
def test_any_part_of_a_system_may_be_missing(counts):
    rng = np.random.default_rng(3)
    model = oracles.random_model(rng, 2, *counts)
    compare(model, oracles.random_pulse(rng, model, 3), "auto")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["expm", "wilcox"])
def test_the_angles_at_which_bare_expm_loses_digits_and_the_norms_at_which_it_is_nan(engine):
    model, system = oracles.qubit(1.3, 0.4, 0.0), ig.Qubit(1.3, 0.4, 0.0)
    compare(model, (np.zeros((30, 1)), np.zeros((30, 1)), np.full(30, 10.7 / 1.3)), engine, system)
    stiff = ig.Pulse(np.ones(30), np.full(30, 1e9), 1.0)
    gradient, final = measured(
        ig.Qubit(1.3, 0.4, 0.05), stiff, oracles.density([1, 0, 0]), oracles.SZ, engine
    )
    assert_close(oracles.bloch(final), [0, 0, 1 / (2e9 + 1)], 1e-15)
    assert_close(gradient.u, 0, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("ladder", "size"), [(complex_ladder, 10), (oracles.ladder, 34)])
def test_a_stiff_segment_gives_the_steady_state(ladder, size):
    model, rng = ladder(size), np.random.default_rng(4)
    table, first_drive = model.table(), np.eye(len(model.drives))[0]
    observable, system = oracles.random_hermitian(rng, size), ig.System(*model)

    def steady(u, n):
        generator = np.tensordot([1, *(u * first_drive), n], table, 1)
        generator[0] = np.eye(size).ravel()
        return np.linalg.solve(generator, np.eye(size**2)[0]).reshape(size, size, order="F")

    for n, dt in ((1e8, 1.0), (10.0, 1e7), (2.0, 5e7)):  # γnΔt = 1e6
        pulse = ig.Pulse(np.outer([1.0, 0.5], first_drive), [0.1, n], [0.1, dt])
        gradient, final = measured(system, pulse, oracles.random_state(rng, size), observable, "auto")
        assert_close(final, steady(0.5, n), 1e-10)
        change = (steady(0.5 + 1e-4, n) - steady(0.5 - 1e-4, n)) / 2e-4
        assert_close(gradient.u[:, 0], [0, np.trace(change @ observable).real], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [1e-9, 0.0])
def test_a_large_closed_system_takes_substeps_and_never_settles(decay):
    model, rng = oracles.ladder(34), np.random.default_rng(4)
    weak = oracles.Model(
        model.hamiltonian, model.drives, [decay * model.jumps[0]], [[decay * a for a in model.baths[0]]]
    )
    rho, observable = oracles.random_state(rng, 34), oracles.random_hermitian(rng, 34)

    def exact(u):
        energies, vectors = np.linalg.eigh(model.hamiltonian + u * model.drives[0])
        unitary = vectors * np.exp(-30j * energies) @ vectors.conj().T
        return unitary @ rho @ unitary.conj().T

    pulse = ig.Pulse([0.5, 0.5], [0.0, 0.0], [0.1, 29.9])
    gradient, final = measured(ig.System(*weak), pulse, rho, observable, "auto")
    assert_close(final, exact(0.5), 1e-12)
    assert_close(gradient.u.sum(), oracles.slope(lambda h: np.trace(exact(0.5 + h) @ observable).real), 1e-9)


def test_a_constant_n_forgets_the_initial_state():
    rng = np.random.default_rng(6)
    model = oracles.random_model(rng, 3)
    u, n, dt = np.full((4, 2), 0.3), np.full((4, 2), 0.8), np.full(4, 200.0)
    steady = null_space(model.generators(u, n)[0])[:, 0].reshape(3, 3, order="F")
    for rank in (1, 2, 3):
        rho = oracles.random_state(rng, 3, rank)
        _, final = measured(ig.System(*model), ig.Pulse(u, n, dt), rho, rho, "wilcox")
        assert_close(final, steady / np.trace(steady), 1e-13)


@pytest.mark.parametrize("size", [3, 8])
@pytest.mark.slow
def test_cotangents_reach_every_operator_and_the_state_outside_the_bands_too(size):
    rng, model = np.random.default_rng(7), oracles.ladder(size)
    shift = oracles.random_model(rng, size, 1, 1, (2,))
    rho, other = oracles.random_state(rng, size), oracles.random_state(rng, size)
    pulse, observable = oracles.random_pulse(rng, model, 3), oracles.random_hermitian(rng, size)

    def exact(h):
        moved = jax.tree.map(lambda x, dx: x + h * dx, model, shift)
        return np.trace(moved.trajectory(*pulse, rho + h * (other - rho))[-1] @ observable).real

    @jit_as_shipped
    @jax.grad
    def ours(h, system, change):
        system = jax.tree.map(
            lambda x, dx: x + h * dx, system, jax.tree.unflatten(jax.tree.structure(system), change)
        )
        return jnp.trace(ig.evolve(system, ig.Pulse(*pulse), rho + h * (other - rho)) @ observable).real

    assert_close(
        ours(0.0, ig.System(*model), jax.tree.leaves(ig.System(*shift))), oracles.slope(exact), 1e-11
    )


@pytest.mark.slow
def test_sixty_four_levels_and_a_thousand_segments_reserve_less_than_two_gigabytes():
    problem = ig.Problem(ig.System(*oracles.ladder(64)), np.eye(64)[0], ig.Distance(np.eye(64) / 64))
    pulse = ig.Pulse(np.ones(1000), np.ones(1000), 0.005)
    program = jax.jit(jax.grad(problem)).lower(pulse)
    assert "x4096xf64" in program.as_text()
    assert "4096x4096" not in program.as_text()
    assert program.compile().memory_analysis().temp_size_in_bytes < 2e9


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"200 levels.*needs about [\d,.]+ TB"):
        ig.evolve(ig.System(np.eye(200)), ig.Pulse(None, None, [1.0]), np.eye(200)[0], engine="expm")
