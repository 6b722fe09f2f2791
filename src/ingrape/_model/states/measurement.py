"""One measurement of a state, with its back-action."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._support.arrays import dagger, hermitian_part, in_full_precision, is_key, module_of, squared_modulus
from ..inputs import ArrayInput, as_array, as_key, require
from .inputs import as_states, typing_tolerance
from .states import States


def _as_kraus(operators: ArrayInput, size: int) -> Any:
    kraus = as_array(operators, "operators")
    if kraus.ndim != 3 or kraus.shape[1:] != (size, size) or not len(kraus):
        raise ValueError(
            f"`operators` must hold a Kraus operator for each outcome, (O, {size}, {size}), but has shape "
            f"{kraus.shape}."
        )
    xp = module_of(kraus)
    excess = abs(xp.einsum("oji,ojk->ik", kraus.conj(), kraus) - np.eye(size, dtype=kraus.dtype)).max()
    expected = "`operators` must be complete: |ΣK†K − 1| should be 0"
    cure = "List every outcome. For the effects of a POVM, pass their square roots."
    return require(kraus, excess > min(typing_tolerance(size), 1e-3), expected, excess, cure)


@in_full_precision
def measure(
    state: ArrayInput, operators: ArrayInput, key: Any
) -> tuple[Int[Array, ""], Complex[Array, "N ..."], Float[Array, ""]]:
    """Draw an outcome by Born's rule. It works under `jit`, `vmap` and `grad`.

    A derivative is that of the state and the probability, with the outcome held. For an unbiased gradient of
    a mean over outcomes, add `stop_gradient(loss - baseline) * log(probability)` to the loss.

    Args:
        state: A ket, (N,) or (N, 1), or a density matrix, (N, N). For a batch, use `jax.vmap`.
        operators: The Kraus operators, (O, N, N), with ΣK†K = 1. Projectors are such.
        key: A JAX key or an integer. The same key gives the same outcome.

    Returns:
        The outcome's number, the normalised state after it in the shape of `state`, and its probability.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import ingrape as ig
        >>> projectors = [np.diag([1, 0]), np.diag([0, 1])]
        >>> outcome, after, probability = ig.measure([0.6, 0.8], projectors, jax.random.key(0))
        >>> print(outcome, after.real, f"{probability:.2f}")
        1 [0. 1.] 0.64
    """
    given = as_array(state, "state")
    checked = as_states(given, "state", kets_above=0)
    if given.ndim > 2:
        raise ValueError(
            f"`state` must be one state, but has shape {given.shape}. For a batch, use `jax.vmap`."
        )
    if is_key(key := as_key(key, "key")) and key.ndim:
        raise ValueError(f"`key` must be one key, but has shape {key.shape}. For a batch, use `jax.vmap`.")
    is_ket = isinstance(checked, States)
    before = jnp.asarray(checked.kets).ravel() if is_ket else checked
    kraus = jnp.asarray(_as_kraus(operators, len(before))).astype(before.dtype)
    images = kraus @ before
    weights = squared_modulus(images).sum(1) if is_ket else (images * kraus.conj()).real.sum((1, 2))
    # Rounding may leave an impossible outcome a little below 0.
    logits = jnp.log(jnp.maximum(jax.lax.stop_gradient(weights), 0))
    outcome = jax.random.categorical(key, logits)
    image, probability = images[outcome], weights[outcome]
    if is_ket:
        return outcome, (image / jnp.sqrt(probability).astype(image.dtype)).reshape(given.shape), probability
    return (
        outcome,
        hermitian_part(image @ dagger(kraus[outcome])) / probability.astype(image.dtype),
        probability,
    )
