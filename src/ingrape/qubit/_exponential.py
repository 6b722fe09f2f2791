"""The exponential of the Bloch matrix in closed form, on and near every singular set.

A segment sends r to r + ψ(A)(Ar + b), where ψ(z) = (e^{zt} − 1)/z. That is the paper's e^{At}r + g with
no inverse of A, so it keeps its digits as γ → 0. By Cayley–Hamilton only two quadratics matter:

    ψ(z) = value(z) + χ(z)·slope(z)   modulo χ(z)².

`value` matches ψ on the roots of χ, so ψ(A) = value(A). `slope` carries ψ′ on the roots, which is what
Wilcox's integral needs. Both are smooth in A, though the roots and the paper's S are not.
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._transforms.lanes import any_lane, fill_where, select
from ._cubic import BlochMatrix, Cubic, Entry, Vector, isolated_root, pair_gap_squared

# Roots closer than this to their mean (times t) are summed as a series about the triple root.
_CLUSTER_RADIUS = 0.5


class Interpolant(NamedTuple):
    """Coefficients of 1, z and z² in the two quadratics."""

    value: Vector
    slope: Vector


def time_scale(matrix: BlochMatrix) -> Entry:
    """t ≥ 1 such that ‖A/t‖ ≤ 1, give or take a factor of two. Powers of A/t cannot overflow."""
    a, c, g = jax.lax.stop_gradient(matrix)
    return jnp.maximum(1, jnp.abs(a) + jnp.abs(c) + 2 * jnp.abs(g))


def interpolate(matrix: BlochMatrix | Cubic, t: Entry) -> Interpolant:
    """ψ on the roots of a matrix that has been divided by its `time_scale` t."""
    return jax.lax.cond(any_lane(t > 1), _any_roots, lambda matrix, _: _small_roots(matrix), matrix, t)


def _any_roots(matrix: BlochMatrix | Cubic, t: Entry) -> Interpolant:
    p, q = matrix.depressed()
    small = t <= 1
    # Every root has real part below −g, so past this e^{zt} is lost in rounding, derivatives included.
    decayed = matrix.g * t > (60 if t.dtype == jnp.float64 else 30)
    radius = _CLUSTER_RADIUS / t
    clustered = (3 * jnp.abs(p) < radius**2) & (2 * jnp.abs(q) < radius**3)
    together = ~small & (clustered | decayed)
    apart = ~small & ~together

    # Each formula gets a harmless stand-in where it does not apply, or its NaN would reach Hessians.
    one = jnp.ones_like(t)
    stand_in = type(matrix)(one, one, one)
    result = _separate_roots(select(apart, matrix, stand_in), t)
    result = fill_where(
        together, lambda: _close_roots(select(together, matrix, stand_in), t, together & ~decayed), result
    )
    return fill_where(small, lambda: _small_roots(matrix), result)


def _times_z(f: Interpolant, chi: Vector) -> Interpolant:
    (v0, v1, v2), (s0, s1, s2) = f
    return Interpolant(
        (-chi[0] * v2, v0 - chi[1] * v2, v1 - chi[2] * v2),
        (v2 - chi[0] * s2, s0 - chi[1] * s2, s1 - chi[2] * s2),
    )


def _over_z(f: Interpolant, chi: Vector) -> Interpolant:
    """The inverse of `_times_z`."""
    (v0, v1, v2), (s0, s1, s2) = f
    top = -v0 / chi[0]
    slope_top = (top - s0) / chi[0]
    return Interpolant(
        (v1 + chi[1] * top, v2 + chi[2] * top, top),
        (s1 + chi[1] * slope_top, s2 + chi[2] * slope_top, slope_top),
    )


def _plus(f: Interpolant, constant: Entry | float) -> Interpolant:
    return Interpolant((f.value[0] + constant, *f.value[1:]), f.slope)


def _zero(like: Entry) -> Interpolant:
    zero = jnp.zeros_like(like)
    return Interpolant((zero, zero, zero), (zero, zero, zero))


def _series_length(like: Entry) -> int:
    """Terms of the exponential series that reach rounding level within the unit disc."""
    return 18 if like.dtype == jnp.float64 else 11


@jax.jit  # two branches share one trace
def _small_roots(matrix: BlochMatrix | Cubic) -> Interpolant:
    """All roots near 0 and t = 1: Taylor's series, with no transcendental function."""
    return by_series(matrix, _series_length(matrix.g) + 3 * isinstance(matrix, Cubic))  # its roots reach 1.4


def by_series(matrix: BlochMatrix | Cubic, terms: int) -> Interpolant:
    chi = matrix.characteristic()
    psi = _zero(matrix.g)
    for k in range(terms, 0, -1):
        psi = _plus(_times_z(psi, chi), 1 / factorial(k))
    return psi


def _close_roots(matrix: BlochMatrix | Cubic, t: Entry, alive: Entry) -> Interpolant:
    """Roots near each other and far from 0: the triple root's Jordan form, continued as a series."""
    chi = matrix.characteristic()
    t = jnp.where(alive, t, 0)
    centre = matrix.centre()
    weight = jnp.where(alive, jnp.exp(centre * t), 0)

    def horner(f: Interpolant, k: Entry) -> tuple[Interpolant, None]:
        f = jax.tree.map(lambda zf, f: (zf - centre * f) * (t / k), _times_z(f, chi), f)
        return _plus(f, weight), None

    orders = jnp.arange(_series_length(t) + 4, 0, -1, dtype=t.dtype)
    exponential, _ = jax.lax.scan(horner, _zero(weight), orders)
    return _over_z(_plus(exponential, -1), chi)


class _OnPair(NamedTuple):
    """even(y²) + y·odd(y²) at the pair y = ±√δ, with the derivatives of both in y².

    Only δ appears, never its root, so the pair may be real, complex or one Jordan block.
    """

    even: Entry
    odd: Entry
    d_even: Entry
    d_odd: Entry

    def divided(self, minus: Entry, offset: Entry, delta: Entry) -> "_OnPair":
        """(self − minus)/(y + offset)."""
        inverse = 1 / (offset * offset - delta)
        even = (offset * (self.even - minus) - delta * self.odd) * inverse
        odd = (offset * self.odd - (self.even - minus)) * inverse
        d_even = (offset * self.d_even - delta * self.d_odd - self.odd + even) * inverse
        return _OnPair(even, odd, d_even, (offset * self.d_odd - self.d_even + odd) * inverse)


def _separate_roots(matrix: BlochMatrix | Cubic, t: Entry) -> Interpolant:
    """Cardano's isolated root and the remaining pair, joined by Newton's divided differences."""
    p, q = matrix.depressed()
    x = isolated_root(p, q)
    root, middle, delta = matrix.centre() + x, matrix.centre() - x / 2, pair_gap_squared(p, x)

    cosine, sinc, d_sinc = _cosine_and_sinc(delta * t * t)
    decay = jnp.exp(middle * t)
    exp_pair = _OnPair(
        decay * cosine, decay * t * sinc, decay * t * t * sinc / 2, decay * t * (t * t * d_sinc)
    )
    exp_root, phi, d_phi = _exp_and_phi(root * t)

    # Differences are taken of the exponential and only then divided by z, so rounding decays with it.
    exp_once = exp_pair.divided(exp_root, -1.5 * x, delta)
    exp_twice = exp_once.divided(t * exp_root, -1.5 * x, delta)
    once = exp_once.divided(t * phi, middle, delta)
    twice = exp_twice.divided(t * t * d_phi, middle, delta)

    constant = once.even - middle * once.odd
    value = (t * phi - root * constant, constant - root * once.odd, once.odd)
    slope = (
        once.d_even - middle * once.d_odd + (middle * middle - delta) * twice.d_odd,
        once.d_odd - 2 * middle * twice.d_odd,
        twice.d_odd,
    )
    return Interpolant(value, slope)


def _polynomial(coefficients: Sequence[float], x: Entry) -> Entry:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _cosine_and_sinc(square: Entry) -> Vector:
    """cosh √s, sinh(√s)/√s and the latter's derivative, for s of either sign."""
    near = jnp.abs(square) < 1
    small, large = jnp.where(near, square, 0), jnp.where(near, 1, square)
    series_sinc = _polynomial([1 / factorial(2 * k + 1) for k in range(10)], small)
    series_slope = _polynomial([(k + 1) / factorial(2 * k + 3) for k in range(9)], small)

    angle = jnp.sqrt(jnp.abs(large))
    growth = jnp.exp(jnp.where(large > 0, angle, 0))
    cosine = jnp.where(large > 0, (growth + 1 / growth) / 2, jnp.cos(angle))
    sinc = jnp.where(large > 0, (growth - 1 / growth) / 2, jnp.sin(angle)) / angle
    series = (series_sinc + 2 * small * series_slope, series_sinc, series_slope)
    return select(near, series, (cosine, sinc, (cosine - sinc) / (2 * large)))


def _exp_and_phi(z: Entry) -> Vector:
    """e^z, φ₁(z) = (e^z − 1)/z and φ₁′(z)."""
    near = jnp.abs(z) < 0.5
    small, large = jnp.where(near, z, 0), jnp.where(near, 1, z)
    phi_two = _polynomial([1 / factorial(k + 2) for k in range(14)], small)
    exponential = jnp.exp(z)
    phi = jnp.where(near, 1 + small * phi_two, (exponential - 1) / large)
    return exponential, phi, jnp.where(near, phi - phi_two, (exponential - phi) / large)
