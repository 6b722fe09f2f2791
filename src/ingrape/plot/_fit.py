"""Measurements beside the model that was fitted to them."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from matplotlib.figure import FigureBase

from .._model.inputs import ArrayInput, as_real
from .._support.wrong_arguments import wrong_kind
from ..lab._fitting.result import Fit
from ._style import figure_or_new, finish, next_style


def _series(curves: Any, length: int | None) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each, and its data, error bars and fit, (3, length)."""
    for path, array in jax.tree.leaves_with_path(curves):
        name, array = (
            jax.tree_util.keystr(path, simple=True, separator=" "),
            array.reshape(3, -1) if array.ndim == 1 else array,
        )
        if length is not None and length not in array.shape[1:]:
            raise ValueError(
                f"`x` has {length} entries, but the data {name} have shape {array.shape[1:]}.".replace(
                    "  ", " "
                )
            )
        array = np.moveaxis(array, 1 if length is None else array.shape.index(length, 1), -1)
        parts = {"Re ": array.real, "Im ": array.imag} if np.iscomplexobj(array) else {"": array}
        for prefix, part in parts.items():
            for index in np.ndindex(part.shape[1:-1]):
                yield f"{prefix}{name}{list(index) if index else ''}".strip(), part[:, *index]


def fit(
    result: Fit, x: ArrayInput | None = None, *, x_label: str | None = None, figure: FigureBase | None = None
) -> FigureBase:
    """The data with their error bars and the fitted model, over the residuals in units of those bars.

    Counts are drawn as frequencies. A pattern in the residuals shows what the model lacks.

    Args:
        result: From `lab.fit`.
        x: What was varied, such as the times, along the first axis of the data that has its length. The
            default is the index on the first axis. Each entry of the other axes is a curve.
        x_label: Its name.
        figure: The figure to draw into. The default is a new one.

    Returns:
        The figure, whose axes are those of the data and of the residuals.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> times = np.arange(3.0)
        >>> line = ig.lab.fit(lambda slope: slope * times, 1.0, data=[0.0, 1.1, 1.95], sigma=0.1)
        >>> print(ig.plot.fit(line, times).axes[1].lines[0].get_ydata().round(2))
        [ 0.   1.  -0.5]
    """
    if not isinstance(result, Fit):
        raise wrong_kind("result", "come from `lab.fit`", result)
    places = None if x is None else as_real(x, "x", ndim=1)
    series = list(_series(result._curves, None if places is None else len(places)))
    figure = figure_or_new(figure, (6, 4.6))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for name, curves in series:
        own = np.arange(curves.shape[1]) if places is None else places
        order, style = np.argsort(own, kind="stable"), next_style(upper)
        own, (data, bars, fitted) = own[order], curves[:, order]
        data, dots = np.where(np.isnan(bars), np.nan, data), {"color": style["color"], "markersize": 3}
        upper.plot(
            own,
            fitted,
            label=name.replace("$", r"\$") or None,
            marker="_" if len(own) == 1 else None,
            **style,
        )
        upper.errorbar(own, data, bars, fmt="o", elinewidth=0.8, **dots)
        lower.plot(own, np.divide(data - fitted, bars, out=0 * bars, where=bars > 0), "o", **dots)
    lower.axhspan(-1, 1, color="0.9", zorder=0)
    finish(upper, "", "data and fit")
    finish(lower, x_label or ("index" if x is None else "x"), r"residual / $\sigma$")
    upper.set_title(rf"$\chi^2$ = {result.chi2:.4g} for {result.dof:,} degrees of freedom", fontsize="medium")
    return figure
