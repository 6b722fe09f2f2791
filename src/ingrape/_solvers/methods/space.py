"""A control's parameters as one real vector, with their bounds and natural sizes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.pulses.control import bounds_in
from ..._model.pulses.fixed import is_fixed
from ..._support.recording import shape_of
from ..._support.text import python_or_cli

Vector = Float[Array, " P"]
GROUPS = 16


def length(vector: Vector) -> Float[Array, ""]:
    """The Euclidean norm, safe where the squares would underflow."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.sqrt(jnp.sum((vector / jnp.where(largest > 0, largest, 1)) ** 2))


def positive(sizes: Array) -> Array:
    """With 1 in place of 0, so that they can divide."""
    return jnp.where(sizes > 0, sizes, 1)


def unit(vector: Vector) -> Vector:
    return vector / positive(length(vector))


def parameters_of(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_fixed) if eqx.is_inexact_array(leaf)]


def with_parameters(tree: Any, parameters: list[Any]) -> Any:
    supply = iter(parameters)
    return jax.tree.map(
        lambda leaf: next(supply) if eqx.is_inexact_array(leaf) else leaf, tree, is_leaf=is_fixed
    )


class Box(NamedTuple):
    low: Vector
    high: Vector
    scale: Vector
    """A step of length 1 in x/scale changes the loss by order 1."""
    groups: Int[Array, " P"]
    """Each is below `GROUPS`. Parameters of one group shape the same control, so their curvature is alike."""

    @staticmethod
    def between(low: Vector, high: Vector) -> "Box":
        """In the parameters' own units, and as one group."""
        return Box(low, high, jnp.ones_like(low), jnp.zeros(len(low), jnp.int32))

    def clip(self, x: Vector) -> Vector:
        return jnp.clip(x, self.low, self.high)

    def room(self, x: Vector) -> tuple[Vector, Vector]:
        """The longest steps down and up, in natural units."""
        return (self.low - x) / self.scale, (self.high - x) / self.scale

    def move(self, x: Vector, step: Vector) -> Vector:
        """Take a step given in natural units. One that reaches a bound lands exactly on it."""
        down, up = self.room(x)
        return jnp.where(
            step <= down, self.low, jnp.where(step >= up, self.high, self.clip(x + step * self.scale))
        )

    def blocked(self, x: Vector, grad: Vector) -> Bool[Array, " P"]:
        return ((x <= self.low) & (grad > 0)) | ((x >= self.high) & (grad < 0))

    def gain_to_bound(self, x: Vector, grad: Vector) -> Vector:
        """How far the loss would fall, to first order, if each entry went downhill as far as it can."""
        return jnp.abs(grad) * jnp.where(grad > 0, x - self.low, self.high - x)

    def project(self, x: Vector, grad: Vector) -> Vector:
        return jnp.where(self.blocked(x, grad), 0, grad)


class Space:
    """Converts between a pytree's floating-point arrays and one vector. Complex entries count twice."""

    def __init__(self, tree: Any) -> None:
        self.tree, self._parameters = tree, parameters_of(tree)
        self.sizes = [leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in self._parameters]
        if not sum(self.sizes):
            raise ValueError(
                python_or_cli(
                    "`control` has nothing to train: it holds no floating-point array that is not frozen.",
                    "there is nothing to train, since control.freeze lists everything.",
                )
            )
        types = (np.finfo(leaf.dtype).dtype for leaf in self._parameters)
        self.dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *types))

    def ravel(self, tree: Any) -> Vector:
        parts = [
            (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in parameters_of(tree)
        ]
        return jnp.concatenate([jnp.ravel(part).astype(self.dtype) for pair in parts for part in pair])

    def split(self, x: Vector) -> list[Vector]:
        return jnp.split(x, np.cumsum(self.sizes)[:-1])

    def unravel(self, x: Vector) -> Any:
        def restore(part: Vector, leaf: Array) -> Array:
            part = jax.lax.complex(*part.reshape(2, -1)) if jnp.iscomplexobj(leaf) else part
            return part.reshape(leaf.shape).astype(jax.dtypes.canonicalize_dtype(leaf.dtype))

        return with_parameters(self.tree, list(map(restore, self.split(x), self._parameters)))

    def arrays(self, x: Vector) -> list[Array]:
        return parameters_of(self.unravel(x))

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(shape_of, self._parameters))

    def box(self) -> Box:
        """The bounds that the controls in the tree set."""
        return Box.between(*(self.ravel(bounds_in(self.tree, side)) for side in (0, 1)))
