"""The default optimiser's steps depend on the physics alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy import sparse
from scipy.optimize import minimize

import ingrape as ig
from ingrape._model.pulses.control import Scales
from ingrape._solvers.compiled.parametrization import parametrize
from ingrape._solvers.compiled.units import COHERENT_GROUPS, natural_units
from ingrape._solvers.methods.space import Space

TIMES = (np.arange(40) - 19.5) / 10


def drag_samples(height, drag, detuning, nanosecond, xp=np):
    shape = height * np.exp(-(TIMES**2))
    return xp.stack([shape, -0.4 * drag * TIMES * shape / nanosecond, detuning + 0 * shape], 1)


class Drag(ig.Control):
    """`parts` hold the three numbers in any order and any number of arrays."""

    parts: list
    nanosecond: float = eqx.field(static=True)
    order: tuple = eqx.field(static=True, default=(0, 1, 2))

    def __call__(self):
        numbers = jnp.hstack(self.parts)[np.array(self.order)]
        return ig.Pulse(drag_samples(*numbers, self.nanosecond, jnp), None, 0.5 * self.nanosecond)


def qutrit(nanosecond):
    b = oracles.lowering(3)
    return oracles.Model(np.diag([0, 0, -1.5 / nanosecond]), [(b + b.T) / 2, 0.5j * (b.T - b), b.T @ b])


def drag_gate(nanosecond=1.0, pack=lambda x: [x], order=(0, 1, 2), wrap=lambda problem: problem):
    problem = ig.GateProblem(ig.System(*qutrit(nanosecond)), oracles.SX, subspace=[0, 1])
    numbers = jnp.array([0.31 / nanosecond, 0.1 * nanosecond, 0.02 / nanosecond])
    return ig.optimize(wrap(problem), Drag(pack(numbers), nanosecond, order))


@pytest.fixture(scope="module")
def best_drag():
    def loss(numbers):
        pulse = drag_samples(*numbers, 1.0), np.zeros((40, 0)), np.full(40, 0.5)
        return oracles.gate_infidelity(qutrit(1.0), pulse, oracles.SX, [0, 1])

    start = np.ravel(drag_gate().control.parts)
    return minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-13}).fun


@pytest.mark.slow
def test_mixed_units_in_one_array(best_drag):
    nanoseconds, seconds = drag_gate(), drag_gate(1e-9)
    assert_close([nanoseconds.value, seconds.value], best_drag, 1e-12)
    assert best_drag == pytest.approx(6.652e-6, rel=1e-4)
    assert_close(seconds.history[:15], nanoseconds.history[:15], 1e-9)
    assert abs(seconds.steps - nanoseconds.steps) <= 10


@pytest.mark.slow
def test_packing_does_not_matter():
    apart = drag_gate(pack=lambda x: [x[2], x[:2]], order=(1, 2, 0))
    assert_close(apart.history[:15], drag_gate().history[:15], 1e-9)


@pytest.mark.slow
def test_mixed_units_under_a_function_of_ones_own(best_drag):
    results = [drag_gate(unit, wrap=lambda problem: lambda control: problem(control)) for unit in (1.0, 1e-9)]
    assert_close([result.value for result in results], best_drag, 1e-12)
    assert_close(results[0].history[:10], results[1].history[:10], 1e-8)


class Entries(ig.Control):
    """One array of amplitudes in units of 1e-6, phases, and roots of n."""

    numbers: jax.Array

    def __call__(self):
        amplitude, phase, root = self.numbers
        u = 1e-6 * amplitude[:, None] * jnp.stack([jnp.cos(phase), jnp.sin(phase)], 1)
        return ig.Pulse(u, root**2, 0.25)


@pytest.mark.parametrize("size", [0.0, 1e-9, 1.0])
def test_entries_that_have_no_effect_at_the_guess_get_a_sensible_size(size):
    """With 16 segments, one of them must change by 4 to move the pulse by 1."""
    control = Entries(jnp.ones((3, 16)) * np.array([[1e6 * size], [0.3], [1e-9]]))
    scales = Scales(jnp.ones(2), jnp.ones(1), jnp.ones(()))

    @eqx.filter_jit
    def measure(control):
        variables = parametrize(control, may_change=True, loss_reads_parameters=False)
        return natural_units(variables, Space(control).box(), scales)

    units = measure(control)
    amplitude, phase, root = np.reshape(units.scale, (3, 16))
    assert_close(amplitude, 4e6, 0, 1e-12)
    assert np.all((phase > 0.5) & (phase < 50))
    assert np.all((root > 0.5) & (root < 8))
    assert np.all((units.groups < COHERENT_GROUPS) == (np.arange(48) < 32))
    assert units.weak_guess == (size < 1)


def cavity(levels, damping=0.0, kind=np.asarray):
    a = oracles.lowering(levels)
    drives = [a + a.T, 1j * (a.T - a), a.T @ a]
    baths = [[kind(damping * a), kind(damping * a.T)]] if damping else []
    return ig.System(kind(-0.5 * a.T @ a.T @ a @ a), list(map(kind, drives)), baths=baths)


@pytest.mark.parametrize(("levels", "kind"), [(6, np.asarray), (40, np.asarray), (300, sparse.csr_array)])
def test_the_strengths_of_a_cavity_are_those_near_the_vacuum(levels, kind):
    """In the vacuum, x = a + a† has ⟨x⁴⟩/⟨x²⟩ = 3. n acts on |1⟩ first, and the bath adds two rates."""
    strengths = jax.jit(ig.System._strengths)(cavity(levels, 0.1, kind), np.eye(levels, 1, dtype=complex))
    assert_close(strengths[1:], [12**0.5, 12**0.5, 1, 0.02], 1e-12)


def test_two_levels_have_the_gaps_of_their_operators_from_any_state():
    rng = np.random.default_rng(0)
    drift, drive = oracles.random_hermitian(rng, 2), oracles.random_hermitian(rng, 2)
    gaps = [np.ptp(np.linalg.eigvalsh(operator)) for operator in (drift, drive)]
    for ket in (oracles.random_ket(rng, 2), np.linalg.eigh(drive)[1][:, 0]):
        assert_close(jax.jit(ig.System._strengths)(ig.System(drift, [drive]), ket[:, None]), gaps, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("damping", [0.0, 0.1])
def test_a_cut_off_that_is_never_reached_changes_no_step(damping):
    def history(levels):
        problem = ig.Problem(cavity(levels, damping), np.eye(levels)[0], ig.Infidelity(np.eye(levels)[2]))
        u, n = 0.3 * np.random.default_rng(0).normal(size=(12, 3)), np.ones(12) if damping else None
        return ig.optimize(problem, ig.PiecewiseConstant(u, n, duration=3.0), max_steps=10).history

    low, high = history(20), history(32)
    assert low[-1] < 0.7 * low[0]
    assert_close(low, high, 1e-7)
