"""A subspace of a system's states, on which a gate acts, with where it ends and what stands beside it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, as_complex, dagger, is_traced, squared_modulus
from ..._support.module import Module
from ..._support.recording import self_contained
from ..inputs import ArrayInput, as_array, as_count, as_levels, may_shrink, require
from .coordinates import from_coordinates, identity_reflection
from .inputs import as_states, typing_tolerance
from .square_root import square_root
from .states import States, density_matrices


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


def _levels_or_kets(subspace: Any, name: str, levels: int, space: str) -> tuple[int, ...] | AnyArray:
    """Level numbers, or kets as the rows of an array (d, N)."""
    if subspace is None:
        return tuple(range(levels))
    if hasattr(subspace, "dims"):
        raise TypeError(f"`{name}` must be a list of kets or of level numbers, but got one quantum object.")
    if not hasattr(subspace, "shape") and hasattr(subspace, "__iter__") and not isinstance(subspace, str):
        subspace = list(subspace)
    if getattr(subspace, "dtype", None) == np.dtype(object):  # as QuTiP's `eigenstates` gives them
        subspace = list(subspace)
    listed = isinstance(subspace, list) and any(
        isinstance(entry, list | tuple) or getattr(entry, "shape", ()) for entry in subspace
    )
    if not listed and getattr(subspace, "ndim", 1) < 2:
        return as_levels(subspace, name, levels)
    kets = as_array(subspace, name)
    kets = kets[..., 0] if kets.shape[1:] == (levels, 1) else kets
    if kets.shape[1:] != (levels,) or not len(kets):
        hint = " If they are its columns, pass its transpose." if kets.shape[0] == levels else ""
        raise ValueError(
            f"`{name}` must list level numbers, or kets of {space}{levels} levels as the rows of an array "
            f"(d, {levels}), but has shape {kets.shape}.{hint}"
        )
    return orthonormal(kets.T, f"the kets of `{name}` must be orthonormal: |⟨i|j⟩ − δ_ij| should be 0").T


def conjugated(matrix: Complex[Array, "A B"], states: Complex[Array, "S B B"]) -> Complex[Array, "S A A"]:
    """AρA† for each state."""
    return jnp.einsum("ij,sjk,lk->sil", matrix, states, matrix.conj(), precision="highest")


def _as_spectator(state: ArrayInput, dimension: int) -> Complex[Array, "r S"]:
    """The fewest kets f for which the state is Σ|f⟩⟨f|. Of a traced matrix, the rank is unknown."""
    given = as_states(state, "spectator", kets_above=0)
    if given.ndim != 2 or dimension % (size := given.shape[-1]) or size == dimension:
        raise ValueError(
            f"`spectator` must be one state of the last factor of the system's {dimension} levels, so its "
            f"own number of levels must divide that and leave a register, but it has shape {given.shape}."
        )
    if isinstance(given, States):
        return jnp.reshape(given.kets_up_to_phase, (1, size))  # pyright: ignore[reportArgumentType]
    if is_traced(given):
        return square_root(given).T
    weights, vectors = np.linalg.eigh(np.asarray(given))
    weights = np.where(weights > 4 * np.finfo(weights.dtype).eps, weights, 0)
    kets = (vectors * (weights / weights.sum()) ** 0.5).T
    return as_complex(kets[weights > 0] if may_shrink() else kets)


@self_contained
class _Span(Module):
    """d levels, or d orthonormal kets, of a register."""

    _kets: Complex[Array, "d R"] | None
    levels: tuple[int, ...] | None = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __init__(self, states: Any, name: str, dimension: int, space: str) -> None:
        states, self.dimension = _levels_or_kets(states, name, dimension, space), dimension
        self.levels, self._kets = (states, None) if isinstance(states, tuple) else (None, as_complex(states))

    @property
    def size(self) -> int:
        return len(self.levels or ()) if self._kets is None else self._kets.shape[-2]

    def kets(self) -> Complex[Array, "d R"]:
        if self._kets is not None:
            return self._kets
        return jax.nn.one_hot(np.array(self.levels), self.dimension, dtype=complex)

    def embedded(self, matrices: Complex[Array, "S d d"]) -> Complex[Array, "S R R"]:
        if self._kets is not None:
            return conjugated(self._kets.T.astype(matrices.dtype), matrices)
        blank = jnp.zeros((len(matrices), self.dimension, self.dimension), matrices.dtype)
        return blank.at[self._block()].set(matrices)

    def restricted(self, matrices: Complex[Array, "S R R"]) -> Complex[Array, "S d d"]:
        if self._kets is None:
            return matrices[self._block()]
        return conjugated(self._kets.conj().astype(matrices.dtype), matrices)

    def components(self, kets: Complex[Array, "... R"]) -> Complex[Array, "... d"]:
        if self._kets is None:
            return kets[..., np.array(self.levels)]
        return jnp.matmul(kets, dagger(self._kets).astype(kets.dtype), precision="highest")

    def _block(self) -> tuple[Any, ...]:
        return (slice(None), *np.ix_(self.levels or (), self.levels or ()))


@self_contained
class Subspace(Module):
    """The span of d orthonormal kets. As the start of an `Evolution`, it stands for every state within it.

    A closed system then carries the d kets, and an open one a basis of d² Hermitian matrices. The trajectory
    is that of the subspace's fully mixed state. Beside a spectator of rank r, there are r·d kets.

    Args:
        states: d level numbers, or d orthonormal kets as the rows of an array (d, N). `None` is all levels.
        dimension: N, the system's number of levels.
        traceless: Whether to leave out the basis matrix 1/√d. There is then no trajectory.
        into: d other levels or kets, in which final states are read.
        spectator: The state of the system's last factor, which is traced out of final states. `states` and
            `into` are then those of the register, which is the first factor.

    Attributes:
        levels (tuple | None): The level numbers, unless it was given as kets.

    Examples:
        >>> import ingrape as ig
        >>> qubit = ig.extend.Subspace([0, 1], dimension=3)
        >>> qubit.size, qubit.kets().shape, qubit.basis().shape
        (2, (2, 3), (4, 2, 2))
    """

    _start: _Span
    _into: _Span | None
    _spectator: Complex[Array, "r S"] | None
    dimension: int = eqx.field(static=True)
    traceless: bool = eqx.field(static=True)

    def __init__(
        self,
        states: Sequence[int] | ArrayInput | None,
        dimension: int,
        *,
        traceless: bool = False,
        into: Sequence[int] | ArrayInput | None = None,
        spectator: ArrayInput | None = None,
    ) -> None:
        self.dimension, self.traceless = as_count(dimension, "dimension"), bool(traceless)
        self._spectator = None if spectator is None else _as_spectator(spectator, self.dimension)
        register = self.dimension // self._traced_out[1], "" if spectator is None else "the register's "
        self._start = _Span(states, "subspace", *register)
        self._into = None if into is None else _Span(into, "into", *register)
        if self._end.size != self.size:
            raise ValueError(
                f"`into` must have as many states as the subspace, {self.size}, but has {self._end.size}."
            )

    @property
    def _end(self) -> _Span:
        return self._start if self._into is None else self._into

    @property
    def _traced_out(self) -> tuple[int, int]:
        """The spectator's rank and its number of levels."""
        return (1, 1) if self._spectator is None else self._spectator.shape[-2:]  # pyright: ignore[reportReturnType]

    @property
    def levels(self) -> tuple[int, ...] | None:
        return self._start.levels

    @property
    def size(self) -> int:
        """d."""
        return self._start.size

    @property
    def is_whole(self) -> bool:
        """Whether it is all of the register, so that only sinks can take anything out of it."""
        return self.size == self._start.dimension

    @property
    def num_matrices(self) -> int:
        """The length of `basis`."""
        return max(1, self.size**2 - self.traceless)

    @property
    def num_kets(self) -> int:
        """The length of `kets`."""
        return self.size * self._traced_out[0]

    def kets(self) -> Complex[Array, "r*d N"]:
        """The kets, as rows. With a spectator, they come once for each of its r kets, times that."""
        if (spectator := self._spectator) is None:
            return self._start.kets()
        kets = self._start.kets().astype(spectator.dtype)
        return (spectator[:, None, None, :] * kets[None, :, :, None]).reshape(-1, self.dimension)

    def basis(self) -> Complex[Array, "S d d"]:
        """Orthonormal Hermitian matrices, in the basis of the kets. The first of all d² is 1/√d."""
        normal = identity_reflection(self.size)
        rows = np.outer(normal, normal) - np.eye(len(normal))
        return from_coordinates(jnp.asarray(rows[-self.num_matrices :]))

    def embedded(self, matrices: Complex[Array, "S d d"]) -> Complex[Array, "S N N"]:
        """Matrices on the subspace, as matrices on the whole space."""
        matrices = self._start.embedded(matrices)
        if self._spectator is None:
            return matrices
        state = density_matrices(self._spectator.astype(matrices.dtype)).sum(0)
        return jax.vmap(jnp.kron, (0, None))(matrices, state)

    def restricted(self, matrices: Complex[Array, "S N N"]) -> Complex[Array, "S d d"]:
        """The blocks of final matrices that lie within the subspace, or within `into`."""
        if self._spectator is not None:
            sizes = self._start.dimension, self._traced_out[1]
            matrices = jnp.trace(matrices.reshape(-1, *sizes * 2), axis1=2, axis2=4)
        return self._end.restricted(matrices)

    def kraus(self, kets: Complex[Array, "r*d N"]) -> Complex[Array, "Q d d"]:
        """The map's Kraus operators, from what came of `kets`. With no spectator, the one block of U."""
        rank, levels = self._traced_out
        columns = kets.reshape(rank, self.size, -1, levels).transpose(0, 3, 1, 2)
        return self._end.components(columns).mT.reshape(-1, self.size, self.size)

    def _from_kraus(self, operators: Complex[Array, "Q d d"]) -> Complex[Array, "r*d N"]:
        """The kets that have these `kraus`, and nothing outside the subspace."""
        columns = jnp.matmul(operators.mT, self._end.kets().astype(operators.dtype), precision="highest")
        return (
            columns.reshape(*self._traced_out, self.size, -1)
            .transpose(0, 2, 3, 1)
            .reshape(-1, self.dimension)
        )

    def leakage(self, final: States) -> Float[Array, ""]:
        """The mean population that has not ended in the subspace, from what came of its evolution."""
        dtype = np.finfo(final.dtype).dtype
        if self.is_whole and not final.is_lossy:
            return jnp.zeros((), dtype)
        if (kets := final.kets_up_to_phase) is None:
            return 1 - jnp.trace(self.restricted(final.matrices()[:1])[0]).real / self.size**0.5
        if final.is_lossy:
            return 1 - squared_modulus(self.kraus(kets)).sum() / self.size
        return (
            squared_modulus(kets - self._from_kraus(self.kraus(kets))).sum() / self.size
        )  # keeps its digits
