"""Many results at once: a sweep's losses, and errors over the (û, n̂) plane."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from .._model.inputs import ArrayInput, as_choice, as_real
from .._solvers.result import Result, Status
from ._style import COLOURS, axes_or_new, finish

if TYPE_CHECKING:
    from ..gradients import ErrorMap

_FLOOR = 1e-17


def _losses(result: Result) -> tuple[np.ndarray, bool]:
    """The losses, and whether they suit a logarithmic scale."""
    result._count_lanes()
    values = np.asarray(result.value, float)
    finite = values[np.isfinite(values)]
    logarithmic = bool(
        finite.size and finite.min() > -1e-12 and finite.max() > 10 * max(finite.min(), _FLOOR)
    )
    return np.maximum(values, _FLOOR) if logarithmic else values, logarithmic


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
        color=[COLOURS[status - 1] for status in present],
        label=[f"{status} ({np.sum(statuses == status):,})" for status in present],
    )
    ax.set_xscale("log" if logarithmic else "linear")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    finish(ax, "final loss", "lanes").legend(fontsize="small", framealpha=0.8, edgecolor="none")
    return ax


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
    (values, logarithmic) = _losses(result)
    ax = axes_or_new(ax)
    places = [as_real(place, name, ndim=1) for name, place in (("x", x), ("y", y)) if place is not None]
    if any(place.shape != values.shape for place in places):
        raise ValueError(
            f"`x` and `y` must have one entry a lane, {values.shape}, but have {[p.shape for p in places]}."
        )
    if y is None:
        ax.plot(places[0], values, "o", color=COLOURS[0], markersize=4)
        ax.set_yscale("log" if logarithmic else "linear")
        return finish(ax, x_label, "final loss")
    colours = {"norm": LogNorm() if logarithmic else Normalize(), "cmap": "viridis", "rasterized": True}
    (xs, columns), (ys, rows) = (np.unique(place, return_inverse=True) for place in places)
    if len(xs) * len(ys) <= len(values):
        grid = np.full((len(ys), len(xs)), np.nan)
        np.fmin.at(grid, (rows, columns), values)
        drawn = ax.pcolormesh(xs, ys, grid, shading="nearest", **colours)
    else:
        order = np.argsort(-values)
        size = np.clip(4e4 / len(values), 2, 36)
        drawn = ax.scatter(
            *(place[order] for place in places), c=values[order], s=size, linewidths=0, **colours
        )
    ax.figure.colorbar(drawn, ax=ax, label="final loss")
    return finish(ax, x_label, y_label)


def error_map(errors: "ErrorMap", method: str, *, quantity: str = "gradient", ax: Axes | None = None) -> Axes:
    """One method's error over the (û, n̂) plane, with the curve Δ = 0 and the triple point.

    Args:
        errors: From `gradients.error_map`. All of its methods share one scale of colour.
        method: One of its methods, such as `"analytic"` or `"diagonalized"`.
        quantity: `"gradient"` or `"state"`.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> errors = ig.gradients.error_map([1.0, 2.0], [0.5, 5.0])
        >>> ig.plot.error_map(errors, "diagonalized").get_title()
        'diagonalized'
    """
    table = getattr(errors, as_choice(quantity, "quantity", ("gradient", "state")))
    values = np.nan_to_num(table[as_choice(method, "method", tuple(table))], nan=1.0)
    worst = max(np.nan_to_num(each, nan=1.0).max() for each in table.values())  # one scale for all methods
    axes: Any = axes_or_new(ax)
    norm = LogNorm(_FLOOR, np.clip(worst, 1e-14, 1))
    drawn = axes.pcolormesh(
        errors.u_hat,
        errors.n_hat,
        np.maximum(values, _FLOOR),
        norm=norm,
        cmap="cividis",
        shading="nearest",
        rasterized=True,
    )
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    # A double root at λ = s − n̂ requires n̂ = 2s³/(1 − s²) and û = (1 + s²)/√(s² − 1), with s < −1.
    s = -1 - np.geomspace(1e-4, 2 + np.abs(errors.u_hat).max(), 600)
    for sign, name in ((1, r"$\Delta = 0$"), (-1, None)):
        axes.plot(
            sign * (1 + s**2) / np.sqrt(s**2 - 1),
            2 * s**3 / (1 - s**2),
            "--",
            color=COLOURS[5],
            linewidth=0.9,
            label=name,
        )
    axes.plot(
        [-(8**0.5), 8**0.5],
        [27**0.5] * 2,
        "o",
        color=COLOURS[1],
        fillstyle="none",
        markersize=9,
        label="triple point",
    )
    axes.set(title=method, **limits)
    axes.figure.colorbar(drawn, ax=axes, label=f"error in the {quantity}")
    return finish(axes, r"$\hat u$", r"$\hat n$")
