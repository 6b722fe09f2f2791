import jax
import numpy as np
import oracles
from cases import START, first_example, flat

import ingrape as ig


def test_new_numbers_do_not_recompile(caplog):
    ig.optimize(first_example(), flat(1.0, 1.0))
    problem = ig.Problem(ig.Qubit(2.0, 0.2, 0.03), oracles.density([1, 0, 0]), ig.Distance(START))
    control = ig.PiecewiseConstant(np.arange(10.0), np.ones(10), duration=3.0, u_bounds=(-4, 5))
    with jax.log_compiles():
        ig.optimize(problem, control, tol=1e-7, gtol=1e-9, max_steps=77)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
