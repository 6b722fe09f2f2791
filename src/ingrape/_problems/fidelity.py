"""The Uhlmann–Jozsa fidelity, with derivatives that survive zero and equal eigenvalues.

The root of the fidelity is the sum of the singular values of √ρ·√σ (Jozsa, J. Mod. Opt. 41, 2315, 1994).
Its gradient is written in square roots, and so has the derivatives that `square_root.py` gives those.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._model.states.square_root import Matrix, root_from, rounding_of, square_root
from .._model.states.states import overlap
from .._support.arrays import dagger, in_full_precision
from .._transforms.lanes import fill_where
from .._transforms.linalg import svd, svdvals


def _gradient(varied: Matrix, other: Matrix) -> Matrix:
    """∂√F/∂ρ = ½√σ(√σρ√σ)^{−1/2}√σ. The SVD of √ρ√σ resolves eigenvalues that squaring would lose."""
    root = square_root(other)
    _, singular, adjoint = svd(square_root(varied) @ root)
    singular = jnp.where(singular > rounding_of(singular) / 8, singular, 0)
    return root @ root_from(root @ varied @ root, singular, dagger(adjoint)).inverse @ root / 2


@jax.custom_jvp
@in_full_precision
def _root_fidelity(rho: Matrix, sigma: Matrix) -> Float[Array, ""]:
    return svdvals(square_root(rho) @ square_root(sigma)).sum()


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
    mixed = (impurities[0] > rounding_of(rho)) & (impurities[1] > rounding_of(rho))
    if len(rho) == 2:
        return overlap(rho, sigma) + jnp.where(
            mixed, 2 * jnp.sqrt(jnp.where(mixed, impurities[0] * impurities[1], 1)), 0
        )
    return fill_where(mixed, lambda: _root_fidelity(rho, sigma) ** 2, overlap(rho, sigma))
