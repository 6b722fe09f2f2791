"""Trajectories in the Bloch ball."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._engines.evolve import to_draw
from .._model.inputs import ArrayInput
from .._model.pulses.control import Control, as_pulse, check_controls
from .._model.pulses.pulse import Pulse
from .._model.states.inputs import as_states, to_bloch
from .._model.systems.system import AbstractSystem, check_system
from .._support.module import replaced
from .._support.wrong_arguments import explains_order
from ._style import axes_or_new, next_style

_POINTS, _ENOUGH_POINTS, _SMALL_ANGLE = 400, 100, 0.25


def _finer(system: AbstractSystem, pulse: Pulse) -> tuple[AbstractSystem, Pulse]:
    """The system and the pulse on a finer grid, unless the path cannot curve within a segment."""
    check_controls(system, pulse)
    sampled, widened = system._sampled(pulse)
    u, dt = np.asarray(widened.u), np.asarray(pulse.dt)
    (_, drift), (_, drives) = sampled._frequencies()
    if len(dt) >= _ENOUGH_POINTS and np.all((drift + 2 * abs(u) @ drives) * dt < _SMALL_ANGLE):
        return system, pulse
    pieces = -(-_POINTS // len(dt))
    finer = Pulse(*(np.repeat(values, pieces, 0) for values in (pulse.u, pulse.n, dt / pieces)))
    return system if system._known_terms is None else replaced(
        system, _known_terms=system._known_terms.in_steps(pulse.dt, pieces)
    ), finer


def _draw_ball(ax: Any) -> None:
    angle = np.linspace(0, 2 * np.pi, 121)
    circle = np.stack([np.cos(angle), np.sin(angle), 0 * angle])
    for shift in range(3):
        ax.plot(*np.roll(circle, shift, 0), color="0.75", linewidth=0.7, gid="ball")
        ax.plot(*np.outer(np.eye(3)[shift], [-1, 1]), color="0.75", linewidth=0.7)
    polar = angle[:61:2, None]
    sphere = np.sin(polar) * circle[0, ::2], np.sin(polar) * circle[1, ::2], np.cos(polar) + circle[2, ::2]
    ax.plot_surface(*sphere, color="0.6", alpha=0.07, linewidth=0, shade=False)
    names = {
        "$x$": (1.3, 0, 0),
        "$y$": (0, 1.15, 0),
        r"$z$, $|0\rangle$": (0, 0, 1.15),
        r"$|1\rangle$": (0, 0, -1.2),
    }
    for name, place in names.items():
        ax.text(*place, name, ha="center", va="center")
    ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), xlabel="$x$", ylabel="$y$", zlabel="$z$")
    ax.set_box_aspect((1, 1, 1), zoom=1.35)
    ax.view_init(elev=18, azim=30)
    ax.set_axis_off()


@explains_order
def bloch(
    system: AbstractSystem,
    control: Control | Pulse,
    initial: ArrayInput,
    *,
    target: ArrayInput | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A two-level system's path through the Bloch ball, from a dot to a square.

    Args:
        system: A `System`, `Qubit` or `NLevel` of two levels.
        control: A `Control` or a `Pulse`, of M segments.
        initial: A ket (2,), a density matrix (2, 2), or a stack (S, 2, 2) with one path each.
        target: A state or a stack of them, drawn as stars.
        label: A name for the path in the legend.
        ax: Axes made with `projection="3d"`. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> ig.plot.bloch(ig.Qubit(1.0, 0.1, 0.01), guess, [0, 1], target=[1, 0]).name
        '3d'
    """
    if check_system(system).dimension != 2:
        raise ValueError(
            f"a Bloch ball needs two levels, but `system` has {system.dimension}. Use `populations`."
        )
    ball: Any = axes_or_new(ax, projection="3d")
    if ball.name != "3d":
        raise ValueError("`ax` must be three-dimensional: make it with projection='3d'.")
    if not any(line.get_gid() == "ball" for line in ball.lines):
        _draw_ball(ball)
    paths = np.asarray(to_bloch(to_draw(*_finer(system, as_pulse(control)), initial).matrices()))
    for path in paths.reshape(len(paths), -1, 3).transpose(1, 2, 0):
        style = next_style(ball)
        ball.plot(*path, label=label, **style)
        for end, marker in ((0, "o"), (-1, "s")):
            ball.plot(*path[:, end], marker=marker, markersize=5, color=style["color"])
        label = None
    if target is not None:
        stars = np.asarray(to_bloch(as_states(target, "target", 2))).reshape(-1, 3).T
        label = None if "target" in ball.get_legend_handles_labels()[1] else "target"
        ball.plot(*stars, "k*", markersize=13, fillstyle="none", label=label)
    if ball.get_legend_handles_labels()[1]:
        ball.legend(loc="upper left", fontsize="small", frameon=False)
    return ball
