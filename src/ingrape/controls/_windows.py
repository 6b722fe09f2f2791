"""Samples as places in the windows that a slew limit leaves open, each given the sample before it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._bounds import between
from ._limiter import Columns, Corridor


def _ends(last: Array, corridor: Corridor) -> tuple[Array, Array]:
    """Of the window, as steps from the last value."""
    low, high, step = corridor
    return between(-step, low - last, np.inf), between(step, -np.inf, high - last)


def _window(last: Array, corridor: Corridor) -> tuple[Array, Array]:
    """The value at place 0, and its change with the place. An endless window has places of any size."""
    down, up = _ends(last, corridor)
    has_low, has_high = jnp.isfinite(down), jnp.isfinite(up)
    down, up, closed = jnp.where(has_low, down, 0), jnp.where(has_high, up, 0), has_low & has_high
    origin = jnp.where(has_low, corridor.low, jnp.where(has_high, corridor.high, 0))
    return jnp.where(closed, last + (up + down) / 2, origin), jnp.where(closed, (up - down) / 2, 1)


def place_bounds(corridor: Corridor) -> tuple[Columns, Columns]:
    has_low, has_high = map(jnp.isfinite, _ends(jnp.zeros_like(corridor.step), corridor))
    far = (has_low & has_high).astype(corridor.step.dtype)
    return jnp.where(has_low, -far, -np.inf), jnp.where(has_high, far, np.inf)


def _before(values: Columns) -> Columns:
    return jnp.pad(values[:-1], [(1, 0), (0, 0)])


def places_of(values: Columns, corridor: Corridor) -> Columns:
    origin, unit = _window(_before(values), corridor)
    low, high = place_bounds(corridor)
    wide = (high - low > 2) | (unit > 16 * float(np.finfo(values.dtype).eps) * jnp.abs(origin))
    return jnp.clip(jnp.where(wide, (values - origin) / jnp.where(wide, unit, 1), 0), low, high)


@jax.jit
def values_at(places: Columns, corridor: Corridor) -> Columns:
    def step(last: Array, row: tuple[Array, Corridor]) -> tuple[Array, Array]:
        place, (low, high, step) = row
        origin, unit = _window(last, row[1])
        value = origin + place * unit
        # Rounding must not carry it past a limit, where its derivative would be lost.
        inside = jax.lax.stop_gradient(jnp.clip(jnp.clip(value, last - step, last + step), low, high))
        value = inside + (value - jax.lax.stop_gradient(value))
        return value, value

    return jax.lax.scan(step, jnp.zeros_like(places[0]), (places, corridor))[1]
