"""A gate's fidelity, leakage and phases, as the commands give them."""

from typing import Any

import click
import jax
import numpy as np

from .._model.pulses.pulse import Pulse
from .._problems.ensemble import members_of
from .._problems.gates.gate_problem import GateProblem
from .._problems.gates.report import GateReport
from .._problems.problem import AbstractProblem
from .._support.text import counted


def gate_entries(problem: AbstractProblem, members: list[dict[str, float]], pulse: Pulse) -> dict[str, Any]:
    """A summary's entries on a gate. `gate` is the report of an ensemble's worst member."""
    gates = [member for member in members_of(problem) if isinstance(member, GateProblem)]
    reports = [jax.device_get(gate.report(pulse))._asdict() for gate in gates]
    if len(reports) < 2:
        return {"gate": reports[0]} if reports else {}
    listed = [values | report for values, report in zip(members, reports, strict=True)]
    return {"gate": min(reports, key=lambda report: report["fidelity"]), "members": listed}


def echo_gate(summary: dict[str, Any]) -> None:
    if "members" in summary:
        click.echo(f"For the worst of {counted(len(summary['members']), 'member')}:")
    if "gate" in summary:
        click.echo(GateReport._make(np.asarray(summary["gate"][name]) for name in GateReport._fields))
