"""One segment by Taylor's series applied to the states, and its Wilcox integral from the same terms."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .forms import BLOCK, Generator, Segment, States, combine

# The largest ‖LΔt‖ summed in one go. Cancellation then costs at most a few units in the last place.
REACH = 2.75
_RADIX, _DIGITS = 16, 6
MAX_SUBSTEPS = _RADIX**_DIGITS
_FEWEST_TERMS = 3  # keeps second derivatives exact at L = 0

Count = Int[Array, ""]


def _reaches(dtype: np.dtype) -> np.ndarray:
    """The norms θ at which θ^m/m!, the first term that the gradient omits, equals one rounding."""
    eps = float(np.finfo(dtype).eps)
    reaches = np.array([(eps * factorial(m)) ** (1 / m) for m in range(_FEWEST_TERMS, 40)])
    return reaches[reaches < REACH].astype(dtype)


def count_terms(norms: Float[Array, "*M"]) -> Int[Array, "*M"]:
    return _FEWEST_TERMS + jnp.searchsorted(_reaches(norms.dtype), norms, method="compare_all").astype(
        jnp.int32
    )


def most_terms(dtype: np.dtype) -> int:
    return _FEWEST_TERMS + len(_reaches(dtype))


def _store(rows: Array, row: States, index: Count) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def _horner(segment: Segment, states: States, order: Count, partial: States) -> States:
    return states + segment(partial) * (1 / order.astype(states.dtype))


def advance(segment: Segment, states: States, terms: Count) -> States:
    """e^L applied to the states."""
    return jax.lax.fori_loop(0, terms, lambda k, y: _horner(segment, states, terms - k, y), states)


def pull_back(
    segment: Segment, adjoint: Segment, states: States, costates: States, terms: Count
) -> tuple[States, Generator]:
    """e^{Lᵀ} applied to the costates, and Wilcox's integral W = ∫₀¹ e^{αLᵀ}λ (e^{(1−α)L}ρ)ᵀ dα.

    Term by term the integral is Σ_k (Lᵀ)^k λ (φ_{k+1}(L)ρ)ᵀ, and k!φ_k(L)ρ is Horner's k-th partial sum.
    The derivative in any control is then ⟨W, L_c⟩.
    """
    rows = jnp.zeros((-(-(most_terms(states.dtype) + 1) // BLOCK) * BLOCK, *states.shape), states.dtype)

    def next_partial(k: Count, carry: tuple[States, Array]) -> tuple[States, Array]:
        partial = _horner(segment, states, terms + 1 - k, carry[0])
        return partial, _store(carry[1], partial, terms - 1 - k)

    def next_term(k: Count, carry: tuple[States, Array]) -> tuple[States, Array]:
        term = adjoint(carry[0]) * (1 / (k + 1).astype(states.dtype))  # (Lᵀ)^k λ/(k + 1)!
        return term, _store(carry[1], term, k)

    _, partials = jax.lax.fori_loop(1, terms, next_partial, (states, _store(rows, states, terms - 1)))
    _, series = jax.lax.fori_loop(1, terms + 1, next_term, (costates, rows.at[0].set(costates)))
    earlier = combine(jnp.asarray(np.arange(1, len(rows) + 1), rows.dtype), series)
    return earlier, segment.form.integral(segment.generator, series, partials, terms)


def count_substeps(norm: Float[Array, ""]) -> Count:
    return jnp.clip(jnp.ceil(norm / REACH), 1, MAX_SUBSTEPS).astype(jnp.int32)


def advance_in_substeps(segment: Segment, states: States, terms: Count, substeps: Count) -> States:
    """`segment` is one substep."""
    return jax.lax.fori_loop(0, substeps, lambda _, states: advance(segment, states, terms), states)


def pull_back_in_substeps(
    segment: Segment, adjoint: Segment, states: States, costates: States, terms: Count, substeps: Count
) -> tuple[States, Generator]:
    """The sum of the substeps' integrals.

    Their number is not known when memory is laid out, so states are recomputed from checkpoints. Substep p
    is kept in the slot given by its digit sum in base 16, which leaves every prefix of p's digits in place.
    """
    places = jnp.asarray(_RADIX ** np.arange(_DIGITS), jnp.int32)

    def slot(position: Count) -> Count:
        return jnp.sum(position // places % _RADIX, dtype=jnp.int32)

    def recompute(position: Count, saved: Array) -> Array:
        return saved.at[slot(position + 1)].set(advance(segment, saved[slot(position)], terms))

    def substep(done: Count, carry: tuple[Array, States, Generator]) -> tuple[Array, States, Generator]:
        saved, costates, total = carry
        position = substeps - 1 - done
        stale = jnp.max(jnp.where((position + 1) % places == 0, places, 1)) - 1
        saved = jax.lax.fori_loop(jnp.where(done == 0, 0, position - stale), position, recompute, saved)
        costates, integral = pull_back(segment, adjoint, saved[slot(position)], costates, terms)
        return saved, costates, jax.tree.map(jnp.add, total, integral)

    saved = jnp.broadcast_to(states, ((_RADIX - 1) * _DIGITS + 1, *states.shape))
    return jax.lax.fori_loop(
        0, substeps, substep, (saved, costates, jax.tree.map(jnp.zeros_like, segment.generator))
    )[1:]
