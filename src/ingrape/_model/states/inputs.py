"""States as users write them: kets, density matrices and Bloch vectors."""

from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, as_complex, dagger, hermitian_part, is_traced, module_of, product
from ..._support.text import python_or_cli, warn
from ..._transforms.linalg import eigh
from ..inputs import ArrayInput, as_array, as_real, reject, require
from .coordinates import bloch_to_matrix, matrix_to_bloch
from .states import States

_LOOSEST_NORM = 0.25  # or among thousands of levels, any vector would pass for a typed ket


def typing_tolerance(dimension: int) -> float:
    """How far a state or gate typed to four digits can be from an exact one."""
    return 2e-4 * max(dimension, 2)


def bloch_cure() -> str:
    return python_or_cli(
        "Use `from_bloch` for a Bloch vector.", "Write a Bloch vector as { bloch = [x, y, z] }."
    )


def _stack_cure(array: AnyArray) -> str:
    """For a matrix that is no state, but each of whose rows is one."""
    if array.ndim != 2 or is_traced(array):
        return ""
    kets = (abs((abs(array) ** 2).sum(1) - 1) <= typing_tolerance(array.shape[1])).all()
    cure = "If its rows are kets, stack them as (S, N, 1): np.array(kets)[..., None]."
    return python_or_cli(cure, "") if kets else ""


def _shape_cure(array: AnyArray) -> str:
    if not array.shape:
        return "For level k, pass np.eye(N)[k]."
    return "If it is a bra, pass its adjoint." if array.ndim == 2 and len(array) == 1 else _stack_cure(array)


def as_states(
    value: ArrayInput,
    name: str,
    dimension: int | None = None,
    *,
    linear: bool = False,
    operators: bool = False,
    kets_above: float = inf,
) -> Any:
    """A ket, a density matrix or a stack of either, as density matrices with their rounding removed.

    A traced ket may have any length. With `linear`, for a map that is right on every Hermitian matrix, so may
    a concrete one, and a matrix need be no more than Hermitian. Kets of more levels than `kets_above` stay
    kets, as `States`. With `operators`, a Hermitian matrix may also be traceless.
    """
    if isinstance(value, States) and (kets := value.kets) is not None:
        value = kets[..., None]
    array = as_array(value, name)
    shape = array.shape
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim not in (2, 3) or array.shape[-1] not in (1, array.shape[-2]) or array.size == 0:
        raise ValueError(
            f"`{name}` must be a ket (N,) or (N, 1), a density matrix (N, N) or a stack (S, N, N), "
            f"but has shape {shape}. {python_or_cli(_shape_cure(array), '')}".rstrip()
        )
    size = array.shape[-2]
    if dimension is not None and size != dimension:
        hint = f" {bloch_cure()}" if shape == (3,) and dimension == 2 else ""
        raise ValueError(f"`{name}` has shape {shape}, but the system has {dimension} levels.{hint}")
    if array.shape[-1] > 1:
        return as_complex(_from_matrices(array, name, linear, operators))
    norm = _squared_norm(array, name, linear)[..., None, None]
    if size > kets_above:
        return States(None, as_complex((array / (norm**0.5).astype(array.dtype)).swapaxes(-1, -2)))
    return as_complex(array * dagger(array) / norm.astype(array.dtype))


def _squared_norm(kets: AnyArray, name: str, linear: bool) -> AnyArray:
    norm, expected = (kets * kets.conj()).real.sum((-2, -1)), f"the ket `{name}` must have norm 1"
    cure = f"Divide it by its norm.{f' {bloch_cure()}' if kets.shape == (3, 1) else ''}"
    off = abs(norm - 1) > min(typing_tolerance(kets.shape[-2]), _LOOSEST_NORM)
    if not linear:
        reject(off, expected, norm**0.5, cure)
    norm = require(norm, norm == 0, expected, norm)
    if linear and not is_traced(off) and off.any():
        warn(f"the ket `{name}` does not have norm 1, and is normalised. To keep its weight, pass |ψ⟩⟨ψ|.")
    return norm


def _negative_part(matrices: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The lowest eigenvalue, and the part of each matrix that belongs to eigenvalues below 0."""
    xp = module_of(matrices)
    if xp is not np and matrices.shape[-1] == 2:  # in a batch, a decomposition would cost more than a pulse
        centre = jnp.trace(matrices, axis1=-2, axis2=-1)[..., None, None] / 2
        identity = jnp.broadcast_to(jnp.eye(2, dtype=matrices.dtype), matrices.shape)
        radius = jnp.linalg.norm((matrices - centre * identity)[..., :1], axis=-2, keepdims=True)
        lowest = centre.real - radius
        share = (jnp.minimum(lowest, 0) / (2 * jnp.where(radius > 0, radius, 1))).astype(matrices.dtype)
        return lowest[..., 0, 0], share * ((centre + radius.astype(centre.dtype)) * identity - matrices)
    weights, vectors = (np.linalg.eigh if xp is np else eigh)(matrices)
    scaled = vectors * xp.minimum(weights, 0)[..., None, :].astype(vectors.dtype)
    return weights[..., 0], product(scaled, dagger(vectors))


def _without_rounding(matrices: AnyArray, tolerance: float) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Hermitian matrices as exact states where they nearly are, with their traces and lowest eigenvalues.

    The corrections are held constant, so that derivatives remain those of the linear map.
    """
    xp = module_of(matrices)
    fixed = matrices if xp is np else jax.lax.stop_gradient(matrices)
    trace, (lowest, negative) = xp.trace(fixed, axis1=-2, axis2=-1).real, _negative_part(fixed)
    # Only what is a state to within typing is corrected. Any other Hermitian matrix passes as it is.
    near = (abs(trace - 1) <= tolerance) & (lowest >= -tolerance)
    negative = xp.where((near & (lowest < -64 * np.finfo(lowest.dtype).eps))[..., None, None], negative, 0)
    total = xp.where(near, trace - xp.trace(negative, axis1=-2, axis2=-1).real, 1)
    return (matrices - negative) / total[..., None, None].astype(matrices.dtype), trace, lowest


_traced_without_rounding = jax.jit(_without_rounding, static_argnums=1)


def _from_matrices(matrices: AnyArray, name: str, linear: bool, operators: bool) -> AnyArray:
    xp, tolerance = module_of(matrices), typing_tolerance(matrices.shape[-1])
    expected = f"`{name}` must be a density matrix"
    excess, size = abs(matrices - dagger(matrices)), xp.minimum(abs(matrices).sum((-2, -1), keepdims=True), 1)
    hermitian, cure = f"{expected}, which is Hermitian: |ρ − ρ†| should be 0", _stack_cure(matrices)
    matrices = require(matrices, excess > tolerance * size, hermitian, excess, cure)
    clean = _without_rounding if xp is np else _traced_without_rounding
    matrices, trace, lowest = clean(hermitian_part(matrices), tolerance)
    if linear:
        return matrices
    is_state = ~((lowest < 0) & (abs(trace) <= -lowest * tolerance)) if operators else True
    unit_trace = f"{expected} with trace 1" + ", or an operator with trace 0" * operators
    matrices = require(matrices, is_state & (abs(trace - 1) > tolerance), unit_trace, trace, cure)
    negative = is_state & (lowest < -tolerance)
    return require(matrices, negative, f"{expected} with no negative eigenvalue", lowest, cure)


def are_traceless(states: Any) -> Any:
    """For each of what `as_states` gave, whether it is an operator. A state has no negative population."""
    if isinstance(states, States):
        return np.zeros(states.shape[:-2], bool)
    xp = module_of(states)
    populations = xp.diagonal(xp.asarray(states), 0, -2, -1).real
    return (populations.sum(-1) < 0.5) | (populations.min(-1) < -0.5)


def from_bloch(r: ArrayInput) -> Complex[Array, "*batch 2 2"]:
    """A qubit's density matrix ρ = (1 + r·σ)/2. Level 0 is (0, 0, +1).

    Args:
        r: Bloch vectors of length at most 1, (..., 3).

    Returns:
        The density matrices, (..., 2, 2).

    Examples:
        >>> import ingrape as ig
        >>> print(ig.from_bloch([0, 0, 0.5]).real)
        [[0.75 0.  ]
         [0.   0.25]]
    """
    r, name = as_real(r, "r"), python_or_cli("the Bloch vector `r`", "`bloch`")
    if r.shape[-1:] != (3,):
        raise ValueError(f"{name} must have shape (..., 3), but has shape {r.shape}.")
    length = (r * r).sum(-1) ** 0.5
    limit = 1 + typing_tolerance(2)
    reject(length > limit, f"{name} must lie in the ball, with length at most 1", length)
    excess = module_of(r).where((length > 1) & (length <= limit), length, 1)
    if is_traced(r):
        excess = jax.lax.stop_gradient(excess)
    return jnp.asarray(bloch_to_matrix(r / excess[..., None]))


def to_bloch(rho: ArrayInput) -> Float[Array, "*batch 3"]:
    """A qubit's Bloch vector r = Tr ρσ.

    Args:
        rho: Density matrices (..., 2, 2), or a ket (2,) or (2, 1).

    Returns:
        The Bloch vectors, (..., 3).

    Examples:
        >>> import ingrape as ig
        >>> print(ig.to_bloch([0, 1]))
        [ 0.  0. -1.]
    """
    array = as_array(rho, "rho")
    if array.shape == (2,) or array.shape[-2:] == (2, 1):
        array = as_states(array, "rho")
    if array.shape[-2:] != (2, 2):
        raise ValueError(f"`rho` must have shape (..., 2, 2), but has shape {array.shape}.")
    return jnp.asarray(matrix_to_bloch(array))
