"""`ingrape export`."""

import re
from pathlib import Path

import click
import numpy as np

from .._files.pulses.pulse_file import save_pulse
from .._files.results.result_file import load
from .._model.pulses.pulse import Pulse
from .._solvers.result import Result, Status
from .._support.archive import require_writable
from .._support.text import counted, warn
from ..controls._nests import waveform_of
from .runtime import DONE, as_json_text, configure_jax, refuse_to_overwrite, require_positive

_FORMATS = {".qasm": "openpulse", ".shape": "bruker", ".csv": "csv"}
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}


def _one_run(path: Path, lane: int | None) -> Result:
    path = path / "result.npz" if path.is_dir() else path
    if not path.is_file():
        raise ValueError(
            f"{path} is not a file. Give the result.npz that `ingrape run` wrote, or its folder."
        )
    result = load(path)
    if lanes := np.size(result.value) * np.ndim(result.value):
        if lane is not None and lane >= lanes:
            raise ValueError(f"there is no lane {lane} in {path}, which has {counted(lanes, 'lane')}.")
        result = result.best() if lane is None else result.lane(lane)
    elif lane is not None:
        raise ValueError(f"--lane would have no effect: {path} is not a sweep.")
    if not np.isfinite(result.value):
        raise ValueError(f"{path} has no pulse to export, since its loss is not finite.")
    if result.status == Status.infeasible:
        warn(f"the pulse in {path} does not meet its limits.")
    return result


def _chosen(pulse: Pulse, drives: str) -> Pulse:
    words, count = re.split(r"[\s,;]+", drives.strip()), pulse.u.shape[1]
    numbers = [int(match[1]) if (match := re.fullmatch(r"[uU]?([0-9]{1,9})", word)) else 0 for word in words]
    if not all(1 <= number <= count for number in numbers):
        raise ValueError(
            f"--drives must list numbers from 1 to {count}, as in --drives 1,2, but is {drives!r}."
        )
    return Pulse(np.asarray(pulse.u)[:, np.array(numbers) - 1], None, pulse.dt)


def export(
    result: Path,
    file: Path | None,
    out: Path | None,
    format: str | None,
    scale: tuple[float, ...],
    time_unit: str | None,
    drives: str | None,
    lane: int | None,
    force: bool,
    as_json: bool,
) -> int:
    if (path := file or out) is None or (file and out):
        raise ValueError("name one file to write, as in: ingrape export results/result.npz pulse.qasm")
    if (format := format or _FORMATS.get(path.suffix.lower())) is None:
        raise ValueError(
            f"the name {path.name} does not say the format. Give --format openpulse, bruker or csv."
        )
    if format == "csv" and time_unit is not None:
        raise ValueError("--time-unit is for OpenPulse or Bruker. CSV keeps the problem's own units.")
    for each in scale:
        require_positive(each, "--scale")
    refuse_to_overwrite([] if force else [path])
    require_writable(path)
    configure_jax()
    run = _one_run(result, lane)
    pulse = waveform_of(run.control)
    pulse = pulse if drives is None else _chosen(pulse, drives)
    pulse = Pulse(pulse.u, pulse.n, pulse.dt * _SECONDS[time_unit or "s"])
    save_pulse(path, pulse, format=format, scale=np.squeeze(scale) if scale else None)
    segments, duration, unit = len(pulse.dt), float(pulse.duration), " s" * (format != "csv")
    if as_json:
        click.echo(
            as_json_text({"file": str(path), "format": format, "segments": segments, "duration": duration})
        )
    else:
        click.echo(f"Wrote {path}: {counted(segments, 'segment')}, {duration:.10g}{unit} in all.")
    if unit and time_unit is None:
        click.echo(
            "note: the result's times are taken as seconds. If they are not, give --time-unit.", err=True
        )
    return DONE
