"""A calibration's checkpoint: a line of JSON for each measurement, on disk before the next one begins.

The first line names the format and holds the guess's pulse. Each later line has the control's `parameters`,
in the order of its leaves, and either their `reading`, which is null if it failed, or the `estimate` of their
loss if they have become the best. Nothing in it depends on the search, so any later search can go on from it.
"""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._model.pulses.pulse import Pulse
from ..._support.archive import require_writable

FORMAT = 1
_KIND = "ingrape calibration"


class Entry(NamedTuple):
    parameters: np.ndarray
    value: float
    is_reading: bool = True


def _rows_of(pulse: Pulse) -> np.ndarray:
    return np.column_stack([np.asarray(part, float) for part in (pulse.dt, pulse.u, pulse.n)])


def _line_of(entry: Entry) -> str:
    kind, value = (
        "reading" if entry.is_reading else "estimate",
        entry.value if np.isfinite(entry.value) else None,
    )
    return json.dumps({kind: value, "parameters": entry.parameters.astype(float).tolist()})


class Journal:
    """Its `entries` are those that the file held when it was opened."""

    def __init__(self, path: Path, guess: Pulse, size: int) -> None:
        require_writable(path)
        self.path, self._guess, self._size = path, _rows_of(guess), size
        self._unwritten: list[Entry] = []
        data = path.read_bytes() if path.exists() else b""
        header = json.dumps({"kind": _KIND, "format": FORMAT, "guess": self._guess.tolist()})
        *lines, last = data.split(b"\n")
        # A crash while a line was written leaves it unfinished, and the next line takes its place.
        self._length, self._seen, self._prefix = len(data) - len(last), len(data), ""
        if last.rstrip().endswith(b"}"):
            lines, self._length, self._prefix = [*lines, last], len(data), "\n"
        if not lines and header.encode().startswith(last):
            self._append(header)
        else:
            self._check_header((lines or [last])[0])
        self.entries = [self._entry(number, line) for number, line in enumerate(lines[1:], 2) if line.strip()]

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            is_ours, version = header["kind"] == _KIND, int(header["format"])
            guess = np.array(header["guess"] if version <= FORMAT else [], float)
        except (ValueError, KeyError, TypeError):
            is_ours, version, guess = False, 0, np.zeros(0)
        if not is_ours:
            raise ValueError(
                f"{self.path} is not the checkpoint of a calibration. Give another `checkpoint`."
            )
        if version > FORMAT:
            raise ValueError(
                f"{self.path} has format version {version}, which is newer than this ingrape reads "
                f"({FORMAT}). Upgrade ingrape."
            )
        own = self._guess  # Another processor, or float32, may change its last digits.
        if guess.shape != own.shape or np.any(abs(guess - own) > 1e-5 * abs(own).max(0)):
            raise ValueError(
                f"{self.path} holds a calibration that began with another pulse. To resume it, pass the "
                "first guess as `control`. To start anew, give another `checkpoint`."
            )

    def _entry(self, number: int, line: bytes) -> Entry:
        try:
            fields = json.loads(line)
            parameters, is_reading = np.array(fields["parameters"], float), "reading" in fields
            value = fields["reading" if is_reading else "estimate"]
            entry = Entry(parameters, np.nan if value is None else float(value), is_reading)
        except (ValueError, KeyError, TypeError):
            entry = None
        if entry is None or not np.isfinite(entry.parameters).all():
            raise ValueError(f"{self.path}, line {number}: is damaged. Delete that line to keep the others.")
        if entry.parameters.shape != (self._size,):
            raise ValueError(
                f"{self.path}, line {number}: has {entry.parameters.size} parameters, but `control` has "
                f"{self._size}. Pass the control with which it began, or give another `checkpoint`."
            )
        return entry

    def _append(self, line: str) -> None:
        with self.path.open("ab") as file:
            if file.tell() != self._seen:
                raise ValueError(
                    f"{self.path} was changed by something else, such as another calibration. Make a new "
                    "Calibration to go on from the file as it is now."
                )
            try:
                file.truncate(self._length)
                file.write(data := f"{self._prefix}{line}\n".encode())
                file.flush()
                os.fsync(file.fileno())
            finally:
                self._seen = os.fstat(file.fileno()).st_size
        self._length, self._prefix = self._length + len(data), ""

    def add(self, entries: list[Entry]) -> None:
        """Any that a full disk has refused are written first."""
        self._unwritten += entries
        if self._unwritten:
            self._append("\n".join(map(_line_of, self._unwritten)))
        self._unwritten = []
