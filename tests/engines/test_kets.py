"""Closed systems as kets, against SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from compiling import jit_as_shipped
from scipy.linalg import expm

import ingrape as ig
from ingrape import penalties
from ingrape._engines import kets, wilcox
from ingrape._problems.problem import choose_engines

RNG = np.random.default_rng(0)
SMALL = oracles.random_model(RNG, 3, 2, 0, ())
U, DT = RNG.normal(size=(3, 2)), np.array([0.1, 0.7, 2.0])
PULSE, ARRAYS = ig.Pulse(U, None, DT), (U, np.zeros((3, 0)), DT)
KET, OTHER, MIXED = oracles.random_ket(RNG, 3), oracles.random_ket(RNG, 3), oracles.random_state(RNG, 3)
RHO, OBSERVABLE = np.outer(KET, KET.conj()), oracles.random_hermitian(RNG, 3)


def in_full(model):
    return oracles.Model(model.hamiltonian.toarray(), [drive.toarray() for drive in model.drives])


def shuffled(model, hub=False):
    """No few diagonals hold it. With a hub, one level is joined to all the others."""
    order = np.random.default_rng(1).permutation(len(model.hamiltonian))
    drift, *drives = (matrix[np.ix_(order, order)] for matrix in (model.hamiltonian, *model.drives))
    drift[0], drift[:, 0] = drift[0] + 0.1 * hub, drift[:, 0] + 0.1 * hub
    return oracles.Model(drift, drives)


FORMS = [
    pytest.param("banded", lambda: in_full(oracles.spin_chain(4)), id="degenerate and banded"),
    *(
        pytest.param(*case, marks=pytest.mark.slow, id=name)
        for name, case in {
            "written out": ("dense", lambda: oracles.random_model(RNG, 7, 2, 0, ())),
            "a product": ("dense", lambda: oracles.random_model(RNG, 40, 2, 0, ())),
            "even rows": ("scattered", lambda: shuffled(in_full(oracles.spin_chain(8)))),
            "strips": ("scattered", lambda: shuffled(in_full(oracles.spin_chain(8)), hub=True)),
        }.items()
    ),
]


@pytest.mark.parametrize(("form", "make"), FORMS)
def test_each_form_from_short_segments_to_long(form, make):
    model, rng = make(), np.random.default_rng(2)
    ket, target = (oracles.random_ket(rng, len(model.hamiltonian)) for _ in range(2))
    problem = ig.Problem(ig.System(*model), ket, ig.Infidelity(target))
    plan = choose_engines(problem)[0].engine.plan
    assert (plan.form, plan.written_out) == (form, len(ket) == 7)
    evaluate = jit_as_shipped(jax.value_and_grad(lambda u, dt: problem(ig.Pulse(u, None, dt))))
    for scale in (1e-9, 0.05, 1.0, 10.0, 200.0)[: 5 if len(ket) < 100 else 4]:
        u, dt = rng.normal(size=(3, 2)) * [[1], [0], [1]], scale * rng.uniform(0.5, 1, 3)
        (value, gradient), exact = evaluate(u, dt), oracles.infidelity_and_gradient(model, u, dt, ket, target)
        assert_close(value, exact[0], 1e-12)
        assert_close(gradient, exact[1], 1e-11 * abs(exact[1]).max())


def test_states_and_channels_come_back_as_matrices():
    system, exact = ig.System(*SMALL), SMALL.trajectory(*ARRAYS, RHO)
    assert_close(ig.trajectory(system, PULSE, KET, engine="kets"), exact, 1e-13)
    assert_close(ig.evolve(system, PULSE, RHO, engine="kets"), exact[-1], 1e-13)
    assert_close(ig.channel(system, PULSE, engine="kets"), SMALL.channel(*ARRAYS), 1e-13)


@pytest.mark.slow
def test_every_objective_and_running_cost_on_a_stack_of_kets():
    starts = np.stack([KET, OTHER])
    paths = np.stack([SMALL.trajectory(*ARRAYS, np.outer(ket, ket.conj())) for ket in starts], 1)
    objectives = [
        (ig.Infidelity(MIXED), lambda rho: 1 - np.trace(rho @ MIXED).real),
        (ig.Distance(OTHER), lambda rho: oracles.distance(rho, np.outer(OTHER, OTHER.conj()))),
        (ig.Expectation(OBSERVABLE), lambda rho: -np.trace(rho @ OBSERVABLE).real),
        (lambda rho: abs(rho[0, 1]) ** 2,) * 2,
    ]
    for objective, exact in objectives:
        costs = [penalties.RunningCost(1.0, objective), penalties.ForbiddenLevels(1.0, [2])]
        problem = ig.Problem(ig.System(*SMALL), starts[..., None], objective, penalties=costs)
        losses, terms = [np.mean(list(map(exact, states))) for states in paths], problem.terms(PULSE)
        assert ig.explain(problem).engines == ("kets",)
        assert_close(terms["objective"], losses[-1], 1e-13)
        assert_close(terms["running_cost"], np.trapezoid(losses, PULSE.times), 1e-13)
        assert_close(
            terms["forbidden_levels"], np.trapezoid(paths[..., 2, 2].real.mean(1), PULSE.times), 1e-13
        )


@pytest.mark.slow
@pytest.mark.parametrize("subspace", [[2, 0], [0, 1, 2]])
def test_a_gate_on_d_levels_is_d_kets(subspace):
    size = len(subspace)
    gate, kept = (
        expm(1j * oracles.random_hermitian(RNG, size)),
        [i + 3 * j for j in subspace for i in subspace],
    )
    block, wanted = SMALL.channel(*ARRAYS)[np.ix_(kept, kept)], np.kron(gate.conj(), gate)
    mixed = SMALL.trajectory(*ARRAYS, np.diag(np.isin(range(3), subspace)) / size)
    running = np.trapezoid(np.einsum("mij,ji->m", mixed, OBSERVABLE).real, PULSE.times)
    cost = penalties.RunningCost(1.0, ig.Expectation(OBSERVABLE, maximize=False))
    for target in (gate, wanted):
        problem = ig.GateProblem(ig.System(*SMALL), target, subspace=subspace, penalties=[cost])
        assert (
            choose_engines(problem)[0].engine.name,
            choose_engines(problem)[0].engine.structure.num_states,
        ) == ("kets", size)
        terms = problem.terms(PULSE)
        assert_close(terms["objective"], oracles.gate_infidelity(SMALL, ARRAYS, gate, subspace), 1e-12)
        assert_close(terms["running_cost"], running, 1e-13)
        residuals = ig.GateProblem(
            ig.System(*SMALL), target, subspace=subspace, measure="distance"
        ).residuals(PULSE)
        assert_close(residuals @ residuals, oracles.distance(block, wanted) / (2 * size**2), 1e-13)


@pytest.mark.slow
def test_the_distance_of_a_large_gate_keeps_its_digits_near_the_target():
    energies, angle = np.arange(33.0), 1e-9
    problem = ig.GateProblem(ig.System(np.diag(energies)), np.eye(33), measure="distance")
    exact = np.mean(2 * np.sin(angle * (energies[:, None] - energies) / 2) ** 2)
    assert_close(problem(ig.Pulse(None, None, [angle])), exact, 0, 1e-6)


@pytest.fixture
def carried(monkeypatch):
    """The engines that are traced from here on."""
    seen = set()
    for kind in (kets.Kets, wilcox.Wilcox):
        original = kind.propagate
        monkeypatch.setattr(
            kind, "propagate", lambda self, *rest, f=original: seen.add(self.name) or f(self, *rest)
        )
    return seen


@pytest.mark.slow
def test_ensembles_and_sweeps_carry_only_kets(carried):
    model, rng = oracles.ladder(5), np.random.default_rng(3)
    guess, target = ig.PiecewiseConstant(rng.normal(size=7), duration=3.0), oracles.random_ket(rng, 5)

    def ket(angle):
        return jnp.cos(angle) * np.eye(5)[0] + jnp.sin(angle) * np.eye(5)[1]

    def build(x):
        system = ig.System(x * model.hamiltonian, model.drives)
        return ig.Problem(system, ket(x), ig.Infidelity(target)), guess

    def exact(x):
        closed = oracles.Model(x * model.hamiltonian, model.drives)
        return oracles.infidelity_and_gradient(closed, *oracles.arrays(guess())[::2], ket(x), target)[0]

    values = np.linspace(0.2, 1, 5)
    assert_close(ig.sweep(build, values, max_steps=0).value, list(map(exact, values)), 1e-13)
    assert_close(ig.Ensemble([build(x)[0] for x in values])(guess), np.mean(list(map(exact, values))), 1e-13)
    assert carried == {"kets"}


@pytest.mark.slow
def test_the_gradient_in_a_rate_that_is_0():
    jump = oracles.lowering(3)

    def exact(rate):
        generators = SMALL.generators(*ARRAYS[:2]) + rate * oracles.Model(0 * jump, jumps=[jump]).table()[0]
        rho = RHO
        for generator, step in zip(generators, DT, strict=True):
            rho = oracles.apply(expm(generator * step), rho)
        return np.trace(rho @ OBSERVABLE).real

    def loss(system, n=None):
        return -ig.Problem(system, KET, ig.Expectation(OBSERVABLE))(ig.Pulse(U, n, DT))

    by_n = jax.grad(lambda n: loss(ig.System(*SMALL[:2], baths=[[jump]]), n))(np.zeros(3))
    assert_close(by_n.sum(), oracles.slope(exact), 1e-10)


@pytest.mark.slow
def test_the_gradient_in_an_einstein_coefficient_that_is_0():
    def excited(rate):
        atom = ig.NLevel([0, 1, 3], [], {(0, 1): rate})
        return ig.evolve(atom, ig.Pulse(None, [0.0], 2.0), [0, 1, 0])[1, 1].real

    assert_close(jax.grad(excited)(0.0), -4, 1e-13)  # of exp(−2AT)


@pytest.mark.slow
def test_a_traced_state_is_a_ket_only_if_it_is_pure_and_not_differentiated():
    problem = ig.Problem(ig.System(*SMALL), KET, ig.Expectation(OBSERVABLE, maximize=False))
    heisenberg = oracles.apply(SMALL.channel(*ARRAYS).conj().T, OBSERVABLE)
    traced = jax.jit(lambda problem: problem(PULSE))
    for rho in (RHO, MIXED, (1 - 1e-9) * RHO + 1e-9 * MIXED):
        replaced = eqx.tree_at(lambda problem: problem.initial, problem, jnp.asarray(rho))
        assert_close(traced(replaced), np.trace(heisenberg @ rho).real, 1e-14)
    assert_close(jax.grad(traced)(problem).initial, heisenberg.conj(), 1e-13)
    explained = []
    jax.eval_shape(lambda problem: explained.append(ig.explain(problem)), problem)
    assert explained[0].engines == ("kets",)


def test_a_small_admixture_is_no_ket():
    def engines(initial, engine="auto"):
        return ig.explain(ig.Problem(ig.System(*SMALL), initial, ig.Distance(KET), engine=engine)).engines

    assert (engines(RHO), engines(np.diag([1, 1e-13, 0]))) == (("kets",), ("wilcox",))
    with pytest.raises(ValueError, match="'kets' needs a pure state, which `initial` is not"):
        engines(MIXED, "kets")
    with pytest.raises(ValueError, match="'kets' needs a closed system, which `system` is not"):
        ig.evolve(ig.System(*oracles.ladder(3)), PULSE, KET, engine="kets")


@pytest.mark.slow
def test_a_small_gap_survives_beside_a_large_one():
    system = ig.System(np.diag([0, 1, 1e12]))
    final = ig.evolve(system, ig.Pulse(None, None, [2.0]), np.array([1, 1, 0]) / 2**0.5)
    assert_close(final[0, 1], np.exp(2j) / 2, 1e-13)
