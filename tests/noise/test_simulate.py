"""Drawn histories, against closed forms, SciPy and the noise term."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import LOWER, SX, SY, SZ, Model

import ingrape as ig
from ingrape.noise import Spectrum, Static, _simulate, simulate
from ingrape.penalties import Noise

pytestmark = pytest.mark.filterwarnings("error:the grid of noise.simulate")
PLUS, QUBIT = np.sqrt([0.5, 0.5]), ig.System(0 * SZ, [SX / 2, SY / 2])
RAMSEY, WAIT = ig.Problem(QUBIT, PLUS, ig.Infidelity(PLUS)), ig.Pulse(np.zeros((3, 2)), None, [0.5, 1.2, 0.3])
OMEGA = np.geomspace(0.05, 500, 40)
PINK = Spectrum(SZ / 2, OMEGA, 0.1 / OMEGA)


def assert_mean(losses, expected, bias=0.0):
    """Within four standard errors, which must themselves be small enough to tell."""
    error = np.std(losses) / len(losses) ** 0.5
    assert error < 0.04 * abs(expected)
    assert_close(np.mean(losses), expected, 4 * error, bias)


def amplitudes(key, sample, source, count):
    """Those that the manual says a key stands for."""
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(key), sample), source)
    return np.asarray(jax.random.normal(key, (2, count)))


def test_strong_dephasing_decays_as_a_gaussian_process_does():
    variance = np.trapezoid(0.1 / OMEGA * (2 * np.sin(OMEGA) / OMEGA) ** 2, OMEGA) / np.pi + (0.3 * 2) ** 2
    losses = simulate(RAMSEY, WAIT, [PINK, Static(SZ / 2, 0.3)], 0, samples=4000)
    assert losses.shape == (4000,)
    assert_mean(losses, (1 - np.exp(-variance / 2)) / 2)


@pytest.mark.slow
def test_each_history_is_that_of_an_integration_with_decay_and_a_running_cost():
    model, omega = Model(SZ, [SX / 2], [0.3 * LOWER], [[0.2 * LOWER.T]]), np.array([0.5, 2.0, 9.0])
    u, n, dt = oracles.random_pulse(np.random.default_rng(0), model, 3, 0.8)
    sources = [Spectrum(SX / 2, omega, 0.1, drive=0), Static(SY, 0.2)]
    penalties = [ig.penalties.ForbiddenLevels(1, [1]), Noise(1, sources)]
    problem = ig.Problem(ig.System(*model), [1, 0], ig.Distance([0, 1]), penalties=penalties)
    found, edges = simulate(problem, ig.Pulse(u, n, dt), sources, 7, samples=2), np.r_[0, dt.cumsum()]
    for sample, loss in enumerate(found):
        lines = amplitudes(7, sample, 0, 3) * np.sqrt(0.1 * np.array([0.75, 4.25, 3.5]) / np.pi)

        def shape(t, lines=lines, offset=0.2 * amplitudes(7, sample, 1, 1)[0, 0]):  # noqa: B008
            row, noise = np.searchsorted(edges, t) - 1, np.sum(lines * [np.cos(omega * t), np.sin(omega * t)])
            return [u[row, 0] * (1 + noise), offset], n[row]

        states = model._replace(drives=[SX / 2, SY]).integrated(shape, edges, np.diag([1, 0]))
        expected = oracles.distance(states[-1], np.diag([0, 1])) + np.trapezoid(states[:, 1, 1].real, edges)
        assert_close(loss, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the frequencies of noise")
@pytest.mark.parametrize(
    "omega", [np.geomspace(0.05, 20, 30), np.linspace(300, 400, 30)], ids=["slow", "fast"]
)
def test_the_mean_is_the_noise_term_of_a_gate_with_leakage(omega):
    model = oracles.random_model(rng := np.random.default_rng(1), 3, jumps=0, baths=())
    pulse, system = ig.Pulse(*oracles.random_pulse(rng, model, 6, 0.7)), ig.System(*model)
    sources = [
        Spectrum(np.diag([0, 1, 2]), omega, 1e-5 / omega),
        Spectrum(model.drives[0], omega, 1e-7, drive=0),
    ]
    # The eigenvectors of the noiseless unitary are a subspace on which its gate is perfect.
    values, words = np.linalg.eig(np.asarray(ig.propagator(system, pulse)))
    problem = ig.GateProblem(system, np.diag(values[:2]), subspace=words.T[:2], penalties=[Noise(1, sources)])
    assert_mean(simulate(problem, pulse, sources, 1, samples=3000), problem.terms(pulse)["noise"], 1e-3)


@pytest.mark.slow
def test_free_phases_are_those_of_the_noiseless_gate():
    """Each history's own correction would make every loss 0."""
    members = [
        ig.GateProblem(ig.System(x * SZ / 2, [SX, SY]), np.eye(2), free_phases=(2,)) for x in (0.9, 1.1)
    ]
    offsets = 0.1 * np.array([amplitudes(3, sample, 0, 1)[0, 0] for sample in range(5)])

    def losses(problem):
        return simulate(problem, WAIT, [Static(SZ / 2, 0.1)], 3, samples=5)

    assert_close(losses(members[0]), 2 / 3 * np.sin(offsets) ** 2, 1e-12)
    assert_close(losses(ig.Ensemble(members)), 2 / 3 * np.sin(offsets) ** 2, 1e-12)
    worst = ig.Ensemble(members, power=np.inf, shared_phases=True)
    assert_close(losses(worst), 2 / 3 * np.sin(abs(offsets) + 0.1) ** 2, 1e-9)


@pytest.mark.slow
def test_a_history_does_not_depend_on_the_batches(monkeypatch):
    whole = simulate(RAMSEY, WAIT, [PINK], jax.random.key(0), samples=12)
    monkeypatch.setattr(_simulate, "_MOST_AT_ONCE", 4)
    assert_close(simulate(RAMSEY, WAIT, [PINK], 0, samples=7), whole[:7], 1e-13)
    assert_close(jax.jit(lambda key: simulate(RAMSEY, WAIT, [PINK], key, samples=7))(0), whole[:7], 1e-13)
    assert len(set(np.asarray(whole).tolist())) == 12


@pytest.mark.slow
def test_under_jit_it_sees_the_grid_and_the_drift_and_has_a_gradient(strict):
    problem = ig.Problem(ig.Qubit(9.0, 0.5, 0.05), PLUS, ig.Infidelity([1, 0]), engine="analytic")
    source = Spectrum(SX, OMEGA, 0.1 / OMEGA)

    def loss(control, substeps=None):
        return simulate(problem, control, [source], 0, samples=3, substeps=substeps).mean()

    def control(x):
        return ig.PiecewiseConstant(np.array([0.3, -0.2]) + x, [0.1, 0.2], duration=4.0)

    value, gradient = jax.jit(jax.value_and_grad(loss))(control(0.0))
    assert_close(value, loss(control(0.0), 100), 1e-5)
    assert_close(gradient.u.sum(), oracles.slope(lambda x: loss(control(x), 100), 1e-2), 1e-5)


@pytest.mark.slow
def test_it_warns_of_a_grid_that_is_too_coarse():
    with pytest.warns(UserWarning, match="too coarse .* `substeps`"):
        jax.vmap(lambda u: simulate(RAMSEY, ig.Pulse(u, None, 1.0), [PINK], 0, samples=2))(
            50 * jnp.ones((1, 3, 2))
        )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"samples": 0}, "`samples` must be at least 1"),
        ({"key": 0.5}, "`key` must be a whole number"),
        ({"sources": PINK}, "Wrap one source"),
        ({"sources": [Static(np.eye(3), 1)]}, "has 3 levels, but the system has 2"),
        ({"problem": lambda control: 0.0}, "`problem` must be a Problem"),
        ({"control": ig.Pulse([0.0], None, 1.0)}, "drive"),
        ({"control": ig.Pulse([[1e9, 0]], None, 1e3)}, "Use a rotating frame"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        simulate(**{"problem": RAMSEY, "control": WAIT, "sources": [PINK], "key": 0, "samples": 2} | changes)
