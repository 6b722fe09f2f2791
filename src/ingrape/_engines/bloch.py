"""Any system of two levels, in closed form.

The Lindblad equation of two levels is the Bloch equation dr/dt = Ar + b, whose (A | b) is linear in each
segment's weights Δt·(1, u, n). `qubit/_general.py` exponentiates it by Cardano's roots, as the paper does for
its own qubit. This module builds the equation, lays out lanes for the device, and hands a pulse with a stiff
segment to scaling and squaring.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import bloch_to_matrix, matrix_to_bloch
from .._model.states.states import States
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.module import replaced
from .._support.recording import self_contained
from .._support.text import counted
from .._transforms.blocks import in_blocks
from .._transforms.custom_gradients import Passes, with_custom_gradient
from .._transforms.kernels import unfused
from .._transforms.lanes import any_lane, fill_where, most_of_any_lane
from .._transforms.loops import by_columns, one_kernel
from .._transforms.platforms import for_accelerator
from ..qubit import _general
from .engine import Cost, Engine, fitted
from .exponentials.squaring import exponential
from .generators.dense import Dense
from .generators.form import total

T = TypeVar("T")

_WIDTH = 64  # lanes in a block on a CPU
# Beyond these, in one segment, a slow rate would lose digits to the fast ones, and the matrix is squared.
_MOST_DECAY, _MOST_ANGLE = 40.0, {4: 100.0, 8: 1000.0}
# From Re ρ + Im ρ, flattened, to (x, y, z, trace). It is √2 times an orthogonal matrix.
_TO_BLOCH = np.array([[0, 1, 1, 0], [0, -1, 1, 0], [1, 0, 0, -1], [1, 0, 0, 1]])


class _Inputs(NamedTuple):
    table: Float[Array, "C 3 4"]
    weights: tuple[Float[Array, "M _"], ...]
    initial: Float[Array, "4 S"]


def _arranged(function: Callable[..., Any], plain: bool, inputs: _Inputs, *others: Any) -> Any:
    """Call one of the closed form's passes: plainly, or for a CPU in blocks of columns, each one kernel."""
    columns = inputs.table[..., None], tuple(x[..., None] for x in inputs.weights), inputs.initial, *others
    if plain:
        return function(jax.jit, *columns)
    return by_columns(lambda _, block: unfused(partial(function, one_kernel), *block), _WIDTH, _WIDTH)(
        None, columns
    )


def _forward(inputs: _Inputs, plain: bool, keep_edges: bool) -> Array:
    return _arranged(lambda loop, *columns: _general.forward(loop, keep_edges, *columns), plain, inputs)


def _contracted(
    wanted: _Inputs, loop: _general.Loop, table: Array, weights: tuple[Array, ...], *others: Any
) -> Any:
    """Each column's share of the wanted cotangents, from those of each segment's (A | b)."""
    entries, initial = _general.backward(loop, table, weights, *others)
    places, tables = (
        list(product(range(3), range(4))),
        jnp.split(table, np.cumsum([x.shape[1] for x in weights[:-1]])),
    )
    groups = [
        [total(part[None, i, j] * entries[i][j] for i, j in places) for part in own] if needed else None
        for needed, own in zip(wanted.weights, tables, strict=True)
    ]
    if not wanted.table:
        return None, groups, initial
    flat = jnp.stack([entries[i][j] for i, j in places], 1)
    return jnp.concatenate([(group[:, :, None] * flat[:, None]).sum(0) for group in weights]), groups, initial


def _backward(inputs: _Inputs, plain: bool, keep_edges: bool, cotangent: Array, wanted: _Inputs) -> _Inputs:
    final, sources = (cotangent[:, -1], cotangent[:, :-1]) if keep_edges else (cotangent, None)
    table, groups, initial = _arranged(partial(_contracted, wanted), plain, inputs, final, sources)
    groups = tuple(
        None if group is None else jnp.stack([part.sum(-1) for part in group], 1) for group in groups
    )
    table = None if table is None else table.sum(-1).reshape(inputs.table.shape)
    return _Inputs(table, groups, initial if wanted.initial else None)  # pyright: ignore[reportArgumentType]


def _times(left: Float[Array, "4 4"], right: Float[Array, "4 S"]) -> Float[Array, "4 S"]:
    """A product that XLA fuses. For matrices this small, a call to its library would take far longer."""
    return total(left[:, k, None] * right[None, k] for k in range(4))


def _by_products(inputs: _Inputs, keep_edges: bool) -> tuple[Array, Callable[[Array], _Inputs]]:
    """The same map and its pull-back, by scaling and squaring.

    It serves stiff pulses, and also forward mode and higher derivatives: differentiating the closed form
    itself would take twice as long to compile.
    """
    table, weights = jnp.pad(inputs.table, [(0, 0), (0, 1), (0, 0)]), jnp.concatenate(inputs.weights, 1)
    matrices = jnp.tensordot(weights, table, 1)
    norm = most_of_any_lane(jnp.maximum(jnp.nan_to_num(jnp.abs(matrices).sum(2).max(), posinf=0), 1))
    changes = jax.vmap(lambda matrix: exponential(matrix, None, norm, True, _times)[0])(matrices)
    final, starts = jax.lax.scan(lambda x, change: (x + _times(change, x), x), inputs.initial, changes)

    def pull(cotangent: Array) -> _Inputs:
        sources = jnp.pad(cotangent, [(0, 1)] + [(0, 0)] * (cotangent.ndim - 1))
        last, earlier = (
            (sources[:, -1], sources[:, :-1].swapaxes(0, 1)) if keep_edges else (sources, 0 * starts)
        )
        # The costates go backwards, and each segment's Wilcox integral is then independent of the others.
        initial, costates = jax.lax.scan(
            lambda x, row: (x + row[0].T @ x + row[1], x), last, (changes, earlier), reverse=True
        )
        integrals = jax.vmap(lambda matrix, change: exponential(matrix, change, norm, plain=True)[1])(
            matrices.mT, costates @ starts.mT
        )
        cuts = np.cumsum([group.shape[1] for group in inputs.weights[:-1]])
        groups = jnp.split(jnp.einsum("mij,cij->mc", integrals, table), cuts, 1)
        return _Inputs(jnp.tensordot(weights.T, integrals, 1)[:, :3], tuple(groups), initial)

    return (jnp.concatenate([starts, final[None]]).swapaxes(0, 1) if keep_edges else final)[:3], pull


def _is_stiff(table: Float[Array, "C 3 4"], weights: tuple[Array, ...]) -> Array:
    """Whether any segment decays or turns too far for the closed form."""
    matrices, groups = jax.lax.stop_gradient((table[:, :, :3], weights))
    each = [jnp.abs(group[:, k]) for group in groups for k in range(group.shape[1])]
    decay, angle = (
        total(weight * size[c] for c, weight in enumerate(each))
        for size in (jnp.abs(jnp.trace(matrices, axis1=1, axis2=2)), jnp.abs(matrices).sum(2).max(1))
    )
    return jnp.any((decay > _MOST_DECAY) | (angle > _MOST_ANGLE[table.dtype.itemsize]))


def _propagate(inputs: _Inputs, accelerator: bool, may_be_stiff: bool, keep_edges: bool) -> Array:
    def mended(found: T, by_squaring: Callable[..., T], inputs: _Inputs, *others: Any) -> T:
        """What the closed form found, with each stiff lane done again. On a CPU they go one at a time."""
        if not may_be_stiff:
            return found

        def again(stiff: Array, found: T, *arguments: Any) -> T:
            with jax.default_matmul_precision("highest"):
                return fill_where(stiff, partial(by_squaring, *arguments), found)

        stiff, width = _is_stiff(*inputs[:2]), None if accelerator else 1
        each = partial(in_blocks, again, found, stiff, found, inputs, *others, width=width)
        return jax.lax.cond(any_lane(stiff), each, lambda: found)

    def forward(inputs: _Inputs) -> tuple[Array, None]:
        found = _forward(inputs, accelerator, keep_edges)
        return mended(found, lambda inputs: _by_products(inputs, keep_edges)[0], inputs), None

    def backward(inputs: _Inputs, _: None, cotangent: Array, wanted: _Inputs) -> _Inputs:
        def by_squaring(inputs: _Inputs, cotangent: Array) -> _Inputs:
            return eqx.filter(_by_products(inputs, keep_edges)[1](cotangent), wanted)

        return mended(
            _backward(inputs, accelerator, keep_edges, cotangent, wanted), by_squaring, inputs, cotangent
        )

    plain = Passes(
        lambda inputs: _by_products(inputs, keep_edges), lambda _, pull, cotangent, __: pull(cotangent)
    )
    return with_custom_gradient(Passes(forward, backward), plain, inputs)


def _equation(system: AbstractSystem, pulse: Pulse) -> tuple[Float[Array, "C 3 4"], tuple[Array, ...]]:
    """The table of (A | b) for each weight, and each segment's weights."""
    dtype = pulse.dt.dtype
    matrices = Dense.of(system._lindbladian(dtype)).table.reshape(-1, 4, 4)
    table = jnp.einsum("ik,clk,jl->cij", _TO_BLOCH[:3].astype(dtype), matrices, (_TO_BLOCH / 2).astype(dtype))
    dt = pulse.dt[:, None]  # u and n stay apart: in a batch, joining them costs a fifth of the time
    return table, (dt, *(dt * group for group in (pulse.u, pulse.n) if group.size))


@self_contained
class Bloch(Engine):
    accelerator: bool = False

    name = "bloch"

    def unmet_need(self, structure: Structure) -> str | None:
        return (
            None
            if structure.dimension == 2 and not structure.is_qubit
            else "a System or NLevel of two levels"
        )

    def specialized(self, structure: Structure) -> Self:
        return replaced(self, structure=structure.shapes_only(), accelerator=for_accelerator())

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = segments * (40 + 8 * self.structure.num_weights + 24 * self.structure.num_states)
        return Cost(
            np.dtype(dtype).itemsize * numbers, 0.15 * segments * self.structure.num_states, closed_form=True
        )

    def tier_needed(self, system: AbstractSystem, pulse: Pulse) -> Int[Array, ""]:
        return _is_stiff(*_equation(system, pulse)).astype(jnp.int32)

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        initial = states.matrices()
        traces = jnp.trace(initial, axis1=1, axis2=2).real
        inputs = _Inputs(
            *_equation(system, pulse), jnp.concatenate([matrix_to_bloch(initial).T, traces[None]])
        )
        vectors = jnp.moveaxis(_propagate(inputs, self.accelerator, self.tier != 0, keep_edges), 0, -1)
        each_trace = jnp.broadcast_to(traces.astype(initial.dtype), vectors.shape[:-1])
        return States.from_matrices(bloch_to_matrix(vectors, each_trace))

    def describe(self, system: AbstractSystem | None, pulse: Pulse | None) -> list[str]:
        carried = f"It carries {counted(self.structure.num_states, 'Bloch vector')}."
        if system is None or pulse is None:
            return [carried]
        method = "by Cardano's roots and their Jordan limits"
        if fitted(self, system, pulse).tier:
            method = "by scaling and squaring: in one of them, a fast rate would cost a slow one its digits"
        return [carried, f"{counted(len(pulse.dt), 'segment')} {method}."]
