"""Nests of small loops, compiled for a CPU as one piece of machine code.

XLA starts a kernel for each operation in each iteration, and may split it over threads. Both cost more than a
small problem's arithmetic. XLA compiles the very smallest loops whole, and `one_kernel` asks it to do so for
a larger one. `by_columns` lays states and lanes side by side on the last axis, so that they fill the vector
registers, in blocks that stay in cache. Nothing here changes a value, and none of it has derivatives.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.jax_internals import Jaxpr, as_small_call, jaxpr_and_constants, jaxprs_in_params

Function = Callable[..., Any]

# XLA gives sums, products of matrices and scatters to libraries, which such code cannot call.
_PLAIN = frozenset(
    """
    abs add add_any and broadcast_in_dim concatenate convert_element_type copy custom_vmap_call div
    dynamic_slice dynamic_update_slice empty eq gather ge gt integer_pow iota jit le lt max min mul ne neg
    not or pad rem reshape rev scan select_n shift_left shift_right_logical sign slice split squeeze stack
    stop_gradient sub transpose unstack while xla_metadata_value
    """.split()  # noqa: SIM905
)
_NEEDS_THE_MARK = jax.__version_info__ < (0, 11)  # later versions find such loops themselves
VECTOR = 4
"""Numbers in one instruction. Fewer columns than this are no faster than one at a time."""


def _is_plain(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _PLAIN and all(map(_is_plain, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _using_all(function: Function) -> Function:
    """XLA aborts on a marked function that ignores an argument. Here each output seems to need them all."""

    def first(array: Array) -> Array:
        return jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)

    def call(*arguments: Any) -> Any:
        never = 0 * sum(first(x).reshape(()).astype(np.float32) for x in jax.tree.leaves(arguments)) == 1

        def touch(output: Array) -> Array:
            corner = jnp.where(never, jnp.zeros((), output.dtype), first(output))
            return jax.lax.dynamic_update_slice(output, corner, (0,) * output.ndim)

        return jax.tree.map(touch, function(*arguments))

    return call


def _hinted(function: Function, *arguments: Any) -> Any:
    """Call the function as one kernel, if it has only operations that such a kernel can hold."""
    # XLA would copy a constant argument into the function, which would then ignore that argument.
    arguments = jax.lax.optimization_barrier(arguments)
    jitted = jax.jit(_using_all(function), inline=False)
    outputs = jitted(*arguments)
    if not _is_plain(jaxpr_and_constants(jitted.trace(*arguments).jaxpr)[0]):
        return outputs
    return jax.tree.map(as_small_call, outputs)


def _axes(batched: list[Any]) -> tuple[Any, ...]:
    return jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))


def one_kernel(function: Function) -> Function:
    """The function as one kernel. Its traced values must be arguments, none empty. `vmap` undoes it."""
    jitted = jax.jit(function, inline=True)
    if not _NEEDS_THE_MARK:
        return jitted
    marked = jax.custom_batching.custom_vmap(lambda *arguments: _hinted(jitted, *arguments))

    @marked.def_vmap
    def rule(_size: int, batched: list[Any], *arguments: Any) -> Any:
        outputs = jax.vmap(jitted, _axes(batched))(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return marked


def _count_columns(tree: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))


def _in_blocks(columns: Array, width: int) -> Array:
    """The last axis cut into blocks, which come first. The last is filled with zeros."""
    padded = jnp.pad(columns, [(0, 0)] * (columns.ndim - 1) + [(0, -columns.shape[-1] % width)])
    return jnp.moveaxis(padded.reshape(*columns.shape[:-1], -1, width), -2, 0)


def _map_some(function: Function, mapped: list[Array | None], others: list[Array]) -> Any:
    """`lax.map` over those leaves that are not None."""

    def call(some: list[Array | None]) -> Any:
        return function([other if one is None else one for one, other in zip(some, others, strict=True)])

    return jax.lax.map(call, mapped)


def count_side_by_side(columns: int, width: int) -> int:
    """How many lanes of so many columns share a block: more than one only if that fills the registers."""
    together = width // columns
    return together if columns < VECTOR - 1 <= together * columns else 1


def by_columns(function: Function, width: int, lane_width: int) -> Function:
    """For `function(shared, columns)`, which treats each column of the last axis by itself.

    An array of `columns` has one entry on that axis if it is the same in all. The columns run through
    `one_kernel` in blocks of up to `width`. Under `vmap` the lanes become more columns, up to `lane_width`.
    So the outputs' other axes must not depend on the number of columns.
    """
    kernel = one_kernel(function)

    @jax.custom_batching.custom_vmap
    def arranged(shared: Any, columns: Any) -> Any:
        (leaves, tree), count = jax.tree.flatten(columns), _count_columns(columns)
        # The columns run as they are if they fill whole registers. Otherwise they are cut into padded blocks.
        if count == 1 or (count <= width and count % VECTOR == 0):
            return kernel(shared, columns)
        blocks = -(-count // width)
        size = 1 if count == 2 else min(width, -(-count // (blocks * VECTOR)) * VECTOR)
        cut = [_in_blocks(leaf, size) if leaf.shape[-1] > 1 else None for leaf in leaves]
        outputs = _map_some(lambda block: kernel(shared, jax.tree.unflatten(tree, block)), cut, leaves)
        return jax.tree.map(
            lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], outputs
        )

    @arranged.def_vmap
    def rule(lanes: int, batched: list[Any], shared: Any, columns: Any) -> Any:
        count, flags = _count_columns(columns), jax.tree.leaves(batched)
        leaves, tree = jax.tree.flatten((shared, columns))
        together = count_side_by_side(count, min(lanes * count, lane_width))
        together = 1 if any(jax.tree.leaves(batched[0])) else together

        # It moves the lanes of one block from the first axis into the columns.
        def side_by_side(block: Array, varies: bool) -> Array:
            if together == 1:
                return block[0] if varies else block
            if not varies and block.shape[-1] == 1:
                return block
            block = block if varies else block[None]
            block = jnp.broadcast_to(block, (together, *block.shape[1:-1], count))
            return jnp.moveaxis(block, 0, -2).reshape(*block.shape[1:-1], -1)

        def run(block: list[Array]) -> Any:
            block = [
                part.reshape(together, *leaf.shape[1:]) if flag else part
                for part, leaf, flag in zip(block, leaves, flags, strict=True)
            ]
            first = len(jax.tree.leaves(shared)) if together > 1 else 0
            block = [*block[:first], *map(side_by_side, block[first:], flags[first:])]
            outputs = arranged(*jax.tree.unflatten(tree, block))
            return jax.tree.map(
                lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], together, count), -2, 0), outputs
            )

        def grouped(leaf: Array) -> Array:
            """Flat, or XLA would copy it only to move an axis of length 1."""
            padded = jnp.pad(leaf, [(0, -lanes % together)] + [(0, 0)] * (leaf.ndim - 1))
            return padded.reshape(-(-lanes // together), together * prod(leaf.shape[1:]))

        outputs = _map_some(
            run, [grouped(x) if flag else None for x, flag in zip(leaves, flags, strict=True)], leaves
        )
        outputs = jax.tree.map(lambda x: x.reshape(len(x) * together, *x.shape[2:])[:lanes], outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return arranged
