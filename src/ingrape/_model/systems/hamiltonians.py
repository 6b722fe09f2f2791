"""H₀ and the drives, read entry by entry, whether they are held in full or sparsely."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, is_traced, module_of
from ..operators.sparse import Sparse, gathered
from .lindbladian import without_energy_offset

_MOST_FOLDED = 20_000  # XLA takes about a second to fold a million constants


def _common_offset(diagonals: AnyArray) -> AnyArray:
    """The part of each diagonal that `without_energy_offset` takes away."""
    return module_of(diagonals).clip(0, diagonals.min(-1, keepdims=True), diagonals.max(-1, keepdims=True))


def energy_offsets(stacks: tuple[Any, Any]) -> Float[Array, " 1+K"]:
    """What the engines take off the diagonal of H₀ and of each drive. It changes only a ket's phase."""
    diagonals = [
        (stack.gershgorin_discs()[0] if isinstance(stack, Sparse) else jnp.diagonal(stack, 0, -2, -1).real)
        for stack in jax.lax.stop_gradient(stacks)
    ]
    widest = np.result_type(*(part.dtype for part in diagonals))
    rows = [jnp.asarray(part, widest).reshape(-1, stacks[0].shape[-1]) for part in diagonals]
    return _common_offset(jnp.concatenate(rows))[:, 0]


def frequency_bounds(operators: Any) -> tuple[AnyArray, AnyArray]:
    """For each of a stack, Gershgorin's bound on its energies, with their common offset and without."""
    if not isinstance(operators, Sparse):
        return abs(operators).sum(-1).max(-1), abs(without_energy_offset(operators)).sum(-1).max(-1)
    centres, radii = (part.reshape(-1, operators.shape[-1]) for part in operators.gershgorin_discs())
    return (abs(centres) + radii).max(-1), (abs(centres - _common_offset(centres)) + radii).max(-1)


def stack_bounds(operators: Any) -> tuple[AnyArray, AnyArray]:
    """`frequency_bounds` of one operator or of a stack, in NumPy unless it is traced."""
    if not isinstance(operators, Sparse):
        operators = module_of(operators).asarray(operators).reshape(-1, *operators.shape[-2:])
    return frequency_bounds(operators)


def entries_of(
    stacks: tuple[Any, Any], operators: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Complex[Array, "..."]:
    """Some entries of H₀ and the drives, as `centred_hamiltonians` has them. One outside the matrix is 0."""
    size = stacks[0].shape[-1]
    parts = [stack.values if isinstance(stack, Sparse) else stack.ravel() for stack in stacks]
    widest = np.result_type(*(part.dtype for part in parts))
    values = jnp.concatenate([part.astype(widest) for part in parts])
    if is_traced(values) and len(values) > _MOST_FOLDED:
        values = jax.lax.optimization_barrier(values)

    def read(operators: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Array:
        places = (operators.astype(np.int64) * size + rows) * size + columns
        inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < size)
        positions, passed = np.full(places.shape, len(values)), 0
        for stack, part in zip(stacks, parts, strict=True):
            found = stack.pattern.find(places) if isinstance(stack, Sparse) else places
            own = inside & (places >= 0) & (places < prod(stack.shape)) & (found < len(part))
            positions[own] = passed + found[own]
            places, passed = places - prod(stack.shape), passed + len(part)
        return jnp.asarray(gathered(values, positions))

    levels = np.arange(size)[None]
    diagonals = read(np.arange(1 + len(stacks[1]))[:, None], levels, levels).real
    offsets = _common_offset(jax.lax.stop_gradient(diagonals))[:, 0][operators]
    entries = (read(operators, rows, columns) + read(operators, columns, rows).conj()) / 2
    return entries - jnp.where(rows == columns, offsets, 0).astype(entries.dtype)
