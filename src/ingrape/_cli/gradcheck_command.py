"""`ingrape gradcheck`."""

from dataclasses import asdict
from pathlib import Path

import click

from .._files.problems.problem_file import ProblemFile
from ..gradients import check_gradients
from .runtime import DONE, FAILED, as_json_text, configure_jax


def gradcheck(problem: Path, mpmath: bool, as_json: bool) -> int:
    configure_jax()
    file = ProblemFile(problem)
    with file.source.at("problem"):
        report = check_gradients(*file.build(), mpmath=mpmath)
    rows = [asdict(row) | {"passed": row.passed} for row in report.rows]
    summary = {"passed": report.passed, "reference": report.reference, "rows": rows, "notes": report.notes}
    click.echo(as_json_text(summary) if as_json else report)
    return DONE if report.passed else FAILED
