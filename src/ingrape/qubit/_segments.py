"""A chain of qubit segments, with Wilcox's integral in closed form as its gradient.

This is the paper's method for its qubit. Each segment sends the Bloch vector r to r + ψ(A)(Ar + b), where
`_exponential.py` gives ψ(A) as a quadratic in A. All segments are exponentiated at once, and only the cheap
products run in a scan. Vectors are tuples of three arrays, so that `vmap` can lay its lanes side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._transforms.custom_gradients import Passes, with_custom_gradient
from .._transforms.kernels import lanes_last
from .._transforms.shard_map import on_each_device
from ._cubic import BlochMatrix, Entry, Vector
from ._exponential import Interpolant, interpolate, time_scale


class Segments(NamedTuple):
    """AΔt, and the one non-zero entry of bΔt, for each of M segments."""

    matrix: BlochMatrix
    pump: Entry


Inputs = tuple[Segments, Float[Array, "3"]]


def dimensionless(omega: Entry, mu: Entry, gamma: Entry, u: Entry, n: Entry, dt: Entry) -> Segments:
    pump = gamma * dt
    return Segments(BlochMatrix(omega * dt, 2 * mu * dt * u, pump * (n + 0.5)), pump)


def dot(left: Vector, right: Vector) -> Entry:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


def add(left: Vector, right: Vector) -> Vector:
    return left[0] + right[0], left[1] + right[1], left[2] + right[2]


def apply(quadratic: Vector, matrix: Any, vector: Vector) -> Vector:
    """A quadratic in the matrix, applied to the vector."""
    once = matrix.times(vector)
    x, y, z = (dot(quadratic, powers) for powers in zip(vector, once, matrix.times(once), strict=True))
    return x, y, z


def _velocity(segment: Segments, state: Vector) -> Vector:
    x, y, z = segment.matrix.times(state)
    return x, y, z + segment.pump


def _outer(left: Vector, right: Vector) -> BlochMatrix:
    """The derivatives of leftᵀ A right in a, c and g."""
    return BlochMatrix(
        left[0] * right[1] - left[1] * right[0],
        left[2] * right[1] - left[1] * right[2],
        -dot(left, right) - left[2] * right[2],
    )


def _wilcox(segment: Segments, psi: Interpolant, state: Vector, costate: Vector) -> Segments:
    """The derivatives of costateᵀ(r + ψ(A)(Ar + b)) in the entries of A and b.

    For a direction E, Wilcox's integral for ψ(A) = value(A) + χ(A)·slope(A) comes to

        value₁E + value₂(AE + EA) − (dχ₀ + dχ₁A + dχ₂A²)·slope(A),

    where dχ is the change that E makes in the characteristic polynomial.
    """
    matrix = a, c, g = segment.matrix
    velocity = _velocity(segment, state)
    turned_costate = matrix.transposed().times(costate)
    weighted = apply(psi.value, matrix.transposed(), costate)
    sloped = apply(psi.slope, matrix, velocity)
    m0, m1, m2 = (
        dot(costate, sloped),
        dot(turned_costate, sloped),
        dot(turned_costate, matrix.times(sloped)),
    )
    through_roots = BlochMatrix(
        2 * a * (2 * g * m0 + m1),
        2 * c * (g * m0 + m1),
        (6 * g * g + 2 * a * a + c * c) * m0 + 10 * g * m1 + 4 * m2,
    )
    cotangent = jax.tree.map(
        lambda direct, first, left, right, roots: (
            direct + psi.value[1] * first + psi.value[2] * (left + right) - roots
        ),
        _outer(weighted, state),
        _outer(costate, velocity),
        _outer(turned_costate, velocity),
        _outer(costate, matrix.times(velocity)),
        through_roots,
    )
    return Segments(cotangent, weighted[2])


class _Saved(NamedTuple):
    scale: Entry
    segments: Segments
    psi: Interpolant
    states: Vector


def _spread(vector: Vector, inputs: Any) -> Vector:
    """The vector, broadcast over every lane that a scan's inputs have."""
    x, y, z, *_ = jnp.broadcast_arrays(*vector, *(entry[0] for entry in jax.tree.leaves(inputs)))
    return x, y, z


def _exponentiate(matrix: BlochMatrix) -> tuple[Entry, BlochMatrix, Interpolant]:
    scale = time_scale(matrix)
    matrix = jax.tree.map(lambda entry: entry / scale, matrix)
    return scale, matrix, interpolate(matrix, scale)


def _carry_states(segments: Segments, values: Vector, initial: Vector) -> tuple[Vector, Vector]:
    def step(state: Vector, inputs: tuple[Segments, Vector]) -> tuple[Vector, Vector]:
        segment, value = inputs
        return add(state, apply(value, segment.matrix, _velocity(segment, state))), state

    return jax.lax.scan(step, _spread(initial, segments), (segments, values))


def _carry_costates(saved: _Saved, final: Vector, sources: Vector | None) -> tuple[Segments, Vector]:
    def step(costate: Vector, inputs: tuple[BlochMatrix, Vector, Vector | None]) -> tuple[Vector, Vector]:
        matrix, value, source = inputs
        earlier = add(costate, apply(value, matrix.transposed(), matrix.transposed().times(costate)))
        return earlier if source is None else add(earlier, source), costate

    inputs = (saved.segments.matrix, saved.psi.value, sources)
    initial, costates = jax.lax.scan(step, _spread(final, inputs), inputs, reverse=True)
    scaled = _wilcox(saved.segments, saved.psi, saved.states, costates)
    return jax.tree.map(lambda entry: entry / saved.scale, scaled), initial


class _Kernels(NamedTuple):
    exponentiate: Callable[..., Any]
    carry_states: Callable[..., Any]
    carry_costates: Callable[..., Any]


_FAST, _DIFFERENTIABLE = (
    _Kernels(*map(wrap, (_exponentiate, _carry_states, _carry_costates))) for wrap in (lanes_last, jax.jit)
)


def _forward(kernels: _Kernels, inputs: Inputs, keep_edges: bool) -> tuple[Array, _Saved]:
    segments, initial = inputs
    scale, matrix, psi = kernels.exponentiate(segments.matrix)
    segments = Segments(matrix, segments.pump / scale)
    final, states = kernels.carry_states(segments, psi.value, tuple(initial))
    final = jnp.stack(final)
    output = jnp.concatenate([jnp.stack(states, -1), final[None]]) if keep_edges else final
    return output, _Saved(scale, segments, psi, states)


def _backward(kernels: _Kernels, keep_edges: bool, saved: _Saved, cotangent: Array) -> Inputs:
    final, sources = (cotangent[-1], tuple(cotangent[:-1].T)) if keep_edges else (cotangent, None)
    segments, initial = kernels.carry_costates(saved, tuple(final), sources)
    return segments, jnp.stack(initial)


def _passes(kernels: _Kernels, keep_edges: bool) -> Passes:
    return Passes(
        lambda inputs: _forward(kernels, inputs, keep_edges),
        lambda _inputs, saved, cotangent, _wanted: _backward(kernels, keep_edges, saved, cotangent),
    )


def propagate(segments: Segments, initial: Float[Array, "3"], keep_edges: bool) -> Float[Array, "*edges 3"]:
    """The Bloch vector after the last segment, or at all M + 1 edges."""
    fast, plain = _passes(_FAST, keep_edges), _passes(_DIFFERENTIABLE, keep_edges)
    return on_each_device(partial(with_custom_gradient, fast, plain), (segments, initial))
