"""Quantities against time, steps or frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._engines.evolution import trajectory
from .._model.control import Control, as_pulse
from .._model.inputs import ArrayInput, as_choice, as_levels, as_real
from .._model.pulse import Pulse
from .._model.systems import AbstractSystem
from .._solvers.result import Result
from ..environment import decoherence_rates
from ._style import axes_or_new, finish, next_style

_TIME = "time $t$"


def _steps(ax: Axes, pulse: Pulse, values: ArrayInput, label: str) -> None:
    ax.stairs(np.asarray(values), np.asarray(pulse.times), baseline=None, label=label, **next_style(ax))


def controls(
    control: Control | Pulse, *, which: str = "both", label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The controls as steps. `which` is `"u"`, `"n"` or `"both"`."""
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
        ax, _TIME, {"u": "coherent control $u$", "n": "incoherent control $n$", "both": "control"}[which]
    )


def rates(system: AbstractSystem, control: Control | Pulse, *, ax: Axes | None = None) -> Axes:
    """Every decoherence rate γ_ij(t), from level j to level i, that is not zero throughout."""
    table, pulse = np.asarray(decoherence_rates(system, control)), as_pulse(control)
    ax = axes_or_new(ax)
    for i, j in np.argwhere(table.any(0)):
        _steps(ax, pulse, table[:, i, j], rf"${j} \to {i}$")
    return finish(ax, _TIME, r"decoherence rate $\gamma$")


def populations(
    system: AbstractSystem,
    control: Control | Pulse,
    initial: ArrayInput,
    *,
    levels: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The populations of `levels` (by default all) at the edges, averaged over a stack of states."""
    states = np.asarray(trajectory(system, control, initial))
    chosen = as_levels(range(system.dimension) if levels is None else levels, "levels", system.dimension)
    diagonals = (
        np.diagonal(np.real(states), axis1=-2, axis2=-1).reshape(len(states), -1, system.dimension).mean(1)
    )
    ax = axes_or_new(ax)
    for level in chosen:
        ax.plot(as_pulse(control).times, diagonals[:, level], label=rf"$|{level}\rangle$", **next_style(ax))
    ax.set_ylim(-0.02, 1.02)
    return finish(ax, _TIME, "population")


def convergence(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The loss against accepted steps, on a logarithmic axis unless it is negative.

    Up to 200 lanes of a sweep.
    """
    histories = np.atleast_2d(result.history)
    steps = np.atleast_1d(result.steps)
    ax = axes_or_new(ax)
    style: dict[str, Any] = next_style(ax)
    lanes = np.unique(np.linspace(0, len(steps) - 1, 200).astype(int))
    for lane in lanes:
        history = histories[lane, : steps[lane] + 1]
        marker = "." if len(history) < 40 and len(lanes) == 1 else None
        ax.plot(history, label=label, marker=marker, alpha=max(0.15, len(lanes) ** -0.5), **style)
        label, style = None, {**style, "gid": ""}
    if np.any(histories > 0) and not np.any(histories < -1e-12):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    return finish(ax, "accepted steps", "loss")


def spectrum(
    omega: ArrayInput, densities: ArrayInput | Mapping[str, ArrayInput], *, ax: Axes | None = None
) -> Axes:
    """One spectral density sampled at `omega`, or several by name."""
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
