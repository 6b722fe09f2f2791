"""How a checkpoint recognises its task."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods.method import Point
from .task import Task


def signature_of(task: Task, loss: Float[Array, ""]) -> tuple[Float[Array, "2 P"], Float[Array, " _"]]:
    """Numbers that tell tasks apart by what they do, which holds across processes and releases.

    They are the losses at the two points that this gives, and then its sums. `loss` is that at the first.
    """
    landscape, x = task.landscape(), task.guess()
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
    sums = [
        jnp.sum(wave * part)
        for vector in vectors
        for part in (jnp.maximum(vector, 0), jnp.minimum(vector, 0))
    ]
    return points, jnp.stack(sums)
