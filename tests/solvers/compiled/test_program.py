from functools import lru_cache

import jax
import numpy as np
import oracles
import pytest
from cases import START, assert_close, first_example, flat

import ingrape as ig
from ingrape._solvers.compiled import program
from ingrape._solvers.compiled.task_info import TaskInfo
from ingrape._solvers.drivers.optimize import solve
from ingrape._solvers.drivers.options import Options
from ingrape._transforms.effort import Effort, known_options


def test_new_numbers_do_not_recompile(caplog):
    ig.optimize(first_example(), flat(1.0, 1.0))
    problem = ig.Problem(ig.Qubit(2.0, 0.2, 0.03), oracles.density([1, 0, 0]), ig.Distance(START))
    control = ig.PiecewiseConstant(np.arange(10.0), np.ones(10), duration=3.0, u_bounds=(-4, 5))
    with jax.log_compiles():
        ig.optimize(problem, control, tol=1e-7, gtol=1e-9, max_steps=77)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.fixture
def efforts(monkeypatch):
    """Those of each compiled stage, in a process that has compiled none."""
    seen, compile_ = [], program.Program.compile

    def noting(self, static, parts):
        missing = (part for part in parts if not self.has([part]))
        seen.extend({code.effort for name, code in missing if isinstance(name, int)})
        compile_(self, static, parts)

    monkeypatch.setattr(program, "_program", lru_cache(program._program.__wrapped__))
    monkeypatch.setattr(program.Program, "compile", noting)
    return seen


def test_it_says_that_it_compiles_only_when_it_does(efforts, capsys):
    ig.optimize(first_example(), flat(1.0, 1.0), progress=True)
    assert capsys.readouterr().err.startswith("compiling...\nstep ")
    ig.optimize(first_example(), flat(2.0, 1.0), progress=True)
    assert capsys.readouterr().err.startswith("step ")
    assert efforts == [Effort.least]


@pytest.mark.slow
def test_a_long_run_is_compiled_again_and_ends_the_same_wherever_it_was_cut(efforts, monkeypatch, tmp_path):
    monkeypatch.setattr(TaskInfo, "cheap_turns", 12)
    monkeypatch.setattr(Effort, "options", lambda effort: {"xla_backend_optimization_level": effort.value})
    problem = first_example(oracles.density([1, 0, 0]))

    def solve(steps, **options):
        return ig.optimize(problem, flat(1.0, 1.0), ig.quasi_newton(), max_steps=steps, **options)

    solve(5)
    assert efforts == [Effort.least]
    whole = solve(40)
    assert efforts == [Effort.least, Effort.full]
    for steps in (5, 20, 40):
        resumed = solve(steps, checkpoint=tmp_path / "checkpoint.npz")
    assert_close(resumed.history, whole.history, 0)
    assert resumed.evaluations == whole.evaluations


@pytest.mark.slow
def test_an_only_solve_compiles_each_stage_as_it_gets_there(efforts, tmp_path):
    posed, checkpoint = (
        (first_example(oracles.density([1, 0, 0])), flat(1.0, 1.0)),
        tmp_path / "checkpoint.npz",
    )

    def alone(steps):
        return solve(*posed, None, Options(max_steps=steps, checkpoint=checkpoint), only_solve=True)

    alone(1)
    assert len(efforts) == 1
    alone(40)
    assert len(efforts) == 2
    program._program.cache_clear()  # as in a new process, which resumes in the second stage
    resumed = alone(50)
    assert len(efforts) == 3
    assert resumed.steps > 40
    assert_close(resumed.history, ig.optimize(*posed, max_steps=50).history, 0)


def test_an_option_that_xla_does_not_know_is_left_out():
    options = {"xla_no_such_option": True, "xla_backend_optimization_level": 0}
    assert known_options(options) == {"xla_backend_optimization_level": 0}
