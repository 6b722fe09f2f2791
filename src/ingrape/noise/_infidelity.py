"""The infidelity that a small error exp(−iA) causes, to second order, as squares of what is linear in A.

- A pure state loses the variance of A, which is ‖(1 − |ψ⟩⟨ψ|)·Aψ‖².
- A gate on d states with the projector P loses ‖(1 − P)AP‖²/d to leakage, and ‖PAP − P·Tr(PAP)/d‖²/(d + 1)
  within them. That is the expansion of Pedersen, Møller and Mølmer's average fidelity (Phys. Lett. A 367, 47,
  2007). Beside a spectator, the same holds for each of the Kraus operators of A.
- A mixed state with the eigenvalues p loses Σ (p_i − p_j)²·|A_ij|²/(2p_i + 2p_j), which is a quarter of its
  quantum Fisher information (Braunstein and Caves, Phys. Rev. Lett. 72, 3439, 1994).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._model.states.states import States
from .._model.states.subspace import Subspace
from .._support.arrays import complex_type, in_full_precision
from .._support.module import replaced
from .._transforms.linalg import eigh
from .._transforms.undefined_derivatives import without_derivative
from ._hermitian import anticommutator, commutator, conjugated, packed
from ._segments import applied

Initial = States | Subspace
_ONLY_FIRST = "the noise term has only a first derivative in a density matrix. Give the state as a ket."


def _kets(initial: Initial, dtype: np.dtype) -> Complex[Array, "d N"] | None:
    kets = initial.kets() if isinstance(initial, Subspace) else initial.kets_up_to_phase
    return None if kets is None else jnp.asarray(kets, complex_type(dtype))


def kets_needed(initial: Initial, dtype: np.dtype) -> Complex[Array, "d N"] | None:
    """Those on which A is needed, or None if all of A has no more entries than their images."""
    kets = _kets(initial, dtype)
    return None if kets is None or 2 * len(kets) >= kets.shape[1] else kets


def _of_mixed(matrix: Complex[Array, "N N"], errors: Float[Array, "N N C X"]) -> Float[Array, "N N C X"]:
    """It is J^(−1/2)·i[ρ, A]/√2, where J·X = ρX + Xρ. Eigenvectors that may be degenerate are held fixed."""
    values, vectors = eigh(matrix)
    sums = (values[:, None] + values[None])[:, :, None, None]
    inverse = 1 / jnp.where(sums > 16 * float(np.finfo(sums.dtype).eps), sums, np.inf)
    state, errors = (
        conjugated(x, vectors[:, :, None, None]) for x in (packed(matrix)[:, :, None, None], errors)
    )
    turned = commutator(state, errors)
    # This is 0, and gives the sum of the squares the derivative that it has through J.
    change = anticommutator(state - jax.lax.stop_gradient(state), inverse * turned) / 2
    unknown = without_derivative(jnp.zeros((), sums.dtype), matrix, _ONLY_FIRST, order=2)
    return jnp.sqrt(inverse / 2) * (turned - change) + unknown


def _of_gate(space: Subspace, images: Complex[Array, "r*d N"]) -> Complex[Array, "r*d N"]:
    blocks, kept = space.kraus(images), (space.size / (space.size + 1)) ** 0.5
    means = jnp.trace(blocks, axis1=1, axis2=2)[:, None, None] / space.size
    identity = jnp.eye(space.size, dtype=blocks.dtype)[None]
    return images - space._from_kraus((1 - kept) * blocks + kept * means * identity)


@in_full_precision
def residuals(initial: Initial, errors: Float[Array, "D C X"]) -> Float[Array, "R C X"]:
    """For each of C × X errors, which are traceless and have been `applied` to the `kets_needed`."""
    kets, others = _kets(initial, errors.dtype), errors.shape[1:]
    size = initial.dimension if isinstance(initial, Subspace) else initial.shape[-1]
    if kets is None:
        assert isinstance(initial, States)
        matrices = jnp.asarray(initial.matrices(), complex_type(errors.dtype))
        each = jax.vmap(_of_mixed, (0, None))(matrices, errors.reshape(size, size, *others))
        return each.reshape(-1, *others) / len(matrices) ** 0.5
    if isinstance(initial, Subspace) and initial.size == size:
        return errors / (size + 1) ** 0.5
    if kets_needed(initial, errors.dtype) is None:
        errors = applied(errors.reshape(size, size, *others), kets)
    count = len(kets)
    images = jax.lax.complex(*errors.reshape(2, count, size, -1))
    if isinstance(initial, Subspace):  # The error acts before the pulse, so it is read where that starts.
        images, count = jax.vmap(partial(_of_gate, replaced(initial, _into=None)), 2, 2)(images), initial.size
    else:
        images -= kets[:, :, None] * jnp.sum(kets.conj()[:, :, None] * images, 1, keepdims=True)
    return jnp.stack([images.real, images.imag]).reshape(-1, *others) / count**0.5
