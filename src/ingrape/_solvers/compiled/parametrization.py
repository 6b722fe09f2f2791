"""A control as a solver sees it: a list of arrays to vary, and a few functions of them.

The arrays need not be the user's own parameters. The library's methods descend on n in place of w = √n, for
instance, and on positions within a slew limit in place of samples. All such changes of variables are made
here, so that the rest of a solver knows no class of control.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._model.pulses.control import Control, Scales, as_pulse, checked_bounds, variables_of
from ..._model.pulses.pulse import Pulse
from ...controls._nests import may_warn, warnings_about
from ...controls._slew_variables import has_slew_limit, has_windows, hides_samples, in_windows, projected
from ...controls._wrapper import Context, play
from ..methods.space import parameters_of, with_parameters

Arrays = list[Array]


class Parametrization(NamedTuple):
    """Each function takes the variables, except for `original_pulse`. Those that do not apply are None."""

    start: Arrays
    pulse: Callable[[Arrays], Pulse]
    """The control's own staircase."""
    played: Callable[[Arrays], Pulse] | None
    """The pulse that the problem evaluates, if that has `substeps`."""
    finer: Callable[[Arrays, Any], Pulse | None] | None
    """The one that shows its error, by the first or the second rule. It gives None if there is no error."""
    warnings: Callable[[Arrays], dict[str, Array]] | None
    """What its wrappers have to say of a result."""
    bounds: Callable[[Arrays], list[Arrays]]
    step_sizes: Callable[[Arrays, Scales], Arrays | None]
    original: Callable[[Arrays], Arrays] | None
    """The user's own parameters, if these are others."""
    original_pulse: Callable[[Arrays], Pulse] | None
    """The pulse of the user's own parameters, likewise."""
    unlimited_pulse: Callable[[Arrays], Pulse] | None
    """The pulse before a slew limit that can hide variables from the gradient."""
    time_reversed: Callable[[Arrays], Arrays] | None
    """The same pulse, with the windows of its slew limit taken in the other direction."""
    projected: Callable[[Arrays], Arrays] | None
    """The same pulse, from samples that keep to its slew limit."""


def _step_sizes(control: Control, scales: Scales) -> Arrays | None:
    if (sizes := control.natural_step_sizes(scales)) is None:
        return None
    found, own = parameters_of(sizes), parameters_of(control)
    if [array.shape for array in found] != [array.shape for array in own]:
        raise ValueError(
            f"`{type(control).__name__}.natural_step_sizes` must return a copy with arrays of the shapes "
            f"{[array.shape for array in own]}, but has {[array.shape for array in found]}."
        )
    return list(map(jnp.asarray, found))


def parametrize(
    control: Control,
    *,
    may_change: bool,
    loss_reads_parameters: bool,
    is_continuous: bool = False,
    played: Callable[..., Any] | None = None,
    finer: Callable[..., Any] | None = None,
) -> Parametrization:
    """Unless it `may_change` them, the variables are the control's own parameters.

    `played` and `finer` are those of a `Parametrization`, as functions of the control.
    """
    # A loss that reads the parameters needs their derivatives, which w = √n does not have at 0.
    change = variables_of(control) if may_change and not loss_reads_parameters else None
    changed = control if change is None else change.control
    windowed = may_change and has_windows(changed)
    working = in_windows(changed) if windowed else changed

    def of_variables(function: Callable[..., Any], tree: Any = working) -> Callable[..., Any]:
        return lambda arrays, *others: function(with_parameters(tree, arrays), *others)

    def with_samples(working: Any) -> Control:
        return working.decoded() if windowed else working

    def original(working: Control) -> Arrays:
        return parameters_of(
            with_samples(working) if change is None else change.restore(with_samples(working))
        )

    def unlimited(working: Control) -> Pulse:
        return play(with_samples(working), Context(limits_slew=False))

    is_changed, projects = working is not control, not may_change and has_slew_limit(control)
    return Parametrization(
        start=parameters_of(working),
        pulse=of_variables(as_pulse),
        played=played and of_variables(played),
        finer=finer and of_variables(finer),
        warnings=of_variables(lambda working: warnings_about(with_samples(working), is_continuous))
        if may_warn(control)
        else None,
        bounds=of_variables(lambda working: list(map(parameters_of, checked_bounds(working)))),
        step_sizes=of_variables(_step_sizes),
        original=of_variables(original) if is_changed else None,
        original_pulse=of_variables(as_pulse, control) if is_changed else None,
        unlimited_pulse=of_variables(unlimited) if hides_samples(control) else None,
        time_reversed=of_variables(lambda working: parameters_of(working.time_reversed()))
        if windowed
        else None,
        projected=of_variables(lambda working: parameters_of(projected(working))) if projects else None,
    )
