"""The generator of any system, in the one form that the general engines read."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, dagger, hermitian_part, module_of
from ..operators.eigenvalue_bounds import Range, exact_range


def without_energy_offset(operators: AnyArray) -> AnyArray:
    """Each of a stack less what its diagonal entries have in common, which changes no state and costs digits.

    Taking their mean away would not do: it would bury a small gap beside a large one.
    """
    xp, diagonal = module_of(operators), np.eye(operators.shape[-1], dtype=bool)[None]
    real = operators.real if xp is np else jax.lax.stop_gradient(operators.real)
    lowest = xp.where(diagonal, real, np.inf).min((1, 2), keepdims=True)
    highest = xp.where(diagonal, real, -np.inf).max((1, 2), keepdims=True)
    return operators - xp.where(diagonal, xp.clip(0, lowest, highest), 0).astype(operators.dtype)


def centred_hamiltonians(
    hamiltonian: Complex[Array, "N N"], drives: Complex[Array, "K N N"], kind: np.dtype
) -> Complex[Array, "1+K N N"]:
    """The operators for a `Lindbladian`. Their Hermitian part is taken so that gradients are Hermitian."""
    widest = np.result_type(hamiltonian.dtype, drives.dtype)
    operators = jnp.concatenate([stack.astype(widest) for stack in (hamiltonian[None], drives)])
    return without_energy_offset(hermitian_part(operators)).astype(kind)


class Norms(NamedTuple):
    """Upper bounds on the two parts of each ‖L_c‖₂, for the Hilbert–Schmidt norm of states."""

    rotation: Float[Array, " C"]
    """The bound on the Hamiltonian's part, which is antisymmetric."""
    decay: Float[Array, " C"]

    @property
    def total(self) -> Float[Array, " C"]:
        return self.rotation + self.decay


class Lindbladian(eqx.Module):
    """L = Σ_c weight_c L_c, for the C = 1 + K + B weights (1, u, n).

    Attributes:
        hamiltonians: H₀ and the K drives.
        jumps: Every jump operator, fixed or controlled.
        owners: For each jump, the index c of the weight that multiplies its dissipator.
        transitions: Rates of the jumps |i⟩⟨j| for the weights 1 and n, if they are listed that way.
            A rate matrix costs N² however many pairs of levels it connects.
        loss_rates: Γ = ΣL†L of any sinks, whose weight is 1.
    """

    hamiltonians: Complex[Array, "1+K N N"]
    jumps: Complex[Array, "J N N"]
    transitions: Float[Array, "1+B N N"] | None
    owners: tuple[int, ...] = eqx.field(static=True)
    num_weights: int = eqx.field(static=True)
    loss_rates: Complex[Array, "N N"] | None = None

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
        """G_c = −iH_c − ½ΣJ†J, with the sinks in G_0, so that L_c ρ = G_c ρ + ρG_c† + ΣJρJ†."""
        decay = self._decay(self.jumps)
        if self.loss_rates is not None:
            decay = decay.at[0].add(self.loss_rates)
        if (rates := self.rate_matrices()) is not None:
            decay += jax.vmap(jnp.diag)(rates.sum(1)).astype(decay.dtype)
        return (-decay / 2).at[: len(self.hamiltonians)].add(-1j * self.hamiltonians)

    def own_decay(self) -> Float[Array, "C N N"]:
        """The rate at which each entry ρ_ab decays by itself, as a sum with no cancellation.

        Gρ + ρG† and JρJ† each hold all of a strong dephasing, and their difference would lose a slow decay.
        """
        diagonals, ownership = jnp.diagonal(self.jumps, 0, 1, 2), self.ownership(self.jumps.real.dtype)
        between = diagonals[:, :, None] - diagonals[:, None, :]
        moving = jnp.where(np.eye(self.dimension, dtype=bool)[None], 0, self.jumps)
        dephasing, loss = (x.real**2 + x.imag**2 for x in (between, moving))
        loss = ownership @ loss.sum(1)
        if (rates := self.rate_matrices()) is not None:
            loss += rates.sum(1)
        if self.loss_rates is not None:
            loss = loss.at[0].add(self.loss_rates.diagonal().real)
        return (jnp.tensordot(ownership, dephasing, 1) + loss[:, :, None] + loss[:, None, :]) / 2

    def norms(self, spectral_range: Callable[[Array], Range] = exact_range) -> Norms:
        hamiltonians, jumps, rates = jax.lax.stop_gradient(
            (self.hamiltonians, self.jumps, self.rate_matrices())
        )
        matrices = (
            [hamiltonians, self._decay(jumps), self._decay(dagger(jumps))] if self.owners else [hamiltonians]
        )
        lowest, highest = spectral_range(jnp.concatenate(matrices))
        count = len(hamiltonians)
        rotation = jnp.pad((highest - lowest)[:count], (0, self.num_weights - count))
        decay = jnp.zeros_like(rotation)
        if self.owners:
            # The anticommutator is bounded by ‖ΣJ†J‖, and ΣJρJ† by the root of ‖ΣJ†J‖·‖ΣJJ†‖.
            loss, gain = jnp.abs(highest[count:]).reshape(2, -1)
            decay += loss + jnp.sqrt(loss) * jnp.sqrt(gain)
        if rates is not None:
            loss, gain = jnp.abs(rates).sum(1).max(-1), jnp.abs(rates).sum(2).max(-1)
            decay += loss + jnp.sqrt(loss) * jnp.sqrt(gain)
        if self.loss_rates is not None:
            decay = decay.at[0].add(spectral_range(jax.lax.stop_gradient(self.loss_rates)[None])[1][0])
        return Norms(rotation, decay)
