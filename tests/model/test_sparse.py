"""Sparse operators of many levels: taken from each library, and never made dense."""

import pickle

import dynamiqs as dq
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close
from scipy import sparse

import ingrape as ig
from ingrape import penalties
from ingrape._model.operators.compact import Compact

CHAIN, SIZE, RNG = oracles.spin_chain(9), 512, np.random.default_rng(0)
KET, TARGET = oracles.random_ket(RNG, SIZE), oracles.random_ket(RNG, SIZE)
U, DT = RNG.normal(size=(2, 2)), np.array([0.1, 0.4])
PULSE = ig.Pulse(U, None, DT)


@pytest.fixture
def never_dense(monkeypatch):
    def refuse(*_):
        raise AssertionError("a full matrix was formed")

    for owner, name in ((Compact, "__jax_array__"), (qutip.Qobj, "full"), (type(dq.eye(2)), "to_jax")):
        monkeypatch.setattr(owner, name, refuse)


def split_in_two(matrix):
    entries = matrix.tocoo()
    return sparse.coo_array((np.tile(entries.data / 2, 2), np.tile(entries.coords, 2)), matrix.shape)


def as_qarray(matrix):
    diagonals = matrix.todia()
    padded = np.pad(diagonals.data, [(0, 0), (0, matrix.shape[0] - diagonals.data.shape[1])])
    rows = np.arange(matrix.shape[0]) - diagonals.offsets[:, None]
    inside = (rows >= 0) & (rows < matrix.shape[0])
    parts = zip(diagonals.offsets.tolist(), padded, inside, strict=True)
    return dq.sparsedia_from_dict({offset: row[kept] + 0j for offset, row, kept in parts})


KINDS = {
    **{
        name: getattr(sparse, name)
        for name in ("csc_array", "bsr_array", "dia_matrix", "lil_matrix", "dok_array")
    },
    "repeated entries": split_in_two,
    "Qobj": qutip.Qobj,
    "Qobj by diagonals": lambda matrix: qutip.Qobj(matrix).to("dia"),
    "QArray": as_qarray,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spins", [2, 9])
def test_each_kind_holds_the_same_entries(kind, spins):
    model = oracles.spin_chain(spins)
    system = ig.System(KINDS[kind](model.hamiltonian), list(map(KINDS[kind], model.drives)))
    assert isinstance(system.hamiltonian, jax.Array) is (spins == 2)
    assert spins == 2 or sum(leaf.size for leaf in jax.tree.leaves(system)) < 20 * SIZE
    assert_close(system.hamiltonian, model.hamiltonian.toarray(), 0)
    assert_close(system.drives, [drive.toarray() for drive in model.drives], 0)


def test_a_sparse_attribute_reads_like_an_array():
    system = pickle.loads(
        pickle.dumps(ig.System(CHAIN.hamiltonian, [CHAIN.drives[0].toarray(), CHAIN.drives[1]]))
    )
    drive, exact = system.drives[-1], CHAIN.drives[1].toarray()
    assert (system.drives.shape, len(list(system.drives)), drive.dtype) == ((2, SIZE, SIZE), 2, np.complex128)
    assert_close(2 * drive.conj().T - drive, exact, 0)
    assert_close(drive @ KET, exact @ KET, 0)
    assert_close(jnp.asarray(drive)[0], drive[0], 0)
    assert_close(ig.Problem(system, KET, ig.Distance(TARGET)).initial, np.outer(KET, KET.conj()), 1e-17)


@pytest.mark.usefixtures("never_dense")
@pytest.mark.slow
def test_a_loss_and_its_gradient_with_the_problem_traced():
    system = ig.System(qutip.Qobj(CHAIN.hamiltonian), [as_qarray(CHAIN.drives[0]), CHAIN.drives[1]])
    problem = ig.Problem(system, KET, ig.Infidelity(TARGET))
    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(problem))(PULSE)
    exact = oracles.infidelity_and_gradient(CHAIN, U, DT, KET, TARGET)
    assert_close(value, exact[0], 1e-14)
    assert_close(gradient.u, exact[1], 1e-14)


@pytest.mark.slow
@pytest.mark.usefixtures("never_dense")
def test_every_built_in_loss_and_a_solve():
    system, final = ig.System(*CHAIN), oracles.ket_and_slopes(CHAIN, U, DT, KET)[0]
    costs = [penalties.ForbiddenLevels(1.0, [3]), penalties.RunningCost(1.0, ig.Expectation(CHAIN.drives[0]))]
    distance = ig.Problem(system, KET, ig.Distance(TARGET))
    assert_close(distance(PULSE), 2 - 2 * abs(np.vdot(TARGET, final)) ** 2, 1e-13)
    assert_close(np.sum(distance.residuals(PULSE) ** 2), distance(PULSE), 1e-13)
    assert ig.Problem(system, KET, ig.Distance(final))(PULSE) < 1e-26
    energy = ig.Problem(system, KET, ig.Expectation(CHAIN.hamiltonian), penalties=costs)
    assert_close(energy.terms(PULSE)["objective"], -np.vdot(final, CHAIN.hamiltonian @ final).real, 1e-13)

    reached = oracles.ket_and_slopes(CHAIN, U + 0.1, DT, KET)[0]
    problem, guess = (
        ig.Problem(system, KET, ig.Infidelity(reached)),
        ig.PiecewiseConstant(U, times=PULSE.times),
    )
    result = ig.optimize(problem, guess)
    assert result.status == ig.Status.reached_tol
    assert_close(result.pulse.u, U + 0.1, 1e-3)


@pytest.mark.slow
def test_check_gradients_leaves_out_what_is_too_slow():
    problem = ig.Problem(
        ig.System(*oracles.spin_chain(11)), np.eye(1, 2048)[0], ig.Infidelity(np.eye(1, 2048, 1)[0])
    )
    report = ig.check_gradients(problem, PULSE)
    assert (report.passed, report.reference, len(report.notes)) == (True, "kets", 2)


@pytest.mark.slow
@pytest.mark.usefixtures("never_dense")
def test_the_gradient_in_a_traced_sparse_operator():
    def loss(strength):
        system = ig.System(strength * as_qarray(CHAIN.hamiltonian), CHAIN.drives)
        return ig.Problem(system, KET, ig.Infidelity(TARGET))(PULSE)

    def exact(h):
        return oracles.infidelity_and_gradient(
            CHAIN._replace(hamiltonian=h * CHAIN.hamiltonian), U, DT, KET, TARGET
        )[0]

    assert_close(jax.jit(jax.grad(loss))(0.0), oracles.slope(exact), 1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("never_dense")
def test_a_sweep_whose_lanes_differ_in_their_patterns():
    models = {g: CHAIN._replace(hamiltonian=CHAIN.drives[1] + g * CHAIN.hamiltonian) for g in (0.0, 0.5)}
    guess = ig.PiecewiseConstant(U, times=PULSE.times)
    result = ig.sweep(
        lambda g: (ig.Problem(ig.System(*models[float(g)]), KET, ig.Infidelity(TARGET)), guess),
        list(models),
        max_steps=0,
    )
    assert_close(
        result.value,
        [oracles.infidelity_and_gradient(x, U, DT, KET, TARGET)[0] for x in models.values()],
        1e-14,
    )


@pytest.mark.slow
def test_an_open_sparse_system_and_levels_with_sparse_drives():
    a, start = qutip.destroy(300), qutip.coherent(300, 2.0)
    rho = ig.evolve(ig.System(0.01 * a.dag() * a, jumps=[0.1 * a]), ig.Pulse(None, None, [1.0]), start)
    assert_close(np.trace(a.full() @ rho), 2 * np.exp(-0.005 - 0.01j), 1e-13)
    cavity = ig.NLevel(np.arange(300.0), [a + a.dag()], {})
    rho = ig.evolve(cavity, ig.Pulse([0.5], None, 0.3), start)
    assert_close(np.trace(a.full() @ rho), 2.5 * np.exp(-0.3j) - 0.5, 1e-12)


@pytest.mark.usefixtures("never_dense")
def test_it_goes_to_qutip_as_it_came():
    arguments = ig.to_qutip(ig.System(*CHAIN), PULSE)
    exact = CHAIN.hamiltonian + U[0, 0] * CHAIN.drives[0] + U[0, 1] * CHAIN.drives[1]
    assert abs(arguments["H"](0.05).to("csr").data.as_scipy() - exact).max() < 1e-15


def test_bad_entries_are_named():
    def with_entry(value, place):
        return CHAIN.hamiltonian + sparse.coo_array(([value], np.transpose([place])), (SIZE, SIZE))

    with pytest.raises(ValueError, match=r"`hamiltonian` must be Hermitian.*0.5 at index \(3, 400\)"):
        ig.System(with_entry(0.5, (3, 400)))
    with pytest.raises(ValueError, match=r"`drives\[0\]` must be finite.*index \(7, 9\)"):
        ig.System(CHAIN.hamiltonian, [with_entry(np.nan, (7, 9))])
    with pytest.warns(UserWarning, match=r"imaginary part -1e-08 of entry \(5, 5\)"):
        ig.System(with_entry(-1e-8j, (5, 5)))
    with pytest.raises(
        ValueError, match=r"`jumps\[0\]` must have shape \(512, 512\), but has shape \(300, 300\)"
    ):
        ig.System(CHAIN.hamiltonian, jumps=[sparse.eye_array(300)])
    with pytest.raises(ValueError, match="`initial` must have norm 1"):
        ig.Problem(ig.System(sparse.eye_array(8192)), np.eye(1, 8192)[0] * 1.4, lambda rho: 0.0)


def test_what_kets_cannot_hold_is_refused_at_once_with_its_size():
    number, ket = sparse.diags_array(np.arange(2.0**19)), np.eye(1, 2**19)[0]
    pulse = ig.Pulse(None, None, [1.0])
    with pytest.raises(
        MemoryError, match=r"524,288 levels.*'wilcox' needs about [\d,.]+ TB.*Only pure states"
    ):
        ig.Problem(ig.System(number, jumps=[number]), ket, ig.Infidelity(ket))(pulse)
    with pytest.raises(MemoryError, match=r"'kets' needs about [\d,.]+ TB.*built-in objectives need none"):
        ig.evolve(ig.System(number), pulse, ket)
