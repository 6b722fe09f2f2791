"""Which form and method is fastest, and how much memory it takes.

Times are in microseconds, fitted to `python -m benchmarks.crossovers`. Only their ratios matter, and a
wrong choice costs time, never accuracy.
"""

from typing import Literal, NamedTuple

from ..._batching.loops import VECTOR
from ..._model.structure import Bands, Structure
from .banded import stencil
from .dense import LARGEST_WRITTEN_OUT
from .kets import diagonals_of

# Above this many levels no N² × N² matrix is ever formed.
LARGEST_SQUARED = 32
_MOST_DIAGONALS = 96  # each is unrolled, so more would take long to compile


class Plan(NamedTuple):
    form: Literal["dense", "banded", "operators", "scattered"]
    apply_time: float
    stored: int
    """Numbers in one generator, or for kets in the whole table."""


def product_time(rows: int, inner: int, columns: int) -> float:
    return 0.1 + max(inner * columns * 8e-5, rows * inner * columns * 5e-5)


def _padded(num_states: int) -> int:
    return num_states if num_states < VECTOR - 1 else -(-num_states // VECTOR) * VECTOR


def _dense_time(size: int, num_states: int) -> float:
    if size <= LARGEST_WRITTEN_OUT:
        return 0.02 + _padded(num_states) * size**2 * 1.7e-4
    return (3 if size > 17**2 else 1) * (1 + product_time(num_states, size, size))  # once out of cache


def _banded_time(diagonals: int, size: int, num_states: int) -> float:
    return 0.02 + _padded(num_states) * (diagonals + 3) * size * (
        2.2e-4 if num_states < VECTOR - 1 else 1.1e-4
    )


def plans(structure: Structure, num_states: int) -> list[Plan]:
    """Every form that applies to density matrices, the fastest first."""
    size, products, bands = structure.dimension, 4 + 6 * structure.num_jumps, structure.bands
    entries = size**2
    options = [Plan("operators", 2.5 + num_states * products * size**3 * 7e-5, products * entries)]
    if size <= LARGEST_SQUARED:
        options.append(Plan("dense", _dense_time(entries, num_states), entries**2))
    if bands is not None and _few(bands) and (diagonals := sum(map(len, stencil(bands)))) <= _MOST_DIAGONALS:
        options.append(Plan("banded", _banded_time(diagonals, entries, num_states), diagonals * entries))
    return sorted(options, key=lambda plan: plan.apply_time)


def _few(bands: Bands) -> bool:
    """A first look, since a stencil has the square of a jump's diagonals."""
    return all(max(map(len, jump)) ** 2 <= _MOST_DIAGONALS for jump in bands.jumps)


def ket_plans(structure: Structure, num_kets: int) -> list[Plan]:
    """Every form that applies to kets, the fastest first."""
    size, operators, bands = 2 * structure.dimension, 2 + structure.num_drives, structure.bands
    options = [Plan("dense", _dense_time(size, num_kets), operators * size**2)]
    if bands is not None and (diagonals := sum(map(len, diagonals_of(bands)))) <= _MOST_DIAGONALS:
        stored = size * sum(len(real) + len(imag) + 1 for real, imag in bands.operators)
        options.append(Plan("banded", _banded_time(diagonals, size, num_kets), stored))
    if structure.couplings is not None:
        entries = len(structure.couplings.places)
        options.append(Plan("scattered", 5 + entries * num_kets * 3e-3, 4 * operators * entries))
    return sorted(options, key=lambda plan: plan.apply_time)


def in_words(plan: Plan, structure: Structure, kets: bool) -> str:
    if plan.form == "banded" and structure.bands is not None:
        held = f"by its {sum(map(len, (diagonals_of if kets else stencil)(structure.bands)))} diagonals"
    elif plan.form == "scattered" and structure.couplings is not None:
        held = f"by its {len(structure.couplings.places):,} entries"
    else:
        held = "as a dense matrix" if plan.form == "dense" else "as the operators that it is made of"
    return f"The generator is held {held}, which the cost model expects to be fastest."
