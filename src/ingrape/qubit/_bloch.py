"""The Bloch equation of a `Qubit`, and its solution over one segment."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_nonnegative, as_real, reject
from .._model.levels import Qubit
from ._segments import Segments, dimensionless, propagate


def _segment(qubit: Any, u: ArrayInput, n: ArrayInput, dt: ArrayInput | None = None) -> Segments:
    if not isinstance(qubit, Qubit):
        raise TypeError(f"`qubit` must be a Qubit, but got {type(qubit).__name__}.")
    u, n = jnp.asarray(as_real(u, "u")), jnp.asarray(as_nonnegative(n, "n"))
    values = qubit.omega, qubit.mu, qubit.gamma, u, n, 1.0 if dt is None else as_nonnegative(dt, "dt")
    return dimensionless(*jnp.broadcast_arrays(*(jnp.asarray(value, u.dtype) for value in values)))


def scaled_controls(
    qubit: Qubit, u: ArrayInput, n: ArrayInput
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The paper's û = 2μu/ω and n̂ = γ(n + ½)/ω."""
    a, c, g = _segment(qubit, u, n).matrix
    omega = as_real(qubit.omega, "omega")
    reject(omega == 0, "û and n̂ divide by `omega`, which must not be 0", omega)
    return c / a, g / a


def bloch_equation(
    qubit: Qubit, u: ArrayInput, n: ArrayInput
) -> tuple[Float[Array, "... 3 3"], Float[Array, "... 3"]]:
    """A and b in dr/dt = Ar + b."""
    matrix, pump = _segment(qubit, u, n)
    zero = jnp.zeros_like(pump)
    return matrix.dense(), jnp.stack([zero, zero, pump], -1)


def segment_map(
    qubit: Qubit, u: ArrayInput, n: ArrayInput, dt: ArrayInput
) -> tuple[Float[Array, "... 3 3"], Float[Array, "... 3"]]:
    """e^{AΔt} and g in r ↦ e^{AΔt}r + g, from the closed form and with its hand-written gradient."""

    def one(segment: Segments) -> tuple[Array, Array]:
        segment = jax.tree.map(lambda entry: entry[None], segment)
        unpumped = segment._replace(pump=jnp.zeros_like(segment.pump))
        axes = jnp.eye(3, dtype=segment.pump.dtype)
        return jax.vmap(lambda r: propagate(unpumped, r, False), out_axes=1)(axes), propagate(
            segment, 0 * axes[0], False
        )

    segments = _segment(qubit, u, n, dt)
    exponential, shift = jax.vmap(one)(jax.tree.map(jnp.ravel, segments))
    return exponential.reshape(*segments.pump.shape, 3, 3), shift.reshape(*segments.pump.shape, 3)
