"""A gate's fidelity, leakage and phases, and a loss's sampling error, as the commands give them."""

from typing import Any

import click
import jax
import numpy as np

from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._problems.ensemble import Ensemble
from .._problems.gates.report import GateReport
from .._problems.problem import AbstractProblem
from .._solvers.result import Result
from .._support.text import counted


def played(result: Result) -> Control | Pulse:
    """What gives the result's loss. The pulse is quicker, where it is enough."""
    return result.control if result.substeps else result.pulse


def gate_entries(
    problem: AbstractProblem, members: list[dict[str, float]], pulse: Control | Pulse
) -> dict[str, Any]:
    """A summary's entries on a gate. `gate` is the report of an ensemble's worst member."""
    ensemble = problem if isinstance(problem, Ensemble) else Ensemble([problem])
    reports = [jax.device_get(report)._asdict() for report in ensemble.report(pulse)]
    if len(reports) < 2:
        return {"gate": reports[0]} if reports else {}
    listed = [values | report for values, report in zip(members, reports, strict=True)]
    return {"gate": min(reports, key=lambda report: report["fidelity"]), "members": listed}


def echo_sampling_error(error: float | None, substeps: int | None) -> None:
    if error:
        steps = f"With {counted(substeps, 'substep')}, its" if substeps else "Its"
        click.echo(f"{steps} sampling error, against the loss in continuous time, is about {error:.2g}.")


def echo_gate(summary: dict[str, Any]) -> None:
    if "members" in summary:
        click.echo(f"For the worst of {counted(len(summary['members']), 'member')}:")
    if "gate" in summary:
        click.echo(GateReport._make(np.asarray(summary["gate"][name]) for name in GateReport._fields))
