"""Pure states, which a closed system can carry as kets."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from ..._support.arrays import AnyArray, is_traced, module_of
from ..._transforms.lanes import any_lane
from ..._transforms.operations import Arrays, Operation, Tangent, is_zero, zero_tangent
from ..operators.compact import LARGEST_ALWAYS_DENSE, Compact

Kets = Complex[Array, "*S N"]


def density_matrices(kets: AnyArray) -> AnyArray:
    return kets[..., :, None] * kets[..., None, :].conj()


class Pure(Compact):
    """The density matrices of these unit kets."""

    kets: Kets

    def _shape(self) -> tuple[int, ...]:
        return *self.kets.shape, self.kets.shape[-1]

    def _entries(self) -> Array:
        return density_matrices(self.kets)


def kets_of(states: Any) -> AnyArray:
    """Of states that are pure: the column of the largest population, over its root."""
    if isinstance(states, Pure):
        return states.kets
    xp = module_of(states)
    states = xp.asarray(states)
    populations = xp.diagonal(states, 0, -2, -1).real
    column = xp.take_along_axis(states, populations.argmax(-1)[..., None, None], -1)[..., 0]
    largest = populations.max(-1, keepdims=True)
    return column / xp.sqrt(xp.where(largest > 0, largest, 1)).astype(states.dtype)


def _are_pure(states: AnyArray) -> AnyArray:
    """Whether they are the matrices of unit kets, but for rounding."""
    kets, rounding = kets_of(states), 16 * float(np.finfo(states.dtype).eps)
    unit = abs((abs(kets) ** 2).sum(-1) - 1) <= rounding
    return unit.all() & (abs(states - density_matrices(kets)) <= rounding).all()


def purity(states: Any) -> bool | None:
    """Whether they are all pure, or None if that is for `need_matrices` to find at run time."""
    if isinstance(states, Pure):
        return True
    if is_traced(states):
        return None if states.shape[-1] <= LARGEST_ALWAYS_DENSE else False
    return bool(_are_pure(np.asarray(states)))


class _OneIfDifferentiated(Operation):
    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        (flag,) = self(*operands) if is_zero(tangents[1]) else [jnp.ones_like(operands[0])]
        return [flag], [zero_tangent(flag)]


def need_matrices(states: Array) -> Bool[Array, ""]:
    """Whether any lane's state is mixed, or is being differentiated, which may be towards mixed ones."""
    (differentiated,) = _OneIfDifferentiated(1)(jnp.zeros((), states.real.dtype), states)
    return any_lane((differentiated > 0) | ~_are_pure(jax.lax.stop_gradient(states)))
