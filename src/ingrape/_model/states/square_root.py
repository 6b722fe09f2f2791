"""A state's square root, with derivatives that survive zero and equal eigenvalues.

Autodiff through an eigendecomposition is NaN for a pure or a degenerate state. So the derivatives are written
by hand, from the Sylvester equation R·dR + dR·R = dM. Where a variation would raise the rank, the true
derivative is infinite. Only its finite part, which is all of it for variations that keep the rank, is given.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import dagger, in_full_precision
from ..._transforms.linalg import eigh

Matrix = Complex[Array, "N N"]


def rounding_of(like: Array) -> float:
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
def root_from(matrix: Matrix, roots: Float[Array, " N"], vectors: Matrix) -> _Root:
    """The square root of matrix = vectors·roots²·vectors†, with its inverse and its kernel."""
    spectra = roots, _inverse(roots), roots == 0
    return _Root(*((vectors * values.astype(vectors.dtype)[None]) @ dagger(vectors) for values in spectra))


@root_from.defjvp
@in_full_precision
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Root, _Root]:
    """The eigenvectors only solve R·dR + dR·R = dM, so they need no derivative at any order."""
    (_, roots, vectors), parts = primals, root_from(*primals)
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


def square_root(state: Matrix) -> Matrix:
    weights, vectors = eigh(state)
    return root_from(state, jnp.sqrt(jnp.where(weights > rounding_of(weights), weights, 0)), vectors).root
