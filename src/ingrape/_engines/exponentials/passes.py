"""The forward and the backward pass over a pulse's segments, arranged for the device.

The forward pass keeps the states ρ_j at the start of each segment. The backward pass carries the costates λ_j
from the end, and pairs each with its ρ_j in Wilcox's integral. That is the adjoint method of GRAPE (Khaneja
et al., J. Magn. Reson. 172, 296, 2005), with the exact derivative of each exponential.

Both passes come in three arrangements, which give the same numbers but for rounding:

- On a CPU, if every segment is one series, the whole pass is a single kernel.
- On an accelerator, one branch is chosen among a few loops of fixed length, so that the host never waits.
- Otherwise each segment branches to its own method.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._transforms.loops import VECTOR, by_columns
from ..generators.form import Form, StateArray, entry, flat
from .ellipses import Series, most_terms
from .schedule import MOST_FIXED_SUBSTEPS, Schedule, Setting, Settling
from .series import Summation
from .steps import AnySteps, FixedSubsteps, Steps

# On a CPU: the bytes of a block of states, and of their generators, that stay in cache.
_STATES_IN_CACHE, _GENERATORS_IN_CACHE = 48e3, 300e3
_WIDEST = 4
_LARGEST_KERNEL = 1 << 17  # numbers in a state. Past this, XLA's threads repay their start.


class Inputs(NamedTuple):
    form: Form
    weights: tuple[Float[Array, "M _"], ...]
    """In groups of columns, each of which may need no gradient."""
    initial: StateArray
    schedule: Schedule
    settling: Settling


def _joined(weights: tuple[Array, ...]) -> Callable[[], Float[Array, "M C 1"]]:
    """The groups of weights as one array, to be read inside a branch."""
    return _passed_flat(jnp.concatenate(weights, 1)[..., None])


def _passed_flat(array: Array) -> Callable[[], Array]:
    """An array that a branch will read. With more axes, XLA would lay it out for the slow branch."""
    return partial(jnp.reshape, jax.lax.optimization_barrier(array.ravel()), array.shape)


def fixed_lengths(dtype: np.dtype) -> list[tuple[int, int]]:
    """An accelerator's choices of (substeps, terms), with the least work first."""
    most = most_terms(dtype)
    return [(1, 14), (1, 22), (1, 36), (1, 56), (1, most), (4, 36), (4, most), (MOST_FIXED_SUBSTEPS, most)]


def choose_branch(inputs: Inputs) -> Array:
    """The first of the `fixed_lengths` that covers every segment, or their number if none does."""
    schedule, lengths = inputs.schedule, fixed_lengths(inputs.initial.dtype)
    shortcut, substeps, terms = schedule.shortcut.any(), schedule.substeps.max(), schedule.series.terms.max()
    enough = [~shortcut & (substeps <= count) & (terms <= turns) for count, turns in lengths]
    return jnp.argmax(jnp.stack([*enough, jnp.array(True)]))


def _by_length(
    inputs: Inputs,
    setting: Setting,
    wanted: Any,
    slopes: tuple[int, ...] | None,
    sweep: Callable[[Steps], Any],
    in_one_kernel: Callable[[], Any] | None,
) -> Any:
    """Run a pass in the arrangement that suits the device and the longest segment.

    `sweep(steps)` is the pass with any way to take a step, and `in_one_kernel()` is the CPU's fast one. Most
    pulses have only short segments, and their scan is faster with no branch inside it.
    """
    form, _, initial, schedule, settling = inputs
    on_cpu = not (setting.accelerator or setting.differentiable)
    kernels = on_cpu and form.elementwise and prod(form.grid) <= _LARGEST_KERNEL
    summation = Summation(None, kernels, slopes, setting.differentiable)
    general = partial(sweep, AnySteps(form, summation, wanted, settling, setting))
    with jax.default_matmul_precision("highest"):
        if setting.only_squares:
            return general()
        if on_cpu or setting.differentiable:
            short = (
                in_one_kernel if kernels and in_one_kernel else partial(sweep, Steps(form, summation, wanted))
            )
            return jax.lax.cond(jnp.any(schedule.shortcut | (schedule.substeps > 1)), general, short)
        # An accelerator: one branch for each fixed length, and a last one for whatever exceeds them all.
        branches = []
        for count, turns in fixed_lengths(initial.dtype):
            arguments = form, Summation(turns, False, slopes), wanted
            branches.append(
                partial(sweep, Steps(*arguments) if count == 1 else FixedSubsteps(*arguments, count))
            )
        branches.append(general)
        return (
            jax.lax.switch(choose_branch(inputs), branches)
            if setting.branch is None
            else branches[setting.branch]()
        )


def _widths(inputs: Inputs) -> tuple[int, int]:
    """How many columns stay in cache side by side: if they share a generator, and if each has its own."""
    state = prod(inputs.form.grid) * inputs.initial.dtype.itemsize
    generator = inputs.form.own_bytes()
    shared, own = (
        int(np.clip(room // (size * VECTOR), 0, _WIDEST)) * VECTOR
        for room, size in ((_STATES_IN_CACHE, state), (_GENERATORS_IN_CACHE, generator + 6 * state))
    )
    return max(shared, VECTOR), min(own, shared)


def _forward_columns(series: Series, columns: tuple[Form, Array, StateArray]) -> tuple[StateArray, Array]:
    """The forward pass for one block of columns, where every segment is one series."""
    form, weights, initial = columns

    def segment(states: StateArray, inputs: tuple[Array, Series]) -> tuple[StateArray, StateArray]:
        return states + Summation().change(form.segment(inputs[0]), states, inputs[1]), states

    count = max(leaf.shape[-1] for leaf in jax.tree.leaves(columns))
    return jax.lax.scan(segment, jnp.broadcast_to(initial, (*form.grid, count)), (weights, series))


def forward(inputs: Inputs, setting: Setting) -> tuple[StateArray, Float[Array, "M *grid S"]]:
    """The final states, and those at the start of each segment."""
    weights = _joined(inputs.weights)

    def sweep(steps: Steps) -> tuple[StateArray, Array]:
        def segment(states: StateArray, row: tuple[Array, Schedule]) -> tuple[StateArray, StateArray]:
            return steps.forward(row[0], states, row[1]), states

        final, starts = jax.lax.scan(segment, inputs.initial, (weights(), inputs.schedule))
        return final, starts.ravel()

    def in_one_kernel() -> tuple[StateArray, Array]:
        columns = inputs.form, weights(), inputs.initial
        final, starts = by_columns(_forward_columns, *_widths(inputs))(inputs.schedule.series, columns)
        return final, starts.ravel()

    final, starts = _by_length(inputs, setting, None, None, sweep, in_one_kernel)
    return final, starts.reshape(-1, *final.shape)


def _partly_summed(parts: list[StateArray]) -> Float[Array, "parts rows S"]:
    """Each array as a few rows with the same sum. A loop adds them, since a kernel can call no library."""
    length, columns = flat(parts[0]).shape
    rows = max(size for size in range(1, max(32 // columns, 6)) if length % size == 0)
    cut = [part.reshape(-1, rows, columns) for part in parts]

    def add(k: Array, totals: list[Array]) -> list[Array]:
        return [total + entry(part, k) for total, part in zip(totals, cut, strict=True)]

    return jnp.stack(jax.lax.fori_loop(0, length // rows, add, [jnp.zeros_like(part[0]) for part in cut]))


def _backward_columns(
    slopes: tuple[int, ...], series: Series, columns: tuple[Any, ...]
) -> tuple[StateArray, Array]:
    """The backward pass for one block of columns, with the derivatives in the weights `slopes`."""
    form, adjoint, weights, starts, final, sources = columns
    summation = Summation(slopes=slopes)
    shape = *form.grid, max(leaf.shape[-1] for leaf in jax.tree.leaves(columns))

    def segment(
        carry: tuple[StateArray, Any], inputs: tuple[Any, ...]
    ) -> tuple[tuple[StateArray, Any], Array]:
        (costates, tapes), (weights, series, states, source) = carry, inputs
        pair = form.segment(weights), adjoint.segment(weights)
        costates, sums, tapes = summation.pull_back(
            *pair, jnp.broadcast_to(states, shape), costates, series, tapes
        )
        return (costates if source is None else costates + source, tapes), _partly_summed(sums)

    final = jnp.broadcast_to(final, shape)
    start = final, summation.blank_tapes(form, final)
    (initial, _), parts = jax.lax.scan(segment, start, (weights, series, starts, sources), reverse=True)

    # The number of rows depends on that of the columns, which `vmap` changes, so it must not come out.
    def add(k: Array, total: Array) -> Array:
        return total + jax.lax.dynamic_index_in_dim(parts, k, 2, keepdims=False)

    return initial, jax.lax.fori_loop(1, parts.shape[2], add, parts[:, :, 0])


def backward(
    inputs: Inputs,
    setting: Setting,
    starts: Float[Array, "M *grid S"],
    cotangents: tuple[StateArray, Float[Array, "M *grid S"] | None],
    wanted: Inputs,
) -> Inputs:
    """The cotangents of the inputs that are wanted, with None for the others."""
    form, weights, (final, sources) = inputs.form, _joined(inputs.weights), cotangents
    adjoint, sizes, kept = form.adjoint(), [group.shape[1] for group in inputs.weights], _passed_flat(starts)
    # If only weights are wanted, each derivative is summed directly, and no cotangent of the generator is
    # formed.
    slopes = tuple(np.flatnonzero(np.repeat(wanted.weights, sizes)).tolist()) or (0,)
    direct = form.elementwise and not (setting.differentiable or any(jax.tree.leaves(wanted.form)))
    blank = jax.tree.map(jnp.zeros_like, eqx.filter(form, wanted.form))

    def sweep(steps: Steps) -> tuple[Form, Array, StateArray]:
        def segment(
            carry: tuple[StateArray, Form, Any], row: Any
        ) -> tuple[tuple[StateArray, Form, Any], Array]:
            (costates, total, tapes), (weights, plan, states, source) = carry, row
            costates, (form_part, weights_part), tapes = steps.backward(
                adjoint, weights, states, costates, plan, tapes
            )
            # A loss that reads the trajectory adds to the costates at every edge.
            costates = costates if source is None else costates + source
            return (costates, jax.tree.map(jnp.add, total, form_part), tapes), weights_part

        start = final, blank, steps.summation.blank_tapes(form, final)
        rows = weights(), inputs.schedule, kept(), sources
        (costates, total, _), weights_part = jax.lax.scan(segment, start, rows, reverse=True)
        return total, weights_part, costates

    def in_one_kernel() -> tuple[Form, Array, StateArray]:
        columns = form, adjoint, weights(), kept(), final, sources
        costates, parts = by_columns(partial(_backward_columns, slopes), *_widths(inputs))(
            inputs.schedule.series, columns
        )
        zeros = jnp.zeros((len(parts), sum(sizes)), parts.dtype)
        return blank, zeros.at[:, np.array(slopes)].set(parts.sum(2)), costates

    options = (slopes, sweep, in_one_kernel) if direct else (None, sweep, None)
    form_part, weights_part, costates = _by_length(inputs, setting, wanted.form, *options)
    groups = tuple(jnp.split(weights_part, np.cumsum(sizes[:-1]), 1))
    unused = jax.tree.map(lambda _: None, inputs[3:])
    return Inputs(form_part, *eqx.filter((groups, costates), wanted[1:3]), *unused)
