import threading

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import START, assert_close, first_example, guess, replayed

import ingrape as ig
from ingrape import Status
from ingrape._solvers.drivers.sweeps import chunk, plan

VALUES = {
    "omega": np.array([1.0, 0.5, 1.0, 2.0, 1.0, 0.0, 1.5]),
    "target": np.array(
        [[0, 0, 0.5], [0, 0.3, 0], [1, 0, 0], [0, 0, 0], [0.2, 0, 0], [0, 0, 0.2], [0, 0, -0.4]]
    ),
}


def build(value):
    return ig.Problem(
        ig.Qubit(value["omega"], 0.1, 0.01), START, ig.Distance(ig.from_bloch(value["target"]))
    ), guess()


@pytest.fixture(scope="module")
def swept():
    return ig.sweep(build, VALUES, max_steps=30, chunk_size=4)


def test_each_lane_has_its_own_stop_and_equals_a_single_run(swept):
    assert [Status(code) for code in swept.status].count(Status.reached_tol) == 6
    assert (swept.status[2], swept.steps[2]) == (Status.max_steps, 30)
    for index, (omega, target) in enumerate(zip(*VALUES.values(), strict=True)):
        lane = swept.lane(index)
        alone = ig.optimize(*build({"omega": omega, "target": target}), max_steps=30)
        assert_close(
            lane.value, replayed(lane.control(), oracles.density(target), oracles.qubit(omega)), 1e-14
        )
        assert_close(lane.history, alone.history, 1e-7)
    assert swept.best().value == swept.value.min()
    assert repr(swept).startswith("Result(7 lanes, best value=")


@pytest.mark.slow
def test_chunking_and_the_memory_budget_do_not_change_the_result(swept):
    other = ig.sweep(build, VALUES, max_steps=30, memory_budget=1)
    assert_close(other.steps, swept.steps, 0)
    assert_close(other.history, swept.history, 1e-7)


def test_a_nan_lane_costs_the_others_nothing(swept, capsys):
    values = VALUES | {"omega": np.append(np.nan, VALUES["omega"][1:])}
    result = ig.sweep(build, values, max_steps=30, chunk_size=4, progress=True)
    assert result.status[0] == Status.nonfinite
    assert_close(result.history[1:], swept.history[1:], 1e-7)
    assert np.isfinite(result.best().value)
    assert "lane 7/7" in capsys.readouterr().err


def test_bad_input_names_its_lane():
    values = VALUES | {"target": VALUES["target"] * 1.5}
    with pytest.raises(ValueError, match=r"lane 2.*Bloch vector"):
        ig.sweep(build, values, max_steps=30, chunk_size=4)


@pytest.mark.slow
def test_random_starts_from_keys_with_a_duration_for_each_lane():
    def build(value):
        key, duration = value
        problem = first_example()
        return problem, ig.controls.random_guess(problem.system, duration=duration, segments=10, seed=key)

    durations = jnp.linspace(4, 8, 40)
    result = ig.sweep(build, (jax.random.split(jax.random.key(0), 40), durations), ig.quasi_newton())
    assert_close(result.pulse.duration, durations, 1e-14)
    assert max(replayed(result.lane(index).control()) for index in range(40)) < 1e-10


def test_a_build_that_needs_concrete_numbers():
    def build(seed):
        start = ig.PiecewiseConstant(np.random.default_rng(seed).normal(size=3), duration=1.0)
        return square, start

    def square(control):
        return jnp.sum((control.u - 2) ** 2)

    assert_close(ig.sweep(build, range(5)).pulse.u, 2, 1e-6)


@pytest.mark.slow
def test_blocks_run_on_every_core_with_the_same_result_and_no_change_of_settings(monkeypatch):
    values, threads, settings = np.linspace(-0.5, 0.5, 300), set(), dict(jax.config.values)
    rows = chunk.Chunk.rows
    monkeypatch.setattr(
        chunk.Chunk, "rows", lambda *both: threads.add(threading.current_thread().name) or rows(*both)
    )

    def solve(cores):
        monkeypatch.setattr(plan, "count_cores", lambda: cores)
        return ig.sweep(lambda z: (first_example(ig.from_bloch(jnp.array([0, 0, z]))), guess()), values)

    alone = solve(1)
    assert threads == {"MainThread"}
    shared = solve(3)
    assert len(threads) > 2
    assert_close(shared.history, alone.history, 1e-12)
    assert_close(shared.value[-1], replayed(shared.lane(299).pulse), 1e-14)
    assert dict(jax.config.values) == settings
