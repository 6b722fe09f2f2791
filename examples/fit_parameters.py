"""Fit ω, μ and γ to noisy measurements of a qubit's Bloch vector along a known pulse."""

import jax
import jax.numpy as jnp
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
pulse = ig.Pulse(u=3 * rng.normal(size=100), n=rng.uniform(0, 4, 100), dt=0.1)
starts = ig.from_bloch([[1, 0, 0], [0, 0, -1]])


@jax.jit
def predict(logarithms):
    return ig.to_bloch(ig.trajectory(ig.Qubit(*jnp.exp(logarithms)), pulse, starts))


truth, noise = np.array([1.0, 0.1, 0.01]), 0.02
data = predict(np.log(truth)) + noise * rng.normal(size=(101, 2, 3))


def misfit(logarithms):
    return jnp.sum((predict(logarithms) - data) ** 2) / (2 * noise**2)


optimizer = ig.quasi_newton()


@jax.jit
def step(logarithms, state):
    value, gradient = jax.value_and_grad(misfit)(logarithms)
    updates, state = optimizer.update(gradient, state, logarithms, value=value, value_fn=misfit)
    return logarithms + updates, state


logarithms = jnp.log(jnp.array([0.85, 0.2, 0.03]))
state = optimizer.init(logarithms)
for _ in range(50):
    logarithms, state = step(logarithms, state)

# The misfit is a negative log-likelihood, so its inverse Hessian is the covariance.
fitted = np.exp(logarithms)
errors = fitted * np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(misfit))(logarithms))))
for name, value, error, true in zip(("omega", "mu", "gamma"), fitted, errors, truth, strict=True):
    print(f"{name} = {value:.5f} ± {error:.5f} (true {true})")
