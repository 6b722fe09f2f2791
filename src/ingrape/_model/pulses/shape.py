"""A control as a function of continuous time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.module import assembled
from .pulse import Pulse

Fractions = Float[Array, " P"]
Samples = tuple[Float[Array, "M P K"], Float[Array, "M P B"]]


class Shape(NamedTuple):
    """A pulse in continuous time, of which a `Pulse` holds only one sample for each segment.

    A time is given as a fraction of each segment. That leaves no doubt about which side of an edge it is on,
    and stays right when the grid is stretched.

    Attributes:
        pulse (Pulse): The control's staircase, which sets the M segments. The shape may jump at their edges.
        function (Callable | None): Maps fractions (P,) between 0 and 1 to `(u, n)`, of the shapes (M, P, K)
            and (M, P, B). `None` says that the staircase is the truth.
        breaks (tuple): Fractions at which it may also jump or have a corner, as after a delay. Steps of the
            integration end there.
        unknown (str | None): Why the true shape cannot be given, if it cannot.

    Examples:
        >>> import jax.numpy as jnp
        >>> import ingrape as ig
        >>> ramp = ig.controls.Spline([0.0, 4.0], duration=1.0, segments=2, envelope=None)
        >>> isinstance(shape := ramp.continuous_shape(), ig.extend.Shape)
        True
        >>> print(shape.at(jnp.array([0.25, 0.75]))[0].ravel().round(4))
        [0.5 1.5 2.5 3.5]
    """

    pulse: Pulse
    function: Callable[[Fractions], Samples] | None = None
    breaks: tuple[Float[Array, ""], ...] = ()
    unknown: str | None = None

    def at(self, fractions: Fractions) -> Samples:
        """u and n at these fractions of every segment, whether or not it is a staircase."""
        pulse = self.pulse
        expected = [(len(pulse.dt), len(fractions), values.shape[1]) for values in (pulse.u, pulse.n)]
        if self.function is None:
            u, n = map(jnp.broadcast_to, (pulse.u[:, None], pulse.n[:, None]), expected)
            return u, n
        samples: Any = self.function(fractions)
        found = [jnp.shape(each) for each in samples] if isinstance(samples, tuple) else "no tuple"
        if found != expected:
            raise ValueError(
                f"a Shape's function must give (u, n) of the shapes {expected}, but gives {found}."
            )
        u, n = (jnp.asarray(each, pulse.dt.dtype) for each in samples)
        return u, n

    def times(self, fractions: Fractions) -> Float[Array, "M P"]:
        """The times that these fractions of every segment stand for."""
        return times_within(self.pulse.dt, fractions)

    def subdivided(self, pieces: int) -> "Shape":
        """The same function of time, with each segment cut into so many equal ones."""
        if pieces == 1:
            return self

        def function(fractions: Fractions) -> Samples:
            starts = jnp.arange(pieces, dtype=fractions.dtype)[:, None]
            samples = self.at(((starts + fractions[None]) / pieces).ravel())
            u, n = (each.reshape(len(each) * pieces, len(fractions), each.shape[2]) for each in samples)
            return u, n

        breaks = tuple(as_break(pieces * each) for each in self.breaks)
        return Shape(subdivided(self.pulse, pieces), self.function and function, breaks, self.unknown)


def subdivided(pulse: Pulse, pieces: int) -> Pulse:
    u, n, dt = (jnp.repeat(values, pieces, 0) for values in (pulse.u, pulse.n, pulse.dt / pieces))
    return assembled(Pulse, u=u, n=n, dt=dt)


def times_within(dt: Float[Array, " M"], fractions: Fractions) -> Float[Array, "M P"]:
    starts = jnp.cumulative_sum(dt[:-1], include_initial=True)
    return starts[:, None] + dt[:, None] * fractions[None]


def as_break(position: Float[Array, ""]) -> Float[Array, ""]:
    """The fraction of a segment at which a position falls, counted in segments from any edge.

    One that is on an edge but for rounding needs no step of its own, and is moved to the middle.
    """
    is_on_edge = abs(position - jnp.round(position)) < 64 * float(np.finfo(position.dtype).eps) * (
        1 + position
    )
    return jnp.where(is_on_edge, 0.5, position - jnp.floor(position))


def step_edges(shape: Shape, fractions: Float[Array, " k+1"]) -> Float[Array, " steps+1"]:
    """The edges of a segment's steps, if each stretch between its breaks is cut at these fractions."""
    if not shape.breaks:
        return fractions
    ends = jnp.pad(jnp.sort(jnp.stack(shape.breaks).astype(fractions.dtype)), 1, constant_values=(0, 1))
    starts = ends[:-1, None] + jnp.diff(ends)[:, None] * fractions[None, :-1]
    return jnp.concatenate([starts.ravel(), ends[-1:]])
