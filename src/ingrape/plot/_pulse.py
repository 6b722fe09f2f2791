"""Each control in a row of its own, with its bounds."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .._model.pulses.control import Control, as_pulse
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from ..controls._nests import distinct_waveform
from ..controls._wrapper import generator_of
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


class _Curve(NamedTuple):
    name: str
    number: int
    is_generator: bool
    edges: np.ndarray
    values: np.ndarray
    sides: list[np.ndarray]
    amplitude: np.ndarray | None
    """That of its pair, if that is bounded."""


def _curves(samples: Pulse, limits: Limits, is_generator: bool) -> list[_Curve]:
    limits, edges, found = limits.on(samples.dt), edges_of(samples), []
    for name in "un":
        sides = _bounds(limits, name, values := np.asarray(getattr(samples, name)))
        for k in range(values.shape[1]):
            is_polar = name == "u" and limits.radii is not None
            amplitude = np.hypot(*values[:, k - k % 2 : k - k % 2 + 2].T) if is_polar else None
            found.append(
                _Curve(
                    name, k + 1, is_generator, edges, values[:, k], [side[:, k] for side in sides], amplitude
                )
            )
    return found


def _are_alike(first: _Curve, second: _Curve) -> bool:
    """Whether one axis suits both."""
    low, high = sorted(abs(curve.values).max() for curve in (first, second))
    return first[:2] == second[:2] and high <= _FURTHEST_BOUND * low


def rows_of(control: Control | Pulse) -> list[list[_Curve]]:
    """The generator's curves share the rows of those at the system, or else have their own above them."""
    own = _curves(
        as_pulse(control), control.pulse_limits() if isinstance(control, Control) else Limits(), False
    )
    if not isinstance(control, Control) or (waveform := distinct_waveform(control)) is None:
        return [[curve] for curve in own]
    sent = _curves(waveform, generator_of(control)[0].pulse_limits(), True)
    if len(sent) == len(own) and all(map(_are_alike, sent, own)):
        return [list(pair) for pair in zip(sent, own, strict=True)]
    return [[curve] for curve in (*sent, *own)]


def _draw_curve(ax: Axes, curve: _Curve) -> None:
    name, _, is_generator, edges, values, sides, amplitude = curve
    if amplitude is not None:
        ax.stairs(amplitude, edges, baseline=None, color="0.7", linewidth=0.9, gid="amplitude")
    colour, gid = (COLOURS[2], "waveform") if is_generator else (COLOURS[name == "n"], "curve")
    ax.stairs(
        values,
        edges,
        baseline=None,
        color=colour,
        linewidth=1.6 if len(values) <= 200 else 0.8,
        zorder=3,
        gid=gid,
    )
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
    that amplitude, in grey. If the generator's `waveform` is another pulse, both are drawn, each with its own
    bounds: in the same rows if their sizes are alike, and otherwise with the generator's first.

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
    if not (rows := rows_of(control)):
        raise ValueError("`control` has neither `u` nor `n`, so there is nothing to draw.")
    height = count_rows(len(rows))
    columns = -(-len(rows) // height)
    figure = figure_or_new(figure, (4 + 3 * columns, height_of(len(rows))))
    grid = figure.add_gridspec(height, columns)
    axes: list[Any] = []
    for curves in rows:
        column, row = divmod(len(axes), height)
        axes.append(ax := figure.add_subplot(grid[row, column], sharex=axes[0] if axes else None))
        for curve in curves:
            _draw_curve(ax, curve)
        is_lowest, first = row == height - 1 or len(axes) == len(rows), curves[0]
        label = f"${first.name}_{{{first.number}}}$" + "\ngenerator" * (
            first.is_generator and len(curves) == 1
        )
        ax.set(ylabel=label, xlabel=TIME if is_lowest else "")
        ax.tick_params(labelbottom=is_lowest)
        ax.xaxis.offsetText.set_visible(is_lowest)
        ax.spines[["top", "right"]].set_visible(False)
    if len(rows[0]) > 1:
        both = [patch for patch in axes[0].patches if patch.get_gid() in ("waveform", "curve")]
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderpad": 0, "borderaxespad": 0.1}
        axes[0].legend(
            both, ["generator", "at the system"], ncols=2, frameon=False, fontsize="small", **place
        )
    figure.align_ylabels(axes)
    return figure
