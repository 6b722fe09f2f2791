"""The workload `solve` as a whole script. It prints the loss."""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

t = np.arange(100) / 100
problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), np.diag([0, 1]), ig.Distance(np.diag([0.75, 0.25])))
guess = ig.PiecewiseConstant(np.sin(2 * np.pi * t), w=np.exp(-4 * (t - 0.5) ** 2), duration=5.0)
print(ig.optimize(problem, guess, tol=1e-10).value)
