"""A line's measured response, from a table in a file: against frequency, or against time after a step."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .measured_tables import FREQUENCIES, Columns, read_measured


def _with_unit(name: str, unit: str) -> str:
    if name == "phase" and re.match("deg|°", unit):
        return "degrees"
    return "db" if name == "magnitude" and unit == "db" else name


_PAIRS = [
    ("real", "imag"),
    *((size, angle) for size in ("magnitude", "db") for angle in ("phase", "degrees")),
]
_COLUMNS = Columns(
    spellings={
        "t": "t",
        **FREQUENCIES,
        "step": "step step_response response value",
        "real": "real re",
        "imag": "imag im imaginary",
        "magnitude": "magnitude mag abs amplitude gain",
        "db": "db",
        "phase": "phase angle arg",
        "degrees": "degrees deg",
    },
    with_unit=_with_unit,
    sets=[["t", "step"], *([axis, *pair] for axis in ("omega", "f") for pair in _PAIRS)],
    in_words=(
        "A step response has the columns t and step. A frequency response has omega, or f in cycles; and "
        "real and imag, or magnitude or db with phase or degrees."
    ),
    advice='Say which is which, as in control.line.columns = ["omega", "real", "imag"].',
)


class Measured(NamedTuple):
    is_step: bool
    places: np.ndarray
    """Times, or angular frequencies."""
    values: np.ndarray


def read_line(path: Path, data: bytes, columns: list[str] | None, scale: float) -> Measured:
    """`scale` multiplies the times or the frequencies."""
    axis, table = read_measured(
        path, data, columns, _COLUMNS, {"magnitude": "If it is in decibels, call it db."}
    )
    places = table[axis] * scale * (2 * np.pi if axis == "f" else 1)
    if axis == "t":
        return Measured(True, places, table["step"])
    if "real" in table:
        return Measured(False, places, table["real"] + 1j * table["imag"])
    size = table["magnitude"] if "magnitude" in table else 10 ** (table["db"] / 20)
    return Measured(
        False, places, size * np.exp(1j * table.get("phase", np.radians(table.get("degrees", 0))))
    )
