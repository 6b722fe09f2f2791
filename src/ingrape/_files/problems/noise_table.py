"""The sources that a problem file's [[noise]] tables describe."""

import re
from pathlib import Path

import numpy as np

from ..._model.systems.system import AbstractSystem
from ...noise import Spectrum, Static
from ...noise._sources import check_fit
from ..text import FileError
from .measured_tables import FREQUENCIES, Columns, read_measured
from .schema import NoiseTable
from .sweep_table import read_numbers
from .values import Source

_ROOT = re.compile(r"√|sqrt|rt\W*hz|root|hz\W*(0[.,]5|1/2|½)")


def _with_unit(name: str, unit: str) -> str:
    """Decibels need a reference that the file does not give, so their name is left to be refused."""
    if name in ("density", "asd") and "db" in unit:
        return f"{name} in decibels"
    return "asd" if name == "density" and _ROOT.search(unit) else name


_COLUMNS = Columns(
    spellings={
        **FREQUENCIES,
        "density": "density psd s s(f) s(w) s(ω) spectrum spectral_density power_spectral_density",
        "asd": "asd amplitude_spectral_density",
    },
    with_unit=_with_unit,
    sets=[[axis, name] for axis in ("omega", "f") for name in ("density", "asd")],
    in_words="A spectrum has the columns omega, or f in cycles; and density, or asd for its root.",
    advice='Say which is which, as in columns = ["omega", "density"]. Decibels must be converted first.',
)
_LINEAR = "It must be on a linear scale, and not in decibels."
_NEVER_NEGATIVE = {"density": _LINEAR, "asd": _LINEAR} | dict.fromkeys(
    ("omega", "f"), "Give only those from 0 up."
)


def read_spectrum(
    path: Path, data: bytes, columns: list[str] | None, scale: float, sides: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Angular frequencies and the two-sided density. `scale` multiplies the first, and keeps the variance."""
    axis, table = read_measured(path, data, columns, _COLUMNS, _NEVER_NEGATIVE)
    if sides is None and (axis == "f" or "asd" in table):
        raise FileError(
            f"{path}: could be one-sided or two-sided, which differ by a factor of 2. Give sides = 1, as for "
            "most instruments, or sides = 2."
        )
    density = table["density"] if "density" in table else table["asd"] ** 2
    return table[axis] * scale * (2 * np.pi if axis == "f" else 1), density / scale / (2 if sides == 1 else 1)


def _density(table: NoiseTable, omega: np.ndarray) -> np.ndarray:
    if table.kind == "power_law":
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return table.amplitude / omega**table.exponent
    peaks = (1 / (table.width**2 + (omega + sign * table.centre) ** 2) for sign in (1, -1))
    return table.sigma**2 * table.width * sum(peaks, np.zeros_like(omega))


def read_source(source: Source, index: int, table: NoiseTable, system: AbstractSystem) -> Static | Spectrum:
    with source.at(key := f"noise[{index}]"):
        with source.at(f"{key}.operator"):
            operator = source.operator(table.operator, system.dimension)
        if table.kind == "static":
            found = Static(operator, table.sigma, drive=table.drive)
        elif table.kind == "table":
            path = source.locate(table.file)
            spectrum = read_spectrum(path, source.files[table.file], table.columns, table.scale, table.sides)
            found = Spectrum(operator, *spectrum, drive=table.drive)
        else:
            with source.at(f"{key}.frequencies"):
                omega = read_numbers("frequencies", table.frequencies, "")
            found = Spectrum(operator, omega, _density(table, omega), drive=table.drive)
        check_fit([found], system, key)
    return found
