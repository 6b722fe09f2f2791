"""Drawn histories of noise, as further drives on a finer grid.

A history is a sum of the source's lines with normal amplitudes (Rice, Bell Syst. Tech. J. 23, 282, 1944), so
it has exactly the spectrum of the noise term. It is never sampled, which would fold high frequencies onto low
ones. Each step of the grid is played as four equal stages, whose values have the same first four moments as
the history. Those are known in closed form.

What that leaves out counts only if the system and the noise both change within a step. So the steps must be
short beside the system's fastest motion, or very short beside the noise's.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.operators.sparse import is_sparse
from .._model.operators.stacks import entries, joined, stack_operators
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import subdivided
from .._model.systems.hamiltonians import stack_bounds
from .._model.systems.system import AbstractSystem, System
from .._support.arrays import in_full_precision, squared_modulus
from .._support.module import assembled, replaced
from .._transforms.compiled_calls import call_compiled
from ._kernels import Angles, cos_and_sin, sinc_derivative
from ._segments import BLOCK
from ._sources import Source

STAGES = 4
_POWERS = np.arange(1, STAGES + 1)[:, None]
_FROM_MOMENTS = np.linalg.inv(np.diff(np.linspace(-1, 1, STAGES + 1) ** _POWERS) / (2 * _POWERS))
_SLOW = 20  # steps to a radian of the noise's fastest line, with which the system need not be resolved


def with_noise_drives(system: AbstractSystem, sources: Sequence[Source]) -> System:
    """A system with no known terms, and with each source's operator as one more drive."""
    drift, drives = system._hamiltonians()
    noise = stack_operators([source.operator for source in sources], system.dimension, is_sparse(drives))
    parts = {"jumps": system.jumps, "baths": system.baths, "_sinks": system._sinks, "_known_terms": None}
    return assembled(System, hamiltonian=drift, drives=joined(drives, noise), _own_dims=system._dims, **parts)


def _decay_bound(jumps: Array) -> Float[Array, ""]:
    """A rough size of Σ‖J‖², from each operator's largest entry."""
    squares = squared_modulus(jnp.asarray(entries(jumps)))
    return squares.max(initial=0) * len(jumps) if is_sparse(jumps) else squares.max((1, 2), initial=0).sum()


def steps_needed(system: AbstractSystem, pulse: Pulse, sources: Sequence[Source]) -> Float[Array, ""]:
    """How many steps the longest or the fastest segment needs, for a system with no known terms."""
    drift, drives = (2 * jnp.asarray(stack_bounds(each)[1]) for each in system._hamiltonians())
    rates = drift[0] + _decay_bound(system.jumps) + jnp.sum(abs(pulse.u) * drives[None], 1)
    rates += sum(abs(pulse.n[:, index]) * _decay_bound(bath) for index, bath in enumerate(system.baths))
    rates += 0 if system._sinks is None else _decay_bound(system._sinks)
    fastest = 0.0
    for source in sources:
        variances, scale = source._variances(), 1 if source.drive is None else abs(pulse.u[:, source.drive])
        rates += 2 * scale * stack_bounds(source.operator)[1][0] * jnp.sqrt(variances.sum())
        fastest = jnp.maximum(fastest, jnp.where(variances > 0, source._frequencies(), 0).max())
    return jnp.max(pulse.dt * jnp.minimum(rates, _SLOW * fastest))


@in_full_precision
def _stage_values(steps: int, source: Source, key: Array, dt: Float[Array, " M"]) -> Float[Array, " stages"]:
    frequencies, halves = jnp.asarray(source._frequencies(), dt.dtype), jnp.repeat(dt / (2 * steps), steps)
    amplitudes = _amplitudes(source, key, dt.dtype)

    def of_step(times: tuple[Array, Array]) -> Float[Array, " 4"]:
        half, (cos, sin) = Angles.of(times[0] * frequencies), cos_and_sin(times[1] * frequencies)
        moment, rows = 0.0, []
        for power in range(STAGES):
            moment = sinc_derivative(half, power, moment)
            rows.append(jnp.concatenate([moment * cos, moment * sin]))
            cos, sin = sin, -cos
        return jnp.asarray(_FROM_MOMENTS, dt.dtype) @ (jnp.stack(rows) @ amplitudes.ravel())

    most = max(1, min(len(halves), BLOCK // (2 * STAGES * len(frequencies))))
    middles = 2 * jnp.cumsum(halves) - halves
    return jax.lax.map(jax.checkpoint(of_step, prevent_cse=False), (halves, middles), batch_size=most).ravel()


def _amplitudes(source: Source, key: Array, dtype: np.dtype) -> Float[Array, "2 W"]:
    deviations = source._deviations().astype(dtype)
    return deviations[None] * jax.random.normal(key, (2, len(deviations)), dtype)


def noisy_pulse(pulse: Pulse, sources: Sequence[Source], key: Array, steps: int | None) -> Pulse:
    """The staircase with one more drive for each source. Without `steps`, every source must be static."""
    fine, columns = pulse if steps is None else subdivided(pulse, STAGES * steps), []
    for index, source in enumerate(sources):
        own = jax.random.fold_in(key, index)
        if steps is None or len(source._frequencies()) == 1:
            history = jnp.broadcast_to(_amplitudes(source, own, pulse.dt.dtype)[0], fine.dt.shape)
        else:
            history = call_compiled(_stage_values, (steps,), source, own, pulse.dt)
        columns.append(history if source.drive is None else history * fine.u[:, source.drive])
    return replaced(fine, u=jnp.concatenate([fine.u, jnp.stack(columns, 1)], 1))
