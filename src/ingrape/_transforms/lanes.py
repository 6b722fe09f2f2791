"""Decisions shared by every lane of a `vmap`.

A batched predicate turns `lax.cond` into a select that runs both sides. Reducing it over the lanes first
keeps it a real branch, and keeps a loop's trip count a scalar.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.jax_internals import unvmap_any

T = TypeVar("T")


def any_lane(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return unvmap_any(jnp.any(flags))


def most_of_any_lane(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """The elementwise maximum over lanes, which is itself the same in every lane."""
    return _lane_maximum(jax.lax.stop_gradient(values))


@jax.custom_batching.custom_vmap
def _lane_maximum(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return values


@_lane_maximum.def_vmap
def _reduce_lanes(_size: int, _batched: list[bool], values: Float[Array, "lanes ..."]) -> tuple[Array, bool]:
    return _lane_maximum(jnp.max(values, axis=0) if len(values) else values.sum(0, values.dtype)), False


def select(flag: Bool[Array, "..."], chosen: T, other: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), chosen, other)


def fill_where(flags: Bool[Array, "..."], compute: Callable[[], T], other: T) -> T:
    """`select(flags, compute(), other)`, without running `compute` when no flag is set."""
    return jax.lax.cond(any_lane(flags), lambda: select(flags, compute(), other), lambda: other)
