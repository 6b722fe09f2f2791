"""What the library's methods descend on where the loss itself would trap them. Results hold the loss."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.control import Control, as_pulse
from ..._problems.base import PULL, Evaluation

_REELING = 50
_POWERS = np.array([4, 32, 256, 4096, 2**16, 2**20, np.inf])


def softer_power(level: Int[Array, ""]) -> Float[Array, ""]:
    """An ensemble's worst case has a kink wherever two members tie, so it is approached through these."""
    return jnp.asarray(_POWERS)[jnp.minimum(level, len(_POWERS) - 1)]


def reeled_in(found: Evaluation, control: Control) -> Evaluation:
    """Higher by a factor that grows with what a slew limit cuts off, so that no parameter stays out of reach.

    The limit holds exactly without this, and the factor is 1 for a pulse that keeps to it.
    """
    wanted, played = control._unlimited().u, as_pulse(control).u
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(wanted), jnp.abs(played)).max(0, keepdims=True))
    wanted, played = (u / jnp.where(size > 0, size, 1) for u in (wanted, played))
    cut = jnp.sum((wanted - played) ** 2, 0) / jnp.maximum(jnp.sum(wanted**2 + played**2, 0), 0.5)
    factor = (1 + _REELING * cut.sum() / max(1, len(cut))).astype(found.total.dtype)
    pull = found.total * (jnp.where(found.total < 0, 1 / factor, factor) - 1)
    residuals = (
        None if found.residuals is None else found.residuals * jnp.sqrt(factor).astype(found.residuals.dtype)
    )
    return Evaluation(found.terms | {PULL: found.terms.get(PULL, 0) + pull}, residuals)
