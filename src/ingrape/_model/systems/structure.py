"""What the engines may assume of a system. It is worked out here and nowhere else.

It is read from the operators at each call and never stored with them, so it cannot go stale. A traced
operator could hold anything, and may be differentiated in entries that are zero. Of such an operator only
the shape is known, what its class guarantees, its pattern if it is sparse, and its outline if it was made of
concrete operators and traced coefficients.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import is_traced
from ..operators.outlines import outline_of
from ..operators.sparse import Pattern, Sparse
from ..operators.stacks import is_zero
from .levels import LevelSystem, Qubit
from .system import AbstractSystem


class Diagonals(NamedTuple):
    """The offsets (column − row) on which an operator has real and imaginary entries."""

    real: tuple[int, ...]
    imag: tuple[int, ...]


class Bands(NamedTuple):
    """Where the operators can be non-zero.

    Attributes:
        operators: H₀ and each drive.
        gaps: j − i for each pair of levels that a table of rates joins.
        fixed: The places in `operators` of the drives that are concrete, and so have no derivative.
        sinks: Their ΣL†L.
    """

    operators: tuple[Diagonals, ...]
    jumps: tuple[Diagonals, ...]
    gaps: tuple[int, ...] = ()
    fixed: tuple[int, ...] = ()
    sinks: Diagonals = Diagonals((), ())

    @property
    def hamiltonians(self) -> Diagonals:
        """Of H₀ and the drives together."""
        return Diagonals(*(tuple(sorted(set().union(*parts))) for parts in zip(*self.operators, strict=True)))


class Structure(NamedTuple):
    """What is known of an evolution without its numbers. An engine is chosen, and specialised, for this.

    Attributes:
        dimension (int): The number of levels, N.
        num_drives (int): K, with those that stand for known terms.
        num_baths (int): B, likewise.
        num_jumps (int): Jump operators that are held as matrices, fixed or controlled.
        is_qubit (bool): Whether the system is a `Qubit`, whose parameters the closed form reads.
        num_states (int): How many density matrices are carried, or for an engine that takes kets, kets.
        has_sinks (bool): Whether population can leave the model.
        closed (bool): Whether it is proved that no jump or bath acts, so that kets stay kets.
        bands (object | None): The diagonals on which each operator can be non-zero, if they are proved. Its
            form, and that of the next, is private: an engine of yours may only ask whether there is one.
        couplings (object | None): For a closed system with many diagonals, the entries that can be.
        num_kets (int): How many kets can stand for the states, or 0 if they are mixed.
        maybe_mixed (bool): Whether only the run will show that they can.
        needs_kets (bool): Whether the results must be kets.

    Examples:
        >>> import ingrape as ig
        >>> ig.extend.Structure(2, num_drives=1, num_baths=1, num_jumps=0, is_qubit=True).num_weights
        3
    """

    dimension: int
    num_drives: int
    num_baths: int
    num_jumps: int
    is_qubit: bool
    num_states: int = 1
    has_sinks: bool = False
    closed: bool = False
    bands: Bands | None = None
    couplings: Pattern | None = None
    num_kets: int = 0
    maybe_mixed: bool = False
    needs_kets: bool = False

    @property
    def num_weights(self) -> int:
        """The length of (1, u, n)."""
        return 1 + self.num_drives + self.num_baths

    def shapes_only(self) -> "Structure":
        """What holds for any numbers."""
        return Structure(*self[:7])


class _Places(NamedTuple):
    """Flat indices in a stack of so many operators, at which any lane has a real or an imaginary part."""

    operators: int
    real: np.ndarray
    imag: np.ndarray


_FEW_DIAGONALS = 16


def dissipators(system: AbstractSystem) -> list[Any]:
    """The arrays that are all 0 just if kets stay kets: its rates, or its stacks of jump operators."""
    if isinstance(system, LevelSystem):
        return [system.gamma if isinstance(system, Qubit) else system.einstein]
    return [system.jumps, *system.baths, *(() if system._known_terms is None else system._known_terms.baths)]


def structure_of(system: AbstractSystem) -> Structure:
    """If arrays have leading axes of lanes, the result holds for every lane."""
    size, is_qubit, gaps = system.dimension, isinstance(system, Qubit), ()
    num_drives, num_baths, terms = system.num_drives, system.num_baths, system._known_terms
    drives = [] if is_qubit else [system.drives]  # a Qubit would have to build its own
    if isinstance(system, LevelSystem):  # H₀ is real and diagonal, and decay is a table of rates
        stacks, gaps = [], tuple(j - i for i, j in system.pairs)
        drift = None if is_qubit else _Places(1, np.arange(size) * (size + 1), np.zeros(0, int))
    else:
        stacks = dissipators(system)
        drift = _places(system.hamiltonian, 2)
    if terms is not None:  # the engines get known terms as drives and baths
        drives.append(terms.drives)
        num_drives, num_baths = num_drives + terms.drives.shape[-3], num_baths + len(terms.baths)
    closed, num_jumps = all(map(is_zero, dissipators(system))), sum(stack.shape[-3] for stack in stacks)
    has_sinks = system._sinks is not None
    structure = Structure(size, num_drives, num_baths, num_jumps, is_qubit, 1, has_sinks, closed)
    losses = [system._loss_rates()] if has_sinks else []
    found = [] if drift is None else [drift, *(_places(stack, 3) for stack in (*drives, *losses, *stacks))]
    known, first_jump = [places for places in found if places is not None], 1 + len(drives) + has_sinks
    # One traced operator is enough to leave all bands unproved.
    if not known or len(known) < len(found):
        return structure
    fixed = () if is_traced(drives) else tuple(range(1, 1 + num_drives))
    operators, jumps = _diagonals(known[:first_jump], size), _diagonals(known[first_jump:], size)
    bands = Bands(operators[: 1 + num_drives], jumps, gaps, fixed, *operators[1 + num_drives :])
    if not closed or sum(map(len, bands.hamiltonians + bands.sinks)) <= _FEW_DIAGONALS:
        return structure._replace(bands=bands)
    reached = np.concatenate(
        [np.arange(size) * (size + 1), *(x % size**2 for each in known[:first_jump] for x in each[1:])]
    )
    return structure._replace(bands=bands, couplings=Pattern((size, size), _distinct(reached, size**2)))


def _distinct(values: np.ndarray, limit: int) -> np.ndarray:
    """Sorted. They are at least 0 and below `limit`."""
    if limit > 64 * len(values):
        return np.unique(values)
    seen = np.zeros(limit, bool)
    seen[values] = True
    return np.flatnonzero(seen)


def _places(stack: Any, ndim: int) -> _Places | None:
    """The last `ndim` axes are one lane's."""
    if is_traced(stack) and (outline := outline_of(stack)) is not None:
        stack = outline
    count, places = 1 if ndim == 2 else stack.shape[-3], None
    if isinstance(stack, Sparse):
        stack, places, ndim = stack.values, stack.pattern.places, 1
    if not stack.size:
        return _Places(count, np.zeros(0, int), np.zeros(0, int))
    if is_traced(stack):
        return None if places is None else _Places(count, places, places)
    values = np.asarray(stack).reshape(-1, prod(stack.shape[-ndim:]))
    real, imag = (np.flatnonzero((part != 0).any(0)) for part in (np.real(values), np.imag(values)))
    return _Places(count, real, imag) if places is None else _Places(count, places[real], places[imag])


def _diagonals(stacks: list[_Places], size: int) -> tuple[Diagonals, ...]:
    def offsets(places: np.ndarray, count: int) -> list[tuple[int, ...]]:
        keys = places // size**2 * 2 * size + places % size - places // size % size + size
        operators, found = np.divmod(_distinct(keys, 2 * size * count), 2 * size)
        return [tuple((found[operators == k] - size).tolist()) for k in range(count)]

    return tuple(
        Diagonals(*pair)
        for count, real, imag in stacks
        for pair in zip(offsets(real, count), offsets(imag, count), strict=True)
    )
