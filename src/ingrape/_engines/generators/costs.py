"""Which form and method is fastest, and how much memory it takes.

Times are in microseconds, fitted to `python -m benchmarks.crossovers`. Only their ratios matter, and a
wrong choice costs time, never accuracy.
"""

from typing import Literal, NamedTuple

from ..._model.structure import Structure
from .banded import stencil

# Above this many levels no N² × N² matrix is ever formed.
LARGEST_SQUARED = 32
_MOST_DIAGONALS = 96  # each is unrolled, so more would take long to compile


class Plan(NamedTuple):
    form: Literal["dense", "banded", "operators"]
    apply_time: float
    stored: int
    """Numbers in one generator."""


def product_time(rows: int, inner: int, columns: int) -> float:
    return 0.1 + max(inner * columns * 8e-5, rows * inner * columns * 5e-5)


def plans(structure: Structure, num_states: int) -> list[Plan]:
    """Every form that applies, the fastest first."""
    size, num_jumps, bands = structure.dimension, structure.num_jumps, structure.bands
    entries = size**2
    options = [
        Plan(
            "operators",
            2.5 + num_states * (4 + 6 * num_jumps) * size**3 * 7e-5,
            (4 + 6 * num_jumps) * entries,
        )
    ]
    if size <= LARGEST_SQUARED:
        out_of_cache = 3 if size > 17 else 1
        options.append(Plan("dense", out_of_cache * product_time(num_states, entries, entries), entries**2))
    if bands is not None and (diagonals := sum(map(len, stencil(bands)))) <= _MOST_DIAGONALS:
        options.append(Plan("banded", 0.2 + num_states * diagonals * entries * 4e-4, diagonals * entries))
    return sorted(options, key=lambda plan: plan.apply_time)
