"""The forward and the backward pass over a pulse's segments, arranged for the device.

The forward pass keeps the states ρ_j at the start of each segment. The backward pass carries the costates λ_j
from the end, and pairs each with its ρ_j in Wilcox's integral. That is the adjoint method of GRAPE (Khaneja
et al., J. Magn. Reson. 172, 296, 2005), with the exact derivative of each exponential.

A pass alternates between runs of segments that are summed as series and runs that take a shortcut, so each
method is compiled once. Most pulses are one run of series. On an accelerator such a pulse takes one of a few
loops of fixed length instead, so that the host never waits. `sweeps.py` has the loops over one run.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._transforms.blocks import in_blocks
from ..generators.form import Form, StateArray
from . import sweeps
from .ellipses import most_terms
from .schedule import MOST_FIXED_SUBSTEPS, Lengths, Schedule, Setting, Settling, plan_segments
from .series import Summation
from .steps import ByFixedSubsteps, BySeries, BySquaring, BySteadyState, BySubsteps, Steps

T = TypeVar("T")
# From a first segment, one past the last, and what the segments before have left.
Sweep = Callable[[sweeps.Span, T], T]

_LARGEST_KERNEL = 1 << 17  # numbers in a state. Past this, XLA's threads repay their start.
# A block of lanes is wide enough to hide the cost of planning it, or that of starting each operation.
_MICROSECONDS_A_KERNEL, _MICROSECONDS_AN_OPERATION, _WIDEST_BLOCK = 25, 50, 256


class Inputs(NamedTuple):
    form: Form
    weights: tuple[Float[Array, "M _"], ...]
    """In groups of columns, each of which may need no gradient."""
    initial: StateArray
    lengths: Lengths
    settling: Settling


def fixed_lengths(dtype: np.dtype, setting: Setting) -> list[tuple[int, int]]:
    """An accelerator's choices of (substeps, terms), with the least work first."""
    most = most_terms(dtype)
    whole = [(1, 14), (1, 22), (1, 36), (1, 56), (1, most)]
    return whole + [(4, 36), (4, most), (MOST_FIXED_SUBSTEPS, most)] * setting.splits


def count_branches(dtype: np.dtype, setting: Setting) -> int:
    """The fixed lengths, and one more for whatever exceeds them all, if anything may."""
    return len(fixed_lengths(dtype, setting)) + setting.splits


def choose_branch(inputs: Inputs, setting: Setting) -> Array:
    """The first of the branches that covers every segment of every lane."""
    schedule = plan_segments(inputs.lengths, inputs.initial.shape[-1], setting)[1]
    shortcut, substeps, terms = schedule.shortcut.any(), schedule.substeps.max(), schedule.series.terms.max()
    lengths = fixed_lengths(inputs.initial.dtype, setting)
    enough = [~shortcut & (substeps <= count) & (terms <= turns) for count, turns in lengths]
    return jnp.argmax(jnp.stack([*enough, jnp.array(True)]))


def _in_kernels(form: Form, setting: Setting) -> bool:
    is_plain = setting.accelerator or setting.differentiable
    return form.elementwise and setting.size <= _LARGEST_KERNEL and not is_plain


def _block_width(inputs: Inputs, setting: Setting) -> tuple[int | None, int]:
    """How many lanes of a batch share a schedule, and how many of them run side by side."""
    if inputs.settling is not None:  # Whether a segment settles is each lane's own affair.
        return 1, 1
    if setting.accelerator:
        return None, 1
    if not _in_kernels(inputs.form, setting):
        return int(np.clip(_MICROSECONDS_AN_OPERATION / setting.apply_time, 1, _WIDEST_BLOCK)), 1
    together = sweeps.lanes_side_by_side(inputs.form, inputs.initial)
    time = together * len(inputs.lengths.decay) * setting.apply_time
    return together * int(np.clip(_MICROSECONDS_A_KERNEL / time, 1, _WIDEST_BLOCK // together)), together


def _arranged(
    run: Callable[..., T],
    like: T,
    inputs: Inputs,
    setting: Setting,
    summation: Summation,
    *more: Any,
) -> T:
    """`run(series, shortcuts, inputs, *more)`, with the ways to take a step that suit the device."""

    def call(fixed: tuple[int, int] | None, lengths: Lengths, inputs: Inputs, *more: Any) -> T:
        shortcuts = None
        if fixed is not None:
            padded = replace(summation, turns=fixed[1])
            series = BySeries(padded) if fixed[0] == 1 else ByFixedSubsteps(padded, fixed[0])
        else:
            slopes = None if summation.groups else summation.slopes
            series = (BySubsteps if setting.splits else BySeries)(summation)
            if setting.squares:
                shortcuts = BySquaring(slopes, plain=not setting.keeps_trace)
            elif inputs.settling is not None:
                shortcuts = BySteadyState(slopes, inputs.settling)
        with jax.default_matmul_precision("highest"):
            return run(series, shortcuts, inputs._replace(lengths=lengths), *more)

    def branch(fixed: tuple[int, int] | None) -> T:
        width, step = _block_width(inputs, setting) if fixed is None else (None, 1)
        rest = inputs._replace(lengths=None)
        return in_blocks(partial(call, fixed), like, inputs.lengths, rest, *more, width=width, step=step)

    if setting.differentiable or not setting.accelerator:
        return branch(None)
    dtype = inputs.initial.dtype
    choices = [*fixed_lengths(dtype, setting), None][: count_branches(dtype, setting)]
    if setting.branch is not None:
        return branch(choices[setting.branch])
    return jax.lax.switch(choose_branch(inputs, setting), [partial(branch, each) for each in choices])


def _in_runs(
    shortcut: Bool[Array, " M"], by_series: Sweep[T], by_shortcut: Sweep[T] | None, start: T, reverse: bool
) -> T:
    """Go through all segments, in runs that take one method each."""
    count = len(shortcut)
    if by_shortcut is None:
        return by_series((0, count), start)
    # Positions count the segments in the order in which they are taken.
    places = jnp.arange(count, dtype=jnp.int32)
    places = places[::-1] if reverse else places

    def one_of_each(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, state = carry
        for sweep, ends_run in ((by_series, shortcut), (by_shortcut, ~shortcut)):
            end = jnp.where(ends_run & (places >= done), places, count).min()
            done, state = end, sweep((count - end, count - done) if reverse else (done, end), state)
        return done, state

    return jax.lax.while_loop(lambda carry: carry[0] < count, one_of_each, (jnp.int32(0), start))[1]


def _planned(inputs: Inputs, setting: Setting) -> tuple[Float[Array, "M 1"], Float[Array, "M C 1"], Schedule]:
    """The factor in each segment's weights, those weights, and the schedule."""
    factor, schedule = plan_segments(inputs.lengths, inputs.initial.shape[-1], setting)
    return factor[:, None], (factor[:, None] * jnp.concatenate(inputs.weights, 1))[..., None], schedule


def _forward(setting: Setting, series: BySeries, shortcuts: Steps | None, inputs: Inputs) -> sweeps.Carried:
    _, weights, schedule = _planned(inputs, setting)
    sweep = sweeps.Forward(inputs.form, weights, schedule)
    by_series = partial(sweep.in_one_kernel if _in_kernels(inputs.form, setting) else sweep.run, series)
    start = inputs.initial, jnp.zeros((len(weights), *inputs.initial.shape), weights.dtype)
    return _in_runs(schedule.shortcut, by_series, shortcuts and partial(sweep.run, shortcuts), start, False)


def forward(inputs: Inputs, setting: Setting) -> tuple[StateArray, Float[Array, "M *grid S"]]:
    """The final states, and those at the start of each segment."""
    starts = jax.ShapeDtypeStruct((len(inputs.weights[0]), *inputs.initial.shape), inputs.initial.dtype)
    like: Any = inputs.initial, starts
    return _arranged(partial(_forward, setting), like, inputs, setting, Summation())


def _backward(
    setting: Setting,
    wanted: Inputs,
    series: BySeries,
    shortcuts: Steps | None,
    inputs: Inputs,
    starts: Float[Array, "M *grid S"],
    cotangents: tuple[StateArray, Float[Array, "M *grid S"] | None],
) -> tuple[Any, ...]:
    (factor, weights, schedule), form = _planned(inputs, setting), inputs.form
    sweep = sweeps.Backward(form, form.adjoint(), weights, starts, cotangents[1], schedule)
    whole = _in_kernels(form, setting)
    by_series = partial(sweep.in_one_kernel, series) if whole else partial(sweep.run, series, wanted.form)
    by_shortcut = shortcuts and partial(sweep.run, shortcuts, wanted.form)
    blank = jax.tree.map(jnp.zeros_like, eqx.filter(form, wanted.form))
    start = cotangents[0], blank, jnp.zeros(weights.shape[:2], weights.dtype)
    costates, form_part, weights_part = _in_runs(schedule.shortcut, by_series, by_shortcut, start, True)
    cuts = np.cumsum([group.shape[1] for group in inputs.weights[:-1]])
    return form_part, *eqx.filter((tuple(jnp.split(factor * weights_part, cuts, 1)), costates), wanted[1:3])


def backward(
    inputs: Inputs,
    setting: Setting,
    starts: Float[Array, "M *grid S"],
    cotangents: tuple[StateArray, Float[Array, "M *grid S"] | None],
    wanted: Inputs,
) -> Inputs:
    """The cotangents of the inputs that are wanted, with None for the others."""
    sizes, needs_form = [group.shape[1] for group in inputs.weights], any(jax.tree.leaves(wanted.form))
    slopes = tuple(np.flatnonzero(np.repeat(wanted.weights, sizes)).tolist()) or (0,)
    # Where it can be, each derivative that is wanted is summed directly, with no cotangent of the generator.
    if _in_kernels(inputs.form, setting):
        summation = Summation(slopes=slopes, groups=tuple(inputs.form.groups()) if needs_form else ())
    elif inputs.form.elementwise and not (setting.differentiable or needs_form):
        summation = Summation(slopes=slopes)
    else:
        summation = Summation(compact=setting.differentiable)
    run, like = partial(_backward, setting, wanted), eqx.filter(inputs[:3], wanted[:3])
    found = _arranged(run, like, inputs, setting, summation, starts, cotangents)
    return Inputs(*found, *jax.tree.map(lambda _: None, inputs[3:]))
