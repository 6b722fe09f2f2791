"""Any system of two levels, in closed form."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.derivatives import Mask, Rule, known
from .._batching.lanes import any_lane
from .._batching.loops import by_columns, one_kernel
from .._batching.operations import Arrays
from .._batching.platforms import for_accelerator
from .._batching.refusals import reverse_only
from .._model.coordinates import bloch_to_matrix, matrix_to_bloch
from .._model.pulse import Pulse
from .._model.structure import Structure
from .._model.systems import AbstractSystem
from ..qubit import _general
from .engine import Cost, Engine, Evolved, Stack
from .generators.dense import Dense
from .generators.form import total
from .wilcox import Wilcox

_WIDTH = 64  # lanes in a block on a CPU
# Beyond these, in one segment, a slow rate would lose digits to the fast ones, and the matrix is squared.
_MOST_DECAY, _MOST_ANGLE = 40.0, {4: 100.0, 8: 1000.0}
# From Re ρ + Im ρ, flattened, to (x, y, z, trace). It is √2 times an orthogonal matrix.
_TO_BLOCH = np.array([[0, 1, 1, 0], [0, -1, 1, 0], [1, 0, 0, -1], [1, 0, 0, 1]])


class _Inputs(NamedTuple):
    table: Float[Array, "C 3 4"]
    weights: tuple[Float[Array, "M _"], ...]
    initial: Float[Array, "4 S"]


def _columns(inputs: _Inputs) -> tuple[Array, Array]:
    return inputs.table[..., None], jnp.concatenate(inputs.weights, 1).T[..., None]


def _arranged(function: Any, plain: bool, *columns: Any) -> Any:
    if plain:
        return function(jax.jit, *columns)
    return by_columns(lambda _, columns: function(one_kernel, *columns), _WIDTH, _WIDTH)(None, columns)


def _forward(inputs: _Inputs, plain: bool, keep_edges: bool) -> tuple[Array, Array]:
    final, starts = _arranged(_general.forward, plain, *_columns(inputs), inputs.initial)
    return jnp.concatenate([starts, final[:, None]], 1) if keep_edges else final, starts


def _contracted(
    wanted: _Inputs, sizes: list[int], loop: _general.Loop, table: Array, weights: Array, *others: Any
) -> _Inputs:
    """Each column's share of the cotangents that are wanted."""
    entries, initial = _general.backward(loop, table, weights, *others)
    places, ends = [(i, j) for i in range(3) for j in range(4)], np.cumsum([0, *sizes])
    groups = tuple(
        total(table[first:last, i, j][:, None] * entries[i][j][None] for i, j in places)
        if needed and last > first
        else None
        for needed, first, last in zip(wanted.weights, ends, ends[1:], strict=False)
    )
    of_table = (
        jnp.stack([(weights * entries[i][j][None]).sum(1) for i, j in places], 1) if wanted.table else None
    )
    return _Inputs(of_table, groups, initial)  # pyright: ignore[reportArgumentType]


def _backward(
    inputs: _Inputs, plain: bool, keep_edges: bool, starts: Array, cotangent: Array, wanted: _Inputs
) -> _Inputs:
    final, sources = (cotangent[:, -1], cotangent[:, :-1]) if keep_edges else (cotangent, None)
    pull = partial(_contracted, wanted, [group.shape[1] for group in inputs.weights])
    table, groups, initial = _arranged(
        pull, plain, *_columns(inputs), starts, inputs.initial[3], final, sources
    )
    groups = tuple(
        jnp.zeros_like(like) if group is None else group.sum(-1).T
        for group, like in zip(groups, inputs.weights, strict=True)
    )
    table = inputs.table if table is None else table.sum(-1).reshape(inputs.table.shape)
    return eqx.filter(_Inputs(table, groups, initial), wanted)


def _rule(like: _Inputs, keep_edges: bool) -> Rule:
    """The same two passes, for derivatives beyond the first."""
    rebuilt = partial(jax.tree.unflatten, jax.tree.structure(like))

    def pull(wanted: Mask, leaves: Arrays, cotangents: Arrays) -> Arrays:
        starts = _forward(rebuilt(leaves), True, keep_edges)[1]
        return jax.tree.leaves(
            _backward(rebuilt(leaves), True, keep_edges, starts, cotangents[0], rebuilt(wanted))
        )

    return Rule(lambda leaves: _forward(rebuilt(leaves), True, keep_edges)[:1], pull)


@eqx.filter_custom_vjp
def _propagate(inputs: _Inputs, plain: bool, keep_edges: bool) -> Array:
    return _vjp_forward(None, inputs, plain, keep_edges)[0]


def _vjp_forward(_perturbed: Any, inputs: _Inputs, plain: bool, keep_edges: bool) -> tuple[Array, Array]:
    output, starts = _forward(jax.lax.stop_gradient(inputs), plain, keep_edges)
    return known(output, _rule(inputs, keep_edges), inputs), starts


def _vjp_backward(
    starts: Array, cotangent: Array, wanted: _Inputs, inputs: _Inputs, plain: bool, keep_edges: bool
) -> _Inputs:
    fixed, cotangents = jax.lax.stop_gradient((inputs, cotangent))
    adjoint = _rule(inputs, keep_edges).adjoint(tuple(jax.tree.leaves(wanted)))
    return known(
        _backward(fixed, plain, keep_edges, starts, cotangents, wanted), adjoint, (inputs, cotangent)
    )


_propagate.def_fwd(_vjp_forward)
_propagate.def_bwd(_vjp_backward)


@dataclass(frozen=True)
class Bloch(Engine):
    accelerator: bool = False

    name = "bloch"

    @classmethod
    def lacks(cls, structure: Structure) -> str | None:
        return (
            None
            if structure.dimension == 2 and not structure.is_qubit
            else "a System or NLevel of two levels"
        )

    @classmethod
    def of(cls, structure: Structure, num_states: int) -> Self:
        return cls(structure.shapes_only(), num_states, for_accelerator())

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = segments * (40 + 8 * self.structure.num_weights + 24 * self.num_states)
        return Cost(np.dtype(dtype).itemsize * numbers, 0.15 * segments * self.num_states)

    def carry(self, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool) -> Evolved:
        dtype = pulse.dt.dtype
        matrices = Dense.of(system._lindbladian(dtype)).table.reshape(-1, 4, 4)
        table = jnp.einsum(
            "ik,clk,jl->cij", _TO_BLOCH[:3].astype(dtype), matrices, (_TO_BLOCH / 2).astype(dtype)
        )
        weights, traces = pulse._weight_groups(), jnp.trace(states, axis1=1, axis2=2).real

        def in_closed_form() -> Evolved:
            inputs = _Inputs(table, weights, jnp.concatenate([matrix_to_bloch(states).T, traces[None]]))
            vectors = jnp.moveaxis(_propagate(reverse_only(inputs), self.accelerator, keep_edges), 0, -1)
            return bloch_to_matrix(vectors, jnp.broadcast_to(traces.astype(states.dtype), vectors.shape[:-1]))

        def by_squaring() -> Evolved:
            return Wilcox(self.structure, self.num_states, only_squares=True).carry(
                system, pulse, states, keep_edges
            )

        fixed, largest = jax.lax.stop_gradient((table[:, :, :3], jnp.abs(jnp.concatenate(weights, 1))))
        decay, angle = (
            total(largest[:, c] * size[c] for c in range(len(size)))
            for size in (jnp.abs(jnp.trace(fixed, axis1=1, axis2=2)), jnp.abs(fixed).sum(2).max(1))
        )
        stiff = any_lane((decay > _MOST_DECAY) | (angle > _MOST_ANGLE[dtype.itemsize]))
        return jax.lax.cond(stiff, by_squaring, in_closed_form)
