"""The Uhlmann–Jozsa fidelity, with derivatives that survive zero and equal eigenvalues.

The root of the fidelity is the sum of the singular values of √ρ·√σ (Jozsa, J. Mod. Opt. 41, 2315, 1994).
Autodiff through those decompositions is NaN for a pure or a degenerate state, so the derivatives are written
by hand, from the Sylvester equation R·dR + dR·R = dM of a matrix's square root.

Where a variation would raise a state's rank the true derivative is infinite. Only its finite part, which is
all of it for variations that keep the rank, is returned.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from .._model.states.states import overlap
from .._support.arrays import dagger, in_full_precision
from .._transforms.lanes import fill_where
from .._transforms.linalg import eigh, svd, svdvals

Matrix = Complex[Array, "N N"]


def _noise(like: Array) -> float:
    """The size below which an eigenvalue is rounding. Its square root would cost half of the digits."""
    return float(np.finfo(like.dtype).eps) ** 0.85


def _inverse(values: Array) -> Array:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


class _Root(NamedTuple):
    root: Matrix
    inverse: Matrix
    """On the root's support."""
    kernel: Matrix
    """The projector onto the rest."""


@jax.custom_jvp
@in_full_precision
def _root(matrix: Matrix, roots: Float[Array, " N"], vectors: Matrix) -> _Root:
    """The square root of matrix = vectors·roots²·vectors†, with its inverse and its kernel."""
    spectra = roots, _inverse(roots), roots == 0
    return _Root(*((vectors * values.astype(vectors.dtype)[None]) @ dagger(vectors) for values in spectra))


@_root.defjvp
@in_full_precision
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Root, _Root]:
    """The eigenvectors only solve R·dR + dR·R = dM, so they need no derivative at any order."""
    (_, roots, vectors), parts = primals, _root(*primals)
    root, inverse, kernel = parts
    sums = roots[:, None] + roots[None]
    sums = jnp.where(sums > 0, sums, 1).astype(vectors.dtype)

    def solve(_: Any, source: Matrix) -> Matrix:
        return vectors @ (dagger(vectors) @ source @ vectors / sums) @ dagger(vectors)

    change = jax.lax.custom_linear_solve(
        lambda x: root @ x + x @ root + kernel @ x @ kernel,
        tangents[0] - kernel @ tangents[0] @ kernel,
        solve,
        lambda _, source: solve(None, source.conj()).conj(),
    )
    leaving, entering = kernel @ change @ inverse, inverse @ change @ kernel
    return parts, _Root(
        change, inverse @ entering + leaving @ inverse - inverse @ change @ inverse, -leaving - entering
    )


def _square_root(state: Matrix) -> Matrix:
    weights, vectors = eigh(state)
    return _root(state, jnp.sqrt(jnp.where(weights > _noise(weights), weights, 0)), vectors).root


def _gradient(varied: Matrix, other: Matrix) -> Matrix:
    """∂√F/∂ρ = ½√σ(√σρ√σ)^{−1/2}√σ. The SVD of √ρ√σ resolves eigenvalues that squaring would lose."""
    root = _square_root(other)
    _, singular, adjoint = svd(_square_root(varied) @ root)
    singular = jnp.where(singular > _noise(singular) / 8, singular, 0)
    return root @ _root(root @ varied @ root, singular, dagger(adjoint)).inverse @ root / 2


@jax.custom_jvp
@in_full_precision
def _root_fidelity(rho: Matrix, sigma: Matrix) -> Float[Array, ""]:
    return svdvals(_square_root(rho) @ _square_root(sigma)).sum()


@partial(_root_fidelity.defjvp, symbolic_zeros=True)
@in_full_precision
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


@jax.jit
def fidelity(rho: Matrix, sigma: Matrix) -> Float[Array, ""]:
    """(Tr √(√ρσ√ρ))², which is Tr ρσ if either state is pure."""
    impurities = _impurity(rho), _impurity(sigma)
    mixed = (impurities[0] > _noise(rho)) & (impurities[1] > _noise(rho))
    if len(rho) == 2:
        return overlap(rho, sigma) + jnp.where(
            mixed, 2 * jnp.sqrt(jnp.where(mixed, impurities[0] * impurities[1], 1)), 0
        )
    return fill_where(mixed, lambda: _root_fidelity(rho, sigma) ** 2, overlap(rho, sigma))
