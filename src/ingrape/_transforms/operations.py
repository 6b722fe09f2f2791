"""One JAX primitive, whose rules are the methods of its parameter.

JAX forgets a `custom_jvp` rule when it moves work out of a `scan`, and a second derivative is then wrong or
fails. It never forgets the rules of a primitive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.arrays import in_full_precision
from .._support.jax_internals import Primitive, ad, batching, mlir

T = TypeVar("T")
Arrays = Sequence[Array]
Axes = Sequence[int | None]
# An array, or the `ad.Zero` that stands for one.
Tangent = Any


@dataclass(frozen=True)
class Operation:
    """Override any of its rules. By default it returns its first `count` operands unchanged."""

    count: int

    def __call__(self, *operands: Any) -> list[Array]:
        return _primitive.bind(*operands, operation=self)

    def types(self, operands: Sequence[Any]) -> Sequence[Any]:
        return operands[: self.count]

    def run(self, operands: Arrays) -> Arrays:
        """Evaluate it on concrete arrays."""
        return operands[: self.count]

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        return operands[: self.count]

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        return self(*operands), axes[: self.count]

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        return self(*operands), tangents[: self.count]

    def transpose(self, cotangents: Sequence[Tangent], operands: Sequence[Any]) -> Sequence[Tangent | None]:
        return cotangents


def _batch(_axis: Any, operands: Arrays, axes: Axes, operation: Operation) -> tuple[list[Any], list[Any]]:
    """The batching rule, which JAX calls even if no operand has lanes."""
    if all(axis is None for axis in axes):
        return (results := operation(*operands)), [None] * len(results)
    results, axes = operation.batch(operands, axes)
    return list(results), list(axes)


_primitive = Primitive("ingrape")
_primitive.multiple_results = True
_primitive.def_impl(lambda *operands, operation: list(operation.run(operands)))
_primitive.def_abstract_eval(lambda *operands, operation: list(operation.types(operands)))
mlir.register_lowering(
    _primitive, lambda context, *operands, operation: list(operation.lower(context, operands))
)
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = lambda operands, tangents, operation: tuple(
    map(list, operation.jvp(operands, tangents))
)
ad.primitive_transposes[_primitive] = lambda cotangents, *operands, operation: list(
    operation.transpose(cotangents, operands)
)


def lowered(function: Callable[[Arrays], Arrays], context: Any, operands: Sequence[Any]) -> Sequence[Any]:
    """The code of `function(operands)`, with no product rounded to TF32.

    JAX traces it during compilation, outside any `default_matmul_precision` that the operation's caller set.
    """

    @in_full_precision
    def traced(*arrays: Array) -> list[Array]:
        return list(function(arrays))

    return mlir.lower_fun(traced, multiple_results=True)(context, *operands)


def on_floats(function: Callable[[Arrays], Arrays], tree: T) -> T:
    """The tree with its floating-point arrays replaced by `function` of them all."""
    leaves, structure = jax.tree.flatten(tree)
    supply = iter(function([jnp.asarray(leaf) for leaf in leaves if eqx.is_inexact_array(leaf)]))
    return jax.tree.unflatten(structure, [next(supply) if eqx.is_inexact_array(x) else x for x in leaves])


def is_zero(tangent: Tangent) -> bool:
    return isinstance(tangent, ad.Zero)


def zero_tangent(array: Array) -> Tangent:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def lane_count(operands: Arrays, axes: Axes) -> int:
    return next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)


def lanes_first(operand: Array, axis: int | None, lanes: int) -> Array:
    return jax.lax.broadcast(operand, (lanes,)) if axis is None else jnp.moveaxis(operand, axis, 0)


def have_derivatives(function: Callable[[Array], T], x: Array) -> T:
    """For each array of `function(x)`, whether JAX would give it a derivative that is not simply 0."""
    found: set[int] = set()

    class Watch(Operation):
        def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
            found.update(k for k, tangent in enumerate(tangents) if not is_zero(tangent))
            return super().jvp(operands, tangents)

    def watched(x: Array) -> T:
        leaves, tree = jax.tree.flatten(function(x))
        return tree.unflatten(Watch(len(leaves))(*leaves))

    tree = jax.tree.structure(jax.vjp(watched, x)[0])
    return tree.unflatten(k in found for k in range(tree.num_leaves))
