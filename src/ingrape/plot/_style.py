"""Axes and colours, without touching matplotlib's global settings."""

import re
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.transforms import Bbox

from .._model.pulses.pulse import Pulse
from .._support.wrong_arguments import wrong_kind

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MOST_IN_LEGEND = 12
_LETTERS_A_ROW, _LETTERS_A_HANDLE = 52, 7
FLOOR = 1e-17
TIME = "time $t$"


def axes_or_new(ax: Axes | None, **options: Any) -> Axes:
    if ax is not None:
        if not isinstance(ax, Axes):
            raise wrong_kind("ax", "be one matplotlib Axes", ax)
        return ax
    import matplotlib.pyplot as plt  # noqa: PLC0415 - it starts a backend, which a given `ax` does not need

    return plt.figure(figsize=(5, 3.6), layout="constrained").add_subplot(**options)


def figure_or_new(figure: FigureBase | None, size: tuple[float, float]) -> FigureBase:
    if figure is not None:
        if not isinstance(figure, FigureBase):
            raise wrong_kind("figure", "be a matplotlib Figure or SubFigure", figure)
        return figure
    import matplotlib.pyplot as plt  # noqa: PLC0415 - as above

    return plt.figure(figsize=size, layout="constrained")


def edges_of(pulse: Pulse) -> np.ndarray:
    """`pulse.times`, with nothing to compile."""
    return np.append(0, np.cumsum(np.asarray(pulse.dt)))


def suits_logarithm(losses: np.ndarray) -> bool:
    finite = losses[np.isfinite(losses)]
    return bool(finite.size and finite.min() > -1e-12 and finite.max() > 10 * max(finite.min(), FLOOR))


def next_style(ax: Axes) -> dict[str, Any]:
    """A colour and dash pattern that no curve in the axes has yet."""
    count = sum(artist.get_gid() == "curve" for artist in (*ax.lines, *ax.patches))
    dashes = _DASHES[count // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[count % len(COLOURS)], "linestyle": dashes, "linewidth": 1.6, "gid": "curve"}


def _above_title(ax: Axes) -> Bbox:
    has_title = any(ax.get_title(side) for side in ("left", "center", "right"))
    points = float(ax.title.get_fontsize()) + 6 if has_title else 0
    return Bbox.from_bounds(ax.bbox.x1, ax.bbox.y1 + points * ax.figure.dpi / 72, 0, 0)


def legend_above(ax: Axes, handles: list[Any]) -> None:
    """Put the legend above the axes, where it hides no curve."""
    count, handles = len(handles), handles[:_MOST_IN_LEGEND]
    longest = max(len(re.sub(r"\\[a-z]+|[${}_]", "", handle.get_label())) for handle in handles)
    rows = -(-len(handles) // max(1, _LETTERS_A_ROW // (longest + _LETTERS_A_HANDLE)))
    legend = ax.legend(
        handles=handles,
        title=f"first {len(handles)} of {count}" if count > len(handles) else None,
        loc="lower right",
        ncols=-(-len(handles) // rows),
        fontsize="small",
        frameon=False,
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.6,
        handletextpad=0.5,
    )
    legend.get_bbox_to_anchor = partial(_above_title, ax)  # asked when drawn, so a later title counts too


def finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    if len(handles := ax.get_legend_handles_labels()[0]) > 1:
        legend_above(ax, handles)
    return ax
