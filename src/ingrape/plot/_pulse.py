"""Each control in a row of its own, with its bounds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .._model.pulses.control import Control, as_pulse
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from ._style import COLOURS, TIME, edges_of, figure_or_new

_MOST_ROWS = 8
# A bound further off than this many times the pulse's size would flatten it, and so is written.
_FURTHEST_BOUND = 4


def count_rows(controls: int) -> int:
    columns = min(-(-controls // _MOST_ROWS), 4)
    return -(-controls // columns) if controls else 0


def height_of(controls: int) -> float:
    return 0.7 + 0.95 * count_rows(controls)


def _bounds(limits: Limits, name: str, values: np.ndarray) -> list[np.ndarray]:
    """The lowest and the highest values, each (M, controls)."""
    sides = [np.broadcast_to(side, values.shape) for side in getattr(limits, name) or (-np.inf, np.inf)]
    if name == "n" or limits.radii is None:
        return sides
    radius = np.repeat(np.broadcast_to(limits.radii[1], (len(values), values.shape[1] // 2)), 2, 1)
    return [np.maximum(sides[0], -radius), np.minimum(sides[1], radius)]


def _draw_row(ax: Axes, edges: np.ndarray, values: np.ndarray, sides: list[np.ndarray], colour: str) -> None:
    width = 1.6 if len(values) <= 200 else 0.8
    ax.stairs(values, edges, baseline=None, color=colour, linewidth=width, zorder=3, gid="curve")
    centre, size = (values.max() + values.min()) / 2, abs(values).max()
    remarks = []
    for side, sign in zip(sides, "≥≤", strict=True):
        is_near = np.isfinite(side) & ((abs(side - centre) <= _FURTHEST_BOUND * size) | (size == 0))
        if is_near.any():
            style = {"color": "0.35", "linestyle": "--", "linewidth": 0.9, "gid": "bound"}
            ax.stairs(np.where(is_near, side, np.nan), edges, baseline=None, **style)
        if (far := side[np.isfinite(side) & ~is_near]).size:
            remarks.append(f"{sign} {far[np.argmin(abs(far - centre))]:.3g}")
    if remarks:
        place = {"xycoords": "axes fraction", "xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate("\n".join(reversed(remarks)), (1, 0.5), fontsize="small", color="0.35", **place)
    ax.margins(x=0.005, y=0.1)


def pulse(control: Control | Pulse, *, figure: FigureBase | None = None) -> FigureBase:
    """Each drive and each bath in a row of its own, with its bounds dashed.

    A bound far from the pulse is written beside its row. A pair of drives with a bounded amplitude also shows
    that amplitude, in grey.

    Args:
        control: A `Control`, or a `Pulse`, which has no bounds.
        figure: An empty figure or subfigure to draw into. The default is a new one.

    Returns:
        The figure.

    Examples:
        >>> import ingrape as ig
        >>> figure = ig.plot.pulse(ig.controls.paper_guess(duration=5.0, segments=10, u_bounds=(-2, 2)))
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['$u_{1}$', '$n_{1}$']
    """
    samples = as_pulse(control)
    limits = control.pulse_limits().on(samples.dt) if isinstance(control, Control) else Limits()
    u, n, edges = np.asarray(samples.u), np.asarray(samples.n), edges_of(samples)
    if not (count := u.shape[1] + n.shape[1]):
        raise ValueError("`control` has neither `u` nor `n`, so there is nothing to draw.")
    rows = count_rows(count)
    columns = -(-count // rows)
    figure = figure_or_new(figure, (4 + 3 * columns, height_of(count)))
    grid = figure.add_gridspec(rows, columns)
    axes: list[Any] = []
    for name, values, colour in (("u", u, COLOURS[0]), ("n", n, COLOURS[1])):
        sides = _bounds(limits, name, values)
        for k in range(values.shape[1]):
            column, row = divmod(len(axes), rows)
            axes.append(ax := figure.add_subplot(grid[row, column], sharex=axes[0] if axes else None))
            shown = [side[:, k] for side in sides]
            if name == "u" and limits.radii is not None:
                amplitude = np.hypot(*values[:, k - k % 2 : k - k % 2 + 2].T)
                ax.stairs(amplitude, edges, baseline=None, color="0.7", linewidth=0.9, gid="amplitude")
            _draw_row(ax, edges, values[:, k], shown, colour)
            is_lowest = row == rows - 1 or len(axes) == count
            ax.set(ylabel=f"${name}_{{{k + 1}}}$", xlabel=TIME if is_lowest else "")
            ax.tick_params(labelbottom=is_lowest)
            ax.xaxis.offsetText.set_visible(is_lowest)
            ax.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels(axes)
    return figure
