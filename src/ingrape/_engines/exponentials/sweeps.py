"""A run of segments that all take one method, forwards and backwards.

`run` is a plain loop. `in_one_kernel` compiles the same loop for a CPU as one piece of machine code, on
blocks of columns that stay in cache. It needs a form that is `elementwise`.
"""

from math import prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._transforms.loops import VECTOR, by_columns, count_side_by_side
from ..generators.form import Count, Form, Generator, StateArray, Weights, entry, flat
from .schedule import Schedule
from .series import loop
from .steps import BySeries, Steps

Span = tuple[Count, Count]
"""The first segment of a run, and one past the last."""
Carried = tuple[StateArray, Float[Array, "M *grid S"]]
"""The states, and those at the start of each segment so far."""
Pulled = tuple[StateArray, Form, Float[Array, "M C"]]
"""The costates, and the cotangents so far of the form's wanted arrays and of the weights."""

# The bytes of a block of states, and of their generators, that stay in cache.
_STATES_IN_CACHE, _GENERATORS_IN_CACHE = 48e3, 300e3
_WIDEST = 4
_SHORTEST_UNMASKED = 16  # numbers in a loop


def _widths(form: Form, dtype: np.dtype) -> tuple[int, int]:
    """How many columns stay in cache side by side: if they share a generator, and if each has its own."""
    state = prod(form.grid) * dtype.itemsize
    shared, own = (
        int(np.clip(room // (size * VECTOR), 0, _WIDEST)) * VECTOR
        for room, size in ((_STATES_IN_CACHE, state), (_GENERATORS_IN_CACHE, form.own_bytes() + 6 * state))
    )
    return max(shared, VECTOR), min(own, shared)


def lanes_side_by_side(form: Form, states: StateArray) -> int:
    """How many lanes of a batch a kernel takes at once."""
    return count_side_by_side(states.shape[-1], _widths(form, states.dtype)[1])


def _row(rows: Any, index: Count) -> Any:
    return jax.tree.map(lambda array: entry(array, index), rows)


def _with_row(rows: Array, index: Count, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def _in_whole_vectors(form: Form, shape: tuple[int, ...]) -> Form:
    """LLVM ends a short row of one column with masked instructions, which are slow on some processors."""
    *_, length, columns = shape
    is_masked = columns == 1 and length < _SHORTEST_UNMASKED and length % VECTOR
    return form.padded(-length % VECTOR) if is_masked else form


def _resized(states: Any, form: Form) -> Any:
    """Arrays that end with a grid and its columns, padded or cut to this form's grid."""

    def resized(array: Array) -> Array:
        if not (extra := form.grid[-1] - array.shape[-2]):
            return array
        widths = [(0, 0, 0)] * (array.ndim - 2) + [(0, extra, 0), (0, 0, 0)]
        return jax.lax.pad(array, np.zeros((), array.dtype), widths)

    return jax.tree.map(resized, states)


def _in_kernel(
    function: Any, steps: BySeries, span: Span, schedule: Schedule, columns: tuple[Any, ...]
) -> Any:
    """`function(steps, span, schedule, shape, columns)` for each block, whose states have that shape."""
    form, is_static = columns[0], isinstance(span[0], int)

    def block(shared: Any, columns: tuple[Any, ...]) -> Any:
        shape = *form.grid, max(leaf.shape[-1] for leaf in jax.tree.leaves(columns))
        return function(steps, span if is_static else shared[0], shared[1], shape, columns)

    shared = None if is_static else span, schedule._replace(norm=None, shortcut=None)
    return by_columns(block, *_widths(form, schedule.norm.dtype))(shared, columns)


class Forward(NamedTuple):
    form: Form
    weights: Float[Array, "M C #S"]
    schedule: Schedule

    def run(self, steps: Steps, span: Span, start: Carried) -> Carried:
        def segment(j: Array, carry: Carried) -> Carried:
            (states, starts), (weights, plan) = carry, _row(self[1:], j)
            return steps.forward(self.form.segment(weights), weights, states, plan), _with_row(
                starts, j, states
            )

        return loop(*span, segment, start)

    def in_one_kernel(self, steps: BySeries, span: Span, start: Carried) -> Carried:
        def block(steps: Steps, span: Span, schedule: Schedule, shape: Any, columns: Any) -> Carried:
            own, weights, states = columns
            states = _resized(jnp.broadcast_to(states, shape), form := _in_whole_vectors(own, shape))
            start = states, jnp.zeros((len(weights), *states.shape), states.dtype)
            return _resized(Forward(form, weights, schedule).run(steps, span, start), own)

        states, starts = _in_kernel(block, steps, span, self.schedule, (self.form, self.weights, start[0]))
        return states, start[1] + starts


def _partly_summed(parts: list[StateArray]) -> Float[Array, "parts rows S"]:
    """Each array as a few rows with the same sum. A loop adds them, since a kernel can call no library."""
    length, columns = flat(parts[0]).shape
    rows = _count_rows(length, columns)
    cut = [part.reshape(-1, rows, columns) for part in parts]

    def add(k: Array, totals: list[Array]) -> list[Array]:
        return [total + entry(part, k) for total, part in zip(totals, cut, strict=True)]

    return jnp.stack(jax.lax.fori_loop(0, length // rows, add, [jnp.zeros_like(part[0]) for part in cut]))


def _count_rows(length: int, columns: int) -> int:
    return max(size for size in range(1, max(32 // columns, 6)) if length % size == 0)


def _contracted(form: Form, wanted: Any, weights: Weights, integral: Generator) -> tuple[Form, Array]:
    """From the cotangent of a generator, those of the form's wanted arrays and of the weights."""
    varied, constant = eqx.partition(form, wanted)
    pull = jax.vjp(lambda part, weights: eqx.combine(part, constant).at(weights), varied, weights)[1]
    form_part, weights_part = pull(integral)
    return form_part, weights_part[:, 0]


class Backward(NamedTuple):
    """Attributes:
    sources: What a loss that reads the trajectory adds to the costates at each edge.
    """

    form: Form
    adjoint: Form
    weights: Float[Array, "M C #S"]
    starts: Float[Array, "M *grid S"]
    sources: Float[Array, "M *grid S"] | None
    schedule: Schedule

    def _loop(self, steps: Steps, span: Span, costates: StateArray, totals: Any, add: Any) -> Any:
        """`add(totals, j, weights, integral)` takes in each segment's Wilcox integral."""

        def segment(done: Array, carry: tuple[StateArray, Any, Any]) -> tuple[StateArray, Any, Any]:
            (costates, totals, workspace), j = carry, span[0] + span[1] - 1 - done
            weights, states, source, plan = _row(self[2:], j)
            pair = self.form.segment(weights), self.adjoint.segment(weights)
            states = jnp.broadcast_to(states, costates.shape)
            costates, integral, workspace = steps.backward(pair, weights, states, costates, plan, workspace)
            return (
                costates if source is None else costates + source,
                add(totals, j, weights, integral),
                workspace,
            )

        return loop(*span, segment, (costates, totals, steps.workspace(self.form, costates)))[:2]

    def run(self, steps: Steps, wanted: Any, span: Span, start: Pulled) -> Pulled:
        """`wanted` is shaped like the form, and true where its cotangent is needed."""

        def add(totals: tuple[Form, Array], j: Array, weights: Weights, integral: Any) -> tuple[Form, Array]:
            if steps.slopes is None:
                form_part, row = _contracted(self.form, wanted, weights, integral)
                return jax.tree.map(jnp.add, totals[0], form_part), _with_row(totals[1], j, row)
            found, zero = (
                dict(zip(steps.slopes, map(jnp.sum, integral), strict=True)),
                jnp.zeros((), weights.dtype),
            )
            return totals[0], _with_row(
                totals[1], j, jnp.stack([found.get(c, zero) for c in range(len(weights))])
            )

        costates, totals = self._loop(steps, span, start[0], start[1:], add)
        return costates, *totals

    def in_one_kernel(self, steps: BySeries, span: Span, start: Pulled) -> Pulled:
        """It gives the derivatives in the `slopes` and the `groups` of the steps' summation."""
        slopes, groups, reach = steps.slopes or (), steps.summation.groups, self.form.groups()

        def add(totals: Any, j: Array, weights: Weights, integral: list[Array]) -> Any:
            by_group = dict(zip(groups, integral[len(slopes) :], strict=True))
            entries = {
                (c, g): total + weights[c][None, None] * by_group[g] for (c, g), total in totals[1].items()
            }
            return _with_row(totals[0], j, _partly_summed(integral[: len(slopes)])), entries

        def block(steps: Steps, span: Span, schedule: Schedule, shape: Any, columns: Any) -> Any:
            own, adjoint, weights, starts, sources, costates = columns
            # The derivatives in a form's own entries keep its own grid.
            form, adjoint = (each if groups else _in_whole_vectors(each, shape) for each in (own, adjoint))
            starts, sources, costates = _resized((starts, sources, jnp.broadcast_to(costates, shape)), form)
            sweep = Backward(form, adjoint, weights, starts, sources, schedule)
            rows, tape = _count_rows(prod(form.grid), shape[-1]), form.tape(costates, 1)
            blanks = (
                jnp.zeros((len(self.weights), len(slopes), rows, shape[-1]), costates.dtype),
                {
                    (c, g): jnp.zeros_like(sweep.form.pair(g, costates, tape, 0))
                    for g in groups
                    for c in reach[g]
                },
            )
            costates, (parts, entries) = sweep._loop(steps, span, costates, blanks, add)

            # The number of rows depends on that of the columns, which `vmap` changes, so it must not come
            # out.
            def add_row(k: Array, total: Array) -> Array:
                return total + jax.lax.dynamic_index_in_dim(parts, k, 2, keepdims=False)

            return _resized(costates, own), jax.lax.fori_loop(1, rows, add_row, parts[:, :, 0]), entries

        costates, parts, entries = _in_kernel(block, steps, span, self.schedule, (*self[:-1], start[0]))
        found, zeros = dict(zip(slopes, parts.sum(2).T, strict=True)), jnp.zeros(len(parts), parts.dtype)
        weights_part = jnp.stack([found.get(c, zeros) for c in range(start[2].shape[1])], 1)
        form_part = jax.tree.map(jnp.add, start[1], self.form.from_groups(entries)) if entries else start[1]
        return costates, form_part, start[2] + weights_part
