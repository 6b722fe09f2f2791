"""Controls sampled on a grid of segments."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import AnyArray, module_of
from ..._support.module import replaced
from ..._support.recording import self_contained
from ..._support.text import counted
from ..inputs import ArrayInput, as_real, reject, require
from ..time_dependence.sampling import midpoints


def as_columns(values: ArrayInput, name: str) -> AnyArray:
    """The values with shape (M, number of controls). The shape (M,) means one control."""
    array = as_real(values, name)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ValueError(
            f"`{name}` must have shape (M,) or (M, controls) with M ≥ 1, but has shape {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def common_length(**lengths: int | None) -> int:
    given = {name: length for name, length in lengths.items() if length is not None}
    if len(set(given.values())) > 1:
        sizes = ", ".join(f"`{name}` gives {length}" for name, length in given.items())
        hint = " `times` holds the M + 1 edges." if "times" in given else ""
        raise ValueError(f"the number of segments must agree, but {sizes}.{hint}")
    if not given:
        raise ValueError(
            f"the number of segments is unknown: give one of {', '.join(f'`{n}`' for n in lengths)}."
        )
    return next(iter(given.values()))


def working_type(*arrays: AnyArray | None) -> np.dtype:
    """The precision of the first arrays that hold anything."""
    types = [array.dtype for array in arrays if array is not None and array.size]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *types) if types else np.float64)


@self_contained
class Pulse(eqx.Module):
    """Controls that are constant on each of M segments.

    The precision of `u` and `n` is the precision of the evolution. To optimise a pulse, put its values
    in a `PiecewiseConstant`.

    Args:
        u: Coherent controls, (M, K); (M,) means one, and `None` means none.
        n: Incoherent controls, (M, B), none negative; likewise.
        dt: The segments' lengths, (M,), or one number for all.

    Attributes:
        u (Array): (M, K).
        n (Array): (M, B).
        dt (Array): (M,).
        times (Array): The edges, from 0, (M + 1,).
        duration (Array): The total time, a number.

    Examples:
        >>> import ingrape as ig
        >>> pulse = ig.Pulse(u=[1.0, -1.0], n=None, dt=0.5)
        >>> print(pulse.u.shape, pulse.n.shape, pulse.times)
        (2, 1) (2, 0) [0.  0.5 1. ]
    """

    u: Float[Array, "M K"]
    n: Float[Array, "M B"]
    dt: Float[Array, " M"]

    def __init__(self, u: ArrayInput | None, n: ArrayInput | None, dt: ArrayInput) -> None:
        u = None if u is None else as_columns(u, "u")
        n = None if n is None else as_columns(n, "n")
        dt = as_real(dt, "dt")
        reject(dt < 0, "`dt` must not be negative", dt)
        if dt.ndim > 1 or dt.size == 0:
            raise ValueError(f"`dt` must be a number or have shape (M,), but has shape {dt.shape}.")
        if n is not None:
            reject(n < 0, "`n` must not be negative", n)
        segments = common_length(
            u=None if u is None else len(u), n=None if n is None else len(n), dt=len(dt) if dt.ndim else None
        )
        dtype = working_type(dt) if u is None and n is None else working_type(u, n)
        self.u, self.n = (jnp.asarray(np.zeros((segments, 0)) if x is None else x, dtype) for x in (u, n))
        self.dt = jnp.broadcast_to(jnp.asarray(dt, dtype), (segments,))

    @property
    def times(self) -> Float[Array, " M+1"]:
        """The M + 1 edges, from 0."""
        return jnp.cumulative_sum(self.dt, axis=-1, include_initial=True)

    @property
    def duration(self) -> Float[Array, ""]:
        return self.dt.sum(-1)

    def _after(self, check: Callable[[Array], Array]) -> Self:
        """The same pulse, which cannot be used without running a traced check."""
        dt = check(self.dt)
        return self if dt is self.dt else replaced(self, dt=dt)

    # A `GaussPulse` has several rows for each segment, and overrides these.

    @property
    def _segments(self) -> Float[Array, " M"]:
        return self.dt

    def _sample_times(self) -> Float[Array, "M P"]:
        """When to sample another function of time, so that `_from_samples` gives rows that match these."""
        return midpoints(self.dt)[:, None]

    def _from_samples(self, samples: Float[Array, "M P C"]) -> Float[Array, "rows C"]:
        return samples[:, 0]

    def _staircase(self) -> "Pulse":
        """What an engine plays."""
        return self

    def _argument_for(self, function: Callable[["Pulse"], Any]) -> "Pulse":
        """What a user's function of the pulse is given."""
        return self

    def _widened(self, u: Float[Array, "M P _"], n: Float[Array, "M P _"]) -> Self:
        """The pulse with further columns, which are unchecked: a known jump's cross terms may be negative."""
        u, n = (jnp.concatenate([own, self._from_samples(new)], 1) for own, new in ((self.u, u), (self.n, n)))
        return replaced(self, u=u, n=n)

    def _check(self, value: Array) -> Array:
        """`value`, once what the constructor checks of concrete arrays has been checked of these."""
        for name in ("n", "dt"):
            array = module_of(getattr(self, name)).asarray(getattr(self, name))
            value = require(value, array < 0, f"`{name}` must not be negative", array)
        return value

    def _weight_groups(self) -> tuple[Float[Array, "M 1"], Float[Array, "M K+B"]]:
        """Δt and Δt·(u, n), in which each segment's generator is linear. The first seldom has a gradient."""
        dt = self.dt[:, None]
        return dt, dt * jnp.concatenate([self.u, self.n], 1)

    def _weights(self) -> Float[Array, "M 1+K+B"]:
        return jnp.concatenate(self._weight_groups(), 1)

    def __repr__(self) -> str:
        if not all(np.ndim(leaf) >= rank for leaf, rank in ((self.u, 2), (self.n, 2), (self.dt, 1))):
            return f"Pulse(u={self.u!r}, n={self.n!r}, dt={self.dt!r})"
        return f"Pulse({counted(self.dt.shape[-1], 'segment')}, u: {self.u.shape}, n: {self.n.shape})"
