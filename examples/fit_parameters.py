"""Fit ω, μ and γ to noisy measurements of a qubit's Bloch vector along a known pulse."""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
pulse = ig.Pulse(u=3 * rng.normal(size=100), n=rng.uniform(0, 4, 100), dt=0.1)
starts = ig.from_bloch([[1, 0, 0], [0, 0, -1]])


def predict(qubit):
    return ig.to_bloch(ig.trajectory(qubit, pulse, starts))


noise = 0.02
data = predict(ig.Qubit(omega=1.0, mu=0.1, gamma=0.01)) + noise * rng.normal(size=(101, 2, 3))

# A system is a pytree, so it can be the guess itself.
found = ig.lab.fit(predict, ig.Qubit(omega=0.85, mu=0.2, gamma=0.03), data=data, sigma=noise)
print(found)
