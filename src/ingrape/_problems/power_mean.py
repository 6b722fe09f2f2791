"""The power mean of an ensemble's losses, as a weighted sum of them.

The worst case has a kink wherever two members tie, at which Newton's method and its relatives stall. So it is
approached through rising powers, as in Pólya's algorithm for the best uniform approximation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

POWERS = np.array([4, 32, 256, 4096, 2**16, 2**20, np.inf])


def shares_in(weights: Float[Array, " E"], losses: Float[Array, " E"], power: Array) -> Float[Array, " E"]:
    """The loss's derivative in each member's, which by Euler's theorem also splits it among them."""
    power, counts = power.astype(losses.dtype), weights > 0
    worst, place = power == np.inf, jnp.argmax(jnp.where(counts, losses, -np.inf))
    # In units of the largest, so that no power overflows. Below 0, the opposite power favours the worst.
    largest = jax.lax.stop_gradient(losses[place])
    ratios = jnp.where(counts & (largest != 0), losses / jnp.where(largest != 0, largest, 1), 1)
    exponent, positive = jnp.where(worst | (power == 1), 1, jnp.where(largest < 0, -power, power)), ratios > 0
    logs = jnp.log(jnp.where(positive, ratios, 1))
    mean = jnp.log(jnp.sum(weights * jnp.where(positive, jnp.exp(exponent * logs), 0))) / exponent
    shares = weights * jnp.where(positive, jnp.exp((exponent - 1) * (jnp.where(counts, logs - mean, 0))), 0)
    return jnp.where(
        worst, jax.nn.one_hot(place, len(losses), dtype=losses.dtype), jnp.where(power == 1, weights, shares)
    )
