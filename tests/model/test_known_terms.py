"""Known terms in QuTiP's list form, against SciPy's exponentials of the samples and against `mesolve`."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close
from oracles import LOWER, SX, SY, SZ
from scipy import sparse
from scipy.interpolate import CubicSpline

import ingrape as ig

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
M, T = 12, 1.5
MIDDLES = (np.arange(M) + 0.5) * T / M
U = np.sin(np.arange(M))[:, None]
PULSE = ig.Pulse(U, None, T / M)


def stepped(hamiltonian, jumps, rho, pulse=PULSE, drives=(SX,)):
    """With H(t) and the list of jumps J(t) read at each midpoint."""
    u, n, dt = oracles.arrays(pulse)
    for k, t in enumerate(np.cumsum(dt) - dt / 2):
        rho = oracles.Model(hamiltonian(t), drives, jumps(t)).trajectory(u[[k]], n[[k]], dt[[k]], rho)[-1]
    return rho


def ground(size=2):
    return np.diag(np.eye(size)[0])


@pytest.mark.parametrize(
    "coefficient",
    [
        pytest.param(lambda t: jnp.cos(2 * t), id="jax"),
        pytest.param(lambda t: np.cos(2 * t), id="numpy"),
        pytest.param(lambda t: math.cos(2 * t) if t < 9 else 0, id="math and if"),
        pytest.param(np.cos(2 * MIDDLES), id="array"),
        pytest.param(np.cos(2 * MIDDLES).tolist(), id="list"),
        pytest.param(CubicSpline(MIDDLES, np.cos(2 * MIDDLES)), id="scipy"),
        pytest.param(qutip.coefficient(lambda t, w: np.cos(w * t), args={"w": 2}), id="qutip"),
    ],
)
def test_each_kind_of_coefficient_is_sampled_at_the_midpoints(coefficient):
    system = ig.System([SZ, [SY, coefficient]], [SX], jumps=[0.1 * SZ, [LOWER, coefficient]])
    expected = stepped(
        lambda t: SZ + np.cos(2 * t) * SY, lambda t: [0.1 * SZ, np.cos(2 * t) * LOWER], ground()
    )
    assert_close(ig.evolve(system, PULSE, [1, 0]), expected, 1e-13)
    assert_close(jax.jit(lambda pulse: ig.evolve(system, pulse, [1, 0]))(PULSE), expected, 1e-13)


def wave(t, xp=jnp):
    return (0.3 + t) * xp.exp(2j * t)


def cavity(size, decay, xp=jnp):
    """Its operators as a list form, and as functions of time."""
    a = oracles.lowering(size)
    terms = [a.T @ a, [a, lambda t: wave(t, xp)], [a.T, lambda t: xp.conj(wave(t, xp))]]
    jumps = [[0.2 * a.T @ a, [a, lambda t: wave(t, xp)]]] * decay

    def at(t):
        return a.T @ a + wave(t, np) * a + np.conj(wave(t, np)) * a.T

    return terms, jumps, at, lambda t: [0.2 * a.T @ a + wave(t, np) * a] * decay, a + a.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "decay", "engine"),
    [
        (2, True, "bloch"),
        (3, True, "wilcox"),
        (3, False, "kets"),
        (3, True, "expm"),
        (12, True, "wilcox"),
        (30, False, "kets"),
    ],
)
def test_complex_terms_and_a_jump_that_is_a_sum_run_on_the_fast_engines(size, decay, engine):
    terms, jumps, at, jumps_at, drive = cavity(size, decay)
    system, start = ig.System(terms, [drive], jumps), np.eye(size)[0]
    problem = ig.Problem(system, start, ig.Infidelity(start), engine="expm" if engine == "expm" else "auto")
    assert ig.explain(problem).engines == (engine,)

    def expected(change):
        return (
            1
            - stepped(at, jumps_at, ground(size), ig.Pulse(U * (1 + change), None, T / M), [drive])[0, 0].real
        )

    value, slope = jax.jit(jax.value_and_grad(lambda x: problem(ig.Pulse(U * (1 + x), None, T / M))))(0.0)
    assert_close(value, expected(0), 1e-13)
    if size < 30:
        assert_close(slope, oracles.slope(expected), 1e-9)


@pytest.mark.slow
def test_a_qobjevo_agrees_with_mesolve_to_second_order_and_goes_back_exactly():
    terms, jumps, *_, drive = cavity(3, True, np)

    def evolving(parts):
        return qutip.QobjEvo(
            [[qutip.Qobj(x[0]), x[1]] if isinstance(x, list) else qutip.Qobj(x) for x in parts]
        )

    hamiltonian, jump, start = evolving(terms), evolving(jumps[0]), qutip.fock_dm(3, 0)
    options = {"atol": 1e-12, "rtol": 1e-11}
    exact = qutip.mesolve(hamiltonian, start, [0, T], [jump], options=options).final_state.full()
    system = ig.System(hamiltonian, [drive], [jump])
    coarse, fine = (ig.evolve(system, ig.Pulse(np.zeros(m), None, T / m), start) for m in (M, 2 * M))
    assert abs(coarse - exact).max() / abs(fine - exact).max() == pytest.approx(4, rel=0.02)
    replay = qutip.mesolve(rho0=start, **ig.to_qutip(system, PULSE)).final_state.full()
    assert_close(ig.evolve(system, PULSE, start), replay, 1e-9)


@pytest.mark.slow
def test_new_args_of_a_qobjevo_compile_nothing_and_are_not_confused(caplog):
    evolving = qutip.QobjEvo([[qutip.sigmax(), lambda t, w: w * np.cos(t)]], args={"w": 0.0})
    control = ig.PiecewiseConstant(np.zeros(M), duration=T)
    area = np.cos((np.arange(M) + 0.5) * T / M).sum() * T / M

    def posed(w):
        system = ig.System(qutip.QobjEvo(evolving, args={"w": w}), [qutip.sigmaz()])
        return ig.Problem(system, [1, 0], ig.Infidelity([1, 0]))

    def losses(w):
        lanes = ig.sweep(lambda k: (posed(w * float(k)), control), [1, 2], max_steps=0).value
        return posed(w)(control), ig.optimize(posed(w), control, max_steps=0).value, *lanes

    losses(0.1)
    with jax.log_compiles():
        found = losses(0.7)
    assert "Compiling" not in caplog.text
    assert_close(found, np.sin(0.7 * area * np.array([1, 1, 1, 2])) ** 2, 1e-13)


@pytest.mark.slow
def test_sparse_terms_of_many_levels_stay_sparse():
    terms, _, at, _, drive = cavity(300, False)
    terms = [[sparse.csr_array(x[0]), x[1]] if isinstance(x, list) else sparse.csr_array(x) for x in terms]
    system, ket = ig.System(terms, [drive]), np.eye(300)[0]
    assert sum(leaf.size for leaf in jax.tree.leaves(system)) < 300 * 20
    for u, t in zip(U[:, 0], MIDDLES, strict=True):
        ket = sparse.linalg.expm_multiply(sparse.csr_array(-1j * (at(t) + u * drive) * T / M), ket)
    assert_close(ig.Problem(system, np.eye(300)[0], ig.Infidelity(ket))(PULSE), 0, 1e-12)


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
@pytest.mark.slow
def test_the_derivative_in_the_duration_follows_the_known_term(xp):
    system = ig.System([SZ, [SY, lambda t: xp.cos(2 * t)]], [SX])

    def expected(change):
        pulse = ig.Pulse(U, None, (T + change) / M)
        return stepped(lambda t: SZ + np.cos(2 * t) * SY, lambda t: [], ground(), pulse)[0, 0].real

    slope = jax.grad(lambda time: ig.evolve(system, ig.Pulse(U, None, time / M), [1, 0])[0, 0].real)(T)
    assert_close(slope, oracles.slope(expected), 1e-9)


@pytest.mark.slow
def test_what_a_coefficient_captures_can_be_batched_and_differentiated():
    def build(w):
        return ig.System([SZ, [SY, lambda t: jnp.cos(w * t)]], [SX])

    def expected(w):
        return stepped(lambda t: SZ + np.cos(w * t) * SY, lambda t: [], ground())[0, 0].real

    def stays(system):
        return ig.evolve(system, PULSE, [1, 0])[0, 0].real

    assert_close(jax.vmap(stays)(jax.vmap(build)(jnp.array([1.0, 2.0]))), [expected(1), expected(2)], 1e-13)
    assert_close(jax.grad(lambda w: stays(build(w)))(2.0), oracles.slope(lambda x: expected(2 + x)), 1e-9)


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
@pytest.mark.slow
def test_a_changed_closure_is_never_stale(xp):
    settings = {"w": 1.0}
    system = ig.System([SZ, [SY, lambda t: xp.cos(settings["w"] * t)]], [SX])
    problem = ig.Problem(system, [1, 0], ig.Infidelity([0, 1]))
    for w in (1.0, 2.0):
        settings["w"] = w
        result = ig.optimize(problem, ig.PiecewiseConstant(U, duration=T), max_steps=3)
        final = stepped(lambda t, w=w: SZ + np.cos(w * t) * SY, lambda t: [], ground(), result.pulse)
        assert_close([result.value, problem(result.pulse)], final[0, 0].real, 1e-13)


@pytest.mark.slow
def test_rates_the_closed_problem_and_the_bloch_path_include_known_terms():
    system = ig.System([SZ, [SY, np.cos(MIDDLES)]], [SX], jumps=[[LOWER, lambda t: 1j * t]])
    assert_close(ig.environment.decoherence_rates(system, PULSE)[:, 0, 1], MIDDLES**2, 1e-14)
    closed = ig.Problem(system, [1, 0], ig.Infidelity([0, 1])).closed()
    assert_close(
        closed(PULSE), stepped(lambda t: SZ + np.cos(t) * SY, lambda t: [], ground())[0, 0].real, 1e-13
    )
    final = oracles.bloch(stepped(lambda t: SZ + np.cos(t) * SY, lambda t: [t * LOWER], ground()))
    ends = [np.array(line.get_data_3d())[:, -1] for line in ig.plot.bloch(system, PULSE, [1, 0]).lines]
    assert min(abs(end - final).max() for end in ends) < 1e-12


@pytest.mark.parametrize("turns", [0.25, 1, 2], ids=["coarse", "aliased to a constant", "twice"])
def test_a_grid_that_does_not_resolve_a_term_warns(turns):
    def fast(t):
        return 5 + jnp.cos(2 * np.pi * turns * M / T * t)

    for system in (ig.System([SZ, [SY, fast]], [SX]), ig.System(SZ, [SX], [[LOWER, fast]])):
        with pytest.warns(UserWarning, match="does not resolve"):
            ig.evolve(system, PULSE, [1, 0])


def test_a_step_on_an_edge_and_the_phase_of_a_jump_need_no_resolving():
    system = ig.System([[SY, lambda t: t < T / 2]], [SX], [[LOWER, lambda t: jnp.exp(1e3j * t)]])
    assert_close(
        ig.evolve(system, PULSE, [1, 0]),
        stepped(lambda t: (t < T / 2) * SY, lambda t: [LOWER], ground()),
        1e-13,
    )


def test_constant_terms_add_up_and_a_matrix_of_lists_is_still_a_matrix():
    assert_close(ig.System([SZ, [SX, 0.5], SY.tolist()]).hamiltonian, SZ + SX / 2 + SY, 0)
    assert_close(ig.System([[1, 2], [2, 3]], jumps=[[[0, 1], [0, 0]]]).jumps, [LOWER], 0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"hamiltonian": [SZ, [SY, "cos(t)"]]}, TypeError, r"hamiltonian\[1\].*lambda t: jnp.cos"),
        ({"hamiltonian": [SZ, [SY, lambda t, args: t]]}, TypeError, "must take t alone"),
        ({"hamiltonian": [SZ, [SY, lambda t: t * jnp.ones(2)]]}, TypeError, r"one number.*shape \(2,\)"),
        ({"hamiltonian": [SZ, [SY, np.ones(M + 1)]]}, ValueError, "13 values.*12 segments.*midpoints"),
        ({"hamiltonian": [SZ, [LOWER, jnp.cos]]}, ValueError, "Hermitian.*conjugate"),
        ({"hamiltonian": [SZ, [SY, lambda t: t + 1e-9j]]}, ValueError, "Hermitian"),
        ({"hamiltonian": [[LOWER, wave], [LOWER.T, wave]]}, ValueError, "Hermitian"),
        ({"hamiltonian": [SZ, [SY, lambda t: jnp.log(t - 1)]]}, ValueError, "finite at every midpoint"),
        ({"hamiltonian": [SZ, [np.eye(3), jnp.cos]]}, ValueError, r"hamiltonian\[1\].*shape \(2, 2\)"),
        ({"hamiltonian": [SZ, SY, jnp.cos]}, TypeError, r"hamiltonian\[2\].*\[A0, \[A1, f\]"),
        ({"hamiltonian": lambda t: t * SZ}, TypeError, r"\[A0, \[A1, f\]"),
        ({"hamiltonian": qutip.QobjEvo(lambda t: t * qutip.sigmaz())}, TypeError, "returns operators"),
        ({"jumps": [[LOWER, LOWER.T]]}, ValueError, "List each jump apart"),
        ({"jumps": [LOWER, jnp.cos]}, TypeError, "two brackets"),
        ({"drives": [[SX, jnp.cos]]}, TypeError, r"drives\[0\].*constant.*Mapped"),
    ],
)
def test_a_bad_term_is_refused_with_the_way_to_write_it(arguments, error, message):
    with pytest.raises(error, match=message):
        ig.evolve(ig.System(**{"hamiltonian": SZ, "drives": [SX]} | arguments), PULSE, [1, 0])


def test_a_solver_checks_the_terms_before_it_starts():
    problem = ig.Problem(ig.System([SZ, [LOWER, jnp.cos]], [SX]), [1, 0], ig.Infidelity([0, 1]))
    with pytest.raises(ValueError, match="Hermitian"):
        ig.optimize(problem, ig.PiecewiseConstant(U, duration=T))


def test_a_subclass_that_sets_the_four_operators_itself_still_works():
    class Spin(ig.System):
        label: str = eqx.field(static=True)

        def __init__(self):
            self.hamiltonian, self.drives, self.jumps = jnp.array(SZ), jnp.array([SX]), jnp.array([LOWER])
            self.baths, self.label = (), "spin"

    assert_close(ig.evolve(Spin(), PULSE, [1, 0]), stepped(lambda t: SZ, lambda t: [LOWER], ground()), 1e-13)
