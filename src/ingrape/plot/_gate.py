"""An achieved gate beside its target."""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import FigureBase

from .._model.inputs import ArrayInput, as_real
from .._model.operators.tensor_dims import as_sizes
from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._problems.gates.achieved import Achieved, achieved
from .._problems.gates.gate_problem import GateProblem
from .._problems.problem import pulse_of
from .._support.wrong_arguments import explains_order, wrong_kind
from ._labels import digits_of, kets, name_ticks
from ._style import COLOURS, figure_or_new, finish

# Blue is +1 and red is −1.
_PHASES = LinearSegmentedColormap.from_list("phase", [COLOURS[k] for k in (1, 3, 0, 2, 1)], 257)
_MOST_WRITTEN, _FAINTEST_WRITTEN = 4, 0.005
_ROUNDING, _LEAST_PHASE = 1e-14, 1e-6


def _names(problem: GateProblem, levels: tuple[int, ...] | None, dims: Any) -> list[str]:
    """Those of the gate's states, which are these `levels` of the register if they are any."""
    size, register = problem._size, problem._subspace._start.dimension
    sizes = (
        problem.system._dims.sizes
        if dims is None
        else as_sizes(dims, problem.system.dimension, register, size)
    )
    if sizes is not None and problem._subspace._spectator is not None and prod(sizes) > register:
        sizes = tuple(part for k, part in enumerate(sizes) if prod(sizes[: k + 1]) <= register)
    if levels is not None and sizes is not None and prod(sizes) == register:
        return digits_of(levels, sizes)
    for parts in (sizes, problem._dims.sizes, problem.free_phases):
        if parts is not None and len(parts) > 1 and prod(parts) == size:
            return digits_of(range(size), parts)
    return digits_of(levels or range(size), None)


def _draw_matrix(ax: Axes, matrix: np.ndarray, labels: list[list[str]], title: str) -> None:
    """The hue is an entry's phase, and the depth of colour its size."""
    depth = np.minimum(abs(matrix), 1)[..., None] ** 0.5
    hues = _PHASES(np.angle(matrix) / (2 * np.pi) + 0.5)[..., :3]
    ax.imshow(1 - depth * (1 - hues), interpolation="nearest")
    if len(matrix) <= _MOST_WRITTEN:
        for row, column in np.argwhere(abs(matrix) >= _FAINTEST_WRITTEN):
            entry = matrix[row, column]
            turns = round(float(np.angle(entry)) / np.pi, 2) + 0
            text = f"{abs(entry):.3f}\n{1.0 if turns == -1 else turns:.2f}π".replace("-", "−")
            colour = "white" if abs(entry) > 0.5 else "black"
            ax.text(column, row, text, ha="center", va="center", fontsize="small", color=colour)
    for axis, names in zip((ax.xaxis, ax.yaxis), labels, strict=True):
        name_ticks(axis, names, 16 if len(names) <= 16 else 12)
    ax.set(xlabel="from", ylabel="to")
    ax.set_title(title, fontsize="medium")


def _draw_states(losses: Axes, phases: Axes, found: Achieved, names: list[str], leaks: bool) -> None:
    places = np.arange(len(names))
    shown = {"error": found.errors} | ({"leakage": found.leakage} if leaks else {})
    for (label, values), colour, marker in zip(shown.items(), COLOURS, "ox", strict=False):
        size = 6 if len(names) <= 16 else 3
        losses.plot(places, np.maximum(values, _ROUNDING), marker, label=label, color=colour, markersize=size)
    decades = np.log10(np.maximum(np.concatenate(list(shown.values())), _ROUNDING))
    losses.set(yscale="log", ylim=(10 ** np.floor(decades.min() - 0.1), 10 ** np.ceil(decades.max() + 0.1)))
    losses.tick_params(labelbottom=False)
    losses.minorticks_off()
    finish(losses, "", "of each state" if leaks else "error")
    phases.bar(places, np.asarray(found.report.phases), 0.6, color=COLOURS[2])
    if abs(np.asarray(found.report.phases)).max() < _LEAST_PHASE:  # or rounding would fill the axes
        phases.set_ylim(-_LEAST_PHASE, _LEAST_PHASE)
    phases.axhline(0, color="0.5", linewidth=0.7)
    phases.ticklabel_format(axis="y", scilimits=(-3, 3))
    name_ticks(phases.xaxis, names, 16 if len(names) <= 16 else 12)
    finish(phases, "", "phase error\n(rad)")


def _as_angles(angles: ArrayInput | None, problem: GateProblem) -> Float[Array, " P"] | None:
    if angles is None:
        return None
    values, count = as_real(angles, "angles", ndim=1), len(problem.free_phases or ())
    if len(values) != count:
        raise ValueError(
            f"`angles` must have one entry for each of the problem's `free_phases`, so {count}, but has "
            f"{len(values)}."
        )
    return jnp.asarray(values)


@explains_order
def gate(
    problem: GateProblem,
    control: Control | Pulse,
    *,
    dims: Sequence[int] | None = None,
    angles: ArrayInput | None = None,
    figure: FigureBase | None = None,
) -> FigureBase:
    """The target, the achieved gate, and each state's error, leakage and phase error.

    An entry's hue is its phase, and its depth of colour its size. Whatever the `measure` leaves free is taken
    out, such as the global phase. In an open system or beside a spectator, the achieved gate is the channel's
    largest Kraus operator, and if the target is a channel, both are superoperators. The fidelity and the
    errors are always those of the whole channel.

    Args:
        problem: A `GateProblem`.
        control: A `Control` or a `Pulse`.
        dims: The sizes of the parts of the system or of the subspace, for labels such as |01⟩. The default
            comes from QuTiP's or dynamiqs's operators, or from `free_phases`.
        angles: The free rotations to take out, (P,), such as the shared ones in an `Ensemble.report`. The
            default is the best for this gate.
        figure: An empty figure or subfigure to draw into. The default is a new one.

    Returns:
        The figure.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> ising = ig.System(np.diag([0, 0, 0, np.pi]), [np.diag([0, 1, 0, 1])])
        >>> cz = ig.GateProblem(ising, np.diag([1, 1, 1, -1]))
        >>> ig.plot.gate(cz, ig.Pulse(u=[0.0], n=None, dt=0.9), dims=(2, 2)).get_suptitle()
        'Gate fidelity 0.985317, infidelity 1.5e-02'
    """
    if not isinstance(problem, GateProblem):
        cure = "Of an Ensemble, pass one of its `problems`." if hasattr(problem, "problems") else ""
        raise wrong_kind("problem", "be a GateProblem", problem, cure)
    sides = [
        _names(problem, span.levels, dims) for span in (problem._subspace._start, problem._subspace._end)
    ]
    found = achieved(problem, pulse_of(problem, control), _as_angles(angles, problem))
    names = kets(sides[0])
    entries = [
        kets(digits) if problem._is_unitary else [rf"$\rho_{{{i},{j}}}$" for j in digits for i in digits]
        for digits in sides
    ]
    figure = figure_or_new(figure, (12.6, 3.9))
    axes: Any = figure.subplot_mosaic("TAE;TAP", width_ratios=[1, 1, 0.9])
    axes["E"].sharex(axes["P"])
    _draw_matrix(axes["T"], found.target, entries, "target")
    undone = ", less the free Z rotations" * (problem.free_phases is not None)
    undone += ", less the one-qubit gates" * (problem.measure == "local")
    _draw_matrix(axes["A"], found.matrix, entries, "achieved" + undone)
    bar = figure.colorbar(ScalarMappable(Normalize(-1, 1), _PHASES), ax=axes["A"], shrink=0.8, label="phase")
    bar.set_ticks([-1, -0.5, 0, 0.5, 1], labels=["−π", "−π/2", "0", "π/2", "π"])
    _draw_states(axes["E"], axes["P"], found, names, problem._can_leak)
    fidelity = float(found.report.fidelity)
    title = f"Gate fidelity {fidelity:.6f}, infidelity {max(1 - fidelity, 0):.1e}"
    figure.suptitle(title + f", leakage {float(found.report.leakage):.1e}" * problem._can_leak)
    return figure
