"""A fixed pulse's loss, as a parameter of the problem varies."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._model.inputs import ArrayInput, as_real
from .._model.pulses.control import Control, as_pulse, may_be_smooth
from .._model.pulses.pulse import Pulse
from .._support.wrong_arguments import check_function, explains_order, is_function, kind_of
from ._style import FLOOR, axes_or_new, finish, next_style, suits_logarithm


@explains_order
def robustness(
    build: Callable[[float], Any],
    values: ArrayInput,
    control: Control | Pulse | Mapping[str, Control | Pulse],
    *,
    x_label: str = "parameter",
    ax: Axes | None = None,
) -> Axes:
    """The loss of a pulse against a parameter, such as a detuning. Nothing is optimised.

    Args:
        build: Maps one of `values` to a problem. It may return `(problem, guess)`, as for `sweep`.
        values: The parameter's values, (V,).
        control: A `Control` or a `Pulse`, or a dict of them by name.
        x_label: The name of the parameter.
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
    check_function(build, "build", "one of `values`")
    places = np.sort(as_real(values, "values", ndim=1))
    named = control if isinstance(control, Mapping) else {None: control}
    pulses = {name: each if may_be_smooth(each) else as_pulse(each) for name, each in named.items()}
    if not len(places) or not pulses:
        raise ValueError("`values` and `control` must each hold at least one entry.")

    def losses_at(place: float) -> list[float]:
        built = build(place)
        problem = built[0] if isinstance(built, tuple) and len(built) == 2 else built
        if not is_function(problem, "problem"):
            raise TypeError(f"`build` must return a problem, but returned {kind_of(problem)}.")
        return [float(problem(pulse)) for pulse in pulses.values()]

    losses, ax = np.array([losses_at(place) for place in places.tolist()]).T, axes_or_new(ax)
    is_logarithmic = suits_logarithm(losses) or ax.get_yscale() == "log"
    for name, curve in zip(pulses, np.maximum(losses, FLOOR) if is_logarithmic else losses, strict=True):
        ax.plot(places, curve, label=name, marker="." if len(places) < 30 else None, **next_style(ax))
    ax.set_yscale("log" if is_logarithmic else "linear")
    return finish(ax, x_label, "loss")
