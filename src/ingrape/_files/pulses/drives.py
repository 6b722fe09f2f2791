"""The drives of a table, which may be polar pairs, and may be fractions of a full scale."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..._support.text import warn
from ..text import LineError
from .columns import FULL_SCALE, Wording, count_drives, phase_of
from .times import Table
from .units import is_degrees, is_radians


def _angles(path: Path, table: Table, name: str) -> np.ndarray:
    values, unit = table.values[name], table.units.get(name, "")
    if is_degrees(unit) or (name.endswith("_deg") and not is_radians(unit)):
        return np.radians(values)
    if name.endswith("_deg") or (unit and not is_radians(unit)):
        raise LineError(
            table.header_line, f"'{name}' is in {unit}, but must be in either radians or degrees."
        )
    # An unwrapped phase may pass any number of turns too, but in small steps.
    if not unit and abs(np.diff(values, prepend=0)).max() > 4 * np.pi + 1e-6:
        warn(
            f"{path}: '{name}' reaches {abs(values).max():g}, and is taken as radians. For degrees, name it "
            "phase_deg."
        )
    return values


def _full_scale(table: Table, scale: float | None, wording: Wording) -> np.ndarray | float:
    if (own := table.values.get(FULL_SCALE)) is None:
        return 1.0 if scale is None else scale
    if scale is not None and not np.allclose(own, scale, 1e-6, 0):
        raise LineError(
            table.header_line, f"has its own full scale, in '{FULL_SCALE}', so leave out {wording.scale}."
        )
    for row in np.flatnonzero(own <= 0)[:1]:
        raise LineError(table.lines[row], f"'{FULL_SCALE}' must be positive, but is {own[row]:g}.")
    return own


def drives_of(path: Path, table: Table, scale: float | None, wording: Wording) -> Float[np.ndarray, "M K"]:
    """The scale is that of the amplitudes if there are any, since a further column is such as a detuning."""
    values, full, count = table.values, _full_scale(table, scale, wording), count_drives(list(table.values))
    if scale is not None and not count:
        raise LineError(table.header_line, f"has no drive, so {wording.scale} would have no effect.")
    pairs = [k for k in range(1, count // 2 + 1) if f"amplitude{k}" in values]
    scaled = 0 if pairs else 2 if FULL_SCALE in values else count
    columns = {
        k: values[f"u{k}"] * (full if k <= scaled else 1) for k in range(1, count + 1) if f"u{k}" in values
    }
    for k in pairs:
        is_percent = table.units.get(f"amplitude{k}") == "%"
        if is_percent and scale is None:
            raise LineError(
                table.header_line, f"'amplitude{k}' is in percent. Give the drive at 100% as {wording.scale}."
            )
        amplitudes = values[f"amplitude{k}"] * full / (100 if is_percent else 1)
        angles = _angles(path, table, phase_of(k, list(values)))
        columns[2 * k - 1], columns[2 * k] = amplitudes * np.cos(angles), amplitudes * np.sin(angles)
    return np.column_stack([np.zeros((table.segments, 0)), *(columns[k] for k in sorted(columns))])
