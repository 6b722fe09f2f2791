"""What solvers, files and plots ask of a whole nest of wrappers."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._model.pulses.control import Control, as_pulse
from .._model.pulses.pulse import Pulse
from .._support.recording import runs_declared_code
from ._wrapper import Wrapper, generator_of, nest_of, passes_context, play, stored_control


def _wrappers_of(control: Control) -> Iterator[Wrapper]:
    """From the outermost. Unlike `nest_of`, it computes nothing."""
    while passes_context(control):
        yield control
        control = stored_control(control)


def has_line(control: Control) -> bool:
    """Whether anything in it may act after the generator, whose pulse is then another."""
    places = [wrapper.place for wrapper in _wrappers_of(control)]
    return places[:1] != ["generator"] and any(place != "design" for place in places)


def waveform_of(control: Control) -> Pulse:
    """`control.waveform()`, unless a user's class has that name for something of its own."""
    owner = next(kind for kind in type(control).__mro__ if "waveform" in vars(kind))
    is_ours = "waveform" not in vars(control) and (owner in (Control, Wrapper) or runs_declared_code(owner))
    return control.waveform() if is_ours else play(*generator_of(control))


def distinct_waveform(control: Control) -> Pulse | None:
    """The generator's pulse, unless it is the one that reaches the system."""
    waveform = waveform_of(control)
    is_same = all(map(np.array_equal, jax.tree.leaves(waveform), jax.tree.leaves(as_pulse(control))))
    return None if is_same else waveform


def may_warn(control: Control) -> bool:
    return any(type(each).result_warnings is not Wrapper.result_warnings for each in _wrappers_of(control))


def warnings_about(control: Control, is_continuous: bool) -> dict[str, Bool[Array, ""]]:
    """The `result_warnings` of every wrapper in the nest."""
    found = {}
    for wrapper, context in nest_of(control):
        if passes_context(wrapper):
            for message, holds in wrapper.result_warnings(context, is_continuous).items():
                found[message] = jnp.logical_or(holds, found.get(message, False))
    return found
