"""The Z rotations of a gate's parts that bring its target closest to what was achieved.

State i of the subspace gets the phase φ_i = Σ_p θ_p·(its level in part p). The overlap with the target is F =
z†Cz, for z = exp(iφ) and a Hermitian C. F can have several peaks, so a grid covers all angles, and Newton's
method climbs from its highest points within a trust radius. One last step of Newton's, which JAX may
differentiate, gives θ the derivative of the implicit function theorem.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._transforms.lanes import select

_MOST_POINTS, _MOST_STARTS, _ROUNDS = 4096, 24, 12
_LONGEST_POLISH = 0.01  # radians


class Overlaps(NamedTuple):
    """C, or the vector c of C = cc†."""

    entries: Complex[Array, "*d d"]

    def times(self, vectors: Complex[Array, "... d"]) -> Complex[Array, "... d"]:
        if self.entries.ndim == 2:
            return jnp.einsum("ij,...j->...i", self.entries, vectors, precision="highest")
        own = jnp.broadcast_to(self.entries, vectors.shape)
        return own * jnp.sum(own.conj() * vectors, -1, keepdims=True)

    def column(self) -> Complex[Array, " d"]:
        return self.entries[:, 0] if self.entries.ndim == 2 else self.entries * self.entries[0].conj()

    def matrix(self) -> Complex[Array, "d d"]:
        return self.entries if self.entries.ndim == 2 else self.entries[:, None] * self.entries[None].conj()


def levels_of(sizes: tuple[int, ...]) -> np.ndarray:
    """(P, d): each state's level in each part. The last part changes fastest, as in a tensor product."""
    return np.indices(sizes).reshape(len(sizes), -1)


def phase_factors(angles: Float[Array, "... P"], sizes: tuple[int, ...]) -> Complex[Array, "... d"]:
    phases = jnp.matmul(angles, levels_of(sizes).astype(angles.dtype), precision="highest")
    return jax.lax.complex(jnp.cos(phases), jnp.sin(phases))


class FreePhases(eqx.Module):
    """How a loss depends on the rotations: it is a constant less z†Cz, and was taken at `angles`.

    Both arrays may have the same leading axes, for the members of an ensemble.
    """

    overlaps: Complex[Array, "*members d d"]
    angles: Float[Array, "*members P"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def rise(self, angles: Float[Array, " P"]) -> Float[Array, "*members"]:
        """By how much the loss is higher at these angles. This form of the difference keeps its digits."""
        own = phase_factors(self.angles, self.sizes)
        half = phase_factors((jnp.broadcast_to(angles, self.angles.shape) - self.angles) / 2, self.sizes)
        change = own * half * (half - half.conj())
        products = change.conj()[..., :, None] * self.overlaps * (2 * own + change)[..., None, :]
        return -products.real.sum((-2, -1))


class _Local(NamedTuple):
    value: Float[Array, " K"]
    slope: Float[Array, "K P"]
    curvature: Float[Array, "K P P"]
    """Minus the Hessian."""


def _expansion(overlaps: Overlaps, angles: Float[Array, "K P"], sizes: tuple[int, ...]) -> _Local:
    """F and its first two derivatives, at K sets of angles."""
    turns = phase_factors(angles, sizes)
    levels = jnp.asarray(levels_of(sizes)[None], angles.dtype)
    shares, moved = (
        (turns.conj() * overlaps.times(turns))[:, None],
        levels.astype(turns.dtype) * turns[:, None],
    )
    own = jnp.sum(levels[:, :, None] * levels[:, None] * shares.real[:, None], -1)
    crossed = jnp.sum(moved.conj()[:, :, None] * overlaps.times(moved)[:, None], -1).real
    return _Local(shares.real.sum((1, 2)), 2 * jnp.sum(levels * shares.imag, -1), 2 * (own - crossed))


def newton_step(curvature: Float[Array, "K P P"], slope: Float[Array, "K P"]) -> Float[Array, "K P"]:
    """Newton's step, by an elimination whose pivots are made positive."""
    if not slope.shape[1]:
        return slope
    pivot = jnp.maximum(jnp.abs(curvature[:, :1, 0]), float(np.finfo(slope.dtype).eps) ** 0.5)
    row = curvature[:, 0, 1:] / pivot
    rest = newton_step(
        curvature[:, 1:, 1:] - row[:, :, None] * curvature[:, :1, 1:], slope[:, 1:] - row * slope[:, :1]
    )
    return jnp.concatenate([slope[:, :1] / pivot - jnp.sum(row * rest, 1, keepdims=True), rest], 1)


def _starts(overlaps: Overlaps, sizes: tuple[int, ...]) -> Float[Array, "K P"]:
    """The angles from which to climb: the peaks of a grid, and then its highest other points."""
    dtype = overlaps.entries.real.dtype
    for density in (8, 6, 5, 4, 3, 2):
        counts = [max(1, density * (size - 1)) for size in sizes]
        if prod(counts) <= _MOST_POINTS:
            break
    grid = (2 * np.pi * np.indices(counts).reshape(len(sizes), -1).T / counts).astype(dtype)
    if len(grid) <= _MOST_STARTS:
        return jnp.asarray(grid)
    turns = phase_factors(jnp.asarray(grid), sizes)
    values = jnp.sum(turns.conj() * overlaps.times(turns), -1).real.reshape(counts)
    around = jnp.stack([jnp.roll(values, shift, axis) for axis in range(len(sizes)) for shift in (1, -1)])
    ranks = jnp.where(values >= around.max(0), values, values - 4)
    return jnp.asarray(grid)[jax.lax.top_k(ranks.ravel(), _MOST_STARTS)[1]]


def _climb(
    expand: Callable[[Array], _Local], starts: Float[Array, "K P"], reach: float
) -> Float[Array, " P"]:
    """The highest point that Newton's method reaches from any of the starts."""

    def round_(state: tuple[Array, _Local, Array], _: None) -> tuple[tuple[Array, _Local, Array], None]:
        angles, here, radius = state
        step = newton_step(here.curvature, here.slope)
        longest = jnp.abs(step).max(1)
        moved = angles + step * (radius / jnp.maximum(longest, radius))[:, None]
        there = expand(moved)
        better = there.value > here.value
        angles, here = jax.vmap(select)(better, (moved, there), (angles, here))
        shorter = jnp.maximum(jnp.minimum(radius, longest) / 3, float(np.finfo(radius.dtype).eps))
        return (angles, here, jnp.where(better, jnp.minimum(2 * radius, reach), shorter)), None

    first = starts, expand(starts), jnp.full_like(starts[:, 0], reach)
    angles, found, _ = jax.lax.scan(round_, first, length=_ROUNDS)[0]
    return angles[jnp.argmax(found.value)]


@partial(jax.jit, static_argnums=1)
def best_angles(overlaps: Overlaps, sizes: tuple[int, ...]) -> Float[Array, " P"]:
    """θ at the highest peak, in (−π, π]. It has the first derivative that makes the loss's next two right."""
    size = jnp.abs(jax.lax.stop_gradient(overlaps.entries)).sum()
    overlaps = Overlaps(overlaps.entries / jnp.where(size > 0, size, 1).astype(overlaps.entries.dtype))
    fixed = jax.lax.stop_gradient(overlaps)
    angles = _climb(lambda x: _expansion(fixed, x, sizes), _starts(fixed, sizes), 1 / max(1, max(sizes) - 1))[
        None
    ]
    # Comparing heights finds only half of the digits. Newton's step gives the rest, and the derivative.
    here = _expansion(overlaps, angles, sizes)
    step = newton_step(jax.lax.stop_gradient(here.curvature), here.slope)
    angles = (angles + jnp.where(jnp.abs(step).max() < _LONGEST_POLISH, step, 0))[0]
    return angles - 2 * np.pi * jnp.ceil(jax.lax.stop_gradient(angles) / (2 * np.pi) - 0.5)
