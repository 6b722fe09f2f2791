"""Whether known terms suit a grid: their samples must be finite and Hermitian, and stand for their segments.

A term is sampled at each segment's midpoint. That is compared with its mean over the segment, from Gauss's
rule with seven points. A switch between the grid's points may hide from that, and is looked for apart.
"""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._support.arrays import AnyArray, is_traced
from ..._support.text import warn
from ..._transforms.compiled_calls import is_staging
from ..._transforms.guards import guard
from ..inputs import require
from ..pulses.gauss import STAGES
from ..pulses.pulse import Pulse
from ..pulses.shape import times_within
from ..time_dependence.coefficients import failing_as_nan
from ..time_dependence.sampling import midpoints
from ..time_dependence.switches import find_switch
from ..time_dependence.terms import KnownTerms
from .system import AbstractSystem

T = TypeVar("T")

# Gauss's points are unevenly spaced, so that no period hides between them. The middle one is the midpoint.
_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(7))
_MOST_COARSENESS = 0.04  # that of a cosine with six samples in a period
_NEGLIGIBLE = 1e-5  # a variation beside the whole


def _coarseness(values: Inexact[Array, "M P"], dt: Float[Array, " M"]) -> Float[Array, ""]:
    """How far the midpoints are from the segments' means, beside how much the function varies."""
    weights = jnp.asarray(_WEIGHTS[None], dt.dtype) * (dt / dt.sum())[:, None]
    weights, size = weights.astype(values.dtype), (weights * jnp.abs(values)).sum()
    missed = jnp.abs((weights * (values - values[:, len(_NODES) // 2, None])).sum(1)).sum()
    variation = jnp.abs(weights * (values - (weights * values).sum())).sum() + _NEGLIGIBLE * size
    return missed / jnp.where(variation > 0, variation, 1)


def _terms(systems: Sequence[AbstractSystem]) -> list[KnownTerms]:
    return [system._known_terms for system in systems if system._known_terms is not None]


def coarseness(systems: Sequence[AbstractSystem], pulse: Pulse) -> Float[Array, ""] | None:
    """That of the worst term, or None without terms. It is infinite if one has no value somewhere."""
    if not (terms := _terms(systems)):
        return None
    dt = jax.lax.stop_gradient(pulse.dt)
    times = midpoints(dt)[:, None] + jnp.asarray(_NODES[None], dt.dtype) * dt[:, None]
    samples = [values for known in terms for values in (*known.values(times, dt), *known.rates(times, dt))]
    worst = jax.lax.stop_gradient(jnp.stack([_coarseness(values, dt) for values in samples]).max())
    return jnp.where(jnp.isnan(worst) & (dt.sum() > 0), np.inf, worst)


def _unresolved(coarse: np.ndarray) -> str:
    """The text is constant, so that Python shows it once for each line that causes it."""
    if np.isinf(coarse).any():
        return "a known term has no value in a part of the pulse. Define it for the whole duration."
    return (
        "the grid does not resolve a known term of the system: its values at the midpoints are far from its "
        "means over the segments. Use `substeps`, more segments or `oversample`, or a rotating frame."
    )


def check_resolution(value: T, coarse: AnyArray | None) -> T:
    if coarse is None:
        return value
    return guard(value, (coarse > _MOST_COARSENESS).any(), _unresolved, coarse, fatal=False)


def _check_samples(value: T, known: KnownTerms, dt: Float[Array, " M"]) -> T:
    times = midpoints(dt)[:, None]
    values = jax.lax.stop_gradient(known.values(times, dt))
    named = [(each.name, samples) for each, samples in zip(known.coefficients, values, strict=True)]
    for name, samples in [*named, *(("jumps", rates) for rates in known.rates(times, dt))]:
        expected = f"a coefficient in `{name}` must be finite at every midpoint"
        value = require(value, ~jnp.isfinite(samples[:, 0]), expected, jnp.abs(samples[:, 0]))
    if known.probes is None:
        return value
    # The sum of f·(A + iB) is Hermitian if that of Im f·A + Re f·B is 0.
    samples = jnp.concatenate(values, 1)[:, :, None, None]
    probes = jax.lax.stop_gradient(known.probes).astype(samples.dtype)[None]
    parts = jnp.concatenate([samples.imag, samples.real], 2).astype(samples.dtype) * probes
    eps = max(float(np.finfo(array.dtype).eps) for array in (dt, known.probes))
    whole = (jnp.abs(samples) * jnp.abs(probes)).sum((1, 2)).max()
    excess = jnp.abs(parts.sum((1, 2))).max(1)
    allowed = max(1e-6, 1e3 * eps) * jnp.abs(parts).sum((1, 2)).max() + 1e3 * eps * whole
    expected = (
        "`hamiltonian` must be Hermitian at every midpoint, so a term [A, f] needs its conjugate [A†, f*]: "
        "the share of its known terms that is not should be 0"
    )
    return require(value, excess > allowed, expected, excess / jnp.where(whole > 0, whole, 1))


def segment_integrals(systems: Sequence[AbstractSystem], pulse: Pulse) -> Float[Array, "2 M C"]:
    """The integral over each segment of every control and known term, and that of its square."""
    for known in _terms(failing_as_nan(systems)):
        pulse = pulse._widened(*known.weights(pulse._sample_times(), pulse._segments))
    rows, count = jnp.concatenate([pulse.u, pulse.n], 1), len(pulse._segments)
    parts = jnp.stack([rows, rows**2]) * pulse.dt[None, :, None]
    return parts.reshape(2, count, len(rows) // count, rows.shape[1]).sum(2)


def disagreement(first: Float[Array, "2 M C"], second: Float[Array, "2 M C"], dt: Array) -> Float[Array, ""]:
    """How far two rules' `segment_integrals` are apart, beside the size of the function, at worst."""
    square = (first[1] + second[1]).sum(0) / 2
    sizes = jnp.stack([jnp.sqrt(square * dt.sum()), square])
    return (abs(first - second).sum(1) / jnp.where(sizes > 0, sizes, 1)).max(initial=0)


def switch_in_terms(systems: Sequence[AbstractSystem], dt: Array, steps: int) -> float | None:
    """The time at which a known term jumps inside one of so many steps, if the numbers can be read."""
    if is_traced(dt) or is_staging():
        return None

    def sample(known: KnownTerms, fractions: Array) -> Array:
        return jnp.concatenate(known.weights(times_within(dt, fractions), dt), 2)

    varying = (partial(sample, known) for known in failing_as_nan(_terms(systems)) if known.varies)
    times = (find_switch(each, np.asarray(dt), np.linspace(0, 1, steps + 1)) for each in varying)
    return next((time for time in times if time is not None), None)


def check_samples(value: T, systems: Sequence[AbstractSystem], dt: Float[Array, " M"]) -> T:
    """`value`, once the known terms have been found valid at the midpoints of these segments."""
    for known in _terms(systems):
        value = _check_samples(value, known, jax.lax.stop_gradient(dt))
    return value


def check_known_terms(value: T, systems: Sequence[AbstractSystem], pulse: Pulse) -> T:
    """`value`, once the systems' known terms have been checked on this pulse's grid."""
    if not _terms(systems):
        return value
    value, steps = (
        check_samples(value, systems, pulse._segments),
        len(pulse.dt) // len(pulse._segments) // STAGES,
    )
    coarse = None if steps else coarseness(systems, pulse)  # Steps of their own are judged by the loss.
    is_said = coarse is not None and not is_traced(coarse) and coarse > _MOST_COARSENESS
    if not is_said and (time := switch_in_terms(systems, pulse._segments, steps or 1)) is not None:
        warn(
            f"a known term jumps at t = {time:.6g}, between the grid's points, so the error falls only in "
            "proportion to the step. Choose the segments so that one of them ends there."
        )
    return check_resolution(value, coarse)
