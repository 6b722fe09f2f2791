"""The noise term and filter functions, against closed forms, SciPy and filter_functions."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import SX, SY, SZ, Model
from scipy.integrate import solve_ivp

import ingrape as ig
from ingrape.noise import Spectrum, Static, _eigenbasis, _series, filter_function
from ingrape.penalties import Noise

pytestmark = pytest.mark.filterwarnings("ignore:the frequencies of noise", "ignore:the noise causes")
PLUS, QUBIT = np.sqrt([0.5, 0.5]), ig.System(0 * SZ, [SX / 2, SY / 2])
DEPHASING, RAMSEY = Static(SZ / 2, 0.01), ig.Problem(QUBIT, PLUS, ig.Infidelity(PLUS))
OMEGA = np.array([0, 0.3, 1.7, 6.0, 41.0, 2e4])
DENSITY = 1e-4 / (1 + OMEGA) ** 2
NARROW = np.array([0.2, 0.5, 1.1, 2.3, 4.7, 9.1])


def term(filters, density=DENSITY, omega=OMEGA):
    return np.trapezoid(density * filters, omega) / np.pi


def flips(times, duration, width=1e-11):
    """Nearly instant π pulses at these times, filled up to one shape with empty segments."""
    waits = np.diff(np.r_[0, times, duration])
    dt = np.stack([waits, np.full(len(waits), width)], 1).ravel()[:-1]
    u = np.stack([np.arange(len(dt)) % 2 * np.pi / width, 0 * dt], 1)
    return ig.Pulse(np.pad(u, [(0, 9 - len(dt)), (0, 0)]), None, np.pad(dt, (0, 9 - len(dt))))


@pytest.mark.parametrize("count", [0, 1, 2, 4])
def test_free_decay_the_echo_and_cpmg_have_their_closed_forms(count):
    """Cywiński, Lutchyn, Nave and Das Sarma, Phys. Rev. B 77, 174509, table I, over 2ω²."""
    z = NARROW * 3
    expected = 2 * np.sin(z / 2) ** 2
    if count:
        last = (np.cos if count % 2 else np.sin)(z / 2) ** 2
        expected = 8 * np.sin(z / (4 * count)) ** 4 * last / np.cos(z / (2 * count)) ** 2
    found = filter_function(RAMSEY, flips(3 * (np.arange(count) + 0.5) / max(count, 1), 3), DEPHASING, NARROW)
    assert_close(found, expected / (2 * NARROW**2), 1e-11, 1e-8)


@pytest.mark.parametrize("angle", [1e-3, 7.0, 3e3, 1e6])
def test_one_segment_of_any_length_at_any_frequency(angle):
    """A locked spin responds at the Rabi frequency."""
    omega = np.array([0, 0.5, 1, 1 + 1e-9, 2, 1e3]) * angle
    found = filter_function(RAMSEY, ig.Pulse([[angle, 0]], None, 1.0), DEPHASING, omega)
    expected = [float(sum(mpmath.sinc((x + sign * angle) / 2) ** 2 for sign in (1, -1))) / 8 for x in omega]
    assert_close(found, expected, 0, 1e-8)


def posed(kind, system, rng, penalties=(), **options):
    """A problem, and the exact infidelity that an error causes in it."""
    size = system.dimension
    kets = np.linalg.qr(oracles.random_matrix(rng, size))[0].T
    options["penalties"] = penalties
    if kind == "whole gate":
        return ig.GateProblem(system, np.eye(size), **options), oracles.gate_error(np.eye(size))
    if kind == "levels":
        problem = ig.GateProblem(system, SX, subspace=[2, 0], free_phases=(2,), **options)
        return problem, oracles.gate_error(np.eye(size)[[2, 0]])
    if kind == "code words":
        return ig.GateProblem(system, np.eye(3), subspace=kets[:3], **options), oracles.gate_error(kets[:3])
    factors = {
        "ket": [kets[:1].T],
        "kets": [kets[:1].T, (kets[:1] + kets[1:2]).T / 2**0.5],
        "mixed": [kets[:3].T * np.sqrt([0.5, 0.25, 0.25]), kets[3:4].T],
    }[kind]
    states = np.array([factor @ factor.conj().T for factor in factors])
    return ig.Problem(system, states, ig.Distance(states), **options), oracles.state_error(*factors)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def exhaustive(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.exhaustive])


@pytest.mark.parametrize(
    ("kind", "size", "step"),
    [
        ("levels", 5, 0.3),
        slow("levels", 5, 30),
        slow("whole gate", 5, 0.3),
        slow("code words", 5, 30),
        slow("kets", 5, 0.3),
        slow("mixed", 5, 0.3),
        exhaustive("ket", 9, 0.3),
        exhaustive("ket", 9, 30),
        exhaustive("mixed", 9, 30),
    ],
)
def test_the_term_of_an_open_system_is_the_curvature_of_the_true_infidelity(kind, size, step):
    model = oracles.random_model(rng := np.random.default_rng(0), size, baths=(1,))
    (u, n, dt), operator = oracles.random_pulse(rng, model, 5, step), oracles.random_hermitian(rng, size)
    sources = [Spectrum(operator, OMEGA, DENSITY), Spectrum(model.drives[1], OMEGA, 2 * DENSITY, drive=1)]
    problem, infidelity = posed(kind, ig.System(*model), rng, [Noise(3, sources)])
    first = oracles.filter_function(model, u, dt, operator, OMEGA, infidelity)
    second = oracles.filter_function(model, u, dt, model.drives[1], OMEGA, infidelity, drive=1)
    assert_close(problem.terms(ig.Pulse(u, n, dt))["noise"], 3 * term(first + 2 * second), 0, 1e-9)
    assert_close(filter_function(problem, ig.Pulse(u, n, dt), sources[1], OMEGA), second, 0, 1e-8)


def noise_of(system, sources, **options):
    problem = ig.GateProblem(system, np.eye(2), subspace=[0, 1], penalties=[Noise(1, sources)], **options)
    return lambda u, dt: problem.terms(ig.Pulse(u, None, dt))["noise"]


def exact_noise(model, operator):
    """As `noise_of`, from the transform alone, so that it keeps all of its digits."""

    def filtered(u, dt, omega):
        error = oracles.noise_transform(model, u, dt, operator, omega)
        inside = error[:2, :2] - np.trace(error[:2, :2]) * np.eye(2) / 2
        leakage = np.sum(abs(error[2:, :2]) ** 2 + abs(error[:2, 2:].T) ** 2) / 2
        return leakage / 2 + np.sum(abs(inside) ** 2) / 3

    return lambda u, dt: term(np.array([filtered(u, dt, omega) for omega in NARROW]), 1 / NARROW, NARROW)


def degenerate(gap, length, size=5):
    """Three levels that all but meet in the first segment, and in the last no Hamiltonian at all."""
    rng = np.random.default_rng(1)
    basis, operator = np.linalg.qr(oracles.random_matrix(rng, size))[0], oracles.random_hermitian(rng, size)
    first = basis @ np.diag(np.r_[0, gap, 2 * gap, 1 + np.arange(size - 3)]) @ basis.conj().T
    model = Model(0 * first, [first, oracles.random_hermitian(rng, size)])
    u, dt = np.array([[1.0, 0], [0.3, 0.8], [0, 0]]), length * np.array([1, 0.7, 1.2])
    ours = noise_of(ig.System(*model), [Spectrum(operator, NARROW, 1 / NARROW)])
    return ours, exact_noise(model, operator), (u, dt), (rng.normal(size=u.shape), rng.normal(size=3))


def along(function, point, direction):
    return lambda x: function(*(a + x * b for a, b in zip(point, direction, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize("length", [1.0, 20.0])
@pytest.mark.parametrize("gap", [0, 1e-13, 1e-9, 1e-7, 5e-7, 2e-6, 1e-4])
def test_the_gradient_on_degenerate_spectra(gap, length):
    ours, exact, point, direction = degenerate(gap, length)
    slope = sum(map(np.vdot, jax.grad(ours, (0, 1))(*point), direction))
    assert_close(slope, oracles.slope(along(exact, point, direction), 1e-2 / length), 0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "length"), [(0, 1.0), exhaustive(0, 20.0), exhaustive(3e-5, 20.0)])
def test_forward_mode_and_second_derivatives(gap, length):
    ours, exact, point, direction = degenerate(gap, length)
    line, true, step = along(ours, point, direction), along(exact, point, direction), 1e-2 / length
    assert_close(jax.jvp(line, (0.0,), (1.0,))[1], oracles.slope(true, step), 0, 1e-8)
    curvature = oracles.slope(lambda x: oracles.slope(lambda y: true(x + y), step), step)
    assert_close(jax.jvp(jax.grad(line), (0.0,), (1.0,))[1], curvature, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_third_derivative_is_refused():
    ours, _, point, direction = degenerate(0, 1.0)
    with pytest.raises(TypeError, match="no third"):
        jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(along(ours, point, direction))))).lower(0.0)


@pytest.mark.parametrize(("qubits", "count"), [(1, 8), slow(2, 7)])
def test_values_and_gradients_agree_with_filter_functions(qubits, count):
    ff = pytest.importorskip("filter_functions")

    def on_each(*operators):
        return [oracles.on_spins(qubits, {k: x / 2}).toarray() for k in range(qubits) for x in operators]

    drives, noises, size = on_each(SX, SY), on_each(SZ), 2**qubits
    drift, omega = np.linalg.multi_dot([np.eye(size), *noises]), np.geomspace(0.01, 30, 20)
    u, ones = np.random.default_rng(0).normal(size=(count, len(drives))), np.ones(count)
    names = [f"u{k}" for k in range(len(drives))]
    with warnings.catch_warnings(action="ignore"):
        played = [*map(list, zip(drives, u.T, names, strict=True)), [drift, ones, "drift"]]
        theirs = ff.PulseSequence(played, [[x, ones] for x in noises], 0.3 * ones, ff.Basis.pauli(qubits))
        value = ff.infidelity(theirs, 1e-4 / omega, omega).sum()
        gradient = ff.gradient.infidelity_derivative(theirs, 1e-4 / omega, omega, names).sum(0)
    # They integrate dω/2π over the frequencies given, and take the entanglement fidelity.
    factor, noise = 2 * size / (size + 1), Noise(1, [Spectrum(x, omega, 1e-4 / omega) for x in noises])
    problem = ig.GateProblem(ig.System(drift, drives), np.eye(size), penalties=[noise])
    found = jax.value_and_grad(lambda u: problem.terms(ig.Pulse(u, None, 0.3))["noise"])(u)
    assert_close(found[0], factor * value, 0, 1e-10)
    assert_close(found[1], factor * gradient, 1e-9 * abs(gradient).max())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ket", "mixed"])
def test_the_gradient_in_the_states_and_in_the_noise(kind):
    rng = np.random.default_rng(2)
    model = oracles.random_model(rng, 3, jumps=0, baths=())
    (u, _, dt), operator = oracles.random_pulse(rng, model, 4), oracles.random_hermitian(rng, 3)
    start = np.eye(3, 1) if kind == "ket" else np.diag([2**0.5, 1, 1])
    change, other = oracles.random_matrix(rng, 3, start.shape[1]), oracles.random_hermitian(rng, 3)

    def moved(x, xp):
        factor = start + x * change
        return factor / xp.linalg.norm(factor), operator + x * other, NARROW * (1 + x), 1 + x * NARROW

    def ours(x):
        factor, *source = moved(x, jnp)
        state = factor[:, 0] if kind == "ket" else factor @ factor.conj().T
        penalties = [Noise(1, [Spectrum(*source)])]
        problem = ig.Problem(ig.System(*model), state, ig.Distance(np.eye(3) / 3), penalties=penalties)
        return problem.terms(ig.Pulse(u, None, dt))["noise"]

    def exact(x):
        factor, operator, omega, density = moved(x, np)
        return term(
            oracles.filter_function(model, u, dt, operator, omega, oracles.state_error(factor)),
            density,
            omega,
        )

    assert_close(jax.grad(ours)(0.0), oracles.slope(exact, 1e-2), 0, 1e-6)


@pytest.mark.slow
def test_known_terms_and_smooth_controls_in_continuous_time():
    def shape(t, xp=np):
        return 3 * xp.sin(np.pi * t / 2) ** 2

    def slope(t, state):
        unitary = state[:4].reshape(2, 2)
        toggled = unitary.conj().T @ (shape(t) * SX / 2) @ unitary
        hamiltonian = np.cos(3 * t) * SZ + shape(t) * SX / 2
        return np.r_[
            (-1j * hamiltonian @ unitary).ravel(), np.outer(np.exp(1j * NARROW * t), toggled).ravel()
        ]

    found = solve_ivp(slope, (0, 2), np.r_[1 + 0j, 0, 0, 1, np.zeros(24)], "DOP853", rtol=1e-12, atol=1e-13)
    expected = term(np.sum(abs(found.y[4:, -1].reshape(6, 4)) ** 2, 1) / 3, 1e-3 / NARROW, NARROW)
    system = ig.System([0 * SZ, [SZ, lambda t: jnp.cos(3 * t)]], [SX / 2])
    control = ig.controls.Parametric(lambda t, p: p * shape(t, jnp), np.ones(1), duration=2.0, segments=10)
    noise = Noise(1, [Spectrum(SX / 2, NARROW, 1e-3 / NARROW, drive=0)])
    coarse, fine = (
        ig.GateProblem(system, SX, penalties=[noise], substeps=k).terms(control)["noise"] for k in (2, 16)
    )
    assert_close(fine, expected, 0, 1e-8)
    assert 1000 < abs((coarse - expected) / (fine - expected)) < 1e6


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.3, exhaustive(30.0)])
@pytest.mark.parametrize("is_even", [True, False])
def test_blocks_of_segments_and_of_frequencies(monkeypatch, length, is_even):
    monkeypatch.setattr(_series, "BLOCK", 4 * 9 * 3)
    monkeypatch.setattr(_eigenbasis, "BLOCK", 36 * 4)
    model = oracles.random_model(rng := np.random.default_rng(3), 3, jumps=0, baths=())
    (u, _, dt), operator = oracles.random_pulse(rng, model, 11, length), oracles.random_hermitian(rng, 3)
    dt, direction = np.full(11, length) if is_even else dt, rng.normal(size=u.shape)
    ours, exact = (
        noise_of(ig.System(*model), [Spectrum(operator, NARROW, 1 / NARROW)]),
        exact_noise(model, operator),
    )
    value, gradient = jax.value_and_grad(ours)(u, dt)
    assert_close(value, exact(u, dt), 0, 1e-9)
    assert_close(
        np.vdot(gradient, direction),
        oracles.slope(lambda x: exact(u + x * direction, dt), 3e-3 / length),
        0,
        1e-7,
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_memory_stays_bounded_with_ten_times_the_segments_or_the_frequencies():
    model = oracles.random_model(np.random.default_rng(0), 4, jumps=0, baths=())

    def memory(segments, count):
        omega = np.linspace(0.1, 30, count)
        loss = noise_of(ig.System(*model), [Spectrum(model.drives[0], omega, 1 / omega)])
        compiled = jax.jit(jax.grad(loss)).lower(np.ones((segments, 2)), 0.1).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert max(memory(5000, 500), memory(500, 5000)) < min(3 * memory(500, 500), 2e8)


@pytest.mark.slow
def test_an_ensemble_has_the_mean_term_and_filter_function(strict):
    """One member's segments are long, so all run on the other method."""
    models = [Model(detuning * SZ / 2, [SX / 2, SY / 2]) for detuning in (0.4, 90.0)]
    u, _, dt = oracles.random_pulse(np.random.default_rng(4), models[0], 4)
    source = Spectrum(SZ / 2, NARROW, 1e-3 / NARROW)
    members = [ig.GateProblem(ig.System(*model), SX, penalties=[Noise(1, [source])]) for model in models]
    ensemble, pulse = ig.Ensemble(members, [3, 1]), ig.Pulse(u, None, dt)
    each = [oracles.filter_function(x, u, dt, SZ / 2, NARROW, oracles.gate_error(np.eye(2))) for x in models]
    expected = np.average(each, 0, [3, 1])
    assert_close(filter_function(ensemble, pulse, source, NARROW), expected, 0, 1e-8)
    assert_close(ensemble.terms(pulse)["noise"], term(expected, 1e-3 / NARROW, NARROW), 0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.3, exhaustive(30.0)])
def test_single_precision(strict, length):
    ours, exact, (u, dt), _ = degenerate(0, length)
    value, gradient = jax.value_and_grad(ours)(np.float32(u), np.float32(dt))
    assert value.dtype == gradient.dtype == np.float32
    assert_close(value, exact(u, dt), 0, 2e-6 * (1 + 10 * length))
    assert_close(gradient.sum(), oracles.slope(lambda x: exact(u + x, dt), 1e-2 / length), 0, 2e-3)


def ramsey(*sources):
    return ig.Problem(QUBIT, PLUS, ig.Infidelity(PLUS), penalties=[Noise(1e-3, list(sources))])


def messages(problem, pulse):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem(pulse)
    return " ".join(str(each.message) for each in caught)


def test_it_warns_of_a_large_term_whatever_its_weight():
    assert "second order" in messages(ramsey(Static(SZ / 2, 0.3)), flips([], 3))
    assert not messages(ramsey(Static(SZ / 2, 0.1)), flips([], 3))


@pytest.mark.slow
def test_it_warns_of_frequencies_that_miss_the_filter_function():
    low, wide = (Spectrum(SZ / 2, np.linspace(0, top, 400), 1e-6) for top in (2, 60))
    locked = ig.Pulse(np.tile([20.0, 0], (9, 1)), None, 1 / 3)
    assert not messages(ramsey(wide, low), flips([], 3))
    for pulse in (locked, flips([0.375, 1.125, 1.875, 2.625], 3)):
        found = messages(ramsey(wide, low), pulse)
        assert "source 1 miss" in found
        assert "source 0" not in found
    assert not messages(
        ramsey(wide, Spectrum(SX, low.frequencies, 1e-6)), locked
    )  # It has no weight to miss.


def test_sources_that_share_their_frequencies_can_still_be_read_and_replaced():
    noise = Noise(1, [Spectrum(SZ, NARROW, 1), DEPHASING, Spectrum(SX, NARROW, lambda omega: 1 / omega)])
    assert_close(noise.sources[2].frequencies, NARROW, 0)
    assert_close(noise.sources[2].density, 1 / NARROW, 0)
    assert eqx.tree_at(lambda x: x.sources[1].sigma, noise, jnp.array(0.5)).sources[1].sigma == 0.5


def test_explain_names_one_engine_and_says_what_the_noise_runs_on():
    system = ig.System(*oracles.ladder(3))
    found = ig.explain(ig.GateProblem(system, np.eye(3), penalties=[Noise(1, [Static(np.eye(3), 1)])]))
    assert found.engines == ("wilcox",)
    assert "For the noise term: Engine 'kets'" in found.text


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: Spectrum(SZ, [0, 1, 2], [1, -1, 1]),
            "`density` must not be negative, but got -1 at index 1",
        ),
        (lambda: Spectrum(SZ, [0, 2, 1], 1), "must be sorted, from the lowest up, but got 1 at index 2"),
        (lambda: Spectrum(SZ, [-1, 0, 1], 1), "`frequencies` must not be negative"),
        (lambda: Spectrum(SZ, [0, 1], [np.inf, 1]), "infinite at ω = 0, as 1/f noise is"),
        (lambda: Spectrum(SZ, [0, 1], lambda omega: 1 / omega), "infinite at ω = 0"),
        (lambda: Spectrum(SZ, [1, 2], [np.nan, 1]), "`density` must be finite"),
        (lambda: Spectrum(SZ, [1, 2], [1, 2, 3]), "one value for each of the 2 frequencies"),
        (lambda: Spectrum(SZ, [1], [1]), "at least 2 entries"),
        (lambda: Spectrum(SZ, [1, 1], 1), "must not all be the same"),
        (lambda: Spectrum(SZ, [1, 2], [1j, 1]), "`density` must be real"),
        (lambda: Static(oracles.LOWER, 1), "`operator` must be Hermitian"),
        (lambda: Static(SZ, -1), "`sigma` must not be negative"),
        (lambda: Static(SZ, 1, drive=-1), "`drive` must be at least 0"),
        (lambda: Noise(1, DEPHASING), r"Wrap one source in \[ \]"),
        (lambda: Noise(1, []), "at least one source"),
        (
            lambda: ramsey(DEPHASING, Static(np.eye(3), 1)),
            r"`sources\[1\]` has 3 levels, but the system has 2",
        ),
        (lambda: ramsey(Static(SZ, 1, drive=2)), "drive=2, but the system has 2 drives, counted from 0"),
        (lambda: filter_function(RAMSEY, flips([], 1), [DEPHASING], [1]), "`source` must be one"),
        (lambda: filter_function(ig.Ensemble([RAMSEY], power=2), flips([], 1), DEPHASING, [1]), "power 1"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
