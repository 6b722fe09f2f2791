"""A sweep's losses."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._model.inputs import ArrayInput, as_real
from .._solvers.result import Result, Status, check_result
from ._style import COLOURS, FLOOR, axes_or_new, finish, legend_above, suits_logarithm

_REACHED, _MISSING = "#B8E0F5", "0.7"


def _values(result: Result) -> np.ndarray:
    check_result(result)._count_lanes()
    return np.asarray(result.value, float)


def _losses(result: Result) -> tuple[np.ndarray, bool]:
    """The losses, and whether they suit a logarithmic scale."""
    logarithmic = suits_logarithm(values := _values(result))
    return np.maximum(values, FLOOR) if logarithmic else values, logarithmic


def _is_geometric(places: np.ndarray) -> bool:
    ratios = places[1:] / places[:-1] if len(places) > 2 and places[0] > 0 else np.ones(1)
    return bool(np.allclose(ratios, ratios[0], 1e-2) and places[-1] > 10 * places[0] > 0)


def _cell_edges(places: np.ndarray) -> np.ndarray:
    if _is_geometric(places):
        return np.exp(_cell_edges(np.log(places) - np.log(places[-1]))) * places[-1]
    halves = np.diff(places) / 2 if len(places) > 1 else np.array([abs(places[0]) / 2 or 0.5])
    return np.r_[places[0] - halves[0], places[:-1] + halves[: len(places) - 1], places[-1] + halves[-1]]


def _draw_line(ax: Axes, x: np.ndarray, values: np.ndarray, reached: np.ndarray) -> None:
    """Draw the losses along one axis. The lanes that reached `tol` stand at the highest of their losses."""
    shown = np.where(reached, values.max(where=reached, initial=-np.inf), values)
    logarithmic = suits_logarithm(shown)
    shown = np.maximum(shown, FLOOR) if logarithmic else shown
    if not reached.all():
        ax.plot(x[~reached], shown[~reached], "o", color=COLOURS[1], markersize=4)
    if reached.any():
        (line,) = ax.plot(x[reached], shown[reached], "v", color=COLOURS[0], markersize=4)
        line.set_label("reached tol: at or below this")
        legend_above(ax, [line])
    ax.set(
        xscale="log" if _is_geometric(np.unique(x)) else "linear", yscale="log" if logarithmic else "linear"
    )


def draw_map(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, reached: np.ndarray, label: str
) -> None:
    """Draw the losses over two axes. The colours span the lanes that did not reach `tol`."""
    others = values[~reached & np.isfinite(values)]
    logarithmic = suits_logarithm(others)
    low, high = (others.min(), others.max()) if others.size else (1.0, 1.0)
    low = max(low, FLOOR) if logarithmic else low
    high = high if high > low else low + (abs(low) / 10 or 1)
    below = low / 10 if logarithmic else low - (high - low)
    shown = np.where(reached, below, np.maximum(values, low))
    colours: dict[str, Any] = {
        "norm": (LogNorm if logarithmic else Normalize)(low, high),
        "cmap": colormaps["magma_r"].with_extremes(under=_REACHED, bad=_MISSING),
        "rasterized": True,
    }
    (xs, columns), (ys, rows) = (np.unique(place, return_inverse=True) for place in (x, y))
    if len(xs) * len(ys) <= len(values):
        grid = np.full((len(ys), len(xs)), np.nan)
        np.fmin.at(grid, (rows, columns), shown)
        drawn = ax.pcolormesh(_cell_edges(xs), _cell_edges(ys), grid, **colours)
    else:
        order, size = np.argsort(-np.nan_to_num(shown, nan=np.inf)), np.clip(4e4 / len(values), 2, 36)
        drawn = ax.scatter(
            x[order], y[order], size, shown[order], linewidths=0, plotnonfinite=True, **colours
        )
    ax.set(xscale="log" if _is_geometric(xs) else "linear", yscale="log" if _is_geometric(ys) else "linear")
    if ax.get_xscale() == "linear":  # Signed decimals, such as offsets, would run into each other.
        ax.locator_params("x", nbins=5)
    if others.size:
        ax.figure.colorbar(drawn, ax=ax, label=label)
    kinds = {"reached tol": (reached, _REACHED), "not finite": (~np.isfinite(values), _MISSING)}
    if patches := [Patch(color=colour, label=name) for name, (lanes, colour) in kinds.items() if lanes.any()]:
        legend_above(ax, patches)


def sweep_distribution(result: Result, *, ax: Axes | None = None) -> Axes:
    """A histogram of the lanes' final losses, stacked by status.

    Args:
        result: From `sweep`.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> def build(z):
        ...     target = ig.Distance(ig.from_bloch([0, 0, z]))
        ...     return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), guess
        >>> ig.plot.sweep_distribution(ig.sweep(build, [0.4, 0.5])).get_legend_handles_labels()[1]
        ['reached_tol (2)']
    """
    (values, logarithmic), statuses = _losses(result), np.asarray(result.status)
    ax = axes_or_new(ax)
    finite = np.isfinite(values)
    positions = np.log10(values[finite]) if logarithmic else values[finite]
    spread = max(np.ptp(positions), 1e-3 * np.abs(positions).max()) if positions.any() else 1
    low = positions.min() if finite.any() else 0
    edges = np.linspace(low - spread / 100, low + 1.01 * spread, 31)
    present = [Status(code) for code in np.unique(statuses)]
    ax.hist(
        [values[finite & (statuses == status)] for status in present],
        list(10**edges if logarithmic else edges),
        stacked=True,
        color=[COLOURS[(status - 1) % len(COLOURS)] for status in present],
        label=[f"{status} ({np.sum(statuses == status):,})" for status in present],
    )
    ax.set_xscale("log" if logarithmic else "linear")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax, ax.get_legend_handles_labels()[0])
    return finish(ax, "final loss", "lanes")


def sweep_map(
    result: Result,
    x: ArrayInput,
    y: ArrayInput | None = None,
    *,
    x_label: str = "x",
    y_label: str = "y",
    ax: Axes | None = None,
) -> Axes:
    """The final loss against each lane's `x`, or as colour over its `x` and `y`, where the lowest shows.

    Lanes that reached `tol` share one colour, since their losses differ only by where they stopped.

    Args:
        result: From `sweep`, with L lanes.
        x: Each lane's place, (L,).
        y: Its second coordinate, (L,).
        x_label: The name of `x`.
        y_label: The name of `y`.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> def build(z):
        ...     target = ig.Distance(ig.from_bloch([0, 0, z]))
        ...     return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), guess
        >>> ig.plot.sweep_map(ig.sweep(build, [0.4, 0.5]), [0.4, 0.5], x_label="z").get_ylabel()
        'final loss'
    """
    values, reached = _values(result), np.asarray(result.status) == Status.reached_tol
    places = [as_real(x, "x", ndim=1), *([] if y is None else [as_real(y, "y", ndim=1)])]
    if any(place.shape != values.shape for place in places):
        raise ValueError(
            f"`x` and `y` must have one entry a lane, {values.shape}, but have {[p.shape for p in places]}. "
            "For a grid, pass the flattened arrays of np.meshgrid."
        )
    ax = axes_or_new(ax)
    if y is None:
        _draw_line(ax, places[0], values, reached)
        return finish(ax, x_label, "final loss")
    draw_map(ax, places[0], places[1], values, reached, "final loss")
    return finish(ax, x_label, y_label)
