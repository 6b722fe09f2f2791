"""What a control promises of its pulse, so that a wrapper can hold its own pulse to the same."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support.arrays import AnyArray
from ..time_dependence.sampling import midpoints

Sides = tuple[AnyArray, AnyArray]


class Region(NamedTuple):
    """Each array has one row, or one for each segment. None promises nothing.

    Attributes:
        u: The lowest and the highest value of each drive.
        n: The same for each bath.
        radii: The least and the greatest length of each pair of drives.
        held: Entries of u and then n that must keep the value that they have.
        rate: The fastest change of each drive.
        dt: The grid of the rows, in any unit, or None if it is uniform.
    """

    u: Sides | None = None
    n: Sides | None = None
    radii: Sides | None = None
    held: Bool[Array, "M K+B"] | None = None
    rate: Float[Array, " K"] | None = None
    dt: Float[Array, " M"] | None = None

    def on(self, dt: Float[Array, " M"]) -> "Region":
        """For another grid over the same time. Each segment takes the row at its midpoint."""
        u, n, radii = (x and (self.rows(x[0], dt), self.rows(x[1], dt)) for x in self[:3])
        held = None if self.held is None else self.rows(self.held, dt)
        return Region(u, n, radii, held, self.rate, None if self.dt is None else dt)

    def rows(self, values: AnyArray, dt: Float[Array, " M"]) -> AnyArray:
        if len(values) == 1:
            return values
        if self.dt is None:
            return jnp.repeat(values, len(dt) // len(values), 0)
        middles, ends = midpoints(dt) / dt.sum(), jnp.cumsum(self.dt) / self.dt.sum()
        # A pinned end holds however short it is.
        index = jnp.searchsorted(ends[:-1], middles).at[0].set(0).at[-1].set(len(values) - 1)
        return jnp.asarray(values)[index]
