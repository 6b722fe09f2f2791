"""How a checkpoint recognises its task, across processes, processors and releases.

A digest of the task's arrays would change with any private detail. So a task is known by what it does: its
losses at two points, and weighted sums of its guess, its bounds and its optimiser's first steps. Those
numbers are compared to within their rounding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods.method import Point
from .minimization import Minimization

_GUESS, _STEPS = 1, slice(5, 7)  # among the pairs of a signature


def signature_of(
    work: Minimization, loss: Float[Array, ""]
) -> tuple[Float[Array, "2 P"], Float[Array, " _"]]:
    """The two points at which the losses are to be taken, and the sums. `loss` is that at the first point."""
    task, landscape, x = work.task, work.landscape(), work.guess()
    # Uneven weights, so that a change in any one entry, or a swap of two, changes the sums.
    box, wave = landscape.box, jnp.asarray(1.5 + np.sin(np.arange(len(x)) ** 2), x.dtype)
    size = jnp.abs(x) + jnp.mean(jnp.abs(x))
    points = jnp.stack([x, box.clip(x + 0.1 * wave * jnp.where(size > 0, size, 1))])
    vectors = [
        x,
        *(jnp.where(jnp.isfinite(bound), bound, 0) for bound in (box.low, box.high)),
        jnp.isfinite(box.high).astype(x.dtype),
    ]
    if task.method is not None and not task.method.scale_free:  # its first steps show its settings
        memory = task.method.start(x, landscape)
        for sign in (1, -0.5):
            point = Point(x, loss, sign * wave)
            moved, memory = task.method.propose(point, memory, landscape)
            vectors.append(moved - x)
        vectors += [jnp.asarray(leaf, x.dtype) * jnp.ones_like(x) for leaf in jax.tree.leaves(task.method)]
    if landscape.limits is not None:  # They come after the places of an optimiser's steps.
        vectors += [0 * x, 0 * x, *(limit * jnp.ones_like(x) for limit in landscape.limits)]
    sums = [
        jnp.sum(wave * part)
        for vector in vectors
        for part in (jnp.maximum(vector, 0), jnp.minimum(vector, 0))
    ]
    return points, jnp.stack(sums)


def allowed_changes(signature: np.ndarray) -> np.ndarray:
    """How far another processor's rounding can move each entry, unless the loss is a small difference."""
    eps = np.finfo(signature.dtype).eps
    # The entries come in pairs of one scale: the losses, and then each vector's two parts.
    sizes = np.nan_to_num(np.abs(signature), posinf=0).reshape(*signature.shape[:-1], -1, 2).sum(-1)
    allowed = eps**0.65 * sizes
    allowed[..., _STEPS] += 2 * eps * sizes[..., _GUESS, None]  # a step is a difference of two points
    return np.repeat(allowed, 2, -1)


def measured_rounding(
    losses_at: Callable[[list[np.ndarray]], np.ndarray], guess: np.ndarray, nearby: np.ndarray
) -> np.ndarray:
    """A loss such as 1 − F does not show its own rounding, so that is measured at both points.

    Over steps this short, a third difference is all rounding (Moré and Wild, SIAM J. Sci. Comput. 33, 1292).
    """
    step = np.finfo(guess.dtype).eps ** 0.5 * (nearby - guess)
    lines = [guess + k * step for k in range(6)], [nearby - k * step for k in range(6)]
    differences = np.concatenate([np.diff(losses_at(line), 3) for line in lines], -1)
    return 64 * np.nan_to_num(np.abs(differences), posinf=0).max(-1)
