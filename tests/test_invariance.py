"""Changes of description that must not change the answer, on every engine, objective and export."""

from typing import Any, NamedTuple

import jax
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close
from scipy.linalg import block_diag, expm

import ingrape as ig
from ingrape import penalties

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEEDS = range(3)
KINDS = {"closed": 3, "two levels": 2}


class Case(NamedTuple):
    model: oracles.Model
    u: np.ndarray
    n: np.ndarray
    dt: np.ndarray
    start: np.ndarray
    target: np.ndarray
    observable: np.ndarray
    gate: np.ndarray
    qubit: Any = None
    """ω, μ and γ, if the model is the paper's."""
    unit: float = 1.0


def random_case(seed, size):
    """A `size` may also name a kind of system."""
    kind, size = (size, KINDS[size]) if size in KINDS else (None, size)
    rng, qubit = np.random.default_rng([seed, size]), None
    if kind == "closed":
        model = oracles.random_model(rng, size, 2, 0, (0,))
    elif size == 2 and kind is None:
        qubit = rng.uniform([-2, 0.2, 0.01], [2, 1, 0.3])
        model = oracles.qubit(*qubit)
    else:
        model = oracles.random_model(rng, size, 2, 1, (2,))
    u, n, _ = oracles.random_pulse(rng, model, 3)
    dt = rng.uniform(0.5, 1.5, 3) * [0.05, 0.6, 3.0]
    start, target = (
        oracles.random_state(rng, size, 1 if kind == "closed" else 1 + seed % size),
        oracles.random_state(rng, size, 2),
    )
    observable, turn = (oracles.random_hermitian(rng, size) for _ in range(2))
    return Case(model, u, n, dt, start, target, observable, expm(1j * turn), qubit)


def each_operator(model, hamiltonian, drive, jump):
    return oracles.Model(
        hamiltonian(model.hamiltonian),
        list(map(drive, model.drives)),
        list(map(jump, model.jumps)),
        [list(map(jump, bath)) for bath in model.baths],
    )


def in_units(unit, where):
    """The unit of time goes into the drives, or into the controls as in SI."""

    def change(case, _rng):
        per_u = unit if where == "drives" else 1
        model = each_operator(case.model, lambda h: h / unit, lambda v: v / per_u, lambda j: j / unit**0.5)
        qubit = None if case.qubit is None else case.qubit / [unit, per_u, unit]
        return case._replace(model=model, u=case.u * per_u / unit, dt=case.dt * unit, qubit=qubit, unit=unit)

    return change


def in_another_basis(case, rng):
    """For a `Qubit`, the one turn that keeps its form: half a turn about z, which reverses u."""
    size = len(case.start)
    basis = oracles.SZ if case.qubit is not None else expm(1j * oracles.random_hermitian(rng, size))

    def turned(matrix):
        return basis @ matrix @ basis.conj().T

    matrices = {name: turned(getattr(case, name)) for name in ("start", "target", "observable", "gate")}
    qubit = None if case.qubit is None else case.qubit * [1, -1, 1]
    return case._replace(model=each_operator(case.model, turned, turned, turned), qubit=qubit, **matrices)


def with_an_idle_level(case, rng):
    def padded(matrix, corner=0):
        return block_diag(matrix, corner)

    model = each_operator(case.model, lambda h: padded(h, rng.uniform(20, 50)), padded, padded)
    matrices = {name: padded(getattr(case, name)) for name in ("start", "target", "observable")}
    return case._replace(model=model, qubit=None, **matrices)


def with_a_split_segment(case, rng):
    share = rng.uniform()
    dt = np.append(case.dt[:-1], case.dt[-1] * np.array([share, 1 - share]))
    return case._replace(u=case.u[[0, 1, 2, 2]], n=case.n[[0, 1, 2, 2]], dt=dt)


def with_an_offset(case, _rng):
    identity = np.eye(len(case.start))
    model = each_operator(case.model, lambda h: h + 512 * identity, lambda v: v - 64 * identity, lambda j: j)
    return case._replace(model=model, qubit=None)


CHANGES = {
    "unchanged": lambda case, _: case,
    **{
        f"unit {unit:g} in the {where}": in_units(unit, where)
        for unit in (1e-12, 1e-6, 1e12)
        for where in ("drives", "controls")
    },
    "basis": in_another_basis,
    "idle level": with_an_idle_level,
    "split": with_a_split_segment,
    "offset": with_an_offset,
}


def system_of(case):
    return ig.System(*case.model) if case.qubit is None else ig.Qubit(*case.qubit)


def losses(case, engine):
    """Every objective, and the penalties that are exact integrals, at weights that follow the unit."""
    system, pulse, levels = system_of(case), ig.Pulse(case.u, case.n, case.dt), range(len(case.gate))
    costs = [penalties.Duration(1 / case.unit), penalties.Energy(1 / case.unit, on="n")]
    objectives = ig.Distance(case.target), ig.Infidelity(case.target), ig.Expectation(case.observable)
    problems = [ig.Problem(system, case.start, objective, engine=engine) for objective in objectives]
    problems += [
        ig.Problem(system, case.start, lambda rho: (abs(rho) ** 2).sum(), penalties=costs, engine=engine),
        ig.GateProblem(system, case.gate, subspace=levels, measure="distance", engine=engine),
        ig.GateProblem(system, case.gate, subspace=levels, engine=engine),
    ]
    return [problem(pulse) for problem in [*problems, ig.Ensemble(problems[:2], [1, 3])]]


def exact_losses(case):
    size, channel = len(case.start), case.model.channel(case.u, case.n, case.dt)
    rho, wanted = oracles.apply(channel, case.start), np.kron(case.gate.conj(), case.gate)

    def factor(state):
        weights, vectors = np.linalg.eigh(state)
        return vectors * np.where(weights > 1e-14, weights, 0) ** 0.5

    distance, infidelity = (
        oracles.distance(rho, case.target),
        1 - oracles.exact_fidelity(*map(factor, (rho, case.target))),
    )
    process = np.trace(wanted.conj().T @ channel).real / size**2
    return [
        distance,
        infidelity,
        -np.trace(rho @ case.observable).real,
        np.linalg.norm(rho) ** 2 + case.dt.sum() + case.dt @ (case.n**2).sum(1),
        oracles.distance(channel, wanted) / (2 * size**2),
        1 - (size * process + 1) / (size + 1),
        (distance + 3 * infidelity) / 4,
    ]


def changed(name, seed, size):
    case = random_case(seed, size)
    return case, CHANGES[name](case, np.random.default_rng(seed))


# With "auto" a qubit runs on "analytic", until a change makes it a `System`.
ENGINES = [
    ("auto", 2),
    pytest.param("wilcox", 3, marks=pytest.mark.slow),
    pytest.param("expm", 3, marks=pytest.mark.slow),
    pytest.param("wilcox", 8, marks=pytest.mark.slow),
    pytest.param("auto", "closed", marks=pytest.mark.slow),
    pytest.param("auto", "two levels", marks=pytest.mark.slow),
]


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "size"), ENGINES)
def test_every_objective(engine, size):
    for name in CHANGES:
        for seed in SEEDS:
            case, other = changed(name, seed, size)
            np.testing.assert_allclose(losses(other, engine), exact_losses(case), 0, 2e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "size"), ENGINES)
def test_every_objective_of_traced_input(engine, size):
    traced = jax.jit(lambda case: losses(case, engine))
    for name in ("unchanged", "unit 1e-12 in the drives", "unit 1e+12 in the controls", "basis"):
        for seed in SEEDS:
            case, other = changed(name, seed, size)
            np.testing.assert_allclose(traced(other), exact_losses(case), 0, 2e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "size"), ENGINES)
def test_the_gradient(engine, size):
    @jax.jit
    def relative_slopes(case):
        """u·∂/∂u and its like have no unit, and add up over the parts of a segment."""
        problem = ig.Problem(system_of(case), case.start, ig.Expectation(case.observable), engine=engine)
        values = case.u, case.n, case.dt[:, None]
        slopes = jax.grad(lambda x: -problem(ig.Pulse(x[0], x[1], x[2][:, 0])))(values)
        return jax.numpy.concatenate([x * slope for x, slope in zip(values, slopes, strict=True)], 1)

    for name in CHANGES:
        for seed in SEEDS:
            case, other = changed(name, seed, size)
            exact = case.model.gradient(case.u, case.n, case.dt, case.start, case.observable)
            exact = np.column_stack(exact) * np.column_stack([case.u, case.n, case.dt])
            found = np.add.reduceat(np.asarray(relative_slopes(other)), [0, 1, 2])
            np.testing.assert_allclose(found, exact, 0, 2e-11, err_msg=name)


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("size", [2, 3])
def test_every_export(name, size, tmp_path):
    case, other = changed(name, 0, size)
    pulse = ig.Pulse(other.u, other.n, other.dt)
    ig.save_pulse(tmp_path / "pulse.csv", pulse)
    expected = np.trace(case.model.trajectory(case.u, case.n, case.dt, case.start)[-1] @ case.observable)
    for control in (pulse, ig.load_pulse(tmp_path / "pulse.csv")):
        final = qutip.mesolve(
            rho0=qutip.Qobj(other.start), **ig.to_qutip(system_of(other), control)
        ).final_state
        assert_close(np.trace(final.full() @ other.observable), expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_an_observable_does_not_change_when_a_solve_stops(unit):
    def solve(unit):
        energy = ig.Expectation(np.diag([0, unit]), maximize=False)
        problem = ig.Problem(ig.Qubit(1.0, 0.5, 0.0), [0, 1], energy)
        return ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10))

    result = solve(unit)
    assert (result.status, result.steps) == (ig.Status.reached_tol, solve(1.0).steps)
    assert oracles.qubit(1.0, 0.5, 0.0).replay(result.pulse, np.diag([0, 1]))[1, 1].real < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["unit 1e-12 in the controls", "unit 1e+12 in the drives", "basis", "offset"]
)
def test_a_solve_and_its_gradient_check(name):
    def solve(case):
        problem = ig.Problem(system_of(case), case.start, ig.Infidelity(case.target))
        guess = ig.PiecewiseConstant(case.u, case.n, times=np.append(0, np.cumsum(case.dt)))
        assert ig.check_gradients(problem, guess).passed
        return ig.optimize(problem, guess, max_steps=8).history

    case, other = changed(name, 1, 3)
    assert_close(solve(other), solve(case), 1e-8)


@pytest.mark.slow
def test_the_schedule_for_accelerators(monkeypatch):
    monkeypatch.setenv("INGRAPE_SCHEDULE", "accelerator")
    test_the_gradient("wilcox", 3)
