"""`ingrape simulate`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .._engines.evolution import channel, evolve
from .._files.problems import ProblemFile
from .._files.pulses import load_pulse
from .._files.reading import FileError
from .._model.states import to_bloch
from .._problems.transfer import Problem
from .._support.text import counted
from .runtime import DONE, as_json_text, configure_jax


def simulate(problem: Path, pulse: Path, as_json: bool) -> int:
    configure_jax()
    file, samples = ProblemFile(problem), load_pulse(pulse)
    posed, _ = file.build()
    try:
        terms = {name: float(term) for name, term in posed.terms(samples).items()}
        if isinstance(posed, Problem):
            name, final = (
                "final_state",
                np.asarray(evolve(posed.system, samples, posed.initial, engine=posed.engine)),
            )
        else:
            name, final = "channel", np.asarray(channel(posed.system, samples, engine=posed.engine))
    except ValueError as error:
        raise FileError(f"{pulse}: does not suit {problem}: {error}") from error
    if file.axes.values:
        click.echo("note: the [sweep] table plays no part in a replay.", err=True)
    summary: dict[str, Any] = {
        "value": sum(terms.values()),
        "terms": terms,
        "segments": len(samples.dt),
        "duration": samples.duration,
    }
    summary[name] = {"real": np.real(final), "imag": np.imag(final)}
    if final.shape[-1] == 2:
        summary["bloch"] = to_bloch(final)
    if as_json:
        click.echo(as_json_text(summary))
    else:
        click.echo(
            f"Loss {summary['value']:.10g} after {counted(len(samples.dt), 'segment')}, "
            f"at time {samples.duration:.10g}."
        )
        click.echo(
            f"The {name.replace('_', ' ')} is\n{np.array2string(final, precision=6, suppress_small=True)}"
        )
    return DONE
