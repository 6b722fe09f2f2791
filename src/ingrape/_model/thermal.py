"""Unchecked spectral shapes, shared by the environment and the controls that are built on it."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def occupation(energy: Float[Array, "..."]) -> Float[Array, "..."]:
    """1/(eˣ − 1), in a form whose derivative does not overflow when it is cold."""
    return -jnp.exp(-energy) / jnp.expm1(-energy)


def gaussians(omega: Array, centre: Array, variance: Array) -> Float[Array, "..."]:
    return jnp.exp(-((omega - centre) ** 2) / (2 * variance))
