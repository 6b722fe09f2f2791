"""A Hadamard gate under amplitude damping.

The problem is that of the Lindbladian pulse-optimisation notebook in QuTiP's tutorials, which reports a
distance of 0.005877.
"""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

sigma_x, sigma_z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
raising = np.array([[0, 0], [1, 0]])

system = ig.System(sigma_z / 2 + 0.05 * sigma_x, drives=[sigma_z, sigma_x], jumps=[0.1**0.5 * raising])
problem = ig.GateProblem(system, (sigma_x + sigma_z) / 2**0.5, measure="distance")
result = ig.optimize(problem, ig.controls.random_guess(system, duration=2.0, segments=10, seed=0))
print(result)
