"""One segment by Taylor's series applied to the states, and its Wilcox integral from the same terms."""

from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..generators.form import Count, Form, Generator, Segment, States, Tape

# The largest ‖LΔt‖ summed in one go. Cancellation then costs at most a few units in the last place.
REACH = 2.75
_FEWEST_TERMS = 3  # keeps second derivatives exact at L = 0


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


def _reciprocal(order: Count, dtype: np.dtype) -> Float[Array, ""]:
    """From a table, because a lookup fuses with its user and a division does not."""
    table = jnp.asarray(1 / np.arange(most_terms(dtype) + 2).clip(1), dtype)
    return jax.lax.dynamic_index_in_dim(table, order, keepdims=False, allow_negative_indices=False)


def blank_tapes(form: Form, like: States) -> tuple[Tape, Tape]:
    """Room for `pull_back` to work in. It is passed from segment to segment, to be cleared only once."""
    return (form.tape(like, most_terms(like.dtype)),) * 2


def _horner_step(
    segment: Segment, states: States, order: Count, carry: tuple[States, Tape], row: Count | int
) -> tuple[States, Tape]:
    """The tape's `row` gets the partial sum order!·φ_order(L) of the states."""
    image, tape = segment.record(*carry, row)
    return states + image * _reciprocal(order, states.dtype), tape


def advance(segment: Segment, states: States, terms: Count) -> States:
    """e^L applied to the states."""

    def step(done: Count, carry: tuple[States, Tape]) -> tuple[States, Tape]:
        return _horner_step(segment, states, terms - done, carry, 0)

    return jax.lax.fori_loop(0, terms, step, (states, segment.form.tape(states, 1)))[0]


def change(segment: Segment, states: States, terms: Count) -> States:
    """e^L − 1 applied to the states."""

    def step(done: Count, change: States) -> States:
        return segment(states + change) * _reciprocal(terms - done, states.dtype)

    return jax.lax.fori_loop(0, terms, step, jnp.zeros_like(states))


def pull_back(
    segment: Segment,
    adjoint: Segment,
    states: States,
    costates: States,
    terms: Count,
    tapes: tuple[Tape, Tape],
) -> tuple[States, Generator, tuple[Tape, Tape]]:
    """e^{Lᵀ} applied to the costates, and Wilcox's integral W = ∫₀¹ e^{αLᵀ}λ (e^{(1−α)L}ρ)ᵀ dα.

    Term by term the integral is Σ_k φ_{k+1}(Lᵀ)λ (L^k ρ)ᵀ. The derivative in any control is then ⟨W, L_c⟩.
    """

    def step(k: Count, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        """One loop makes both series, because for small N a loop costs more than its arithmetic."""
        backward = _horner_step(adjoint, costates, terms - k, carry[0], terms - k - 1)
        image, tape = segment.record(carry[1][0], carry[1][1], k)  # row k is L^k ρ/(k + 1)!
        return backward, (image * _reciprocal(k + 2, states.dtype), tape)

    (earlier, partials), (_, powers) = jax.lax.fori_loop(
        0, terms, step, ((costates, tapes[0]), (states, tapes[1]))
    )
    return (
        earlier,
        segment.form.integral(segment.generator, partials, powers, terms, states),
        (partials, powers),
    )
