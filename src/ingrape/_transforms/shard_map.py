"""Code that talks to no other device, under `shard_map`.

There JAX tracks which values differ between devices, and refuses a loop that starts from a constant and
ends with one that does. Its own `gmres` is such a loop. So the marks come off on the way in, and go back on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .operations import Arrays, Operation, Tangent, is_zero, zero_tangent


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of the mesh along which any of the arrays differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


@dataclass(frozen=True)
class _Mark(Operation):
    """Changes a type, and no value."""

    before: frozenset[str]
    after: frozenset[str]

    def types(self, operands: Sequence[Any]) -> Sequence[Any]:
        (old,) = operands
        return [old.update(manual_axis_type=old.manual_axis_type.update(varying=self.after))]

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        (marked,) = self(*operands)
        return [marked], [zero_tangent(marked)] if is_zero(tangents[0]) else self(*tangents)

    def transpose(self, cotangents: Sequence[Tangent], operands: Sequence[Any]) -> Sequence[Tangent | None]:
        return [None] if is_zero(cotangents[0]) else _Mark(1, self.after, self.before)(*cotangents)


def marked(tree: Any, axes: frozenset[str]) -> Any:
    """Every array typed as differing along exactly these axes."""

    def mark(array: Array) -> Array:
        own = varying_axes(array)
        return array if own == axes else _Mark(1, own, axes)(array)[0]

    return jax.tree.map(lambda leaf: mark(leaf) if eqx.is_array(leaf) else leaf, tree)


def on_each_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where every traced value that it uses is among the arguments."""
    if not (axes := varying_axes(arguments)):
        return function(*arguments)

    def spread(leaf: Any) -> Any:
        """A true cast, whose transpose sums a shared argument's gradient over the devices."""
        missing = tuple(sorted(axes - varying_axes(leaf))) if eqx.is_array(leaf) else ()
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return marked(function(*marked(jax.tree.map(spread, arguments), frozenset())), axes)
