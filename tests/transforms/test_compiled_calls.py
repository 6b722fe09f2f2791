import gc
from functools import lru_cache

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import ingrape as ig
from ingrape._solvers.compiled import program
from ingrape._transforms import compiled_calls

CALLS = {
    "evolve": lambda problem, control: ig.evolve(problem.system, control, [1, 0, 0]),
    "grad": lambda problem, control: jax.grad(problem)(control),
    "optimize": lambda problem, control: ig.optimize(problem, control, max_steps=1).value,
}


@pytest.mark.parametrize(
    "name", ["evolve", *(pytest.param(name, marks=pytest.mark.slow) for name in ("grad", "optimize"))]
)
def test_the_code_of_a_shape_is_freed_when_others_take_its_place(name, monkeypatch):
    for module, cache, size in (compiled_calls, "_jitted", 3), (program, "_program", 1):
        assert getattr(module, cache).cache_parameters()["maxsize"] < 100
        monkeypatch.setattr(module, cache, lru_cache(size)(getattr(module, cache).__wrapped__))
    lower = np.diag([1.0, 1.4], 1)
    system = ig.System(np.diag([0.0, 1.0, 1.9]), [lower + lower.T], [0.1 * lower], [[lower, lower.T]])
    problem, alive = ig.Problem(system, [1, 0, 0], ig.Distance([0, 1, 0])), []
    for segments in 37, 38, 39:
        control = ig.PiecewiseConstant(np.full(segments, 0.1), w=np.full(segments, 0.1), duration=1.0)
        jax.block_until_ready(CALLS[name](problem, control))
        gc.collect()
        alive.append(len(get_backend().live_executables()))
    assert 0 < alive[2] <= alive[1]
