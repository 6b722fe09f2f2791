"""A loss with the derivatives that a method needs.

Each loss is computed once. Otherwise a trial could be both accepted and rejected, and the run would not end.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._batching.kernels import computed_once
from .method import Point
from .space import Vector


def with_gradient(loss: Callable[[Vector], Float[Array, ""]], x: Vector) -> Point:
    value, grad = jax.value_and_grad(loss)(x)
    return Point(x, computed_once(value.astype(x.dtype)), grad)


def with_jacobian(
    residuals_and_loss: Callable[[Vector], tuple[Float[Array, " R"], Float[Array, ""]]], x: Vector
) -> Point:
    """One forward pass, and one backward pass that carries all R costates."""
    residuals, pull_back, value = jax.vjp(residuals_and_loss, x, has_aux=True)
    (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(residuals), dtype=residuals.dtype))
    residuals = residuals.astype(x.dtype)
    return Point(x, computed_once(value.astype(x.dtype)), 2 * residuals @ jacobian, residuals, jacobian)
