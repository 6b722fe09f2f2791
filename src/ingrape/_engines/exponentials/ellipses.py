"""Faber's series for the exponential, on a table of ellipses that can hold a generator's numerical range.

Take the ellipse with the half-axes r(1 − σ) along the real axis and r(1 + σ) along the imaginary one. With
X = L/r, P₀ = 1, P₁ = X and P_{k+1} = XP_k + σP_{k−1},

    e^L = 1 + Σ_k d_k P_k X.

That is Chebyshev's series at σ = 1 and Taylor's at σ = 0. If the ellipse holds every ⟨x, Lx⟩ of unit x, then
Faber's polynomials of X have norm at most 2, however far L is from normal (Beckermann, C. R. Math. 340, 855,
2005). So the terms from m on add up to at most Σ 2(k + 1)|d_k|, and each row keeps that below one rounding.
"""

from decimal import Decimal, localcontext
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# The widest real half-axis. The terms grow to e to this power, so that cancellation costs a few roundings.
REACH = 2.75
SPARE_TERMS = 8
"""Stored beyond each row's own, for higher derivatives."""
MAX_SUBSTEPS = 16**6

_LONGEST = 44.0
_SHAPES = (1 / 32, 1 / 8, 1 / 3, 1.0)  # the real half-axis over the imaginary one
# Fractions of a shape's longest: six to an octave, then three, then one. `fit` inverts this.
_SIZES = 2.0 ** np.r_[np.arange(-19, -9), np.arange(-27, -9) / 3, np.arange(-18, 1) / 6]
_FEWEST_TERMS = 3
_MARGIN = 1.03  # near a thin ellipse's ends, the recurrence magnifies rounding


class _Table(NamedTuple):
    """The ellipses. Each field but the last has a row for each shape, and a column for each size."""

    length: np.ndarray
    radius: np.ndarray
    sigma: np.ndarray
    terms: np.ndarray
    start: np.ndarray
    coefficients: np.ndarray


def _coefficients(radius: float, sigma: float) -> np.ndarray:
    """d_k, from Miller's recurrence for J_k(2r√σ)/σ^{k/2}. With digits to spare, each is rounded once."""
    count = int(3 * radius) + 60
    with localcontext(prec=32):
        r, s = Decimal(radius), Decimal(sigma)
        # The recurrence is stable only downwards, from an order at which the terms have vanished.
        bessel, found = [Decimal(0), Decimal(1)], [Decimal(0)] * 2
        for k in range(count, 0, -1):
            found.append(k * bessel[-1] / r + s * found[-2])
            bessel.append(k * bessel[-1] / r - s * bessel[-2])
        return np.array([float(value / found[-1]) for value in found[-2::-1]])  # d₋₁ is 1


@cache
def _table(dtype: np.dtype) -> _Table:
    rows, stored = [], []
    for shape in _SHAPES:
        for length in min(_LONGEST, REACH / shape) * _SIZES:
            radius = float(dtype.type(length * (1 + shape) / 2))
            sigma = float(dtype.type((1 - shape) / (1 + shape)))
            series = _coefficients(radius, sigma)
            # Keep every term whose tail, by the bound above, could exceed one rounding.
            tails = np.cumsum((2 * np.arange(1, len(series) + 1) * abs(series))[::-1])
            terms = max(_FEWEST_TERMS, int(np.sum(tails > np.finfo(dtype).eps * min(1, 8 * radius))))
            rows.append((length, radius, sigma, terms, sum(map(len, stored))))
            stored.append(series[: terms + SPARE_TERMS])
    length, radius, sigma, terms, start = np.array(rows).T.reshape(5, len(_SHAPES), -1)
    flat = np.concatenate([*stored, np.zeros(max(map(len, stored)) + 2)])
    reals, counts = (
        (x.astype(dtype) for x in (length, radius, sigma)),
        (x.astype(np.int32) for x in (terms, start)),
    )
    return _Table._make([*reals, *counts, flat.astype(dtype)])


def most_terms(dtype: np.dtype) -> int:
    return int(_table(np.dtype(dtype)).terms.max())


class Series(NamedTuple):
    """One entry of the table: σ, the number of terms, and where its coefficients start."""

    sigma: Float[Array, "*M"]
    terms: Int[Array, "*M"]
    start: Int[Array, "*M"]

    def coefficients(self) -> Float[Array, " rows"]:
        """d_k, followed by at least two zeros."""
        dtype = np.dtype(self.sigma.dtype)
        rows = most_terms(dtype) + SPARE_TERMS + 2
        window = jax.lax.dynamic_slice_in_dim(
            _table(dtype).coefficients, self.start, rows, allow_negative_indices=False
        )
        return jnp.where(jnp.arange(rows, dtype=self.terms.dtype) < self.terms, window, 0)


def widest_circle(dtype: np.dtype) -> tuple[Series, float]:
    """Taylor's series for any L with ‖L‖ ≤ `REACH`, and its radius."""
    radius, *series = (column[-1, -1] for column in _table(np.dtype(dtype))[1:5])
    return Series(*series), float(radius)


class Fit(NamedTuple):
    series: Series
    radius: Float[Array, "*M"]
    substeps: Int[Array, "*M"]
    """Above `MAX_SUBSTEPS`, there would be too many."""


def _by_shape(values: Any, like: Array) -> np.ndarray:
    return np.asarray(values).reshape(-1, *[1] * like.ndim)


def _shares(rotation: Float[Array, "*M"], decay: Float[Array, "*M"]) -> Float[Array, "shapes *M"]:
    """How many times over the numerical range fills the largest ellipse of each shape."""
    longest = _table(np.dtype(rotation.dtype)).length[:, -1]
    circle = np.equal(_SHAPES, 1)
    along, across = (
        _by_shape(scale / longest, rotation).astype(longest.dtype)
        for scale in (np.where(circle, 1, _MARGIN), np.where(circle, 0, 1 / np.array(_SHAPES)))
    )
    # A square overflows only where there would be too many substeps anyway.
    return jnp.sqrt(((rotation + decay)[None] * along) ** 2 + (decay[None] * across) ** 2)


def roughly(rotation: Float[Array, "*M"], decay: Float[Array, "*M"]) -> tuple[Array, Array]:
    """A bound on the fewest substeps that `fit` needs, as a real number, and about how many terms in all.

    It takes a fraction of the time of `fit`. Its margin is for code that rounds differently.
    """
    shares, terms = _shares(rotation, decay), _table(np.dtype(rotation.dtype)).terms[:, -1]
    each = [share * float(count) for share, count in zip(shares, terms, strict=True)]
    return 1.0001 * reduce(jnp.minimum, list(shares)), reduce(jnp.minimum, each)


def fit(rotation: Float[Array, "*M"], decay: Float[Array, "*M"]) -> Fit:
    """The cheapest series for L = A + D, with A antisymmetric, ‖A‖ ≤ `rotation` and ‖D‖ ≤ `decay`.

    Its numerical range lies within `decay` of the stretch of the imaginary axis between ±`rotation`.
    """
    table, share = _table(np.dtype(rotation.dtype)), _shares(rotation, decay)
    substeps = jnp.clip(jnp.ceil(share), 1, 2 * MAX_SUBSTEPS)
    # The smallest size that still holds one substep, from the spacing of `_SIZES`.
    octaves = -jnp.log2(jnp.clip(share / substeps, float(_SIZES[0]), 1))
    below = jnp.minimum(jnp.minimum(6 * octaves, 9 + 3 * octaves), 27 + octaves).astype(jnp.int32)
    rows = _by_shape((1 + np.arange(len(_SHAPES), dtype=np.int32)) * len(_SIZES) - 1, rotation) - below
    # A segment in one piece needs no checkpoints.
    work = jnp.where(substeps > 1, substeps + 1, 1) * _look_up(table.terms, rows).astype(substeps.dtype)
    # XLA cannot repeat a reduction with several results in each kernel that reads one. Repeats might round
    # differently, and pair the radius of one series with the terms of another.
    _, row, substeps = jax.lax.reduce(
        (jnp.where(substeps > MAX_SUBSTEPS, jnp.inf, work), rows, substeps.astype(jnp.int32)),
        (np.array(np.inf, work.dtype), np.int32(table.terms.size), np.int32(2 * MAX_SUBSTEPS)),
        _cheaper,
        (0,),
    )
    radius, *series = (_look_up(column, row) for column in table[1:5])
    return Fit(Series(*series), radius, substeps)


def _cheaper(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    """Of two (work, row, substeps), the one with less work, or else the earlier row."""
    is_first = (first[0] < second[0]) | ((first[0] == second[0]) & (first[1] < second[1]))
    return tuple(jax.lax.select(is_first, *pair) for pair in zip(first, second, strict=True))


def _look_up(column: np.ndarray, rows: Any) -> Array:
    return jnp.asarray(column.ravel()).at[rows].get(mode="clip")
