"""A fixed pulse's loss, as one or two parameters of the problem vary."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._model.inputs import ArrayInput, as_real
from .._model.pulses.control import Control, as_pulse, may_be_smooth
from .._model.pulses.pulse import Pulse
from .._support.wrong_arguments import check_function, explains_order, is_function, kind_of
from ._maps import draw_map
from ._style import FLOOR, axes_or_new, finish, next_style, suits_logarithm


@explains_order
def robustness(
    build: Callable[..., Any],
    values: ArrayInput,
    control: Control | Pulse | Mapping[str, Control | Pulse],
    *,
    x_label: str = "parameter",
    y_label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The loss of a pulse against a parameter such as a detuning, or as a map over two. Nothing is optimised.

    A gate with `free_phases` gets its own correction at each value, which hides what only turns its phases.

    Args:
        build: Maps one of `values` to a problem, or for a map, an x and a y. It may return `(problem,
            guess)`, as for `sweep`.
        values: The parameter's values, (V,). For a map, a pair `(xs, ys)` of such lists.
        control: A `Control` or a `Pulse`, or for curves a dict of them by name.
        x_label: The name of the parameter.
        y_label: That of a map's second parameter.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> def build(gamma):
        ...     return ig.Problem(ig.Qubit(1.0, 0.1, gamma), [0, 1], ig.Infidelity([0, 1]))
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> ax = ig.plot.robustness(build, [0.01, 0.02], rest, x_label="γ")
        >>> print(ax.lines[0].get_ydata().round(4))  # 1 − exp(−γT)
        [0.0488 0.0952]
    """
    is_pair = (
        isinstance(values, list | tuple)
        and len(values) == 2
        and all(hasattr(x, "__len__") and np.ndim(x) for x in values)
    )
    axes = [np.sort(as_real(each, "values", ndim=1)) for each in (values if is_pair else [values])]
    check_function(build, "build", *(("an x", "a y") if is_pair else ("one of `values`",)))
    named = control if isinstance(control, Mapping) else {None: control}
    pulses = {name: each if may_be_smooth(each) else as_pulse(each) for name, each in named.items()}
    if not all(map(len, axes)) or not pulses:
        raise ValueError("`values` and `control` must each hold at least one entry.")
    if is_pair and len(pulses) > 1:
        raise ValueError("a map shows one `control`. Draw each into an `ax` of its own.")
    if not is_pair and y_label is not None:
        raise ValueError("`y_label` names a second parameter, so `values` must be a pair of lists.")

    def losses_at(*place: float) -> list[float]:
        built = build(*place)
        problem = built[0] if isinstance(built, tuple) and len(built) == 2 else built
        if not is_function(problem, "problem"):
            raise TypeError(f"`build` must return a problem, but returned {kind_of(problem)}.")
        # An ensemble's functions are written for the control itself.
        given = named if getattr(problem, "reads_control", False) else pulses
        return [float(problem(each)) for each in given.values()]

    places = list(product(*(each.tolist() for each in axes)))
    losses, ax = np.array([losses_at(*place) for place in places]).T, axes_or_new(ax)
    if is_pair:
        x, y = np.transpose(places)
        draw_map(ax, x, y, losses[0], np.zeros(len(places), bool), "loss")
        return finish(ax, x_label, y_label or "second parameter")
    is_logarithmic = suits_logarithm(losses) or ax.get_yscale() == "log"
    for name, curve in zip(pulses, np.maximum(losses, FLOOR) if is_logarithmic else losses, strict=True):
        ax.plot(axes[0], curve, label=name, marker="." if len(places) < 30 else None, **next_style(ax))
    ax.set_yscale("log" if is_logarithmic else "linear")
    return finish(ax, x_label, "loss")
