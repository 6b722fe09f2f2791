"""The one-qubit gates before and after a two-qubit gate that bring it closest to a target.

In the magic basis those gates are the real rotations SO(4), and a unitary is O₁·D·O₂ with D diagonal (Kraus
and Cirac, Phys. Rev. A 63, 062309, 2001). Two unitaries are closest when their rotations are undone and their
diagonals are in the best order (Cross et al., Phys. Rev. A 100, 032328, 2019). A block that has leaked is not
unitary, so Newton's method goes on from there. As in `free_phases.py`, its last step gives the derivatives.

Makhlin's invariants would be simpler, but their squared distance is of fourth order in the error near a CNOT,
and is no infidelity.
"""

from itertools import permutations, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import dagger, in_full_precision, squared_modulus
from ..._transforms.lanes import select
from ..._transforms.linalg import eigh, svd

Gate = Complex[Array, "4 4"]
Rotations = Float[Array, "2 4 4"]
"""The one after the gate, and the one before it."""

_MAGIC = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / 2**0.5
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_ON_EACH = [np.kron(_PAULIS, np.eye(2)[None]), np.kron(np.eye(2)[None], _PAULIS)]
_GENERATORS = (1j * _MAGIC.conj().T @ np.concatenate(_ON_EACH) @ _MAGIC).real
_ORDERS = np.array([np.eye(4)[list(order)] for order in permutations(range(4))])
_ORDERS[:, 0] *= np.linalg.det(_ORDERS).round()[:, None]
_SIGNS = np.array([(1, a, b, a * b) for a, b in product((1, -1), repeat=2)])
# Re(z·UᵀU) has the eigenvectors of UᵀU, unless z makes two eigenvalues meet. Of several, one does not.
_MIXTURES = np.exp(1j * np.array([0.4, 1.5, 2.5]))
_ROUNDS, _LONGEST_POLISH = 12, 0.01


def _proper(matrix: Float[Array, "4 4"]) -> tuple[Float[Array, "4 4"], Float[Array, ""]]:
    """The orthogonal matrix with its first column turned to make it a rotation, and that column's factor."""
    sign = jnp.sign(jnp.linalg.det(matrix))
    return matrix.at[:, 0].multiply(sign), sign


def _decomposed(gate: Gate, mixture: Complex[Array, ""]) -> tuple[Rotations, Complex[Array, " 4"]]:
    """The rotations that make a gate diagonal, and that diagonal. Of a leaky gate, its unitary part's."""
    left, _, right = svd(gate)
    gate = left @ right
    before, _ = _proper(eigh((mixture * gate.T @ gate).real)[1])
    columns = gate @ before.astype(gate.dtype)
    diagonal = jnp.sqrt(jnp.sum(columns**2, 0))
    left, _, right = svd((columns * diagonal.conj()[None]).real)
    after, sign = _proper(left @ right)
    return jnp.stack([after.T, before]), diagonal.at[0].multiply(sign.astype(gate.dtype))


def _rotated(gate: Gate, rotations: Rotations) -> Gate:
    return rotations[0].astype(gate.dtype) @ gate @ rotations[1].astype(gate.dtype)


def _start(gate: Gate, target: Gate) -> Rotations:
    def best_of(gate: Gate) -> tuple[Rotations, Complex[Array, " 4"]]:
        found = jax.vmap(_decomposed, (None, 0))(gate, jnp.asarray(_MIXTURES, gate.dtype))
        kept = jax.vmap(lambda each, diagonal: abs(jnp.vdot(diagonal, _rotated(gate, each).diagonal())))(
            *found
        )
        return jax.tree.map(lambda each: each[jnp.argmax(jnp.nan_to_num(kept))], found)

    (own, theirs), (_, wanted) = jax.vmap(best_of)(jnp.stack([gate, target]))
    orders, signs = (jnp.asarray(each, own.dtype) for each in (_ORDERS, _SIGNS))
    moved = abs(orders).astype(gate.dtype) @ _rotated(gate, own).diagonal()
    best = jnp.argmax(abs((moved * wanted.conj()[None]) @ signs.T.astype(gate.dtype)))
    order, sign = orders[best // len(signs)], signs[best % len(signs)]
    return jnp.stack([theirs[0].T @ (sign[:, None] * order) @ own[0], own[1] @ order.T @ theirs[1].T])


def _turned(rotations: Rotations, step: Float[Array, " 12"]) -> Rotations:
    """Each qubit's three generators are the units of quaternions, so this stays a rotation exactly."""
    angles, generators = step.reshape(2, 2, 3), jnp.asarray(_GENERATORS.reshape(2, 3, 4, 4), step.dtype)
    turns = jnp.eye(4, dtype=step.dtype)[None, None] + jnp.einsum("sqa,qaij->sqij", angles, generators)
    turns /= jnp.sqrt(1 + jnp.sum(angles**2, -1))[..., None, None]
    after, before = turns[:, 0] @ turns[:, 1]
    return jnp.stack([after @ rotations[0], rotations[1] @ before])


class _Local(NamedTuple):
    """|Tr V†U|²/16 as a function of a step, with its gradient and minus its Hessian."""

    value: Float[Array, ""]
    slope: Float[Array, " 12"]
    curvature: Float[Array, "12 12"]


def _expansion(gate: Gate, target: Gate) -> _Local:
    generators, wanted = jnp.asarray(_GENERATORS, gate.dtype), dagger(target) / 4
    sides = jnp.stack([gate @ wanted, wanted @ gate])
    trace, first = jnp.trace(sides[0]), jnp.einsum("aij,sji->sa", generators, sides).ravel()
    own = jnp.einsum("aij,bjk,ski->sab", generators, generators, sides)
    own, crossed = (own + own.mT) / 2, jnp.einsum("li,aij,jk,bkl->ab", wanted, generators, gate, generators)
    second = jnp.block([[own[0], crossed], [crossed.T, own[1]]])
    curvature = -2 * (trace.conj() * second + first.conj()[:, None] * first[None]).real
    return _Local(squared_modulus(trace), 2 * (trace.conj() * first).real, curvature)


def _newton_step(here: _Local) -> Float[Array, " 12"]:
    """Rotations that leave the target as it is have no curvature, and take no part."""
    values, vectors = eigh(here.curvature)
    sizes = jnp.where(abs(values) > float(np.finfo(values.dtype).eps) ** 0.6, abs(values), np.inf)
    damping = jax.lax.stop_gradient(abs(here.slope).max())  # Off the peak, they have about so much.
    return vectors @ (here.slope @ vectors / (sizes + damping))


@jax.jit
@in_full_precision
def best_local_gates(gate: Gate, target: Gate) -> tuple[Gate, Gate]:
    """The products of one-qubit gates A and B that make |Tr target†·A·gate·B| greatest."""
    magic = jnp.asarray(_MAGIC, gate.dtype)
    gate, target = (dagger(magic) @ each @ magic for each in (gate, target))
    fixed, wanted = jax.lax.stop_gradient((gate, target))

    def climb(
        state: tuple[Rotations, _Local, Array], _: None
    ) -> tuple[tuple[Rotations, _Local, Array], None]:
        rotations, here, radius = state
        longest = abs(step := _newton_step(here)).max()
        moved = _turned(rotations, step * radius / jnp.maximum(longest, radius))
        there = _expansion(_rotated(fixed, moved), wanted)
        shorter = jnp.maximum(jnp.minimum(radius, longest) / 3, float(np.finfo(radius.dtype).eps))
        return select(there.value > here.value, (moved, there, 2 * radius), (rotations, here, shorter)), None

    start = _start(fixed, wanted)
    first = start, _expansion(_rotated(fixed, start), wanted), jnp.asarray(0.25, start.dtype)
    rotations = jax.lax.scan(climb, first, length=_ROUNDS)[0][0]
    step = _newton_step(_expansion(_rotated(gate, rotations), target))
    # Only its derivative is wanted where the step is long, as along a rotation that hardly matters.
    step -= jax.lax.stop_gradient(jnp.where(abs(step).max() < _LONGEST_POLISH, 0, step))
    after, before = magic[None] @ _turned(rotations, step).astype(magic.dtype) @ dagger(magic)[None]
    return after, before
