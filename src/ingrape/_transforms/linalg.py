"""Decompositions that are safe in large batches. They are for matrices that carry no gradient.

On a CPU, jaxlib 0.10 to 0.12 hands a large batch to its thread pool from one of the pool's own threads, and
waits. As many such calls at once as there are threads wait for ever. A small batch runs on the spot.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MOST_WORK = 4000  # matrices × N³, well below where jaxlib turns to the pool


def _in_small_batches(decompose: Callable[[Array], Any]) -> Callable[[Array], Any]:
    @jax.custom_batching.custom_vmap
    def safely(matrices: Array) -> Any:
        *batch, rows, size = matrices.shape
        flat, most = matrices.reshape(-1, rows, size), max(1, _MOST_WORK // (rows * size**2))
        if len(flat) <= most:
            return decompose(matrices)
        chunked = partial(jax.lax.map, decompose, batch_size=most)
        parts = jax.lax.platform_dependent(flat, cpu=chunked, default=decompose)
        return jax.tree.map(lambda part: part.reshape(*batch, *part.shape[1:]), parts)

    @safely.def_vmap
    def rule(_size: int, _batched: list[bool], matrices: Array) -> Any:
        parts = safely(matrices)
        return parts, jax.tree.map(lambda _: True, parts)

    return lambda matrices: safely(jax.lax.stop_gradient(matrices))


eigh = _in_small_batches(jnp.linalg.eigh)
eigvalsh = _in_small_batches(jnp.linalg.eigvalsh)
inv = _in_small_batches(jnp.linalg.inv)
svd = _in_small_batches(jnp.linalg.svd)
svdvals = _in_small_batches(jnp.linalg.svdvals)
triangular_factor = _in_small_batches(partial(jnp.linalg.qr, mode="r"))
