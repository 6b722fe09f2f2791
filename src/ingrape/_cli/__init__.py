"""The command line. Commands import their work only when they run, so that `--help` is instant."""

import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from .._version import __version__

_PATH = click.Path(path_type=Path)
_json = click.option("--json", "as_json", is_flag=True, help="Print only JSON on standard output.")
_force = click.option("--force", is_flag=True, help="Overwrite earlier files.")
_problem = click.argument("problem", type=_PATH, metavar="PROBLEM.toml")


def _out(what: str) -> Callable[[Any], Any]:
    return click.option("--out", required=True, type=_PATH, metavar="DIR", help=f"The folder for {what}.")


def _perform(name: str, **arguments: Any) -> None:
    from .runtime import perform  # noqa: PLC0415 - `--help` does without it

    sys.exit(perform(lambda: getattr(import_module(f".{name}_command", __name__), name)(**arguments)))


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ingrape")
def main() -> None:
    """Optimal control of open quantum systems, with coherent and incoherent controls.

    Start with `ingrape init problem.toml`. Exit codes: 0 done, 1 the run failed, 2 bad input.
    """


@main.command()
@click.argument("path", type=_PATH, default="problem.toml")
@click.option(
    "--kind",
    type=click.Choice(["qubit", "nlevel", "general"], case_sensitive=False),
    default="qubit",
    show_default=True,
    help="The kind of system.",
)
@_force
def init(**arguments: Any) -> None:
    """Write a commented problem file to start from."""
    _perform("init", **arguments)


@main.command()
@_problem
@_out("result.npz, pulse.csv, summary.json and figure.png")
@click.option("--resume", is_flag=True, help="Go on from where an earlier run in DIR stopped.")
@_force
@_json
@click.option(
    "--distributed", is_flag=True, help="Share a [sweep] between the processes of a Slurm or Open MPI job."
)
@click.option("--coordinator", metavar="HOST:PORT", help="Without a scheduler: where process 0 listens.")
@click.option("--processes", type=click.IntRange(1), metavar="N", help="How many processes share it.")
@click.option("--process-id", type=click.IntRange(0), metavar="I", help="This one's number, from 0.")
def run(**arguments: Any) -> None:
    """Optimise a problem, or every lane of its sweep."""
    _perform("run", **arguments)


@main.command()
@_problem
@click.argument("pulse", type=_PATH, metavar="PULSE.csv")
@click.option("--columns", metavar="t,u1,n1", help="Which column is which, if the file does not say.")
@click.option("--duration", type=float, help="Where the pulse ends, if the file does not say.")
@click.option("--scale", type=float, help="The drive at full scale, if the file holds fractions of it.")
@click.option(
    "--waveform", is_flag=True, help="The file is what the generator plays: send it through the line."
)
@_json
def simulate(**arguments: Any) -> None:
    """Replay a pulse on its own time grid."""
    _perform("simulate", **arguments)


@main.command()
@click.argument("result", type=_PATH, metavar="RESULT.npz")
@click.argument("file", type=_PATH, metavar="[FILE]", required=False)
@click.option(
    "--out", type=_PATH, metavar="FILE", help="The file to write, if it is not the second argument."
)
@click.option(
    "--format",
    type=click.Choice(["openpulse", "bruker", "csv"], case_sensitive=False),
    help="The default follows a name that ends in .qasm, .shape or .csv.",
)
@click.option("--scale", type=float, multiple=True, help="The drive at full scale. Repeat it for each pair.")
@click.option(
    "--time-unit",
    type=click.Choice(["s", "ms", "us", "ns", "ps", "fs"]),
    help="The problem's unit of time, from which the file's seconds follow.",
)
@click.option("--drives", metavar="1,2", help="Only these drives, in this order, and no n.")
@click.option("--lane", type=click.IntRange(0), metavar="I", help="This lane of a sweep, and not the best.")
@_force
@_json
def export(**arguments: Any) -> None:
    """Write a result's waveform for a generator or a spectrometer."""
    _perform("export", **arguments)


@main.command()
@_problem
@click.option("--mpmath", is_flag=True, help="Compare with a 30-digit reference, which is slow.")
@_json
def gradcheck(**arguments: Any) -> None:
    """Compare every engine's gradient at the guess."""
    _perform("gradcheck", **arguments)


@main.command()
@_problem
def explain(**arguments: Any) -> None:
    """Say which method the problem runs on, and why."""
    _perform("explain", **arguments)


@main.command()
@_json
def check(**arguments: Any) -> None:
    """Test each engine, a solve and a sweep on this device, against SciPy."""
    _perform("check", **arguments)


@main.command()
@_out("the three figures and paper.json")
@_force
@_json
def paper(**arguments: Any) -> None:
    """Reproduce the paper's examples and figures."""
    _perform("paper", **arguments)
