"""Cool a qubit by tuning it into resonance with a colder, damped one.

The problem is that of the dissipative qubit reset example in the krotov package's documentation, which
lowers the excited population from 0.11 to 0.047.
"""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

one, sigma_z, lowering = np.eye(2), np.diag([1, -1]), np.array([[0, 1], [0, 0]])
exchange, decay = np.kron(lowering, lowering.T), np.kron(one, lowering)
occupation = 1 / np.expm1(3)

system = ig.System(
    -0.5 * np.kron(sigma_z, one) - 1.5 * np.kron(one, sigma_z) + 0.1 * (exchange + exchange.T),
    drives=[-0.5 * np.kron(sigma_z, one)],
    jumps=[np.sqrt(0.04 * (occupation + 1)) * decay, np.sqrt(0.04 * occupation) * decay.T],
)
populations = np.kron([1, np.exp(-1)], [1, np.exp(-3)])
excited = ig.Expectation(np.kron(np.diag([0, 1]), one), maximize=False)
problem = ig.Problem(system, np.diag(populations / populations.sum()), excited)


def plateau(t):
    return 2 * np.sin(np.pi / 2 * min(1, t / 1.25, (25 - t) / 1.25)) ** 2


guess = ig.controls.from_function(plateau, duration=25.0, segments=250)
result = ig.optimize(problem, guess)
print(f"Excited population: {result.history[0]:.5f} for the guess, {result.value:.5f} after. {result}")
