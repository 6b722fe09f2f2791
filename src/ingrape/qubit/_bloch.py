"""The Bloch equation of a `Qubit`, and its solution over one segment."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_nonnegative, as_real, require
from .._model.systems.levels import Qubit
from .._support.wrong_arguments import wrong_kind
from ._segments import Segments, dimensionless, propagate


def _segment(qubit: Any, u: ArrayInput, n: ArrayInput, dt: ArrayInput | None = None) -> Segments:
    if not isinstance(qubit, Qubit):
        raise wrong_kind("qubit", "be a Qubit", qubit)
    u, n = jnp.asarray(as_real(u, "u")), jnp.asarray(as_nonnegative(n, "n"))
    values = (
        qubit.omega,
        qubit.mu,
        qubit._check(qubit.gamma),
        u,
        n,
        1.0 if dt is None else as_nonnegative(dt, "dt"),
    )
    return dimensionless(*jnp.broadcast_arrays(*(jnp.asarray(value, u.dtype) for value in values)))


def scaled_controls(
    qubit: Qubit, u: ArrayInput, n: ArrayInput
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The paper's dimensionless controls, û = 2μu/ω and n̂ = γ(n + ½)/ω. They need ω ≠ 0.

    Args:
        qubit: A `Qubit`.
        u: Values of the coherent control, of any shape.
        n: Values of the incoherent control, none negative. The shapes broadcast.

    Returns:
        û and n̂, each in the broadcast shape.

    Examples:
        >>> import ingrape as ig
        >>> print(*ig.qubit.scaled_controls(ig.Qubit(omega=2.0, mu=0.5, gamma=1.0), u=3.0, n=0.5))
        1.5 0.5
    """
    a, c, g = _segment(qubit, u, n).matrix
    omega = as_real(qubit.omega, "omega")
    return require((c / a, g / a), omega == 0, "û and n̂ divide by `omega`, which must not be 0", omega)


def bloch_equation(
    qubit: Qubit, u: ArrayInput, n: ArrayInput
) -> tuple[Float[Array, "... 3 3"], Float[Array, "... 3"]]:
    """A and b in the Bloch vector's equation, dr/dt = Ar + b. With g = γ(n + ½),

            ⎡ −g    ω     0   ⎤        ⎡ 0 ⎤
        A = ⎢ −ω   −g   −2μu  ⎥,   b = ⎢ 0 ⎥
            ⎣  0   2μu   −2g  ⎦        ⎣ γ ⎦

    Args:
        qubit: A `Qubit`.
        u: Values of the coherent control, of any shape.
        n: Values of the incoherent control, none negative. The shapes broadcast.

    Returns:
        A, of shape (..., 3, 3), and b, of shape (..., 3).

    Examples:
        >>> import ingrape as ig
        >>> matrix, pump = ig.qubit.bloch_equation(ig.Qubit(omega=2.0, mu=0.5, gamma=1.0), u=3.0, n=0.5)
        >>> print(matrix[1], pump)
        [-2. -1. -3.] [0. 0. 1.]
    """
    matrix, pump = _segment(qubit, u, n)
    zero = jnp.zeros_like(pump)
    return matrix.dense(), jnp.stack([zero, zero, pump], -1)


def segment_map(
    qubit: Qubit, u: ArrayInput, n: ArrayInput, dt: ArrayInput
) -> tuple[Float[Array, "... 3 3"], Float[Array, "... 3"]]:
    """The solution of the Bloch equation over one segment, in closed form and with a hand-written gradient.

        r ↦ exp(AΔt)·r + g,   g = φ₁(AΔt)·bΔt,   φ₁(z) = (exp(z) − 1)/z

    Args:
        qubit: A `Qubit`.
        u: Values of the coherent control, of any shape.
        n: Values of the incoherent control, none negative. The shapes broadcast.
        dt: The segments' lengths Δt.

    Returns:
        exp(AΔt), of shape (..., 3, 3), and g, of shape (..., 3).

    Examples:
        >>> import ingrape as ig
        >>> exponential, shift = ig.qubit.segment_map(ig.Qubit(1.0, 0.1, gamma=0.5), u=0.0, n=0.0, dt=2.0)
        >>> print(f"{exponential[2, 2]:.4f} {shift[2]:.4f}")  # exp(−γΔt), and one minus that
        0.3679 0.6321
    """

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
