"""The figures that the commands write."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._engines.evolve import mean_populations, steady_state, to_draw
from .._files.problems.problem_file import ProblemFile
from .._model.states.inputs import are_traceless
from .._problems.gates.gate_problem import GateProblem
from .._problems.gates.shared_phases import at_angles
from .._problems.problem import evaluation_of
from .._problems.transfer import Problem
from .._solvers.result import Result
from .._support.archive import replacing
from .._support.module import replaced
from ..controls._nests import has_line
from ..plot._pulse import height_of, rows_of
from .reports import played

_MOST_PATHS, _MOST_SOURCES = 6, 3
_MOST_LEVELS, _FULLEST_LEVELS = 64, 10  # past the first, only the second are drawn
_CAVITY_LEVELS = range(8, 513)
_POINTS_BETWEEN_MEMBERS = 17
_WIDTH, _ROW_HEIGHT, _GATE_HEIGHT = 12.6, 3.4, 3.9

# It draws into the axes that it makes with the function that it is given.
Panel = Callable[[Callable[..., Any]], Any]


def new_figure(rows: int, columns: int) -> Figure:
    return Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")


def save_figure(path: Path, figure: Figure) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=140)


def _bloch_panel(problem: Problem, best: Result) -> Panel:
    target = getattr(problem.objective, "target", None)
    targets = None if target is None else target.reshape(-1, 2, 2)[:_MOST_PATHS]
    assert problem.initial is not None  # A steady state is drawn from where it is.
    initial = problem.initial.reshape(-1, 2, 2)[:_MOST_PATHS]
    return lambda new: plot.bloch(
        problem.system, best.pulse, initial, target=targets, ax=new(projection="3d")
    )


def _final_state(problem: Problem, best: Result) -> np.ndarray:
    """The final state, or the first of them if there are several."""
    states = to_draw(problem.system, best.pulse, problem.initial)
    kets = states.kets_up_to_phase
    final = np.asarray(states.matrices()[-1] if kets is None else kets[-1][..., None])
    return final[0] if final.ndim == 3 else final


def _state_panels(file: ProblemFile, problem: Problem, best: Result) -> list[Panel]:
    system, size, levels = problem.system, problem.system.dimension, None
    if problem.initial is None:  # One cycle is shown, from the steady state.
        problem = replaced(problem, initial=steady_state(system, best.pulse))
    elif are_traceless(problem.initial).any():  # An operator has no populations.
        return []
    if size == 2:
        return [_bloch_panel(problem, best)]
    if size > _MOST_LEVELS:
        peaks = mean_populations(system, best.pulse, problem.initial).max(0)
        levels = sorted(np.argsort(-peaks)[:_FULLEST_LEVELS].tolist())
    dims = file.source.parts.get(size, (size,))
    panels: list[Panel] = [
        lambda new: plot.populations(system, best.pulse, problem.initial, levels=levels, dims=dims, ax=new())
    ]
    cavities = [k for k, own in enumerate(dims) if own in _CAVITY_LEVELS and own in file.source.ladders]
    for part in cavities[:1]:
        draw = partial(plot.wigner, _final_state(problem, best), dims=dims, part=part)
        panels.append(lambda new, draw=draw: draw(ax=new()).set_title("final state", fontsize="medium"))
    return panels


def _shared_angles(file: ProblemFile, lane: dict[str, Any], best: Result) -> Any:
    """Those of an ensemble that shares its phases. A member's own would hide its Z errors."""
    if (table := file.document.ensemble) is None or not table.shared_phases:
        return None
    return evaluation_of(file.build(lane)[0], played(best)).phases.angles


def _ensemble_panels(file: ProblemFile, lane: dict[str, Any], best: Result, angles: Any) -> list[Panel]:
    """The loss along the first of the ensemble's values that varies, with others at the middle member's."""
    members = file.members.values
    middle = members[len(members) // 2]
    for name in middle:
        if len(own := np.unique([member[name] for member in members])) > 1:
            values = np.linspace(own[0], own[-1], _POINTS_BETWEEN_MEMBERS)

            def build(value: float, name: str = name) -> Any:
                member = file.member(lane, middle | {name: value})
                return (
                    member
                    if angles is None
                    else lambda pulse: at_angles(evaluation_of(member, pulse), angles).total
                )

            draw = partial(plot.robustness, build, values, played(best), x_label=name)
            return [lambda new, draw=draw: draw(ax=new())]
    return []


def _noise_panels(file: ProblemFile, problem: Problem | GateProblem, best: Result) -> list[Panel]:
    def draw(index: int, new: Callable[..., Any]) -> None:
        ax = plot.filter_function(problem, played(best), file.noise[index], ax=new())
        ax.set_title(f"noise[{index}]", fontsize="medium")

    return [partial(draw, index) for index in range(min(len(file.noise), _MOST_SOURCES))]


def _sweep_panels(columns: dict[str, np.ndarray], result: Result) -> list[Panel]:
    panels: list[Panel] = [lambda new: plot.sweep_distribution(result, ax=new())]
    if varied := [name for name, values in columns.items() if name != "start" and np.ptp(values)][:2]:
        places = [columns[name] for name in varied]
        panels.append(
            lambda new: plot.sweep_map(result, *places, x_label=varied[0], y_label=varied[-1], ax=new())
        )
    return panels


def draw_run(path: Path, file: ProblemFile, lane: dict[str, Any], best: Result, result: Result) -> None:
    """A gate, then rows of small panels, then the pulse."""
    problem = file.member(lane, file.members.values[len(file.members.values) // 2])
    is_finite, panels = bool(np.isfinite(best.value)), []
    if is_finite and isinstance(problem, Problem):
        panels += _state_panels(file, problem, best)
    panels.append(lambda new: plot.convergence(result, ax=new()))
    angles = _shared_angles(file, lane, best) if is_finite else None
    if is_finite:
        panels += _ensemble_panels(file, lane, best, angles) + _noise_panels(file, problem, best)
    panels += _sweep_panels(file.axes.columns(), result) if file.axes.values else []
    rows = -(-len(panels) // 3)
    controls = len(rows_of(best.control if is_finite and has_line(best.control) else best.pulse))
    is_beside = len(panels) == 1  # a lone panel stands beside the pulse
    heights = [_GATE_HEIGHT] if is_finite and isinstance(problem, GateProblem) else []
    heights += (
        [max(_ROW_HEIGHT, height_of(controls))] if is_beside else [rows * _ROW_HEIGHT, height_of(controls)]
    )
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    parts = list(figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0])
    if is_finite and isinstance(problem, GateProblem):
        known = file.source.parts
        sizes = [problem.system.dimension] * (problem._subspace.levels is not None) + [problem._size]
        dims = next((known[size] for size in sizes if size in known), None)
        plot.gate(problem, played(best), dims=dims, angles=angles, figure=parts.pop(0))
    small, lowest = parts[0].subfigures(1, 2, width_ratios=[1, 2]) if is_beside else parts
    for place, panel in enumerate(panels, 1):
        panel(partial(small.add_subplot, rows, -(-len(panels) // rows), place))
    if is_finite:
        plot.pulse(best.control, figure=lowest)
    else:
        lowest.suptitle("The loss is not finite")
    subjects = ["the best lane"] * bool(file.axes.values) + ["the middle member"] * (
        len(file.members.values) > 1
    )
    if subjects:
        figure.supxlabel(f"Shown for {' and '.join(subjects)}.", fontsize="small")
    save_figure(path, figure)
