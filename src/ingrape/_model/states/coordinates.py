"""Real coordinates for Hermitian matrices. Nothing here checks its input."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, complex_type, module_of


def bloch_to_matrix(r: AnyArray, trace: AnyArray = 1) -> AnyArray:
    xp = module_of(r)
    r = r.astype(complex_type(r.dtype))
    x, y, z = r[..., 0], r[..., 1], r[..., 2]
    return xp.stack([xp.stack([trace + z, x - 1j * y], -1), xp.stack([x + 1j * y, trace - z], -1)], -2) / 2


def matrix_to_bloch(rho: AnyArray) -> AnyArray:
    xp = rho.__array_namespace__()
    lower, upper = rho[..., 1, 0], rho[..., 0, 1]
    return xp.stack([(lower + upper).real, (lower - upper).imag, (rho[..., 0, 0] - rho[..., 1, 1]).real], -1)


def to_coordinates(matrices: Complex[Array, "*batch N N"]) -> Float[Array, "*batch N*N"]:
    """Re ρ + Im ρ, flattened: the coordinates of a Hermitian matrix in an orthonormal Hermitian basis."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def from_coordinates(coordinates: Float[Array, "*batch N*N"]) -> Complex[Array, "*batch N N"]:
    size = round(coordinates.shape[-1] ** 0.5)
    square = coordinates.reshape(*coordinates.shape[:-1], size, size)
    return jax.lax.complex(square + square.mT, square - square.mT) / 2


def identity_reflection(size: int) -> np.ndarray:
    """v such that the reflection 1 − vvᵀ sends the coordinates of 1/√N to minus the first axis."""
    normal = np.eye(size).ravel() / np.sqrt(size)
    normal[0] += 1
    return normal * np.sqrt(2 / (normal @ normal))


def traceless_coordinates(matrices: Complex[Array, "*batch N N"]) -> Float[Array, "*batch N*N-1"]:
    """Orthonormal coordinates of the traceless part, which is all that a control can change."""
    coordinates = to_coordinates(matrices)
    normal = jnp.broadcast_to(
        jnp.asarray(identity_reflection(matrices.shape[-1]), coordinates.dtype), coordinates.shape
    )
    return (coordinates - jnp.sum(coordinates * normal, -1, keepdims=True) * normal)[..., 1:]
