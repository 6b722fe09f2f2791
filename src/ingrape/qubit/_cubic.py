"""The characteristic cubic of the Bloch matrix, and Cardano's solution of it.

    A = [[−g, a, 0], [−a, −g, −c], [0, c, −2g]],   a = ω,  c = 2μu,  g = γ(n + ½)

The paper divides A by ω, which makes (a, c, g) = (1, û, n̂). Nothing here divides, so ω = 0 is allowed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._transforms.lanes import fill_where

Entry = Float[Array, "..."]
Vector = tuple[Entry, Entry, Entry]


class BlochMatrix(NamedTuple):
    """The three numbers that fix A. Every method works elementwise on arrays of them."""

    a: Entry
    c: Entry
    g: Entry

    def times(self, vector: Vector) -> Vector:
        a, c, g = self
        x, y, z = vector
        return a * y - g * x, -a * x - g * y - c * z, c * y - 2 * g * z

    def dense(self) -> Float[Array, "... 3 3"]:
        a, c, g = self
        rows = (-g, a, jnp.zeros_like(a)), (-a, -g, -c), (jnp.zeros_like(a), c, -2 * g)
        return jnp.stack([jnp.stack(row, -1) for row in rows], -2)

    def transposed(self) -> "BlochMatrix":
        return BlochMatrix(-self.a, -self.c, self.g)

    def characteristic(self) -> Vector:
        """(χ₀, χ₁, χ₂) with det(z − A) = χ(z) = z³ + χ₂z² + χ₁z + χ₀."""
        a, c, g = self
        return g * (2 * (g * g + a * a) + c * c), 5 * g * g + a * a + c * c, 4 * g

    def centre(self) -> Entry:
        """The mean of the three eigenvalues."""
        return self.g * (-4 / 3)

    def depressed(self) -> tuple[Entry, Entry]:
        """The paper's p and q: x = z − centre solves x³ + 3px + 2q = 0."""
        a, c, g = self
        return (a * a + c * c) * (1 / 3) - g * g * (1 / 9), g * (
            a * a * (1 / 3) - c * c * (1 / 6) + g * g * (1 / 27)
        )


class Cubic(NamedTuple):
    """χ(z) = z³ + square·z² + linear·z + constant, of any Bloch matrix. It has what the exponential reads."""

    constant: Entry
    linear: Entry
    square: Entry

    @property
    def g(self) -> Entry:
        """The least rate at which every mode is known to decay."""
        return jnp.zeros_like(self.square)

    def characteristic(self) -> Vector:
        return self.constant, self.linear, self.square

    def centre(self) -> Entry:
        return self.square * (-1 / 3)

    def depressed(self) -> tuple[Entry, Entry]:
        centre = self.centre()
        return self.linear * (1 / 3) - centre * centre, (self.constant + centre * self.linear) / 2 - centre**3


def isolated_root(p: Entry, q: Entry) -> Entry:
    """The real root of x³ + 3px + 2q that lies farthest from the other two. p and q must not both be 0.

    It stays simple at the double root. Cardano's radicals are not differentiable there, so they only
    give the starting point, and Newton's steps supply both the last digits and the derivatives.
    """
    fixed_p, fixed_q = jax.lax.stop_gradient((p, q))
    discriminant = fixed_p**3 + fixed_q**2
    three_real = discriminant < 0

    def by_angle() -> Entry:
        radius = jnp.sqrt(jnp.where(three_real, -fixed_p, 1))
        return 2 * radius * jnp.cos(jnp.arccos(jnp.minimum(jnp.abs(fixed_q) / radius**3, 1)) / 3)

    cube = jnp.where(three_real, 1, jnp.abs(fixed_q) + jnp.sqrt(jnp.abs(discriminant)))
    xi = jnp.exp(jnp.log(cube) * (1 / 3))  # vectorises, unlike cbrt
    size = fill_where(three_real, by_angle, xi - fixed_p / xi)
    root = jnp.where(fixed_q > 0, -size, size)
    for _ in range(2):
        root = (2 / 3) * (root**3 - q) / (root * root + p)
    return root


def pair_gap_squared(p: Entry, root: Entry) -> Entry:
    """δ such that the other two roots are −root/2 ± √δ. It changes sign at the double root."""
    return -3 * p - 0.75 * root * root
