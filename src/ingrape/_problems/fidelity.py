"""The Uhlmann–Jozsa fidelity, with derivatives that survive zero and equal eigenvalues.

Where a variation would raise a state's rank the true derivative is infinite. Only its finite part, which
is all of it for variations that keep the rank, is returned.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from .._batching.lanes import fill_where
from .._batching.linalg import eigh, svd, svdvals
from .._support.arrays import dagger

Matrix = Complex[Array, "N N"]


def _noise(like: Array) -> float:
    """Eigenvalues below this are rounding, whose square root would cost half of the digits."""
    return float(np.finfo(like.dtype).eps) ** 0.85


def overlap(
    left: Complex[Array, "*batch N N"], right: Complex[Array, "*batch N N"]
) -> Float[Array, "*batch"]:
    """Tr AB for Hermitian matrices."""
    return jnp.sum(left.real * right.real + left.imag * right.imag, (-2, -1))


def _inverse(values: Array) -> Array:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(inverse: bool, matrix: Matrix, roots: Float[Array, " N"], vectors: Matrix) -> Matrix:
    """√matrix or its pseudo-inverse, given matrix = vectors·roots²·vectors†."""
    return (vectors * (_inverse(roots) if inverse else roots).astype(vectors.dtype)[None]) @ dagger(vectors)


@_root.defjvp
def _daleckii_krein(
    inverse: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Matrix, Matrix]:
    _, roots, vectors = primals
    left, right = roots[:, None], roots[None]
    differences = _inverse(left + right)
    if inverse:
        differences *= jnp.where(left * right > 0, -_inverse(left * right), differences**2)
    change = differences.astype(vectors.dtype) * (dagger(vectors) @ tangents[0] @ vectors)
    return _root(inverse, *primals), vectors @ change @ dagger(vectors)


def _square_root(state: Matrix) -> Matrix:
    weights, vectors = eigh(state)
    return _root(False, state, jnp.sqrt(jnp.where(weights > _noise(weights), weights, 0)), vectors)


def _gradient(varied: Matrix, other: Matrix) -> Matrix:
    """∂√F/∂ρ = ½√σ(√σρ√σ)^{−1/2}√σ. The SVD of √ρ√σ resolves eigenvalues that squaring would lose."""
    root = _square_root(other)
    _, singular, adjoint = svd(_square_root(varied) @ root)
    singular = jnp.where(singular > _noise(singular) / 8, singular, 0)
    return root @ _root(True, root @ varied @ root, singular, dagger(adjoint)) @ root / 2


@jax.custom_jvp
def _root_fidelity(rho: Matrix, sigma: Matrix) -> Float[Array, ""]:
    return svdvals(_square_root(rho) @ _square_root(sigma)).sum()


@partial(_root_fidelity.defjvp, symbolic_zeros=True)
def _root_fidelity_jvp(
    primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]
) -> tuple[Array, Array]:
    value = _root_fidelity(*primals)
    pairs = zip(primals, primals[::-1], tangents, strict=True)
    changes = [overlap(_gradient(x, y), dx) for x, y, dx in pairs if not isinstance(dx, SymbolicZero)]
    return value, sum(changes, jnp.zeros_like(value))


def _impurity(state: Matrix) -> Float[Array, ""]:
    """((Tr ρ)² − Tr ρ²)/2, which for a qubit is det ρ."""
    return (jnp.trace(state).real ** 2 - overlap(state, state)) / 2


def fidelity(rho: Matrix, sigma: Matrix) -> Float[Array, ""]:
    """(Tr √(√ρσ√ρ))², which is Tr ρσ if either state is pure."""
    impurities = _impurity(rho), _impurity(sigma)
    mixed = (impurities[0] > _noise(rho)) & (impurities[1] > _noise(rho))
    if len(rho) == 2:
        return overlap(rho, sigma) + jnp.where(
            mixed, 2 * jnp.sqrt(jnp.where(mixed, impurities[0] * impurities[1], 1)), 0
        )
    with jax.default_matmul_precision("highest"):
        return fill_where(mixed, lambda: _root_fidelity(rho, sigma) ** 2, overlap(rho, sigma))
