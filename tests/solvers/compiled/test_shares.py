"""One problem on several cores or devices: the result changes only by rounding, and not with the cores."""

import os
import subprocess
import sys
from functools import lru_cache

import numpy as np
import optax
import oracles
import pytest
from cases import assert_close

import ingrape as ig
from ingrape._solvers.compiled import program, shared_turns, shares, task_info

pytestmark = pytest.mark.slow

MODEL = oracles.ladder(6)
RNG = np.random.default_rng(0)
CONTROL = ig.PiecewiseConstant(RNG.normal(size=4), RNG.uniform(0.1, 1, 4), duration=4.0)
GATE, SUBSPACE = np.roll(np.eye(3), 1, 0), [0, 1, 2]
STARTS, TARGET = [oracles.random_state(RNG, 6) for _ in range(5)], np.eye(6) / 6
SCALES = np.linspace(0.9, 1.1, 5)


def detuned(scale):
    return MODEL._replace(hamiltonian=scale * MODEL.hamiltonian)


def gate():
    problem = ig.GateProblem(ig.System(*MODEL), GATE, subspace=SUBSPACE)
    return problem, lambda pulse: oracles.gate_infidelity(MODEL, oracles.arrays(pulse), GATE, SUBSPACE)


def states():
    problem = ig.Problem(ig.System(*MODEL), np.array(STARTS), ig.Distance(TARGET))
    return problem, lambda pulse: np.mean([oracles.distance(MODEL.replay(pulse, x), TARGET) for x in STARTS])


def members(power=1):
    problems = [ig.Problem(ig.System(*detuned(k)), STARTS[0], ig.Distance(TARGET)) for k in SCALES]

    def exact(pulse):
        losses = [oracles.distance(detuned(k).replay(pulse, STARTS[0]), TARGET) for k in SCALES]
        return np.linalg.norm(losses, power) / 5 ** (1 / power)

    return ig.Ensemble(problems, power=power), exact


def share_anything(setattr, is_shared=True):
    """Small problems then stand for large ones. It gives a list of the shares that each turn has."""
    counts, forward = [], shared_turns.SharedTurns._forward

    def counting(self, *arguments):
        counts.append(sum(-(-each.num_rows // each.width) for each in self._shares))
        return forward(self, *arguments)

    setattr(shares, "_LEAST_MICROSECONDS", 0 if is_shared else np.inf)
    setattr(shares, "_MOST_SHARES", 2)
    setattr(shares, "_MOST_TIME", np.inf)
    setattr(shared_turns.SharedTurns, "_forward", counting)
    setattr(program, "_program", lru_cache(program._program.__wrapped__))
    setattr(task_info, "_info", lru_cache(task_info._info.__wrapped__))
    return counts


@pytest.mark.parametrize(
    ("posed", "optimizer"),
    [
        (gate, None),
        (states, ig.gauss_newton()),
        (members, optax.adam(0.1)),
        (lambda: members(np.inf), None),
    ],
    ids=["a gate", "states, with a Jacobian", "members, with optax", "the worst member"],
)
def test_shares_take_the_steps_of_the_whole(posed, optimizer, monkeypatch):
    (problem, exact), results = posed(), []
    for is_shared in (False, True):
        with monkeypatch.context() as patch:
            counts = share_anything(patch.setattr, is_shared)
            results.append(ig.optimize(problem, CONTROL, optimizer, max_steps=4))
        assert set(counts) == ({2} if is_shared else set())
    whole, shared = results
    assert_close(shared.value, exact(shared.pulse), 1e-13)
    assert_close(shared.history, whole.history, 1e-11)
    assert (shared.steps, shared.evaluations) == (4, whole.evaluations)


@pytest.mark.exhaustive
def test_shares_take_the_steps_of_the_whole_under_limits(monkeypatch):
    costs, results = [ig.penalties.Energy(1.0), ig.penalties.Leakage(1.0)], []
    problem = ig.GateProblem(ig.System(*MODEL), GATE, subspace=SUBSPACE, penalties=costs)
    limits = {name: 0.9 * float(problem.terms(CONTROL)[name]) for name in ("objective", "leakage")}
    for is_shared in (False, True):
        with monkeypatch.context() as patch:
            counts = share_anything(patch.setattr, is_shared)
            results.append(ig.optimize(problem, CONTROL, at_most=limits, max_steps=6))
        assert set(counts) == ({2} if is_shared else set())
    whole, shared = results
    assert_close(shared.terms["objective"], gate()[1](shared.pulse), 1e-13)
    assert_close(shared.history, whole.history, 1e-8)
    assert shared.evaluations == whole.evaluations


def test_a_run_resumes_to_the_same_point_on_any_number_of_cores(monkeypatch, tmp_path):
    share_anything(monkeypatch.setattr)
    problem, _ = gate()
    whole = ig.optimize(problem, CONTROL, max_steps=9)
    for cores, steps in ((1, 2), (4, 5), (1, 9)):
        monkeypatch.setattr(shared_turns, "count_cores", lambda cores=cores: cores)
        program._program.cache_clear()
        resumed = ig.optimize(problem, CONTROL, max_steps=steps, checkpoint=tmp_path / "checkpoint.npz")
    assert_close(resumed.history, whole.history, 0)
    assert_close(resumed.pulse.u, whole.pulse.u, 0)


def test_a_problem_that_reads_every_edge_is_shared_too(monkeypatch):
    counts, penalties = share_anything(monkeypatch.setattr), [ig.penalties.ForbiddenLevels(0.5, [5])]
    problem = ig.Problem(ig.System(*MODEL), np.array(STARTS), ig.Distance(TARGET), penalties=penalties)
    result = ig.optimize(problem, CONTROL, max_steps=3)
    assert set(counts) == {2}
    assert_close(result.value, problem(result.control), 1e-13)
    assert result.value < result.history[0]


def test_shares_go_to_every_local_device(root):
    script = """
import jax
jax.config.update("jax_enable_x64", True)
from test_shares import *
share_anything(setattr)
used, backward = set(), shared_turns.SharedTurns._backward

def watched(self, mapped, kept, cotangents):
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(kept)))
    return backward(self, mapped, kept, cotangents)

shared_turns.SharedTurns._backward = watched
for problem, exact in (gate(), members()):
    result = ig.optimize(problem, CONTROL, max_steps=3)
    assert_close(result.value, exact(result.pulse), 1e-13)
    print(len(used), *result.history)
    used.clear()
"""
    paths = os.pathsep.join([str(root / "tests"), os.path.dirname(__file__)])
    environment = os.environ | {"PYTHONPATH": paths, "JAX_NUM_CPU_DEVICES": "2"}
    lines = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).splitlines()
    for line, posed in zip(lines, (gate, members), strict=True):
        devices, *history = map(float, line.split())
        assert devices == 2
        assert_close(history, ig.optimize(posed()[0], CONTROL, max_steps=3).history, 1e-11)
