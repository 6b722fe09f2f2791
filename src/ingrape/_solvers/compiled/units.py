"""Natural sizes for a control's parameters, so that the user's units do not matter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.control import Scales, as_pulse
from ..methods.space import Box, Space, Vector, length

_PROBE = 0.03  # small enough to be nearly linear, large enough to see past n = w² at w = 0


def natural_sizes(space: Space, box: Box, scales: Scales) -> Vector:
    known = space.tree._step_sizes(scales)
    return _measure(space, box, scales) if known is None else space.ravel(known)


def _measure(space: Space, box: Box, scales: Scales) -> Vector:
    """For each array, search for the size of a random change that moves the pulse by `_PROBE`."""
    x = box.clip(space.ravel(space.tree))
    start = as_pulse(space.unravel(x))
    share = jnp.sqrt(start.dt / start.duration)[:, None]
    owners = np.repeat(np.arange(len(space.sizes)), space.sizes)
    signs = np.random.default_rng(0).choice([-1, 1], len(owners)) / np.sqrt(np.array(space.sizes)[owners])
    signs = jnp.asarray(signs, x.dtype)
    signs = jnp.where(box.blocked(x, -signs), -signs, signs)

    def change(direction: Vector, size: Float[Array, ""]) -> Float[Array, ""]:
        pulse = as_pulse(space.unravel(box.clip(x + size * direction)))
        u, n = (pulse.u - start.u) / scales.u[None], (pulse.n - start.n) / scales.n[None]
        dt = (pulse.dt / start.dt - 1)[:, None] / scales.dt
        return length((share * jnp.concatenate([u, n, dt], 1)).ravel()).astype(x.dtype) / _PROBE

    def search(array: Array) -> Float[Array, ""]:
        direction = jnp.where(owners == array, signs, 0)

        def bisect(_: Array, exponents: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (exponents[0] + exponents[1]) / 2
            short = change(direction, 10**middle) < 1
            return jnp.where(short, middle, exponents[0]), jnp.where(short, exponents[1], middle)

        widest, halvings = (72, 14) if x.dtype == np.float64 else (36, 13)
        widest = jnp.asarray(widest, x.dtype)
        _, exponent = jax.lax.fori_loop(0, halvings, bisect, (-widest, widest))
        return jnp.where(exponent < widest, 10**exponent / _PROBE, jnp.nan)

    sizes = jax.lax.map(search, jnp.asarray(np.arange(len(space.sizes))))[owners]
    # An array that cannot move the pulse yet, such as a layer behind zero weights, keeps its own size.
    return jnp.where(jnp.isnan(sizes), box.scale, sizes)
