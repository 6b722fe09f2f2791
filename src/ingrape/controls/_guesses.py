"""Piecewise-constant controls to start from. Keywords such as `u_bounds` go on to `PiecewiseConstant`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._model.inputs import ArrayInput, as_count, as_key, as_nonnegative, as_real
from .._model.systems import AbstractSystem, check_system
from .._support.arrays import is_traced
from ._grid import Grid, midpoints
from ._piecewise import PiecewiseConstant


def paper_guess(*, duration: ArrayInput, segments: int, **bounds: Any) -> PiecewiseConstant:
    """u = sin(2πt/T) and w = exp(−4(t/T − ½)²) at the start of each segment, with n = w²."""
    fractions = np.arange(as_count(segments, "segments")) / segments
    u, w = np.sin(2 * np.pi * fractions), np.exp(-4 * (fractions - 0.5) ** 2)
    return PiecewiseConstant(u, w=w, duration=duration, **bounds)


def random_guess(
    system: AbstractSystem,
    *,
    duration: ArrayInput,
    segments: int,
    seed: int | PRNGKeyArray = 0,
    u_scale: ArrayInput = 1.0,
    n_scale: ArrayInput = 1.0,
    **bounds: Any,
) -> PiecewiseConstant:
    """u uniform in ±`u_scale` and n in [0, `n_scale`]. `seed` is an integer or a JAX key, traced or not."""
    drives, baths = check_system(system).num_drives, system.num_baths
    draws = jax.random.uniform(as_key(seed), (as_count(segments, "segments"), drives + baths))
    u = as_nonnegative(u_scale, "u_scale", ndim=0) * (2 * draws[:, :drives] - 1) if drives else None
    n = as_nonnegative(n_scale, "n_scale", ndim=0) * draws[:, drives:] if baths else None
    return PiecewiseConstant(u, n, duration=duration, **bounds)


def from_function(
    u: Callable[[Any], ArrayInput] | None = None,
    n: Callable[[Any], ArrayInput] | None = None,
    *,
    duration: ArrayInput | None = None,
    segments: int | None = None,
    times: ArrayInput | None = None,
    **bounds: Any,
) -> PiecewiseConstant:
    """u(t) and n(t) at the segments' midpoints. Each maps one time to a number, or to one value a control."""
    grid = Grid(duration, times, segments=segments)
    t = midpoints(grid.dt(jax.dtypes.canonicalize_dtype(float)))
    if times is not None:
        t += as_real(times, "times")[0]

    def sample(function: Callable[[Any], ArrayInput] | None, name: str) -> ArrayInput | None:
        if function is None:
            return None
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of t, but got {function!r:.60}.")
        if is_traced(t):
            return jax.vmap(lambda t: jnp.asarray(function(t)))(t)
        return [function(time) for time in np.asarray(t).tolist()]

    return PiecewiseConstant(sample(u, "u"), sample(n, "n"), duration=duration, times=times, **bounds)
