"""A subspace of a system's states, on which a gate acts."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..._support.arrays import AnyArray, as_complex, dagger, is_traced
from ..._support.module import Module
from ..._support.recording import self_contained
from ..inputs import ArrayInput, as_array, as_count, as_levels, require
from .coordinates import from_coordinates, identity_reflection
from .inputs import typing_tolerance


def orthonormal(matrix: AnyArray, expected: str) -> AnyArray:
    """The nearest matrix with orthonormal columns, for entries typed as 0.7071."""
    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    with jax.default_matmul_precision("highest"):
        excess = abs(dagger(matrix) @ matrix - identity)
        matrix = require(matrix, excess > typing_tolerance(len(identity)), expected, excess)
        if not is_traced(matrix):
            left, _, right = np.linalg.svd(matrix, full_matrices=False)
            return left @ right
        for _ in range(4):  # Newton and Schulz's iteration has derivatives where an SVD's would be 0/0
            matrix = matrix @ (3 * identity - dagger(matrix) @ matrix) / 2
    return matrix


def _levels_or_kets(subspace: Any, levels: int) -> tuple[int, ...] | AnyArray:
    """Level numbers, or kets as the rows of an array (d, N)."""
    if subspace is None:
        return tuple(range(levels))
    if hasattr(subspace, "dims"):
        raise TypeError("`subspace` must be a list of kets or of level numbers, but got one quantum object.")
    if not hasattr(subspace, "shape") and hasattr(subspace, "__iter__") and not isinstance(subspace, str):
        subspace = list(subspace)
    if getattr(subspace, "dtype", None) == np.dtype(object):  # as QuTiP's `eigenstates` gives them
        subspace = list(subspace)
    listed = isinstance(subspace, list) and any(
        isinstance(entry, list | tuple) or getattr(entry, "shape", ()) for entry in subspace
    )
    if not listed and getattr(subspace, "ndim", 1) < 2:
        return as_levels(subspace, "subspace", levels)
    kets = as_array(subspace, "subspace")
    kets = kets[..., 0] if kets.shape[1:] == (levels, 1) else kets
    if kets.shape[1:] != (levels,) or not len(kets):
        hint = " If they are its columns, pass its transpose." if kets.shape[0] == levels else ""
        raise ValueError(
            f"`subspace` must list level numbers, or kets of {levels} levels as the rows of an array "
            f"(d, {levels}), but has shape {kets.shape}.{hint}"
        )
    return orthonormal(kets.T, "the kets of `subspace` must be orthonormal: |⟨i|j⟩ − δ_ij| should be 0").T


def conjugated(matrix: Complex[Array, "A B"], states: Complex[Array, "S B B"]) -> Complex[Array, "S A A"]:
    """AρA† for each state."""
    return jnp.einsum("ij,sjk,lk->sil", matrix, states, matrix.conj(), precision="highest")


@self_contained
class Subspace(Module):
    """The span of d orthonormal kets. As the start of an `Evolution`, it stands for every state within it.

    A closed system then carries the d kets, and an open one a basis of d² Hermitian matrices. The trajectory
    is that of the subspace's fully mixed state.

    Args:
        states: d level numbers, or d orthonormal kets as the rows of an array (d, N). `None` is all levels.
        dimension: N, the system's number of levels.
        traceless: Whether to leave out the basis matrix 1/√d. There is then no trajectory.

    Examples:
        >>> import ingrape as ig
        >>> qubit = ig.extend.Subspace([0, 1], dimension=3)
        >>> qubit.size, qubit.kets().shape, qubit.basis().shape
        (2, (2, 3), (4, 2, 2))
    """

    _kets: Complex[Array, "d N"] | None
    levels: tuple[int, ...] | None = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    traceless: bool = eqx.field(static=True)

    def __init__(
        self, states: Sequence[int] | ArrayInput | None, dimension: int, *, traceless: bool = False
    ) -> None:
        self.dimension, self.traceless = as_count(dimension, "dimension"), bool(traceless)
        states = _levels_or_kets(states, self.dimension)
        self.levels, self._kets = (states, None) if isinstance(states, tuple) else (None, as_complex(states))

    @property
    def size(self) -> int:
        """d."""
        return len(self.levels or ()) if self._kets is None else self._kets.shape[-2]

    @property
    def num_matrices(self) -> int:
        """The length of `basis`."""
        return max(1, self.size**2 - self.traceless)

    def kets(self) -> Complex[Array, "d N"]:
        """The kets, as rows."""
        if self._kets is not None:
            return self._kets
        return jax.nn.one_hot(np.array(self.levels), self.dimension, dtype=complex)

    def basis(self) -> Complex[Array, "S d d"]:
        """Orthonormal Hermitian matrices, in the basis of the kets. The first of all d² is 1/√d."""
        normal = identity_reflection(self.size)
        rows = np.outer(normal, normal) - np.eye(len(normal))
        return from_coordinates(jnp.asarray(rows[-self.num_matrices :]))

    def embedded(self, matrices: Complex[Array, "S d d"]) -> Complex[Array, "S N N"]:
        """Matrices on the subspace, as matrices on the whole space."""
        if self._kets is not None:
            return conjugated(self._kets.T.astype(matrices.dtype), matrices)
        blank = jnp.zeros((len(matrices), self.dimension, self.dimension), matrices.dtype)
        return blank.at[self._block()].set(matrices)

    def restricted(self, matrices: Complex[Array, "S N N"]) -> Complex[Array, "S d d"]:
        """The blocks of matrices that lie within the subspace."""
        if self._kets is None:
            return matrices[self._block()]
        return conjugated(self._kets.conj().astype(matrices.dtype), matrices)

    def components(self, kets: Complex[Array, "S N"]) -> Complex[Array, "S d"]:
        """The amplitudes of kets along the subspace's own."""
        if self._kets is None:
            return kets[:, np.array(self.levels)]
        return jnp.matmul(kets, dagger(self._kets).astype(kets.dtype), precision="highest")

    def _block(self) -> tuple[Any, ...]:
        return (slice(None), *np.ix_(self.levels or (), self.levels or ()))
