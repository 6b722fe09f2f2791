"""Cardano's eigenvalues of Ā = A/ω and its Jordan form, case by case as in the paper."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._model.inputs import ArrayInput, as_real
from .._support.arrays import is_traced
from ._cubic import BlochMatrix, isolated_root, pair_gap_squared


class Case(IntEnum):
    """The paper's five cases for the eigenvalues of Ā. The last two take precedence over the first three.

    Attributes:
        distinct (int): Δ ≠ 0, so the three roots differ.
        double (int): Δ = 0, and two roots meet.
        triple (int): p = q = 0, which is at û = ±2√2 and n̂ = ±3√3.
        undriven (int): u = 0.
        closed (int): γ = 0.

    Examples:
        >>> import ingrape as ig
        >>> ig.qubit.case(0.0, 1.0) is ig.qubit.Case.undriven
        True
    """

    distinct = 0
    double = 1
    triple = 2
    undriven = 3
    closed = 4


class Cubic(NamedTuple):
    p: Float[Array, "..."]
    q: Float[Array, "..."]
    discriminant: Float[Array, "..."]


def _matrix(u_hat: ArrayInput, n_hat: ArrayInput) -> BlochMatrix:
    u, n = jnp.broadcast_arrays(as_real(u_hat, "u_hat"), as_real(n_hat, "n_hat"))
    return BlochMatrix(jnp.ones_like(u), u, n.astype(u.dtype))


def cubic(u_hat: ArrayInput, n_hat: ArrayInput) -> Cubic:
    """The characteristic cubic of Ā. For an eigenvalue λ, x = λ + 4n̂/3 solves x³ + 3px + 2q = 0, with

        p = (1 + û²)/3 − n̂²/9,   q = n̂(1/3 − û²/6 + n̂²/27),   Δ = p³ + q²

    Args:
        u_hat: û, of any shape.
        n_hat: n̂, of a shape that broadcasts with it.

    Returns:
        A named tuple of `p`, `q` and `discriminant`, each in the broadcast shape.

    Examples:
        >>> import ingrape as ig
        >>> p, q, discriminant = ig.qubit.cubic(u_hat=2.0, n_hat=0.0)
        >>> print(f"{p:.4f} {discriminant:.4f}")  # 5/3, and its cube
        1.6667 4.6296
    """
    p, q = _matrix(u_hat, n_hat).depressed()
    return Cubic(p, q, p**3 + q**2)


def _case(matrix: BlochMatrix) -> Int[Array, "..."]:
    _, u, n = matrix
    p, q = matrix.depressed()
    eps = 4 * float(np.finfo(u.dtype).eps)
    p_error, q_error = eps * (1 + u * u + n * n), eps * jnp.abs(n) * (1 + u * u + n * n)
    triple = (jnp.abs(p) <= p_error) & (jnp.abs(q) <= q_error)
    double = jnp.abs(p**3 + q**2) <= 3 * p * p * p_error + 2 * jnp.abs(q) * q_error
    cases = [
        jnp.int32(kind) for kind in (Case.undriven, Case.closed, Case.triple, Case.double, Case.distinct)
    ]
    return jnp.select([u == 0, n == 0, triple, double], cases[:-1], cases[-1])


def case(u_hat: ArrayInput, n_hat: ArrayInput) -> Case | Int[Array, "..."]:
    """Which of the paper's cases holds. Roots count as equal when rounding in p and q could make them so.

    Args:
        u_hat: û, of any shape.
        n_hat: n̂, of a shape that broadcasts with it.

    Returns:
        A `Case`. For arrays, or under `jit`, integers in the broadcast shape that compare with it.

    Examples:
        >>> import ingrape as ig
        >>> ig.qubit.case(u_hat=8**0.5, n_hat=27**0.5).name
        'triple'
    """
    codes = _case(_matrix(u_hat, n_hat))
    return codes if codes.ndim or is_traced(codes) else Case(int(codes))


def _eigenvalues(matrix: BlochMatrix, kind: Int[Array, "..."]) -> Complex[Array, "... 3"]:
    p, q = matrix.depressed()
    triple, equal = kind == int(Case.triple), (kind == int(Case.triple)) | (kind == int(Case.double))
    x = jnp.where(triple, 0, isolated_root(jnp.where(triple, 1, p), q))
    delta = jnp.where(equal, 0, jnp.where(kind == int(Case.undriven), -1, pair_gap_squared(p, x)))
    zero = jnp.zeros_like(x)
    gap = jnp.sqrt(jax.lax.complex(delta, zero))
    lone, middle = (jax.lax.complex(matrix.centre() + shift, zero) for shift in (x, -x / 2))
    return jnp.stack([lone, middle + gap, middle - gap], -1)


def eigenvalues(u_hat: ArrayInput, n_hat: ArrayInput) -> Complex[Array, "... 3"]:
    """The eigenvalues λ = x − 4n̂/3 of Ā, from Cardano's roots x of the `cubic`.

    Args:
        u_hat: û, of any shape.
        n_hat: n̂, of a shape that broadcasts with it.

    Returns:
        Shape (..., 3): first the real one that is farthest from the others, then the remaining pair.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.qubit.eigenvalues(u_hat=0.0, n_hat=1.5).round(4))  # −2n̂, and −n̂ ± i
        [-3. +0.j -1.5+1.j -1.5-1.j]
    """
    matrix = _matrix(u_hat, n_hat)
    return _eigenvalues(matrix, _case(matrix))


def _chain(u: Array, n: Array, value: Array) -> tuple[Array, Array, Array]:
    """The paper's h, h′ and h″: Āh = λh, Āh′ = λh′ + h and Āh″ = λh″ + h′."""
    s = n + value
    square, zero = 1 + s * s, jnp.zeros_like(s)
    # For a weak drive 1 + s² cancels. The characteristic equation gives û/(1 + s²) another way.
    first = jnp.where(jnp.abs(square) < 0.5, -(s + n) / (u * s), u / square)
    return (
        jnp.stack([first, first * s, zero - 1], -1),
        jnp.stack([-2 * s * u / square**2, (1 - s * s) * u / square**2, zero], -1),
        jnp.stack([(3 * s * s - 1) * u / square**3, (s * s - 3) * s * u / square**3, zero], -1),
    )


def jordan_form(
    u_hat: ArrayInput, n_hat: ArrayInput
) -> tuple[Complex[Array, "... 3 3"], Complex[Array, "... 3 3"]]:
    """S and Λ with Ā = SΛS⁻¹, so that A = S(ωΛ)S⁻¹. Λ has a Jordan block at a double or triple root.

    S is ill-conditioned near those roots, which is why no engine computes with it.

    Args:
        u_hat: û, of any shape.
        n_hat: n̂, of a shape that broadcasts with it.

    Returns:
        S and Λ, both complex and of shape (..., 3, 3).

    Examples:
        >>> import ingrape as ig
        >>> vectors, jordan = ig.qubit.jordan_form(u_hat=8**0.5, n_hat=27**0.5)
        >>> print(jordan.real.round(2))  # one block, at −4√3
        [[-6.93  1.    0.  ]
         [ 0.   -6.93  1.  ]
         [ 0.    0.   -6.93]]
    """
    matrix = _matrix(u_hat, n_hat)
    kind = _case(matrix)
    values = _eigenvalues(matrix, kind)
    lone, upper, lower = (
        _chain(matrix.c.astype(values.dtype), matrix.g.astype(values.dtype), values[..., k]) for k in range(3)
    )

    def constant(rows: ArrayInput) -> Array:
        return jnp.broadcast_to(jnp.asarray(rows, values.dtype), (*kind.shape, 3, 3))

    double, triple, undriven = (
        jnp.broadcast_to(kind[..., None, None] == int(member), (*kind.shape, 3, 3))
        for member in (Case.double, Case.triple, Case.undriven)
    )
    vectors = jnp.select(
        [double, triple, undriven],
        [
            jnp.stack([lone[0], *upper[:2]], -1),
            jnp.stack(lone, -1),
            constant([[0, 1, 1], [0, 1j, -1j], [1, 0, 0]]),
        ],
        jnp.stack([lone[0], upper[0], lower[0]], -1),
    )
    ones = jnp.where(double | triple, constant([[0, 0, 0], [0, 0, 1], [0, 0, 0]]), 0)
    ones += jnp.where(triple, constant([[0, 1, 0], [0, 0, 0], [0, 0, 0]]), 0)
    return vectors, ones + values[..., None] * constant(np.eye(3))
