"""Piecewise-constant controls to start from. Keywords such as `u_bounds` go on to `PiecewiseConstant`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._model.inputs import ArrayInput, as_count, as_key, as_nonnegative, as_real
from .._model.systems.system import AbstractSystem, check_system
from .._model.time_dependence.sampling import midpoints
from .._support.arrays import is_traced
from .._support.text import suggestion
from .._support.wrong_arguments import check_function
from ._grid import Grid
from ._piecewise import PiecewiseConstant


def _as_bounds(options: dict[str, Any]) -> dict[str, Any]:
    for name in options.keys() - {"u_bounds", "n_bounds", "times", "n", "w"}:
        raise TypeError(f"a guess takes no `{name}`. {suggestion(name, ('u_bounds', 'n_bounds'))}")
    return options


def paper_guess(*, duration: ArrayInput, segments: int, **bounds: Any) -> PiecewiseConstant:
    """The paper's guess for a `Qubit`, sampled at the start of each segment.

        u = sin(2πt/T),   n = w²,   w = exp(−4(t/T − ½)²)

    Args:
        duration: The total time T.
        segments: The number of segments, M.
        **bounds: `u_bounds` and `n_bounds`, as for `PiecewiseConstant`.

    Returns:
        A control with `u` and `w` of shape (M, 1).

    Examples:
        >>> import ingrape as ig
        >>> print(ig.controls.paper_guess(duration=5.0, segments=4).u[:, 0].round(4))
        [ 0.  1.  0. -1.]
    """
    fractions = np.arange(as_count(segments, "segments")) / segments
    u, w = np.sin(2 * np.pi * fractions), np.exp(-4 * (fractions - 0.5) ** 2)
    return PiecewiseConstant(u, w=w, duration=duration, **_as_bounds(bounds))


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
    """A guess with independent, uniform values. A seed gives the same guess in every release.

    Args:
        system: Gives the numbers of controls, K and B.
        duration: The total time T.
        segments: The number of segments, M.
        seed: An integer or a JAX key, traced or not.
        u_scale: u lies between −`u_scale` and `u_scale`.
        n_scale: n lies between 0 and `n_scale`.
        **bounds: `u_bounds` and `n_bounds`, as for `PiecewiseConstant`.

    Returns:
        A control with `u` (M, K) and `n` (M, B).

    Examples:
        >>> import ingrape as ig
        >>> guess = ig.controls.random_guess(ig.Qubit(1.0, 0.1, 0.01), duration=5.0, segments=10, u_scale=3)
        >>> guess.u.shape, bool(abs(guess.u).max() <= 3)
        ((10, 1), True)
    """
    drives, baths = check_system(system).num_drives, system.num_baths
    if not drives + baths:
        raise ValueError("`system` has nothing to control. Give it `drives` or `baths`.")
    draws = jax.random.uniform(as_key(seed), (as_count(segments, "segments"), drives + baths))
    u = as_nonnegative(u_scale, "u_scale", ndim=0) * (2 * draws[:, :drives] - 1) if drives else None
    n = as_nonnegative(n_scale, "n_scale", ndim=0) * draws[:, drives:] if baths else None
    return PiecewiseConstant(u, n, duration=duration, **_as_bounds(bounds))


def from_function(
    u: Callable[[Any], ArrayInput] | None = None,
    n: Callable[[Any], ArrayInput] | None = None,
    *,
    duration: ArrayInput | None = None,
    segments: int | None = None,
    times: ArrayInput | None = None,
    **bounds: Any,
) -> PiecewiseConstant:
    """A guess that samples u(t) and n(t) at the segments' midpoints.

    Args:
        u: Maps one time to a number, or to K of them. `None` means no coherent control.
        n: The same for the B incoherent controls.
        duration: The total time T, split evenly.
        segments: The number of segments, M.
        times: Instead of those two, the M + 1 edges.
        **bounds: `u_bounds` and `n_bounds`, as for `PiecewiseConstant`.

    Returns:
        A control with `u` (M, K) and `n` (M, B).

    Examples:
        >>> import ingrape as ig
        >>> print(ig.controls.from_function(lambda t: t**2, duration=2.0, segments=2).u[:, 0])
        [0.25 2.25]
    """
    grid = Grid(duration, times, segments=segments)
    t = midpoints(grid.dt(jax.dtypes.canonicalize_dtype(float)))
    if times is not None:
        t += as_real(times, "times")[0]

    def sample(function: Callable[[Any], ArrayInput] | None, name: str) -> ArrayInput | None:
        if function is None:
            return None
        check_function(function, name, "t")
        if is_traced(t):
            return jax.vmap(lambda t: jnp.asarray(function(t)))(t)
        return [function(time) for time in np.asarray(t).tolist()]

    return PiecewiseConstant(
        sample(u, "u"), sample(n, "n"), duration=duration, times=times, **_as_bounds(bounds)
    )
