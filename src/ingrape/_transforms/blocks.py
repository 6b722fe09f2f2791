"""A function that `vmap` runs on a few lanes at a time, and that is traced only when it is compiled.

The lanes of a `vmap` share every branch and every loop's length, so each pays for the worst. In blocks, a
lane pays only for the worst of its own block. The function is an `Operation`, which JAX's transformations
pass over unopened. However many of them there are, it is therefore traced once, for the shapes that run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.jax_internals import ShapedArray
from .operations import Arrays, Axes, Operation, Tangent, is_zero, lane_count, lowered

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _InBlocks(Operation):
    function: Callable[[Arrays], Arrays]
    shapes: tuple[tuple[tuple[int, ...], Any], ...]
    """The shape and the type of each result."""
    reads: tuple[frozenset[int], ...]
    """The operands on which each result depends."""
    num_deciding: int
    width: int | None
    step: int

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def types(self, operands: Sequence[Any]) -> Sequence[Any]:
        return [ShapedArray(*each) for each in self.shapes]

    def run(self, operands: Arrays) -> Arrays:
        return self.function(operands)

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        return lowered(self.function, context, operands)

    def _widened(self, varies: list[bool], results_vary: list[bool], lanes: int) -> "_InBlocks":
        """For operands of which some have this many lanes first."""
        axes, result_axes = ([0 if flag else None for flag in flags] for flags in (varies, results_vary))
        function = jax.vmap(lambda x: list(self.function(x)), (axes,), result_axes)
        pairs = zip(self.shapes, results_vary, strict=True)
        shapes = tuple(((lanes,) * flag + shape, dtype) for (shape, dtype), flag in pairs)
        return replace(self, function=lambda x: function(list(x)), shapes=shapes)

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        lanes, varies = lane_count(operands, axes), [axis is not None for axis in axes]
        operands = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
        results_vary = [any(varies[k] for k in read) for read in self.reads]
        result_axes = [0 if flag else None for flag in results_vary]
        if self.width is None or not lanes or not any(varies[: self.num_deciding]):
            return self._widened(varies, results_vary, lanes)(*operands), result_axes
        # The blocks are as even as they can be. What is left of the width goes to an outer `vmap`.
        size = -(-lanes // -(-lanes // self.width))
        size = min(lanes, self.width, -(-size // self.step) * self.step)
        block = self if size == 1 else self._widened(varies, [True] * self.count, size)
        block = replace(block, width=self.width // size, step=-(-self.step // size))
        if size == lanes > 1:
            return block(*operands), [0] * self.count

        def cut(array: Array) -> Array:
            if size == 1:
                return array
            padded = jnp.pad(array, [(0, -lanes % size)] + [(0, 0)] * (array.ndim - 1))
            return padded.reshape(len(padded) // size, size, *array.shape[1:])

        def call(own: list[Array | None]) -> Arrays:
            return block(*(shared if x is None else x for x, shared in zip(own, operands, strict=True)))

        results = jax.lax.map(
            call, [cut(x) if flag else None for x, flag in zip(operands, varies, strict=True)]
        )
        if size > 1:
            results = [x.reshape(len(x) * size, *x.shape[2:])[:lanes] for x in results]
        return results, [0] * self.count

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        moved, count = [k for k, tangent in enumerate(tangents) if not is_zero(tangent)], len(operands)

        def with_tangents(arrays: Arrays) -> Arrays:
            def of_moved(*some: Array) -> list[Array]:
                new = dict(zip(moved, some, strict=True))
                return list(self.function([new.get(k, arrays[k]) for k in range(count)]))

            values, changes = jax.jvp(of_moved, [arrays[k] for k in moved], list(arrays[count:]))
            return [*values, *changes]

        reads = *self.reads, *[frozenset(range(count + len(moved)))] * self.count
        both = replace(
            self, count=2 * self.count, function=with_tangents, shapes=2 * self.shapes, reads=reads
        )
        results = both(*operands, *(tangents[k] for k in moved))
        return results[: self.count], results[self.count :]


def in_blocks(
    function: Callable[..., T], like: T, deciding: Any, *others: Any, width: int | None, step: int = 1
) -> T:
    """`function(deciding, *others)`, which must read no other traced value.

    It has only forward derivatives, and those only if every result is of floating point.

    Args:
        like: Has the structure, the shapes and the types of the result.
        deciding: The arrays that set how much work there is. Unless they differ between lanes, there is
            nothing to gain, and all lanes run at once.
        width: The most lanes in a block, or None for no limit.
        step: Blocks are rounded up to a multiple of this many lanes.
    """
    (leaves, tree), (results, result_tree) = jax.tree.flatten((deciding, *others)), jax.tree.flatten(like)
    operation = _InBlocks(
        len(results),
        lambda leaves: jax.tree.leaves(function(*tree.unflatten(leaves))),
        tuple((x.shape, x.dtype) for x in results),
        (frozenset(range(len(leaves))),) * len(results),
        len(jax.tree.leaves(deciding)),
        width,
        step,
    )
    return result_tree.unflatten(operation(*map(jnp.asarray, leaves)))
