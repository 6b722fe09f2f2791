"""States that are sums of a few kets' density matrices, and their losses without those matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._model.operators.sparse import Sparse


def squared(values: Complex[Array, "..."]) -> Float[Array, "..."]:
    return values.real**2 + values.imag**2


class Mixtures(NamedTuple):
    """Each state is Σ_r ψ_r ψ_r†, of kets whose lengths hold their weights."""

    kets: Complex[Array, "*edges S R N"]

    def single(self) -> Complex[Array, "S N"] | None:
        return self.kets[:, 0] if self.kets.shape[1] == 1 else None

    def matrices(self) -> Complex[Array, "S N N"]:
        return jnp.einsum("sri,srj->sij", self.kets, self.kets.conj(), precision="highest")

    def expectations(self, operator: Any) -> Float[Array, " S"]:
        """Tr ρO, for one Hermitian O or one for each state."""
        kets = self.kets
        if isinstance(operator, Sparse):
            _, rows, columns = operator.pattern.indices
            terms = (
                kets[..., rows].conj() * operator.values.astype(kets.dtype)[None, None] * kets[..., columns]
            )
            return terms.real.sum((1, 2))
        pattern = "sij,srj->sri" if operator.ndim == 3 else "ij,srj->sri"
        images = jnp.einsum(pattern, operator.astype(kets.dtype), kets, precision="highest")
        return (kets.conj() * images).real.sum((1, 2))


def pure_residuals(ket: Complex[Array, " N"], unit: Complex[Array, " N"]) -> Float[Array, " 2N+2"]:
    """A vector of squared length ‖ψψ† − φφ†‖², for φ of length 1. It keeps its digits as ψ nears φ."""
    along = jnp.sum(unit.conj() * ket)
    across = ket - along * unit
    mixed = 2**0.5 * along.conj() * across
    return jnp.concatenate([mixed.real, mixed.imag, jnp.stack([squared(along) - 1, squared(across).sum()])])


def without_phase_derivative(kets: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """The same vector of length 1, whose derivative leaves out its arbitrary phase."""
    turn = jnp.sum(jax.lax.stop_gradient(kets).conj() * kets).imag
    return kets * jax.lax.complex(jnp.cos(turn), -jnp.sin(turn))


def real_and_imaginary(values: Complex[Array, "..."]) -> Float[Array, " _"]:
    return jnp.concatenate([values.real.ravel(), values.imag.ravel()])
