"""Whether the working precision can hold the phase that a pulse winds up.

A phase of θ radians has an error of about θ times the precision. The bound on θ is each operator's largest
frequency, times the area of its control.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import AnyArray, is_traced, module_of
from ..._support.text import warn
from ..._transforms.guards import guard
from ..pulses.pulse import Pulse
from .system import AbstractSystem, in_stacks

T = TypeVar("T")

_MOST_ERROR = 1e-3  # radians
_MOST_RADIANS = 2e10


def is_single_precision(tree: object) -> bool:
    """Whether any of the arrays has fewer digits than float64."""
    return any(
        leaf.size and jnp.finfo(leaf.dtype).bits < 64
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, np.inexact)
    )


def phase_error(systems: Sequence[AbstractSystem], pulse: Pulse) -> AnyArray:
    """About how many radians rounding costs at worst, in the stored operators and in the evolution."""
    if any(system._known_terms is not None for system in systems):
        sampled = [system._sampled(pulse) for system in systems]
        errors = [phase_error([system], widened) for system, widened in sampled]
        return module_of(errors).stack(errors).max()
    xp = module_of((systems, pulse))
    systems = jax.lax.stop_gradient(systems) if is_traced(systems) else systems
    pulse = jax.lax.stop_gradient(pulse) if is_traced(pulse) else pulse
    dt, u = xp.asarray(pulse.dt), xp.asarray(pulse.u)
    areas = xp.concatenate([dt.sum()[None], (abs(u) * dt[:, None]).sum(0)])

    def rate(xp: ModuleType, size: AnyArray, spread: AnyArray) -> AnyArray:
        stored, working = (float(jnp.finfo(array.dtype).eps) for array in (size, dt))
        return xp.maximum(stored * size, working * spread).astype(dt.dtype)

    def rates_of(system: AbstractSystem) -> AnyArray:
        own = module_of(system)
        return own.concatenate([rate(own, *bounds) for bounds in system._frequencies()])

    if is_traced(systems):
        rates = jnp.concatenate([jax.vmap(rates_of)(stack) for stack in in_stacks(systems)])
    else:
        rates = np.stack(list(map(rates_of, systems)))
    # In each segment, a change of less than half a rounding is lost.
    return xp.maximum((rates * areas[None]).sum(1).max(), len(dt) * float(np.finfo(dt.dtype).eps) / 2)


@dataclass(frozen=True)
class _LostPhase:
    single: bool

    def __call__(self) -> str:
        """The text is constant, so that Python shows it once for each line that causes it."""
        if self.single:
            kind, cure = "float32", "Set jax_enable_x64 before building the system and the control"
        else:
            kind, cure = "float64", "Check the units"
        return (
            f"{kind} cannot hold the phase of this evolution: over all its turns and segments, rounding may "
            f"add up to more than {_MOST_ERROR:g}. {cure}, or use a rotating frame or fewer segments."
        )


def check_phase(value: T, error: AnyArray, single: bool) -> T:
    """`value`, after a warning if the error is too large."""
    return guard(value, (error > _MOST_ERROR).any(), _LostPhase(single), fatal=False)


def check_solved_phase(error: AnyArray, single: bool) -> None:
    """`check_phase` after a solve. It also warns of a phase so large that it is likely a mistake."""
    check_phase(None, error := np.asarray(error), single)
    if not single and _MOST_RADIANS * np.finfo(float).eps < error.max() <= _MOST_ERROR:
        warn(
            f"the system's frequencies times the duration come to over {_MOST_RADIANS:g} radians. "
            "Check that both use the same unit of time."
        )
