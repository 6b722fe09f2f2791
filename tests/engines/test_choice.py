"""Which engine runs, and that what is known of a system reaches it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import START, assert_close, first_example, guess
from scipy import sparse

import ingrape as ig
from ingrape._engines import choice, wilcox
from ingrape._files.problems.problem_file import ProblemFile
from ingrape._model.systems.structure import structure_of
from ingrape._solvers.drivers.options import as_stopping, as_task
from ingrape._solvers.drivers.sweeps.chunk import build_chunk


class Idle(ig.extend.Engine):
    """Wrong on purpose, so that its answers can be told apart."""

    def unmet_need(self, structure):
        return None if structure.dimension == 2 else "two levels"

    def cost(self, segments, dtype):
        return ig.extend.Cost(1e3 * segments**2, 1.0)

    def propagate(self, system, pulse, states, keep_edges):
        return (
            states.from_matrices(jnp.stack([states.matrices()] * (len(pulse.dt) + 1)))
            if keep_edges
            else states
        )


@pytest.mark.slow
def test_a_new_engine_needs_only_its_place_in_the_list(monkeypatch, root, tmp_path):
    monkeypatch.setattr(choice, "ENGINES", [*choice.ENGINES, (Idle(), "it is idle")])
    qubit = ig.Qubit(1.0, 0.1, 0.01)
    assert_close(ig.evolve(qubit, guess(), START, engine="idle"), START, 0)
    result = ig.optimize(first_example(engine="idle"), guess(), ig.adaptive_descent(1.0))
    assert (result.status, result.value) == (ig.Status.stationary, 2 * 0.75**2)
    report = ig.check_gradients(first_example(), guess())
    assert [row.method for row in report.rows if not row.passed] == ["idle"]

    text = (root / "examples/qubit.toml").read_text().replace("[problem]", '[problem]\nengine = "Idle"')
    (tmp_path / "problem.toml").write_text(text)
    assert ProblemFile(tmp_path / "problem.toml").build()[0].engine == "idle"
    with pytest.raises(MemoryError, match="engine 'idle'"):
        ig.evolve(qubit, ig.Pulse(np.zeros(10**6), np.zeros(10**6), 1.0), START, engine="idle")
    with pytest.raises(ValueError, match="'idle' needs two levels"):
        ig.Problem(ig.System(np.eye(3)), [1, 0, 0], ig.Distance([0, 1, 0]), engine="idle")

    monkeypatch.setattr(choice, "ENGINES", choice.ENGINES[::-1])
    assert_close(ig.evolve(qubit, guess(), START), START, 0)


@pytest.fixture
def forms(monkeypatch):
    """The forms that are traced from here on."""
    seen, measure_segments = set(), wilcox.measure_segments

    def spy(form, *arguments):
        seen.add(type(form).__name__)
        return measure_segments(form, *arguments)

    monkeypatch.setattr(wilcox, "measure_segments", spy)
    return seen


LADDER, GROUND, MIXED = oracles.ladder(9), np.diag(np.eye(9)[0]), np.eye(9) / 9
CONTROL = ig.PiecewiseConstant([1.0, -2.0], [0.5, 1.0], duration=0.2)


def posed(model):
    return ig.Problem(ig.System(*model), GROUND, ig.Distance(MIXED))


@pytest.mark.slow
def test_bands_survive_the_tracing_of_an_ensemble_inside_a_solver(forms):
    ensemble = ig.Ensemble([posed(LADDER._replace(hamiltonian=k * LADDER.hamiltonian)) for k in (1, 2)])
    jax.eval_shape(lambda: ig.optimize(ensemble, CONTROL, ig.adaptive_descent(1.0)).value)
    assert forms == {"Banded"}


def coupled(strength):
    return LADDER._replace(hamiltonian=LADDER.hamiltonian + strength * (np.eye(9, k=2) + np.eye(9, k=-2)))


@pytest.mark.slow
def test_a_sweep_finds_the_bands_of_traced_operators(forms):
    """In the first lane the coupling is 0, so its bands alone would be too narrow."""
    strengths = [0.0, 0.7]
    result = ig.sweep(
        lambda g: (posed(coupled(g)), CONTROL), strengths, ig.adaptive_descent(1.0), max_steps=0
    )
    exact = [oracles.distance(coupled(g).replay(CONTROL(), GROUND), MIXED) for g in strengths]
    assert_close(result.value, exact, 1e-13)
    assert forms == {"Banded"}


def test_lanes_that_are_built_one_by_one_may_differ_in_their_zeros():
    def build(strength):
        return as_task(posed(coupled(float(strength))), CONTROL, None, as_stopping(None, None, 0))

    ((engine, _),) = build_chunk(build, np.array([0.0, 0.7]), np.arange(2)).static.engines
    assert engine.structure.bands.hamiltonians.real == (-2, -1, 0, 1, 2)


def with_coefficients(place, number):
    """A system in which `number` is a coefficient, and the same model written out."""
    level, (jump,) = np.diag(np.arange(9.0)) + 0.3 * np.eye(9, k=1) + 0.3 * np.eye(9, k=-1), LADDER.jumps
    if place == "hamiltonian":
        terms = {"hamiltonian": [LADDER.hamiltonian, [level, number]]}
        return LADDER._replace(**terms), lambda x: LADDER._replace(hamiltonian=LADDER.hamiltonian + x * level)
    number, turn = (number, 1) if place == "jump" else (1j * number, 1j)
    terms = {"jumps": [[jump, [level, number]]]}
    return LADDER._replace(**terms), lambda x: LADDER._replace(jumps=[jump + turn * x * level])


@pytest.mark.slow
@pytest.mark.parametrize("place", ["hamiltonian", "jump", "jump, imaginary"])
def test_a_traced_coefficient_keeps_the_bands_and_has_its_gradient_even_at_zero(place, forms):
    def loss(number):
        return posed(with_coefficients(place, number)[0])(CONTROL)

    def exact(number):
        return oracles.distance(with_coefficients(place, 0.0)[1](number).replay(CONTROL(), GROUND), MIXED)

    numbers = np.array([0.0, 0.4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(numbers)
    assert forms == {"Banded"}
    assert_close(values, list(map(exact, numbers)), 1e-13)
    assert_close(slopes, [oracles.slope(lambda change, x=x: exact(x + change)) for x in numbers], 1e-10)


@pytest.mark.slow
def test_a_traced_coefficient_keeps_the_bands_of_large_sparse_operators():
    a, found = sparse.csr_array(oracles.lowering(300)), []
    count, drive, (start, target) = a.T @ a, (a + a.T) / 10, np.eye(300)[:2]
    u, dt = np.array([[1.0], [2.0]]), np.full(2, 0.5)

    def loss(detuning):
        system = ig.System([0.01 * count, [count, detuning]], [drive])
        found.extend(structure_of(x).bands for x in (system, ig.System(count, jumps=[[a, detuning]])))
        return ig.Problem(system, start, ig.Infidelity(target))(ig.Pulse(u, None, dt))

    model = oracles.Model(0.01 * count, [drive, count])
    value, slopes = oracles.infidelity_and_gradient(model, np.c_[u, [0.2, 0.2]], dt, start, target)
    assert_close(jax.jit(jax.value_and_grad(loss))(0.2), [value, slopes[:, 1].sum()], 1e-12)
    assert (found[0].operators[0].real, found[1].jumps[0].real) == ((0,), (1,))


def test_an_operator_that_replaces_one_with_a_coefficient_has_no_known_bands():
    def bands(number, matrix):
        system = ig.System(*with_coefficients("hamiltonian", number)[0])
        changed = eqx.tree_at(lambda system: system.hamiltonian, system, system.hamiltonian + matrix)
        found.extend(structure_of(each).bands is not None for each in (system, changed))

    found = []
    jax.eval_shape(bands, 1.0, np.ones((9, 9)))
    assert found == [True, False]
