"""A rare method is compiled only for a pulse that needs it, and any pulse gets the right answer."""

import warnings
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close

import ingrape as ig
from ingrape._engines.exponentials import passes, relaxation, waiting
from ingrape._solvers.compiled import program
from ingrape._transforms import compiled_calls

MODEL, GROUND, MIXED = oracles.ladder(8), np.diag(np.eye(8)[0]), np.eye(8) / 8
PROBLEM = ig.Problem(ig.System(*MODEL), GROUND, ig.Distance(MIXED))
U, N = np.array([[1.0], [-2.0]]), np.array([[0.5], [1.0]])


@pytest.fixture
def methods(monkeypatch):
    """The rare methods that are traced, in a process that has compiled nothing."""
    seen = set()

    def watch(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: seen.add(name) or original(*given, **named))

    for name in ("BySubsteps", "BySquaring", "BySteadyState"):
        watch(passes, name)
    watch(relaxation, "_examine_lane")
    monkeypatch.setattr(program, "_program", lru_cache(program._program.__wrapped__))
    monkeypatch.setattr(compiled_calls, "_jitted", lru_cache(compiled_calls._jitted.__wrapped__))
    return seen


@pytest.mark.parametrize(
    ("dt", "needed"),
    [
        (0.1, set()),
        pytest.param(15.0, {"BySubsteps"}, marks=pytest.mark.slow),
        pytest.param(1e4, {"BySubsteps", "BySquaring"}, marks=pytest.mark.slow),
    ],
)
def test_a_value_and_a_gradient_trace_only_what_the_pulse_needs(dt, needed, methods):
    problem, steps = ig.Problem(PROBLEM.system, GROUND, ig.Expectation(GROUND, maximize=False)), [0.1, dt]
    value, slopes = jax.value_and_grad(lambda u: problem(ig.Pulse(u, N, steps)))(U)
    assert methods == needed
    assert_close(value, MODEL.trajectory(U, N, steps, GROUND)[-1, 0, 0].real, 1e-11)
    assert_close(slopes, MODEL.gradient(U, N, np.array(steps), GROUND, GROUND)[0], 1e-10)


@pytest.mark.slow
def test_a_large_system_is_not_tested_for_relaxation_without_need(methods):
    model, start = oracles.ladder(33), np.diag(np.eye(33)[0])
    problem = ig.Problem(ig.System(*model), start, ig.Distance(np.eye(33) / 33))
    ig.optimize(problem, ig.PiecewiseConstant(U, N, duration=0.2), max_steps=0)
    assert methods == set()
    jax.jit(problem).lower(ig.Pulse(U, N, 0.1))
    assert methods == {"BySubsteps", "BySteadyState", "_examine_lane"}


@pytest.mark.slow
@pytest.mark.parametrize("closes_over_pulse", [False, True])
def test_under_jit_one_program_serves_every_pulse(closes_over_pulse):
    """With a constant pulse, XLA may move constants into a marked kernel, which has aborted the process."""

    def loss(scale, dt):
        return PROBLEM(ig.Pulse(U, N, dt)) * scale

    compiled = jax.jit(loss)
    for dt in (0.1, 15.0, 1e4):
        value = jax.jit(lambda scale, dt=dt: loss(scale, dt))(1.0) if closes_over_pulse else compiled(1.0, dt)
        assert_close(value, oracles.distance(MODEL.trajectory(U, N, [dt, dt], GROUND)[-1], MIXED), 1e-11)


def lengthening(control):
    """It pays to lengthen the pulse, until a segment needs substeps."""
    return ig.Problem(PROBLEM.system, np.diag(np.eye(8)[7]), ig.Distance(GROUND)), control


FREE = ig.controls.FreeDuration(ig.PiecewiseConstant(0.1 * U, 0.1 * N, duration=2.0), bounds=(1, 40))


@pytest.mark.slow
def test_a_run_takes_up_a_rare_method_when_it_gets_there_and_resumes_exactly(methods, tmp_path):
    problem, control = lengthening(FREE)
    ig.optimize(problem, control, max_steps=0)
    assert methods == set()
    whole = ig.optimize(problem, control, max_steps=12)
    assert "BySubsteps" in methods
    assert_close(
        whole.value, oracles.distance(MODEL.replay(whole.pulse, np.diag(np.eye(8)[7])), GROUND), 1e-12
    )
    for steps in range(1, 13):
        resumed = ig.optimize(problem, control, max_steps=steps, checkpoint=tmp_path / "checkpoint.npz")
    assert_close(resumed.history, whole.history, 0)
    assert resumed.evaluations == whole.evaluations


@pytest.mark.slow
def test_the_lanes_of_a_sweep_may_come_to_need_different_methods(methods, tmp_path):
    def build(rate):
        system = ig.System(MODEL.hamiltonian, MODEL.drives, [rate * MODEL.jumps[0]], MODEL.baths)
        return eqx.tree_at(lambda problem: problem.system, lengthening(FREE)[0], system), FREE

    rates = np.array([1.0, 2.0, 3.0])
    ig.sweep(build, rates, max_steps=0)
    assert methods == set()
    whole = ig.sweep(build, rates, max_steps=8)
    assert "BySubsteps" in methods
    for index, rate in enumerate(rates):
        final = MODEL._replace(jumps=[rate * MODEL.jumps[0]]).replay(
            whole.lane(index).pulse, np.diag(np.eye(8)[7])
        )
        assert_close(whole.value[index], oracles.distance(final, GROUND), 1e-12)
    for steps in (1, 3, 8):
        resumed = ig.sweep(build, rates, max_steps=steps, checkpoint=tmp_path / "checkpoint.npz")
    assert_close(resumed.value, whole.value, 1e-12)


@pytest.mark.slow
def test_a_batch_with_one_large_sample_is_right_in_every_lane():
    scales = np.where(np.arange(70) == 41, 3e3, np.linspace(0.5, 1, 70))
    problem = ig.Problem(PROBLEM.system, GROUND, ig.Expectation(GROUND, maximize=False))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda u: problem(ig.Pulse(u, N, 0.3)))))(
        scales[:, None, None] * U
    )
    for lane in (0, 40, 41, 42, 69):
        pulse = scales[lane] * U, N, np.full(2, 0.3)
        assert_close(values[lane], MODEL.trajectory(*pulse, GROUND)[-1, 0, 0].real, 1e-12)
        assert_close(slopes[lane], MODEL.gradient(*pulse, GROUND, GROUND)[0], 1e-12)


def test_an_outside_engine_is_told_its_tier_wherever_the_pulse_can_be_read():
    seen = []

    class Tiered(ig.extend.Engine):
        def tier_needed(self, system, pulse):
            return jnp.any(abs(pulse.u) > 5).astype(int)

        def propagate(self, system, pulse, states, keep_edges):
            seen.append(self.tier)
            return states

    def tiers(function, u):
        seen.clear()
        function(u)
        return seen[-1]

    def evolved(u):
        return ig.evolve(PROBLEM.system, ig.Pulse(u, N, 0.1), GROUND, engine=Tiered())

    assert [tiers(evolved, U), tiers(evolved, 9 * U), tiers(jax.jit(evolved), U)] == [0, 1, None]


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0.0, 1e-4], ids=["closed", "weak decay"])
def test_a_warning_comes_before_a_long_wait(decay, monkeypatch):
    """The limit is lowered, so that the wait is short enough to sit through."""
    monkeypatch.setattr(waiting, "_LONG_MICROSECONDS", 1e4)
    monkeypatch.setattr(compiled_calls, "_jitted", lru_cache(compiled_calls._jitted.__wrapped__))
    hamiltonian, drives, (jump,), _ = oracles.ladder(34)
    system, start = ig.System(hamiltonian, drives, [decay * jump]), np.diag(np.arange(34.0)) / 561
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ig.evolve(system, ig.Pulse([1.0], None, 3.0), start).block_until_ready()
    with pytest.warns(UserWarning, match="this evolution may take .* rotating frame"):
        ig.evolve(system, ig.Pulse([1.0], None, 3e3), start).block_until_ready()
