"""A loss with the derivatives that a method needs.

Each loss is computed once. Otherwise a trial could be both accepted and rejected, and the run would not end.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._batching.kernels import computed_once
from ..._problems.base import Evaluation
from .method import Point
from .space import Vector

Terms = dict[str, Float[Array, ""]]


def with_gradient(evaluation: Callable[[Vector], Evaluation], x: Vector) -> tuple[Point, Terms]:
    def loss(x: Vector) -> tuple[Array, Terms]:
        return (found := evaluation(x)).total.astype(x.dtype), found.terms

    (value, terms), grad = jax.value_and_grad(loss, has_aux=True)(x)
    value, terms = computed_once((value, terms))
    return Point(x, value, grad), terms


def with_jacobian(evaluation: Callable[[Vector], Evaluation], x: Vector) -> tuple[Point, Terms]:
    """One forward pass, and one backward pass that carries all R costates."""

    def residuals_of(x: Vector) -> tuple[Any, tuple[Array, Terms]]:
        return (found := evaluation(x)).residuals, (found.total.astype(x.dtype), found.terms)

    residuals, pull_back, losses = jax.vjp(residuals_of, x, has_aux=True)
    (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(residuals), dtype=residuals.dtype))
    residuals, (value, terms) = residuals.astype(x.dtype), computed_once(losses)
    return Point(x, value, 2 * residuals @ jacobian, residuals, jacobian), terms
