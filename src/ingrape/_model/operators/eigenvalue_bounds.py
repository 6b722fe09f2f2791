"""Bounds on the eigenvalues of stacks of Hermitian matrices, which carry no gradient."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._transforms.linalg import eigvalsh

Range = tuple[Float[Array, " T"], Float[Array, " T"]]
_MOST_DECOMPOSED = 12  # levels, past which a few products take less time than LAPACK


def exact_range(matrices: Complex[Array, "T N N"]) -> Range:
    """The least and the greatest eigenvalue of each."""
    spectra = eigvalsh(matrices)
    return spectra[:, 0], spectra[:, -1]


def range_of_discs(matrices: Complex[Array, "T N N"]) -> Range:
    """Gershgorin's bounds on the eigenvalues, which are close for matrices with few diagonals."""
    diagonal = np.eye(matrices.shape[-1], dtype=bool)[None]
    centres = jnp.where(diagonal, matrices.real, 0).sum(-1)
    radii = jnp.where(diagonal, 0, jnp.abs(matrices)).sum(-1)
    return (centres - radii).min(-1), (centres + radii).max(-1)


def close_range(matrices: Complex[Array, "T N N"]) -> Range:
    """Bounds for any matrices, from ‖A‖₂ ≤ ‖A¹⁶‖_F^{1/16}, which is at most N^{1/32} too large."""
    if (size := matrices.shape[-1]) <= _MOST_DECOMPOSED:
        return exact_range(matrices)
    lowest, highest = range_of_discs(matrices)
    centre = jnp.trace(matrices, axis1=1, axis2=2).real / size
    scale = jnp.maximum(jnp.maximum(highest - centre, centre - lowest), np.finfo(centre.dtype).tiny)
    power = matrices - (centre[:, None, None] * jnp.eye(size, dtype=centre.dtype)[None]).astype(
        matrices.dtype
    )
    radius = jnp.ones_like(scale)
    for squarings in range(4):  # rescaled each time, or it would underflow
        radius *= scale ** (0.5**squarings)
        power = power * (1 / scale)[:, None, None].astype(power.dtype)
        power = jnp.matmul(power, power, precision="highest")
        scale = jnp.maximum(jnp.linalg.norm(power, axis=(1, 2)), np.finfo(scale.dtype).tiny)
    radius *= scale ** (1 / 16)
    return jnp.maximum(lowest, centre - radius), jnp.minimum(highest, centre + radius)
