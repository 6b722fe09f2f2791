"""The figures that the commands write."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._engines.evolution import mean_populations
from .._problems.evolving import EvolutionProblem
from .._problems.transfer import Problem
from .._solvers.result import Result, Status
from .._support.archive import replacing

_MOST_PATHS = 6
_MOST_LEVELS, _FULLEST_LEVELS = 64, 10  # past the first, only the second are drawn


def new_figure(rows: int, columns: int) -> Figure:
    return Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")


def save_figure(path: Path, figure: Figure) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=140)


def _shown_states(problem: EvolutionProblem) -> tuple[Any, Any]:
    """The initial states to follow, and their targets. For a gate it is the first of its subspace."""
    if not isinstance(problem, Problem):
        return np.asarray(problem._initial_kets())[0], None
    if problem.system.dimension > 2:
        return problem.initial, None
    target = getattr(problem.objective, "target", None)
    return problem._initial_states(), None if target is None else target.reshape(-1, *target.shape[-2:])


def draw_run(
    path: Path, problem: EvolutionProblem, best: Result, result: Result, columns: dict[str, np.ndarray]
) -> None:
    system, pulse = problem.system, best.pulse
    controls = [name for name in "un" if getattr(pulse, name).size]
    varied = [name for name, values in columns.items() if name != "start" and len(np.unique(values)) > 1][:2]
    count = 2 + len(controls) + bool(columns) + bool(varied)
    rows, width = (1, 3) if count == 3 else (2, -(-count // 2))
    figure, places = new_figure(rows, width), iter(range(1, count + 1))

    def panel(**options: Any) -> Any:
        return figure.add_subplot(rows, width, next(places), **options)

    initial, target = _shown_states(problem)
    if not np.isfinite(best.value) and best.status == Status.nonfinite:
        panel(title="no finite trajectory").set_axis_off()
    elif system.dimension == 2:
        few = initial[:_MOST_PATHS] if initial.ndim == 3 else initial
        plot.bloch(
            system,
            pulse,
            few,
            target=None if target is None else target[:_MOST_PATHS],
            ax=panel(projection="3d"),
        )
    else:
        levels = None
        if system.dimension > _MOST_LEVELS:
            levels = sorted(
                np.argsort(-mean_populations(system, pulse, initial).max(0))[:_FULLEST_LEVELS].tolist()
            )
        plot.populations(system, pulse, initial, levels=levels, ax=panel())
    plot.convergence(result, ax=panel())
    for name in controls:
        plot.controls(pulse, which=name, ax=panel())
    if columns:
        figure.suptitle("The trajectory and the controls are those of the best lane", fontsize="medium")
        plot.sweep_distribution(result, ax=panel())
    if varied:
        plot.sweep_map(
            result, *(columns[name] for name in varied), x_label=varied[0], y_label=varied[-1], ax=panel()
        )
    save_figure(path, figure)
