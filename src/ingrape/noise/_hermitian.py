"""Stacks of Hermitian matrices as real arrays, with the stack's axes last.

The real part of a Hermitian matrix is symmetric and its imaginary part is antisymmetric. So their sum loses
nothing, and Tr AB is the plain dot product of two such sums. XLA uses the vector registers for real numbers
along the last axis, and for nothing else.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

Packed = Float[Array, "N N *stack"]
_MOST_WRITTEN_OUT = 6  # levels, up to which a library's product takes longer to start than to run


def packed(matrices: Complex[Array, "*stack N N"]) -> Packed:
    return jnp.moveaxis(matrices.real + matrices.imag, (-2, -1), (0, 1))


def unpacked(sums: Packed) -> Complex[Array, "*stack N N"]:
    sums = jnp.moveaxis(sums, (0, 1), (-2, -1))
    return jax.lax.complex((sums + sums.mT) / 2, (sums - sums.mT) / 2)


def transposed(matrices: Packed) -> Packed:
    return matrices.swapaxes(0, 1)


def times(left: Float[Array, "I K *stack"], right: Float[Array, "K J *stack"]) -> Float[Array, "I J *stack"]:
    return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")


def _written_out(left: Packed, right: Packed) -> Packed:
    """`times`, for XLA to fuse with its neighbours. In a chain of these it would repeat the earlier ones."""
    if len(right) > _MOST_WRITTEN_OUT:
        return times(left, right)
    first, *others = (left[:, k, None] * right[None, k] for k in range(len(right)))
    return sum(others, first)


def _parts(sums: Packed) -> tuple[Packed, Packed]:
    return (sums + transposed(sums)) / 2, (sums - transposed(sums)) / 2


def commutator(first: Packed, second: Packed) -> Packed:
    """i[A, B]. Tr C·i[A, B] is the same for each cyclic order, so this also gives its own adjoints."""
    (real, imag), mirrored = _parts(first), transposed(second)
    forwards = _written_out(real, mirrored) + _written_out(second, imag)
    return forwards - _written_out(mirrored, real) - _written_out(imag, second)


def anticommutator(first: Packed, second: Packed) -> Packed:
    (real, imag), mirrored = _parts(first), transposed(second)
    return times(real, second) + times(second, real) + times(imag, mirrored) + times(mirrored, imag)


def conjugated(matrices: Packed, unitaries: Complex[Array, "N N *stack"]) -> Packed:
    """U†AU. It is the real part of U†·(S − iSᵀ)·U, for the packed S, which takes two real products."""
    real, imag, mirrored = unitaries.real, unitaries.imag, transposed(matrices)
    parts = jnp.concatenate([real, imag])
    blocks = jnp.concatenate(
        [jnp.concatenate([matrices, mirrored], 1), jnp.concatenate([-mirrored, matrices], 1)]
    )
    return times(transposed(parts), times(blocks, parts))


def traceless(matrices: Packed) -> Packed:
    identity = jnp.eye(size := len(matrices), dtype=matrices.dtype).reshape(
        size, size, *[1] * (matrices.ndim - 2)
    )
    return matrices - identity * (jnp.sum(identity * matrices, (0, 1), keepdims=True) / size)
