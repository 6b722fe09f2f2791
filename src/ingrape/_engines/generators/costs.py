"""Which form and method is fastest, and how much memory it takes.

Times are in microseconds, fitted to `python -m benchmarks.crossovers`. Only their ratios matter, and a
wrong choice costs time, never accuracy.
"""

from typing import Literal, NamedTuple

from ..._model.systems.structure import Bands, Structure
from ..._transforms.loops import VECTOR
from .banded import stencil
from .kets import diagonals_of

# Above this many levels no N² × N² matrix is ever formed.
LARGEST_SQUARED = 32
_MOST_DIAGONALS = 96  # each is unrolled, so more would take long to compile
_LARGEST_WRITTEN_OUT = 48  # rows of a dense matrix


class Plan(NamedTuple):
    form: Literal["dense", "banded", "operators", "scattered"]
    apply_time: float
    stored: int
    """Numbers in one generator, or for kets in the whole table."""
    written_out: bool = False


def product_time(rows: int, inner: int, columns: int) -> float:
    return 0.1 + max(inner * columns * 8e-5, rows * inner * columns * 5e-5)


def _padded(num_states: int) -> int:
    return num_states if num_states < VECTOR - 1 else -(-num_states // VECTOR) * VECTOR


def _dense_plan(size: int, num_states: int, num_controls: int, stored: int) -> Plan:
    """The faster way to apply a dense matrix. A written-out sum starts sooner, but grows with K."""
    entries = size**2
    in_sums = entries * _padded(num_states) * (3 + num_controls)
    in_products = 6000 + 3 * entries if num_states == 1 else 24000 + entries * (8 + 2 * num_states)
    if size <= _LARGEST_WRITTEN_OUT and in_sums < in_products:
        return Plan("dense", 0.02 + _padded(num_states) * entries * 1.7e-4, stored, written_out=True)
    out_of_cache = 3 if size > 17**2 else 1
    return Plan("dense", out_of_cache * (1 + product_time(num_states, size, size)), stored)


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
        options.append(_dense_plan(entries, num_states, structure.num_weights - 1, entries**2))
    if bands is not None and _few(bands) and (diagonals := sum(map(len, stencil(bands)))) <= _MOST_DIAGONALS:
        options.append(Plan("banded", _banded_time(diagonals, entries, num_states), diagonals * entries))
    return sorted(options, key=lambda plan: plan.apply_time)


def _few(bands: Bands) -> bool:
    """Whether the jumps could give few diagonals. A stencil has the square of a jump's number of them."""
    return all(max(map(len, jump)) ** 2 <= _MOST_DIAGONALS for jump in bands.jumps)


def ket_plans(structure: Structure, num_kets: int) -> list[Plan]:
    """Every form that applies to kets, the fastest first."""
    size, operators, bands = 2 * structure.dimension, 2 + structure.num_drives, structure.bands
    options = [_dense_plan(size, num_kets, structure.num_drives, operators * size**2)]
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
