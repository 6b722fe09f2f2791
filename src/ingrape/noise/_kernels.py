"""The moments of exp(iyτ) over a segment, in closed form.

With τ from −1 to 1 across a segment, ½∫τ^p·exp(iyτ) dτ is (−i)^p times the p-th derivative of sin(y)/y. Those
derivatives obey y·K_p + p·K_{p−1} = sin(y + pπ/2). That recurrence loses digits at small y, where Taylor's
series takes over.
"""

from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MOST_ORDER = 28
_SMALL, _TERMS = 3.0, 13


def _taylor_coefficients(order: int) -> list[float]:
    powers = range(order % 2, 2 * _TERMS, 2)
    return [(-1) ** ((k + order) // 2) / (factorial(k) * (k + order + 1)) for k in powers]


_COEFFICIENTS = np.array([_taylor_coefficients(order) for order in range(MOST_ORDER + 1)])
_QUARTER_TURNS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def quarter_turns(count: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """The cosine and the sine of count·π/2."""
    cos, sin = jnp.asarray(_QUARTER_TURNS, dtype)[count % 4]
    return cos, sin


def _polynomial(coefficients: Any, x: Array) -> Array:
    total = coefficients[-1]
    for k in reversed(range(len(coefficients) - 1)):
        total = total * x + coefficients[k]
    return total


def cos_and_sin(angles: Float[Array, "..."]) -> tuple[Array, Array]:
    """XLA takes each sine from the C library, one at a time. Polynomials use the vector registers."""
    half_turns = jnp.floor(angles * (1 / np.pi) + 0.5)
    # As in Cody and Waite's reduction, π is split so that the multiples of its head are exact.
    head = float((np.float32 if angles.dtype == np.float64 else np.float16)(np.pi))
    tail = float(np.arcsin(np.sin(head)))  # π − head, to more digits than `np.pi` has
    rest = (angles - head * half_turns) - tail * half_turns
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    cos, sinc = (
        _polynomial([(-1) ** k / factorial(2 * k + odd) for k in range(11)], rest**2) for odd in (0, 1)
    )
    return sign * cos, sign * rest * sinc


class Angles(NamedTuple):
    value: Float[Array, "..."]
    cos: Float[Array, "..."]
    sin: Float[Array, "..."]

    @staticmethod
    def of(value: Float[Array, "..."]) -> "Angles":
        return Angles(value, *cos_and_sin(value))

    def plus(self, other: "Angles") -> "Angles":
        """The many sums of a frequency's angle and a transition's then need no sine of their own."""
        return Angles(
            self.value + other.value,
            self.cos * other.cos - self.sin * other.sin,
            self.sin * other.cos + self.cos * other.sin,
        )


def sinc_derivative(y: Angles, order: Any, previous: Array | float) -> Float[Array, "..."]:
    """Of sin(y)/y, given that of the order before. The order may be traced."""
    dtype, is_small = y.value.dtype, abs(y.value) < _SMALL
    (cos, sin), small = quarter_turns(order, dtype), jnp.where(is_small, y.value, 0)
    series = _polynomial(jnp.asarray(_COEFFICIENTS, dtype)[order], small**2) * jnp.where(order % 2, small, 1)
    recurrence = y.sin * cos + y.cos * sin - jnp.asarray(order, dtype) * previous
    return jnp.where(is_small, series, recurrence) / jnp.where(is_small, 1, y.value)
