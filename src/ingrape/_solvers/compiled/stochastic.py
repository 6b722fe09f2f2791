"""A loss that draws fresh noise at each step.

A step's key follows from the user's key and the number of that step alone. So a run is the same wherever it
pauses, and a checkpoint need hold no generator. The lowest draw is mostly luck, so no draw chooses the result
or gives its value: the result is the last point, and its loss is a mean over keys that no step has used.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._problems.loss import Terms

WINDOW = 16
"""About so many steps count in the running mean."""
_FRESH_KEYS = 64
_FOR_STEPS, _FOR_THE_MEAN = 0, 1


def key_of_step(key: Array | None, step: Any) -> Array | None:
    return None if key is None else jax.random.fold_in(jax.random.fold_in(key, _FOR_STEPS), step)


def running_mean(mean: Float[Array, ""], draw: Float[Array, ""], step: Int[Array, ""]) -> Float[Array, ""]:
    """A plain mean of the first draws, and an exponential one from then on."""
    return mean + (draw - mean) / jnp.minimum(step + 1, WINDOW).astype(mean.dtype)


def mean_over_fresh_keys(terms: Callable[[Array], Terms], key: Array) -> Terms:
    def draw(number: Array) -> Terms:
        return terms(jax.random.fold_in(jax.random.fold_in(key, _FOR_THE_MEAN), number))

    draws = jax.lax.map(jax.checkpoint(draw, prevent_cse=False), np.arange(_FRESH_KEYS, dtype=np.int32))
    return jax.tree.map(jnp.mean, draws)
