"""Any two levels: the Bloch equation dr/dt = Ar + b for a general A, by the closed form of `_exponential`.

Arrays end with an axis of columns, which are lanes or states. One that all share has a single column.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._transforms.lanes import any_lane
from ._cubic import Cubic, Entry, Vector
from ._exponential import Interpolant, by_series, interpolate
from ._segments import add, apply, dot

# The roots up to which a series alone is used. Past it, roots that are close together are all far from 0.
_SMALL = 1.4
# Up to this ‖A‖, which most pulses keep to, these terms reach rounding, by the bytes of a number.
_SHORT, _SHORT_TERMS = 0.3, {4: 7, 8: 12}

Table = Float[Array, "C 3 4 #S"]
"""(A | b) for each weight."""
Weights = tuple[Float[Array, "M _ #S"], ...]
"""In groups, of C in all."""
Loop = Callable[[Callable[..., Any]], Callable[..., Any]]


class Matrix(NamedTuple):
    rows: tuple[Vector, Vector, Vector]

    def times(self, vector: Vector) -> Vector:
        x, y, z = (dot(row, vector) for row in self.rows)
        return x, y, z

    def transposed(self) -> "Matrix":
        x, y, z = zip(*self.rows, strict=True)
        return Matrix((x, y, z))

    def cofactor(self, i: int, j: int) -> Entry:
        a, (i1, i2), (j1, j2) = self.rows, ((i + 1) % 3, (i + 2) % 3), ((j + 1) % 3, (j + 2) % 3)
        return a[i1][j1] * a[i2][j2] - a[i1][j2] * a[i2][j1]

    def cubic(self) -> Cubic:
        a, minors = self.rows, [self.cofactor(k, k) for k in range(3)]
        determinant = dot(a[0], (minors[0], self.cofactor(0, 1), self.cofactor(0, 2)))
        return Cubic(-determinant, minors[0] + minors[1] + minors[2], -(a[0][0] + a[1][1] + a[2][2]))


def _parts(entries: Float[Array, "3 4 ..."]) -> tuple[Matrix, Vector]:
    x, y, z = ((entries[i, 0], entries[i, 1], entries[i, 2]) for i in range(3))
    return Matrix((x, y, z)), (entries[0, 3], entries[1, 3], entries[2, 3])


def _exponentiate(table: Table, weights: Weights) -> tuple[Float[Array, "3 4 M #S"], Cubic, Interpolant]:
    """Each segment's (A | b), its characteristic polynomial, and ψ on the roots."""
    each = [group[:, k] for group in weights for k in range(group.shape[1])]
    entries = reduce(jnp.add, (table[c][:, :, None] * weight[None, None] for c, weight in enumerate(each)))
    chi = _parts(entries)[0].cubic()
    # Decay rates obey the triangle inequality, so ‖A‖² ≤ 2·χ₁.
    longer = any_lane(jnp.abs(chi.linear) > _SHORT**2 / 2)
    terms = _SHORT_TERMS[entries.dtype.itemsize]
    return entries, chi, jax.lax.cond(longer, _on_any_roots, lambda chi: by_series(chi, terms), chi)


def _on_any_roots(chi: Cubic) -> Interpolant:
    # By the same inequality, no root is larger than this.
    largest = jax.lax.stop_gradient(jnp.maximum(jnp.sqrt(jnp.abs(chi.linear)), jnp.abs(chi.square) / 2))
    rate = 1 / jnp.maximum(largest / _SMALL, 1)
    scaled = Cubic(chi.constant * rate**3, chi.linear * rate**2, chi.square * rate)
    (v0, v1, v2), (s0, s1, s2) = interpolate(scaled, 1 / rate)
    return Interpolant((v0 * rate, v1 * rate**2, v2 * rate**3), (s0 * rate**4, s1 * rate**5, s2 * rate**6))


def _row(array: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def _carry_states(entries: Array, value: Vector, initial: Array, traces: Array) -> tuple[Vector, Vector]:
    def step(state: Vector, inputs: tuple[Array, Vector]) -> tuple[Vector, Vector]:
        matrix, pump = _parts(_row(entries, inputs[0], 2))
        velocity = add(matrix.times(state), (pump[0] * traces, pump[1] * traces, pump[2] * traces))
        return add(state, apply(inputs[1], matrix, velocity)), state

    return jax.lax.scan(
        step, (initial[0], initial[1], initial[2]), (jnp.arange(entries.shape[2], dtype=jnp.int32), value)
    )


def _carry_costates(
    entries: Array, value: Vector, final: Array, sources: Array | None
) -> tuple[Vector, Vector]:
    def step(costate: Vector, inputs: tuple[Array, Vector]) -> tuple[Vector, Vector]:
        matrix = _parts(_row(entries, inputs[0], 2))[0].transposed()
        earlier = add(costate, apply(inputs[1], matrix, matrix.times(costate)))
        return earlier if sources is None else add(earlier, tuple(_row(sources, inputs[0], 1))), costate

    rows = jnp.arange(entries.shape[2], dtype=jnp.int32), value
    return jax.lax.scan(step, (final[0], final[1], final[2]), rows, reverse=True)


def _widened(array: Array, others: Any) -> Array:
    return jnp.broadcast_to(
        array, (*array.shape[:-1], max(x.shape[-1] for x in jax.tree.leaves((array, others))))
    )


def forward(
    loop: Loop, keep_edges: bool, table: Table, weights: Weights, initial: Float[Array, "4 #S"]
) -> Array:
    """From Bloch vectors above their traces to the final vectors (3, S), or all of them (3, M + 1, S)."""
    entries, _, psi = _exponentiate(table, weights)
    final, starts = loop(_carry_states)(entries, psi.value, _widened(initial[:3], entries), initial[3])
    return (
        jnp.concatenate([jnp.stack(starts), jnp.stack(final)[:, None]], 1) if keep_edges else jnp.stack(final)
    )


def backward(
    loop: Loop,
    table: Table,
    weights: Weights,
    initial: Float[Array, "4 #S"],
    final: Float[Array, "3 #S"],
    sources: Float[Array, "3 M #S"] | None,
) -> tuple[list[list[Entry]], Float[Array, "4 S"]]:
    """The cotangents of each segment's (A | b), and of the initial vectors and traces.

    Wilcox's integral for ψ(A) = value(A) + χ(A)·slope(A) is as for the paper's qubit. Here the changes in
    χ's coefficients are those of a trace, of the principal minors and of a determinant.
    """
    entries, chi, psi = _exponentiate(table, weights)
    # Finding the states again takes less time than keeping them would.
    _, state = loop(_carry_states)(entries, psi.value, _widened(initial[:3], entries), initial[3])
    earliest, costate = loop(_carry_costates)(entries, psi.value, _widened(final, (state, sources)), sources)
    (matrix, pump), trace = _parts(entries), initial[3:]
    velocity = add(matrix.times(state), (pump[0] * trace, pump[1] * trace, pump[2] * trace))
    turned_costate, turned_velocity = matrix.transposed().times(costate), matrix.times(velocity)
    weighted, sloped = apply(psi.value, matrix.transposed(), costate), apply(psi.slope, matrix, velocity)
    m0, m1, m2 = dot(costate, sloped), dot(turned_costate, sloped), dot(turned_costate, matrix.times(sloped))

    def of_entry(i: int, j: int) -> Entry:
        left = psi.value[1] * costate[i] + psi.value[2] * turned_costate[i]
        found = weighted[i] * state[j] + left * velocity[j] + psi.value[2] * costate[i] * turned_velocity[j]
        found += m0 * matrix.cofactor(i, j) + m1 * matrix.rows[j][i]
        return found + (chi.square * m1 + m2) if i == j else found

    cotangents = [[*(of_entry(i, j) for j in range(3)), weighted[i] * trace] for i in range(3)]
    return cotangents, jnp.stack([*earliest, dot(weighted, pump).sum(0)])
