"""A user's function of one time, called at many."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.wrong_arguments import check_function

# What JAX raises when NumPy, `math` or an `if` meets a tracer.
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def midpoints(dt: Float[Array, " M"]) -> Float[Array, " M"]:
    return jnp.cumsum(dt) - dt / 2


def as_function(function: Any, *arguments: str) -> Callable[..., Any]:
    """Fit to be a static field. The arrays of a module stay as they are, and are not trained."""
    check_function(function, "function", *arguments)
    return function if jax.tree_util.all_leaves([function]) else partial(function)


@contextmanager
def tracing_function(subject: str = "`function`", cure: str = "") -> Iterator[None]:
    try:
        yield
    except UNTRACEABLE as error:
        raise TypeError(
            f"{subject} cannot be traced by JAX. Write it with jax.numpy in place of NumPy, math or float(), "
            f"and jnp.where in place of `if`. {cure}".rstrip()
        ) from error
