"""`ingrape paper`: the examples and figures of Petruhanov and Pechen, arXiv:2307.08479."""

from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from .. import plot
from .._model.states.inputs import from_bloch
from .._model.systems.levels import Qubit
from .._problems.objectives import Distance
from .._problems.transfer import Problem
from .._solvers.drivers.optimize import optimize
from .._solvers.drivers.optimizers import adaptive_descent
from .._solvers.result import Result
from .._support.archive import require_writable, write_text
from .._support.text import aligned
from ..controls import paper_guess
from ..environment import gaussian_filter, planck_density
from .figures import new_figure, save_figure
from .runtime import DONE, as_json_text, configure_jax, holding_folder, refuse_to_overwrite

_FILES = ("figure1.png", "figure2.png", "figure3.png", "paper.json")


class _Example(NamedTuple):
    label: str
    target: tuple[float, float, float]
    segments: int
    h0: float
    stop: dict[str, Any]
    printed: dict[int, float]
    """The paper's loss by accepted steps. Its 34 iterations are 33 steps."""


_REACHABLE = (
    _Example("$M = 10$", (0, 0, 0.5), 10, 10.0, {"tol": 1e-8}, {33: 2.5e-9}),
    _Example("$M = 100$", (0, 0, 0.5), 100, 100.0, {"tol": 1e-8}, {33: 3.1e-9}),
)
_UNREACHABLE = (
    _Example(r"to $|+\rangle$", (1, 0, 0), 10, 1.0, {"max_steps": 978}, {55: 1.8e-3, 978: 6.7e-4}),
    _Example(r"to $|-\rangle$", (-1, 0, 0), 10, 1.0, {"max_steps": 1190}, {55: 2.2e-3, 1190: 6.8e-4}),
)


def _problem(example: _Example) -> Problem:
    return Problem(
        Qubit(omega=1.0, mu=0.1, gamma=0.01), from_bloch([0, 0, -1]), Distance(from_bloch(example.target))
    )


def _solve(example: _Example) -> Result:
    guess = paper_guess(duration=5.0, segments=example.segments)
    return optimize(_problem(example), guess, adaptive_descent(example.h0), **example.stop)


def _draw_spectra(path: Path) -> None:
    omega = np.linspace(0, 12, 601)
    planck = planck_density(omega, 1.0)
    filtered = {
        rf"filtered at $\omega = {centre}$": planck * gaussian_filter(omega, centre, 0.5) for centre in (2, 6)
    }
    figure = new_figure(1, 1)
    plot.spectrum(omega, {r"Planck, $\beta = 1$": planck, **filtered}, ax=figure.add_subplot())
    save_figure(path, figure)


def _draw_examples(path: Path, examples: tuple[_Example, ...], results: list[Result]) -> None:
    figure = new_figure(2, 2)
    ball = figure.add_subplot(2, 2, 1, projection="3d")
    loss, coherent, incoherent = (figure.add_subplot(2, 2, place) for place in (2, 3, 4))
    targets = from_bloch([example.target for example in examples])
    for example, result in zip(examples, results, strict=True):
        problem, label = _problem(example), example.label
        plot.bloch(
            problem.system,
            result.pulse,
            problem.initial,
            target=targets if example is examples[-1] else None,
            label=label,
            ax=ball,
        )
        plot.convergence(result, label=label, ax=loss)
        plot.controls(result.pulse, which="u", label=label, ax=coherent)
        plot.controls(result.pulse, which="n", label=label, ax=incoherent)
    save_figure(path, figure)


def paper(out: Path, force: bool, as_json: bool) -> int:
    require_writable(out / _FILES[0])
    with holding_folder(out):
        refuse_to_overwrite([] if force else [out / name for name in _FILES])
        return _reproduce(out, as_json)


def _reproduce(out: Path, as_json: bool) -> int:
    paths = [out / name for name in _FILES]
    configure_jax()
    _draw_spectra(paths[0])
    rows = []
    for path, examples in ((paths[1], _REACHABLE), (paths[2], _UNREACHABLE)):
        results = [_solve(example) for example in examples]
        _draw_examples(path, examples, results)
        for example, result in zip(examples, results, strict=True):
            history = np.asarray(result.history)
            for step, printed in example.printed.items():
                step = int(result.steps) if step == max(example.printed) else step
                setting = {
                    "target": example.target,
                    "segments": example.segments,
                    "h0": example.h0,
                    "initial_loss": history[0],
                }
                rows.append(setting | {"steps": step, "loss": history[step], "printed": printed})
    summary = as_json_text({"rows": rows, "files": _FILES})
    write_text(paths[3], summary + "\n")
    table = [("target", "M", "h0", "first loss", "steps", "our loss", "the paper's")]
    formats = {
        "target": "",
        "segments": "",
        "h0": "g",
        "initial_loss": ".10f",
        "steps": "",
        "loss": ".4e",
        "printed": ".1e",
    }
    table += [tuple(format(row[key], spec) for key, spec in formats.items()) for row in rows]
    remarks = [
        "The paper counts 33 steps as 34 iterations. "
        "Why its first two losses are 1.4 times lower is not known.",
        f"Files in {out}: {', '.join(_FILES)}.",
    ]
    click.echo(summary if as_json else "\n".join([aligned(table), "", *remarks]))
    return DONE
