"""Quantities against time, steps or frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator

from .._engines.evolve import mean_populations
from .._model.inputs import ArrayInput, as_choice, as_levels, as_real
from .._model.operators.tensor_dims import as_sizes, marked_sizes
from .._model.pulses.control import Control, as_pulse
from .._model.pulses.pulse import Pulse
from .._model.systems.system import AbstractSystem
from .._solvers.result import Result, check_result
from .._support.wrong_arguments import explains_order
from ..environment import decoherence_rates
from ._labels import digits_of, kets
from ._style import TIME, axes_or_new, edges_of, finish, next_style

_MOST_NAMED, _MOST_MARKED = 7, 25


class _PlainMinor(LogFormatter):
    """Within a decade, 0.24 and not 2.4 × 10⁻¹."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}" if super().__call__(x, pos) else ""


def _steps(ax: Axes, pulse: Pulse, values: ArrayInput, label: str) -> None:
    ax.stairs(np.asarray(values), edges_of(pulse), baseline=None, label=label, **next_style(ax))


def controls(
    control: Control | Pulse, *, which: str = "both", label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The controls against time, as steps in one pair of axes. `pulse` gives each a row of its own.

    Args:
        control: A `Control` or a `Pulse`, of M segments.
        which: `"u"`, `"n"` or `"both"`.
        label: A name for this pulse in the legend.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> ax = ig.plot.controls(ig.controls.paper_guess(duration=5.0, segments=10))
        >>> ax.get_legend_handles_labels()[1]
        ['$u_{1}$', '$n_{1}$']
    """
    pulse = as_pulse(control)
    ax = axes_or_new(ax)
    names = ("u", "n") if as_choice(which, "which", ("u", "n", "both")) == "both" else (which,)
    columns = [
        (f"${name}_{{{k + 1}}}$", values) for name in names for k, values in enumerate(getattr(pulse, name).T)
    ]
    for name, values in columns:
        _steps(
            ax, pulse, values, name if label is None else label if len(columns) == 1 else f"{label}, {name}"
        )
    return finish(
        ax, TIME, {"u": "coherent control $u$", "n": "incoherent control $n$", "both": "control"}[which]
    )


@explains_order
def rates(system: AbstractSystem, control: Control | Pulse, *, ax: Axes | None = None) -> Axes:
    """Every decoherence rate γ_ij(t), from level j to level i, that is not zero throughout.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> ax = ig.plot.rates(ig.Qubit(1.0, 0.1, 0.01), ig.controls.paper_guess(duration=5.0, segments=10))
        >>> len(ax.patches)  # decay and excitation
        2
    """
    table, pulse = np.asarray(decoherence_rates(system, control)), as_pulse(control)
    ax = axes_or_new(ax)
    for i, j in np.argwhere(table.any(0)):
        _steps(ax, pulse, table[:, i, j], rf"${j} \to {i}$")
    return finish(ax, TIME, r"decoherence rate $\gamma$")


@explains_order
def populations(
    system: AbstractSystem,
    control: Control | Pulse,
    initial: ArrayInput,
    *,
    levels: Sequence[int] | None = None,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The populations ρ_ii at the edges of a pulse, averaged over a stack of states.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        initial: A ket (N,) or (N, 1), a density matrix (N, N), or a stack (S, N, N).
        levels: The level numbers to show. The default is all of them. The seven fullest are named.
        dims: The sizes of the system's parts, for labels such as |01⟩. QuTiP's operators have their own.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> ax = ig.plot.populations(ig.Qubit(1.0, 0.1, 0.01), rest, [0, 1], levels=[1])
        >>> print(f"{ax.lines[0].get_ydata()[-1]:.4f}")  # exp(−γT)
        0.9512
    """
    diagonals = mean_populations(system, control, initial)
    chosen = as_levels(range(system.dimension) if levels is None else levels, "levels", system.dimension)
    size, edges, ax = system.dimension, edges_of(as_pulse(control)), axes_or_new(ax)
    sizes = (system._dims.sizes or marked_sizes(initial, size)) if dims is None else as_sizes(dims, size)
    named = sorted(chosen, key=lambda level: -diagonals[:, level].max())[:_MOST_NAMED]
    marker = "." if len(edges) <= _MOST_MARKED else None  # between them nothing is known
    for level, name in zip(chosen, kets(digits_of(chosen, sizes)), strict=True):
        faint = {"color": "0.75", "linewidth": 0.7, "zorder": 1}
        style = {"label": name, "marker": marker, **next_style(ax)} if level in named else faint
        ax.plot(edges, diagonals[:, level], **style)
    ax.set_ylim(-0.02, 1.02)
    return finish(ax, TIME, "population")


def convergence(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The loss against accepted steps, on a logarithmic axis unless it is negative.

    Args:
        result: From `optimize`, or from `sweep`, of which up to 200 lanes are drawn.
        label: A name for this result in the legend.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> result = ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10))
        >>> ig.plot.convergence(result).get_yscale()
        'log'
    """
    histories = np.atleast_2d(check_result(result).history)
    steps = np.atleast_1d(result.steps)
    ax = axes_or_new(ax)
    style: dict[str, Any] = next_style(ax)
    lanes = np.unique(np.linspace(0, len(steps) - 1, 200).astype(int))
    for lane in lanes:
        history = histories[lane, : steps[lane] + 1]
        marker = "." if len(history) < 40 and len(lanes) == 1 else None
        ax.plot(history, label=label, marker=marker, alpha=max(0.15, len(lanes) ** -0.5), **style)
        label, style = None, {**style, "gid": ""}
    if np.any(histories > 0) and not np.any(histories < -1e-12 * np.nanmax(np.abs(histories))):
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(_PlainMinor())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    return finish(ax, "accepted steps", "loss")


def spectrum(
    omega: ArrayInput, densities: ArrayInput | Mapping[str, ArrayInput], *, ax: Axes | None = None
) -> Axes:
    """Spectral densities against frequency.

    Args:
        omega: The frequencies, (F,).
        densities: One density (F,), or a dict of them by name.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> omega = np.linspace(0.1, 9, 20)
        >>> ax = ig.plot.spectrum(omega, {"Planck": ig.environment.planck_density(omega, beta=1.0)})
        >>> ax.lines[0].get_label()
        'Planck'
    """
    omega = as_real(omega, "omega", ndim=1)
    ax = axes_or_new(ax)
    for name, density in densities.items() if isinstance(densities, Mapping) else [(None, densities)]:
        density, style = as_real(density, "densities", ndim=1), next_style(ax)
        if density.shape != omega.shape:
            raise ValueError(
                f"`densities` must have the shape of `omega`, {omega.shape}, but has shape {density.shape}."
            )
        ax.plot(omega, density, label=name, **style)
        ax.fill_between(omega, density, color=style["color"], alpha=0.12, linewidth=0)
    return finish(ax, r"frequency $\omega$", r"spectral density $n_\omega$")
