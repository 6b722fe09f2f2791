"""One pulse that flips a qubit whose frequency is only known to ±5%."""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)


def flip(omega):
    return ig.Problem(ig.Qubit(omega, mu=0.1, gamma=1e-6), [1, 0], ig.Infidelity([0, 1]))


guess = ig.controls.from_function(np.cos, lambda t: 0, duration=40.0, segments=100, u_bounds=(-3, 3))
nominal = ig.optimize(flip(1.0), guess)
robust = ig.optimize(ig.Ensemble([flip(omega) for omega in np.linspace(0.95, 1.05, 5)]), guess)

for name, result in (("nominal", nominal), ("robust", robust)):
    worst = max(flip(omega)(result.pulse) for omega in np.linspace(0.95, 1.05, 21))
    print(f"Worst infidelity of the {name} pulse: {worst:.1e}")
