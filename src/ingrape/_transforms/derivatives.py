"""Derivatives of every order for a function with a hand-written gradient.

Such code has loops whose length is found at run time, which JAX can differentiate only forwards. That is
enough, because a Hessian is symmetric: the pull-back of a gradient is a forward derivative of that gradient.
None of this runs for a first derivative.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from .operations import (
    Arrays,
    Axes,
    Operation,
    Tangent,
    is_zero,
    lane_count,
    lanes_first,
    lowered,
    zero_tangent,
)

T = TypeVar("T")
Mask = tuple[bool, ...]


def _picked(mask: Sequence[bool], entries: Sequence[Any]) -> list[Any]:
    return [entry for flag, entry in zip(mask, entries, strict=True) if flag]


def _placed(mask: Sequence[bool], new: Sequence[Any], old: Sequence[Any]) -> list[Any]:
    supply = iter(new)
    return [next(supply) if flag else entry for flag, entry in zip(mask, old, strict=True)]


def _slope(function: Callable[[Arrays], Arrays], inputs: Arrays, moved: Mask, change: Arrays) -> list[Array]:
    def of_moved(*some: Array) -> list[Array]:
        return list(function(_placed(moved, some, inputs)))

    return jax.jvp(of_moved, _picked(moved, inputs), list(change))[1]


class Rule(NamedTuple):
    """A function of a list of arrays. JAX must be able to differentiate both parts forwards."""

    value: Callable[[Arrays], Arrays]
    pull: Callable[[Mask, Arrays, Arrays], Arrays]
    """`pull(wanted, inputs, cotangents)` gives the cotangents of the wanted inputs."""

    def _curvature(
        self, wanted: Mask, inputs: Arrays, weights: Arrays, moved: Mask, change: Arrays
    ) -> Arrays:
        return _slope(lambda x: self.pull(wanted, x, weights), inputs, moved, change) if any(wanted) else []

    def tangent(self, moved: Mask) -> "Rule":
        """From the inputs, followed by the changes in those that are `moved`, to the change in the value."""
        size = len(moved)

        def pull(wanted: Mask, inputs: Arrays, cotangents: Arrays) -> Arrays:
            point, asked = inputs[:size], tuple(_placed(moved, wanted[size:], moved))
            linear = self.pull(asked, point, cotangents) if any(asked) else []
            return [*self._curvature(wanted[:size], point, cotangents, moved, inputs[size:]), *linear]

        return Rule(lambda inputs: _slope(self.value, inputs[:size], moved, inputs[size:]), pull)

    def adjoint(self, asked: Mask) -> "Rule":
        """From the inputs, followed by the value's cotangents, to the cotangents that are `asked` for."""
        size = len(asked)

        def pull(wanted: Mask, inputs: Arrays, change: Arrays) -> Arrays:
            point, linear = inputs[:size], []
            if any(wanted[size:]):
                linear = _picked(wanted[size:], _slope(self.value, point, asked, change))
            return [*self._curvature(wanted[:size], point, inputs[size:], asked, change), *linear]

        return Rule(lambda inputs: self.pull(asked, inputs[:size], inputs[size:]), pull)

    def batched(self, axes: Axes, lanes: int) -> "Rule":
        """Every value has its lanes first."""

        def pull(wanted: Mask, inputs: Arrays, cotangents: Arrays) -> Arrays:
            each = jax.vmap(lambda x, c: list(self.pull(wanted, x, c)), (list(axes), 0))
            parts = zip(each(list(inputs), list(cotangents)), _picked(wanted, axes), strict=True)
            return [part.sum(0) if axis is None else jnp.moveaxis(part, 0, axis) for part, axis in parts]

        value = jax.vmap(lambda x: list(self.value(x)), (list(axes),), axis_size=lanes)
        return Rule(lambda inputs: value(list(inputs)), pull)


@dataclass(frozen=True)
class _Known(Operation):
    """The operands are the rule's value, already computed, and its inputs."""

    rule: Rule

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        lanes, inputs = lane_count(operands, axes), operands[self.count :]
        values = [lanes_first(x, axis, lanes) for x, axis in zip(operands[: self.count], axes, strict=False)]
        batched = type(self)(self.count, self.rule.batched(axes[self.count :], lanes))
        return batched(*values, *inputs), [0] * self.count

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        values, changes = self(*operands), tangents[self.count :]
        moved = tuple(not is_zero(change) for change in changes)
        if not any(moved):
            return values, list(map(zero_tangent, values))
        change = _Change(self.count, self.rule.tangent(moved))
        return values, change(*operands, *_picked(moved, changes))


@dataclass(frozen=True)
class _Change(_Known):
    """Computes a tangent rule. Its first operands give only the types."""

    def run(self, operands: Arrays) -> Arrays:
        with jax.default_matmul_precision("highest"):
            return self.rule.value(operands[self.count :])

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        return lowered(self.run, context, operands)

    def transpose(self, cotangents: Sequence[Tangent], operands: Sequence[Any]) -> Sequence[Tangent | None]:
        asked = tuple(map(ad.is_undefined_primal, operands[self.count :]))
        # It is linear in the unknown operands, so zeros can stand for them.
        inputs = [
            jnp.zeros(x.aval.shape, x.aval.dtype) if unknown else x
            for x, unknown in zip(operands[self.count :], asked, strict=True)
        ]
        inputs += map(ad.instantiate_zeros, cotangents)
        adjoint = self.rule.adjoint(asked)
        with jax.default_matmul_precision("highest"):
            pulled = known(adjoint.value(jax.lax.stop_gradient(inputs)), adjoint, inputs)
        return [None] * self.count + _placed(asked, pulled, [None] * len(asked))


def known(value: T, rule: Rule, inputs: Any) -> T:
    """`value`, which must be `rule.value` of the leaves of `inputs`, with the rule's derivatives."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(value))
    return jax.tree.unflatten(structure, _Known(len(leaves), rule)(*leaves, *jax.tree.leaves(inputs)))
