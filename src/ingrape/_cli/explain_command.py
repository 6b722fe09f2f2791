"""`ingrape explain`."""

from pathlib import Path

import click

from .._files.problems.problem_file import ProblemFile
from .._problems import explanation
from .runtime import DONE, configure_jax


def explain(problem: Path) -> int:
    configure_jax()
    file = ProblemFile(problem)
    with file.source.at("problem"):
        click.echo(explanation.explain(*file.build()))
    return DONE
