"""One set of free rotations for all members of an ensemble.

Each member has found its own best angles, and says by how much its loss rises at any others. The mean loss
depends on the angles as one gate's does, through the mean of the members' overlaps, so the same search finds
their best. For any other power mean, Newton's method goes on from there through rising powers. Its last step
is the only one that JAX differentiates, which gives the derivative of the implicit function theorem.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import safe_root
from ..loss import Evaluation
from ..power_mean import POWERS, shares_in
from .free_phases import FreePhases, Overlaps, best_angles, newton_step

_STEPS_A_POWER, _HALVINGS = 8, 16


def _stacked(batches: Sequence[Evaluation]) -> FreePhases:
    """Those of all members. One without free phases has no overlaps."""
    if (like := next((batch.phases for batch in batches if batch.phases is not None), None)) is None:
        raise TypeError(
            "`shared_phases` needs the `phases` of a gate's Evaluation, which no member has kept."
        )

    def own(batch: Evaluation) -> FreePhases:
        blank = jax.tree.map(lambda x: jnp.zeros((len(batch.total), *x.shape[1:]), x.dtype), like)
        return blank if batch.phases is None else batch.phases

    return jax.tree.map(lambda *each: jnp.concatenate(each), *map(own, batches))


@jax.jit
def _best_for_power(
    phases: FreePhases, losses: Float[Array, " E"], weights: Float[Array, " E"], start: Array, power: Array
) -> Float[Array, " P"]:
    eps = float(np.finfo(losses.dtype).eps)
    highest = jnp.minimum(power, min(POWERS[-2], eps**-0.4)).astype(losses.dtype)
    fixed = jax.lax.stop_gradient((phases, losses, weights))

    def mean(angles: Array, power: Array, phases: FreePhases, losses: Array, weights: Array) -> Array:
        risen = jnp.maximum(losses + phases.rise(angles), eps**2)
        return jnp.sum(shares_in(weights, risen, power) * risen)

    def step(angles: Array, power: Array, *members: Any) -> Array:
        curvature = jax.lax.stop_gradient(jax.hessian(mean)(angles, power, *fixed))
        return -newton_step(curvature[None], jax.grad(mean)(angles, power, *members)[None])[0]

    def descend(angles: Array, power: Array) -> tuple[Array, None]:
        full = step(angles, power, *fixed)
        fractions = jnp.asarray(np.r_[0.5 ** np.arange(_HALVINGS), 0], angles.dtype)[:, None]
        trials = angles[None] + fractions * (full / jnp.maximum(abs(full).max(), 1))[None]
        return trials[jnp.argmin(jax.vmap(lambda trial: mean(trial, power, *fixed))(trials))], None

    powers = jnp.minimum(jnp.asarray(np.repeat(POWERS[:-1], _STEPS_A_POWER), losses.dtype), highest)
    angles = jax.lax.stop_gradient(
        jax.lax.scan(descend, jax.lax.stop_gradient(start), jax.lax.stop_gradient(powers))[0]
    )
    last = step(angles, highest, phases, losses, weights)
    return angles + last - jax.lax.stop_gradient(last)


def shared_phases(
    batches: Sequence[Evaluation], weights: Float[Array, " E"], power: Array | None
) -> FreePhases:
    """The angles at which the power mean of the members' losses is least, and the mean's overlaps."""
    each = _stacked(batches)
    overlaps = jnp.sum(weights.astype(each.overlaps.dtype)[:, None, None] * each.overlaps, 0)
    angles = best_angles(Overlaps(overlaps), each.sizes)
    if power is not None:
        angles = _best_for_power(
            each, jnp.concatenate([batch.total for batch in batches]), weights, angles, power
        )
    return FreePhases(overlaps, angles, each.sizes)


def at_angles(evaluation: Evaluation, angles: Float[Array, " P"]) -> Evaluation:
    """The evaluation of one member or of a batch, had its phases been corrected by these angles."""
    if (own := evaluation.phases) is None:
        return evaluation
    rise, residuals = own.rise(angles), evaluation.residuals
    if residuals is not None:
        # The rise is about a square of the offset, so this root of it is smooth where it vanishes.
        offset = jnp.sin((jnp.broadcast_to(angles, own.angles.shape) - own.angles) / 2)
        square = jnp.sum(offset**2, -1)
        is_seen = square > float(np.finfo(square.dtype).eps) ** 1.5
        ratio = jnp.where(is_seen, rise / jnp.where(is_seen, square, 1), 1)
        residuals = jnp.concatenate([residuals, safe_root(ratio)[..., None] * offset], -1)
    terms = evaluation.terms | {"objective": evaluation.terms["objective"] + rise}
    return evaluation._replace(terms=terms, residuals=residuals, phases=None)
