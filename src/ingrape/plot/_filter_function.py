"""A pulse's sensitivity to noise at each frequency, with the noise's own spectrum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import noise
from .._model.inputs import ArrayInput, as_nonnegative
from .._model.pulses.control import Control, as_pulse
from .._model.pulses.pulse import Pulse
from .._support.wrong_arguments import explains_order
from ._style import axes_or_new, finish, next_style

_POINTS, _DECADES, _GREY = 600, 10, "0.45"


def _default_frequencies(controls: list[Control | Pulse], source: Any) -> np.ndarray:
    """From where F is flat to where the grid is resolved, and over all of the spectrum."""
    grids = [np.asarray(as_pulse(each).dt, float) for each in controls]
    ends = [
        0.1 / max(dt.sum() for dt in grids),
        max(max(2 * np.pi / dt.mean(), 50 / dt.sum()) for dt in grids),
    ]
    if isinstance(source, noise.Spectrum):
        ends += np.asarray(source.frequencies)[np.asarray(source.frequencies) > 0].tolist()
    return np.geomspace(min(ends), max(ends), _POINTS)


def _draw_spectrum(ax: Axes, source: noise.Spectrum) -> None:
    """Behind the curves, on a scale of its own."""
    omega, density, twin = np.asarray(source.frequencies), np.asarray(source.density), ax.twinx()
    first, last = np.searchsorted(omega, ax.get_xlim())
    omega, density = (each[max(first - 1, 0) : last + 1] for each in (omega, density))
    twin.plot(omega, density, color=_GREY, linewidth=1)
    twin.set_yscale("log" if density.any() else "linear")
    limits = twin.get_ylim()
    twin.fill_between(omega, limits[0], np.maximum(density, limits[0]), color=_GREY, alpha=0.12, linewidth=0)
    twin.set_ylim(limits)
    twin.set_ylabel(r"spectrum $S(\omega)$", color=_GREY)
    twin.tick_params(axis="y", which="both", colors=_GREY)
    twin.spines["top"].set_visible(False)
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)


@explains_order
def filter_function(
    problem: Any,
    control: Control | Pulse | Mapping[str, Control | Pulse],
    source: noise.Static | noise.Spectrum,
    frequencies: ArrayInput | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A pulse's filter function, with the source's spectrum in grey. Their overlap is the noise term.

    Args:
        problem: As for `noise.filter_function`.
        control: A `Control` or a `Pulse`, or a dict of them by name.
        source: A `noise.Spectrum`, or a `noise.Static`, which has no spectrum to show.
        frequencies: Angular, (W,). The default covers the spectrum and the pulse's own scales. The axis is
            logarithmic unless one of them is 0.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes of the filter function.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> plus, omega = np.sqrt([0.5, 0.5]), np.geomspace(0.01, 30, 50)
        >>> ramsey = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), plus, ig.Infidelity(plus))
        >>> source = ig.noise.Spectrum(np.diag([0.5, -0.5]), omega, 1e-4 / omega)
        >>> ax = ig.plot.filter_function(ramsey, ig.Pulse(u=[0], n=[0], dt=np.pi), source, [1, 2])
        >>> print(ax.lines[0].get_ydata().round(4))
        [1. 0.]
    """
    named = control if isinstance(control, Mapping) else {None: control}
    if not named:
        raise ValueError("`control` must hold at least one entry.")
    if frequencies is None:
        frequencies = _default_frequencies(list(named.values()), source)
    omega = np.sort(as_nonnegative(frequencies, "frequencies", ndim=1))
    curves = np.array([noise.filter_function(problem, each, source, omega) for each in named.values()])
    ax = axes_or_new(ax)
    for name, curve in zip(named, curves, strict=True):
        ax.plot(omega, curve, label=name, **next_style(ax))
    ax.set(xscale="log" if omega[0] > 0 else "linear", yscale="log" if curves.any() else "linear")
    if curves.any() and ax.get_ylim()[0] < curves.max() / 10**_DECADES:  # F has exact zeros.
        ax.set_ylim(curves.max() / 10**_DECADES, 3 * curves.max())
    limits = ax.get_xlim()
    if isinstance(source, noise.Spectrum):
        _draw_spectrum(ax, source)
    ax.set_xlim(limits)
    return finish(ax, r"angular frequency $\omega$", r"filter function $F(\omega)$")
