"""What the two ways to transform a noise operator share: their input, and how it is cut into blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

BLOCK = 2**19
"""About so many numbers are in the largest array of one block."""


class Segments(NamedTuple):
    """The toggling frame in the middle of each segment, as packed Hermitian matrices."""

    generators: Float[Array, "N N 1 M"]
    """U†HU·Δt/2."""
    operators: Float[Array, "N N C M"]
    """U†BU·Δt, for C noise operators."""
    halves: Float[Array, " M"]
    middles: Float[Array, " M"]


class Inputs(NamedTuple):
    segments: Segments
    frequencies: Float[Array, " W"]
    kets: Complex[Array, "d N"] | None
    """Those to which the transform is applied. With None, it is wanted as a packed matrix."""


def in_blocks(tree: Any, most: int) -> Any:
    """The last axis cut into even blocks of up to so many, which come first. Zeros fill up the last."""
    count = jax.tree.leaves(tree)[0].shape[-1]
    blocks = -(-count // max(most, 1))

    def cut(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -count % blocks)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, padded.shape[-1] // blocks), -2, 0)

    return jax.tree.map(cut, tree)


def from_blocks(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], tree)


def map_blocks(function: Callable[[Any], tuple[Any, Any]], blocks: Any) -> tuple[Any, Any]:
    """The sum of the function's first results over the blocks, and the stack of its second ones."""
    first = jax.tree.map(lambda x: x[0], blocks)
    if len(jax.tree.leaves(blocks)[0]) == 1:
        total, own = function(first)
        return total, jax.tree.map(lambda x: x[None], own)

    def add(total: Any, block: Any) -> tuple[Any, Any]:
        part, own = function(block)
        return jax.tree.map(jnp.add, total, part), own

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first)[0]), blocks)


def applied(operators: Float[Array, "N N C X"], kets: Complex[Array, "d N"] | None) -> Float[Array, "D C X"]:
    """The entries of packed matrices, or the real and then the imaginary parts of their images of kets."""
    if kets is not None:
        parts = jnp.stack([kets.real + kets.imag, kets.real - kets.imag]) / 2
        own, mirrored = (
            jnp.einsum(f"{entry}cx,rjk->rjicx", operators, parts, precision="highest")
            for entry in ("ik", "ki")
        )
        operators = jnp.stack([own[1] + mirrored[0], own[0] - mirrored[1]])
    return operators.reshape(-1, *operators.shape[-2:])
