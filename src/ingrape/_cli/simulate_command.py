"""`ingrape simulate`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .._engines.evolution import engine_for, run
from .._engines.evolve import channel, evolve, steady_state
from .._files.problems.problem_file import ProblemFile
from .._files.pulses.columns import AS_FLAGS, as_names
from .._files.pulses.pulse_file import read_pulse
from .._files.pulses.times import Duration
from .._files.text import FileError
from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._model.states.inputs import to_bloch
from .._problems.ensemble import members_of
from .._problems.problem import AbstractProblem, pulse_of, substeps_of
from .._problems.transfer import Problem
from .._solvers.drivers.optimize import optimize
from .._support.text import counted
from ..controls import PiecewiseConstant
from .reports import echo_gate, echo_sampling_error, gate_entries
from .runtime import DONE, as_json_text, configure_jax, require_positive

_LARGEST_MATRIX, _LARGEST_CHANNEL = 512, 100  # levels


def _outcome(posed: Any, pulse: Pulse) -> tuple[str, np.ndarray]:
    """Where a whole matrix would be too large to print, kets take its place if there are any."""
    system, is_gate = posed.system, not isinstance(posed, Problem)
    if not is_gate and posed.initial is None:
        return "steady_state", np.asarray(steady_state(system, pulse, engine=posed.engine))
    if system.dimension > (_LARGEST_CHANNEL if is_gate else _LARGEST_MATRIX):
        evolution = posed.evolutions()[0]
        if (engine := engine_for(evolution).engine).takes_kets:
            return "final_kets", np.asarray(run(evolution, engine, pulse).final.kets)
    if is_gate:
        return "channel", np.asarray(channel(system, pulse, engine=posed.engine))
    return "final_state", np.asarray(evolve(system, pulse, posed.initial, engine=posed.engine))


def _read(
    file: ProblemFile, path: Path, columns: str | None, duration: float | None, scale: float | None
) -> Pulse:
    """The problem's own duration settles only what the pulse's file leaves open."""
    names, own = None if columns is None else as_names(columns, "--columns"), file.document.control.duration
    require_positive(duration, "--duration")
    require_positive(scale, "--scale")
    stated = Duration(duration, is_binding=True) if duration is not None else None
    if stated is None and own is not None and file.document.control.duration_bounds is None:
        stated = Duration(own, is_binding=False)
    return read_pulse(path, names, stated, scale, AS_FLAGS)


def _as_control(pulse: Pulse) -> Control:
    """On an even grid if it has one, where a line is faster and its delay is met exactly."""
    u, n = (values if values.size else None for values in (pulse.u, pulse.n))
    if np.allclose(pulse.dt, pulse.dt[0], 1e-9, 0):
        return PiecewiseConstant(u, n, duration=pulse.duration)
    return PiecewiseConstant(u, n, times=pulse.times)


def _to_accuracy(file: ProblemFile, control: Control | Pulse) -> tuple[AbstractProblem, float]:
    """The problem in the steps that the file asks for, and its sampling error."""
    if (accuracy := file.document.optimizer.accuracy) is None or isinstance(control, Pulse):
        posed, _ = file.build()
        return posed, float(posed.sampling_error(control))
    found = optimize(file.build()[0], control, max_steps=0, accuracy=accuracy)
    return file.build({"substeps": found.substeps})[0], float(found.sampling_error)  # pyright: ignore


def simulate(
    problem: Path,
    pulse: Path,
    columns: str | None,
    duration: float | None,
    scale: float | None,
    waveform: bool,
    as_json: bool,
) -> int:
    configure_jax()
    file = ProblemFile(problem)
    samples = _read(file, pulse, columns, duration, scale)
    has_line = file.document.control.line is not None
    if waveform and not has_line:
        raise ValueError(f"--waveform would have no effect: {problem} has no control.line.")
    try:
        control = file.guesses.through_line(_as_control(samples)) if waveform else samples
        posed, error = _to_accuracy(file, control)
        samples = pulse_of(posed, control)
        terms = {name: float(term) for name, term in posed.terms(samples).items()}
        members = members_of(posed)
        name, final = _outcome(members[len(members) // 2], samples)
        gate = gate_entries(posed, file.members.values, samples)
    except ValueError as error:
        raise FileError(f"{pulse}: does not suit {problem}: {error}") from error
    if file.axes.values:
        click.echo("note: the [sweep] table plays no part in a replay.", err=True)
    if has_line and not waveform:
        click.echo(
            "note: the pulse is taken as it reaches the system. For the generator's, add --waveform.",
            err=True,
        )
    summary: dict[str, Any] = {
        "value": sum(terms.values()),
        "sampling_error": error,
        "terms": terms,
        "segments": len(samples._segments),
        "duration": samples.duration,
        **gate,
    }
    summary[name] = {"real": np.real(final), "imag": np.imag(final)}
    if final.shape[-1] == 2:
        summary["bloch"] = to_bloch(final)
    if as_json:
        click.echo(as_json_text(summary))
    else:
        click.echo(
            f"Loss {summary['value']:.10g} after {counted(summary['segments'], 'segment')}, "
            f"at time {samples.duration:.10g}."
        )
        echo_sampling_error(error, substeps_of(posed))
        echo_gate(summary)
        whose = "The middle member's" if len(members) > 1 else "The"
        subject = f"{whose} {name.replace('_', ' ')} {'are' if name == 'final_kets' else 'is'}"
        click.echo(f"{subject}\n{np.array2string(final, precision=6, suppress_small=True)}")
    return DONE
