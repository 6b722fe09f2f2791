"""What the engines may assume of a system. It is worked out here and nowhere else.

It is read from the operators at each call and never stored with them, so it cannot go stale. A traced
operator could hold anything, and may be differentiated in entries that are zero. Of such an operator only
the shape is known, and what its class guarantees.
"""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Unchecked, is_traced
from .levels import LevelSystem, Qubit
from .systems import AbstractSystem


class Diagonals(NamedTuple):
    """The offsets (column − row) on which an operator has real and imaginary entries."""

    real: tuple[int, ...]
    imag: tuple[int, ...]


class Bands(NamedTuple):
    """Where the Hamiltonian with its drives, and each jump operator, can be non-zero."""

    hamiltonians: Diagonals
    jumps: tuple[Diagonals, ...]


class Structure(NamedTuple):
    """A system without its numbers.

    Attributes:
        num_jumps: Jump operators that are held as matrices, fixed or controlled.
        is_qubit: Whether it is the paper's qubit, whose parameters the closed form reads.
        closed: Whether it is proved that nothing dissipates, whatever the pulse.
        bands: None unless they are proved.
    """

    dimension: int
    num_drives: int
    num_baths: int
    num_jumps: int
    is_qubit: bool
    closed: bool = False
    bands: Bands | None = None

    @property
    def num_weights(self) -> int:
        """The length of (1, u, n)."""
        return 1 + self.num_drives + self.num_baths

    def shapes_only(self) -> "Structure":
        """What holds for any numbers."""
        return self._replace(closed=False, bands=None)


def structure_of(system: AbstractSystem) -> Structure:
    """If arrays have leading axes of lanes, the result holds for every lane."""
    size, is_qubit = system.dimension, isinstance(system, Qubit)
    if isinstance(system, LevelSystem):  # H₀ is real and diagonal, and decay is a table of rates
        jumps = []
        dissipation = [system.gamma if isinstance(system, Qubit) else system.einstein]
        bands = None if is_qubit else _bands([np.eye(size), system.drives], jumps)
    else:
        jumps = dissipation = [system.jumps, *system.baths]
        bands = _bands([system.hamiltonian, system.drives], jumps)
    closed = all(map(_is_zero, dissipation))
    num_jumps = sum(stack.shape[-3] for stack in jumps)
    return Structure(size, system.num_drives, system.num_baths, num_jumps, is_qubit, closed, bands)


def _values(array: Unchecked) -> np.ndarray | None:
    if not array.size:
        return np.zeros(array.shape)
    return None if is_traced(array) else np.asarray(array)


def _is_zero(array: Unchecked) -> bool:
    return (values := _values(array)) is not None and not values.any()


def _bands(hamiltonians: list[Unchecked], stacks: list[Unchecked]) -> Bands | None:
    known = [values for array in (*hamiltonians, *stacks) if (values := _values(array)) is not None]
    if len(known) < len(hamiltonians) + len(stacks):
        return None
    jumps = [jump for stack in known[len(hamiltonians) :] for jump in np.moveaxis(stack, -3, 0)]
    return Bands(_diagonals(known[: len(hamiltonians)]), tuple(_diagonals([jump]) for jump in jumps))


def _diagonals(operators: list[np.ndarray]) -> Diagonals:
    def offsets(parts: list[np.ndarray]) -> tuple[int, ...]:
        rows, columns = np.nonzero(np.any([part.any(tuple(range(part.ndim - 2))) for part in parts], 0))
        return tuple(np.unique(columns - rows).tolist())

    return Diagonals(offsets([np.real(x) for x in operators]), offsets([np.imag(x) for x in operators]))
