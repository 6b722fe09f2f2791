"""A method's errors over the (û, n̂) plane."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._model.inputs import as_choice
from .._support.wrong_arguments import wrong_kind
from ._style import COLOURS, FLOOR, axes_or_new, finish

if TYPE_CHECKING:
    from ..gradients import ErrorMap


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
    if not hasattr(errors, "u_hat"):
        raise wrong_kind("errors", "come from gradients.error_map", errors)
    table = getattr(errors, as_choice(quantity, "quantity", ("gradient", "state")))
    values = np.nan_to_num(table[as_choice(method, "method", tuple(table))], nan=1.0)
    worst = max(np.nan_to_num(each, nan=1.0).max() for each in table.values())  # one scale for all methods
    axes: Any = axes_or_new(ax)
    norm = LogNorm(FLOOR, np.clip(worst, 1e-14, 1))
    drawn = axes.pcolormesh(
        errors.u_hat,
        errors.n_hat,
        np.maximum(values, FLOOR),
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
