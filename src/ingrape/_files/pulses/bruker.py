"""Bruker's shape files, in JCAMP-DX 5.00: an amplitude in percent and a phase in degrees for each segment.

A shape has no length or strength of its own, since the spectrometer sets both. Ours note them among the free
`SHAPE_PARAMETERS`, and so can be read back unaided.
"""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..._support.text import counted, python_or_cli
from ..text import MOST_SEGMENTS, LineError
from .cells import NUMBER
from .generators import Samples

_LABEL = re.compile(r'[\s"]*##([^=]*)=?(.*)')
_HAS_POINTS = re.compile(r'^[\s"]*##\s*XY[ _-]?(POINTS|DATA)\s*=', re.MULTILINE | re.IGNORECASE)
_OURS = re.compile(r"Type: ingrape ; Length \[s\] (\d\.\d+e[+-]\d+) ; Full Scale (\d\.\d+e[+-]\d+)")


class Shape(NamedTuple):
    fractions: np.ndarray
    """I + iQ over full scale."""
    duration: float | None
    scale: float | None


def is_shape(text: str) -> bool:
    return "##" in text and bool(_HAS_POINTS.search(text))


def _number(value: float) -> str:
    """As Bruker writes it: 2.500000E01."""
    return f"{value:.6E}".replace("E+", "E")


def as_shape(samples: Samples, title: str) -> str:
    if len(samples.scale) > 1:
        cure = python_or_cli("Save Pulse(pulse.u[:, :2], None, pulse.dt)", "Export --drives 1,2")
        raise ValueError(
            f"a Bruker shape holds one pair of drives, but the pulse has {len(samples.scale)}. {cure}, and "
            "each further pair to a file of its own."
        )
    values, now = samples.values[:, 0], datetime.now()
    amplitudes, phases = 100 * abs(values), np.angle(values + 0.0, deg=True) % 360
    phases[phases >= 359.99995] = 0  # It would be written as 360.
    length = len(values) * samples.period
    header = {
        "TITLE": re.sub(r"[^\w .,()+-]", "_", title, flags=re.ASCII)[:70],  # A name cannot add a label.
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "ingrape",
        "OWNER": "<ingrape>",
        "DATE": f"{now:%Y/%m/%d}",
        "TIME": f"{now:%H:%M:%S}",
        "$SHAPE_PARAMETERS": f"Type: ingrape ; Length [s] {length:.9e} ; Full Scale {samples.scale[0]:.9e}",
        "MINX": _number(amplitudes.min()),
        "MAXX": _number(amplitudes.max()),
        "MINY": _number(phases.min()),
        "MAXY": _number(phases.max()),
        "$SHAPE_EXMODE": "None",
        "$SHAPE_TOTROT": _number(0),
        "$SHAPE_BWFAC": _number(0),
        "$SHAPE_INTEGFAC": _number(abs(values.mean())),
        "$SHAPE_MODE": "0",
        "NPOINTS": str(len(values)),
        "XYPOINTS": "(XY..XY)",
    }
    lines = [f"##{label}= {value}" for label, value in header.items()]
    lines += [
        f"{_number(amplitude)}, {_number(phase)}" for amplitude, phase in zip(amplitudes, phases, strict=True)
    ]
    return "\n".join([*lines, "##END=", ""])


def _points(number: int, line: str) -> list[tuple[float, float]]:
    """A line may hold several, apart by semicolons or blanks."""
    cells = re.findall(r'[^\s,;"]+', line)
    if (
        len(cells) % 2
        or not all(map(NUMBER.fullmatch, cells))
        or re.search(r"\d,\d+[eE]?[+-]?\d*\s*[,;]", line)
    ):
        raise LineError(
            number, f"expected an amplitude and a phase, with decimal points, but got {line.strip()[:40]!r}."
        )
    points = list(zip(map(float, cells[0::2]), map(float, cells[1::2]), strict=True))
    for amplitude, phase in points:
        if abs(amplitude) > 100.001 or not np.isfinite(phase):
            raise LineError(
                number, f"({amplitude:g}, {phase:g}) is not an amplitude of up to 100% and a phase."
            )
    return points


def read_shape(text: str) -> Shape:
    labels: dict[str, tuple[int, str]] = {}
    label, points = "", []
    for number, line in enumerate(text.replace("\u2212", "-").split("\n"), 1):
        line = line.partition("$$")[0]
        if match := _LABEL.fullmatch(line):
            label = re.sub(r'[\s/_",;-]', "", match[1]).upper()  # as JCAMP-DX compares them
            if label == "XYDATA":
                raise LineError(
                    number, "is a gradient's shape or a spectrum. Only shapes with XYPOINTS are read."
                )
            if label == "XYPOINTS" and label in labels:
                raise LineError(number, "begins a second shape. Save each to a file of its own.")
            labels[label] = number, match[2].strip(' \t",;')
        elif label == "XYPOINTS":
            points += _points(number, line)
    if not 0 < len(points) <= MOST_SEGMENTS:
        raise LineError(
            labels["XYPOINTS"][0], f"has {len(points):,} points, but must have from 1 to {MOST_SEGMENTS:,}."
        )
    number, stated = labels.get("NPOINTS", (0, None))
    if stated is not None and not (
        NUMBER.fullmatch(stated) and float(stated.replace(",", ".")) == len(points)
    ):
        raise LineError(number, f"NPOINTS is {stated[:20]}, but there are {counted(len(points), 'point')}.")
    if "END" not in labels and (stated is None or not text.endswith("\n")):
        raise LineError(0, "has no line ##END=, so it may have been cut short.")
    amplitudes, phases = np.transpose(points)
    ours = _OURS.search(labels.get("$SHAPEPARAMETERS", (0, ""))[1])
    duration, scale = map(float, ours.groups()) if ours else (None, None)
    return Shape(amplitudes / 100 * np.exp(1j * np.radians(phases)), duration, scale)
