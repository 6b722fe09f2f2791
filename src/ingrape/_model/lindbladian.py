"""The generator of any system, in the one form that the general engines read."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._batching.linalg import eigvalsh
from .._support.arrays import Unchecked, dagger, is_traced


class Diagonals(NamedTuple):
    """The offsets (column − row) on which an operator has real and imaginary entries."""

    real: tuple[int, ...]
    imag: tuple[int, ...]


class Bands(NamedTuple):
    """Where the Hamiltonian with its drives, and each jump operator, can be non-zero."""

    hamiltonians: Diagonals
    jumps: tuple[Diagonals, ...]
    certain: bool = False
    """Whether the operators are known not to have been replaced or differentiated since."""


def _diagonals(operators: list[Unchecked]) -> Diagonals:
    def offsets(parts: np.ndarray) -> tuple[int, ...]:
        rows, columns = np.nonzero(parts.any(0))
        return tuple(np.unique(columns - rows).tolist())

    stack = np.stack([np.asarray(operator) for operator in operators])
    return Diagonals(offsets(np.real(stack)), offsets(np.imag(stack)))


def find_bands(hamiltonians: list[Unchecked], jumps: list[Unchecked]) -> Bands | None:
    """None when an operator is traced, and its structure therefore unknown."""
    if is_traced((hamiltonians, jumps)):
        return None
    return Bands(_diagonals(hamiltonians), tuple(_diagonals([jump]) for jump in jumps))


class Lindbladian(eqx.Module):
    """L = Σ_c weight_c L_c, for the C = 1 + K + B weights (1, u, n).

    Attributes:
        hamiltonians: H₀ and the K drives.
        jumps: Every jump operator, fixed or controlled.
        owners: For each jump, the index c of the weight that multiplies its dissipator.
        transitions: Rates of the jumps |i⟩⟨j| for the weights 1 and n, if they are listed that way.
            A rate matrix costs N² however many pairs of levels it connects.
    """

    hamiltonians: Complex[Array, "1+K N N"]
    jumps: Complex[Array, "J N N"]
    transitions: Float[Array, "1+B N N"] | None
    owners: tuple[int, ...] = eqx.field(static=True)
    num_weights: int = eqx.field(static=True)
    bands: Bands | None = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return self.hamiltonians.shape[-1]

    def ownership(self, dtype: np.dtype) -> Array:
        """(C, J), with a 1 where jump j belongs to weight c."""
        return jnp.asarray(np.arange(self.num_weights)[:, None] == np.array(self.owners, int), dtype)

    def rate_matrices(self) -> Float[Array, "C N N"] | None:
        if self.transitions is None:
            return None
        drives = jnp.zeros_like(self.hamiltonians[1:].real)
        return jnp.concatenate([self.transitions[:1], drives, self.transitions[1:]])

    def _decay(self, jumps: Complex[Array, "J N N"]) -> Complex[Array, "C N N"]:
        return jnp.einsum("cj,jab->cab", self.ownership(jumps.dtype), dagger(jumps) @ jumps)

    def one_sided(self) -> Complex[Array, "C N N"]:
        """G_c = −iH_c − ½ΣJ†J, so that L_c ρ = G_c ρ + ρG_c† + ΣJρJ†."""
        decay = self._decay(self.jumps)
        if (rates := self.rate_matrices()) is not None:
            decay += jax.vmap(jnp.diag)(rates.sum(1)).astype(decay.dtype)
        return (-decay / 2).at[: len(self.hamiltonians)].add(-1j * self.hamiltonians)

    def norms(self) -> Float[Array, " C"]:
        """An upper bound on each ‖L_c‖₂, for the Hilbert–Schmidt norm of states."""
        hamiltonians, jumps, rates = jax.lax.stop_gradient(
            (self.hamiltonians, self.jumps, self.rate_matrices())
        )
        matrices = (
            [hamiltonians, self._decay(jumps), self._decay(dagger(jumps))] if self.owners else [hamiltonians]
        )
        spectra = eigvalsh(jnp.concatenate(matrices))
        count = len(hamiltonians)
        norms = jnp.pad(spectra[:count, -1] - spectra[:count, 0], (0, self.num_weights - count))
        if self.owners:
            loss, gain = jnp.abs(spectra[count:, -1]).reshape(2, -1)
            norms += loss + jnp.sqrt(loss) * jnp.sqrt(gain)
        if rates is not None:
            loss, gain = jnp.abs(rates).sum(1).max(-1), jnp.abs(rates).sum(2).max(-1)
            norms += loss + jnp.sqrt(loss) * jnp.sqrt(gain)
        return norms
