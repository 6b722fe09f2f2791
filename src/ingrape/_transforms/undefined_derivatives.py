"""Derivatives that do not exist here, refused with a message that says what to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .operations import (
    Arrays,
    Axes,
    Operation,
    Tangent,
    is_zero,
    lane_count,
    lanes_first,
    on_floats,
    zero_tangent,
)

T = TypeVar("T")


@dataclass(frozen=True)
class _WithoutDerivative(Operation):
    """Values that depend on the other operands, but whose derivative of this order is not known."""

    message: str
    order: int

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        values = operands[: self.count]
        if self.order > 1:
            rest = _WithoutDerivative(self.count, self.message, self.order - 1)
            return rest(*operands), list(map(zero_tangent, values))
        moved = [tangent for tangent in tangents if not is_zero(tangent)]
        return self(*operands), _Unknown(self.count, self.message)(*values, *moved)


@dataclass(frozen=True)
class _Unknown(Operation):
    """A tangent that is refused only if it is used."""

    message: str

    def run(self, operands: Arrays) -> Arrays:
        """Outside `jit`, forward mode computes every tangent, wanted or not."""
        return [jnp.full_like(value, jnp.nan) for value in operands[: self.count]]

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        raise TypeError(self.message)

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        lanes = lane_count(operands, axes)
        return self(*map(lanes_first, operands, axes, [lanes] * len(axes))), [0] * self.count

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        return _WithoutDerivative(self.count, self.message, 1).jvp(operands, tangents)

    def transpose(self, cotangents: Sequence[Tangent], operands: Sequence[Any]) -> Sequence[Tangent | None]:
        if not all(map(is_zero, cotangents)):
            raise TypeError(self.message)
        return [None] * len(operands)


def without_derivative(values: T, sources: Any, message: str, *, order: int = 1) -> T:
    """`values`, with zeros for its derivatives in `sources` below `order`, and an error for that one."""
    others = list(filter(eqx.is_inexact_array, jax.tree.leaves(sources)))
    return on_floats(
        lambda arrays: _WithoutDerivative(len(arrays), message, order)(
            *jax.lax.stop_gradient(arrays), *others
        ),
        values,
    )
