"""Axes and colours, without touching matplotlib's global settings."""

from typing import Any

from matplotlib.axes import Axes

from .._support.slips import wrong_kind

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MOST_IN_LEGEND = 12


def axes_or_new(ax: Axes | None, **options: Any) -> Axes:
    if ax is not None:
        if not isinstance(ax, Axes):
            raise wrong_kind("ax", "be one matplotlib Axes", ax)
        return ax
    import matplotlib.pyplot as plt  # noqa: PLC0415 - it starts a backend, which a given `ax` does not need

    return plt.figure(figsize=(5, 3.6), layout="constrained").add_subplot(**options)


def next_style(ax: Axes) -> dict[str, Any]:
    """A colour and dash pattern that no curve in the axes has yet."""
    count = sum(artist.get_gid() == "curve" for artist in (*ax.lines, *ax.patches))
    dashes = _DASHES[count // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[count % len(COLOURS)], "linestyle": dashes, "linewidth": 1.6, "gid": "curve"}


def finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    handles, labels = ax.get_legend_handles_labels()
    if len(labels) > 1:
        title = f"first {_MOST_IN_LEGEND} of {len(labels)}" if len(labels) > _MOST_IN_LEGEND else None
        shown = handles[:_MOST_IN_LEGEND], labels[:_MOST_IN_LEGEND]
        ax.legend(
            *shown,
            title=title,
            fontsize="small",
            ncols=1 + (len(labels) > 5),
            framealpha=0.8,
            edgecolor="none",
        )
    return ax
