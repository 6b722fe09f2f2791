"""Hints on how to compile a function. None of them changes what it computes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

_FEWEST_LANES = 8  # fewer would not fill a vector register

T = TypeVar("T")
Function = Callable[..., Any]


def unfused(function: Function, *arguments: Any) -> Any:
    """Call the function in a branch that is always taken. XLA cannot see that, and fuses nothing into it."""
    certain = jax.lax.optimization_barrier(jnp.array(True))
    shapes = jax.eval_shape(function, *arguments)
    return jax.lax.cond(certain, function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *arguments)


def computed_once(value: T) -> T:
    """The value, kept from being recomputed, with different rounding, in each kernel that reads it."""
    return unfused(lambda value: value, value)


def lanes_last(function: Function) -> Function:
    """For a function that broadcasts over trailing axes: `vmap` then lays its lanes side by side.

    It must not be differentiated.
    """
    arranged = jax.custom_batching.custom_vmap(jax.jit(function))  # traced once for each shape

    @arranged.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> Any:
        def each(varying: Function, shared: Function) -> Any:
            return jax.tree.map(
                lambda flag, leaf: (varying if flag else shared)(leaf), tuple(batched), arguments
            )

        if size < _FEWEST_LANES:
            outputs = jax.lax.map(
                lambda lane: arranged(*each(lambda x: x[lane], lambda x: x)), jnp.arange(size)
            )
        else:
            outputs = unfused(arranged, *each(lambda x: jnp.moveaxis(x, 0, -1), lambda x: x[..., None]))
            outputs = jax.tree.map(
                lambda x: jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], size)), -1, 0), outputs
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return arranged
