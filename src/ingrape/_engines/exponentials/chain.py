"""A whole chain of segments, as a function that JAX can differentiate.

The gradient needs the states at the start of every segment. If those would take too much memory, the pulse is
cut into about √M stretches. Only the states between stretches are kept, and the backward pass finds the
others again, one stretch at a time. This is checkpointing (Griewank, Optim. Methods Softw. 1, 35, 1992).
"""

from dataclasses import replace
from functools import partial
from math import isqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._transforms.custom_gradients import Passes, with_custom_gradient
from ..generators.form import StateArray
from . import passes
from .passes import Inputs
from .schedule import Setting

_MOST_KEPT = 32e6  # bytes of states that a gradient keeps before it recomputes them instead
_WORKING_STATES = 350  # the series' terms, and the checkpoints of substeps


def _passes(setting: Setting, keep_edges: bool) -> Passes:
    def forward(inputs: Inputs) -> tuple[Array, Array]:
        final, starts = passes.forward(inputs, setting)
        return jnp.concatenate([starts, final[None]]) if keep_edges else final, starts

    def backward(inputs: Inputs, starts: Array, cotangent: Array, wanted: Inputs) -> Inputs:
        cotangents = (cotangent[-1], cotangent[:-1]) if keep_edges else (cotangent, None)
        return passes.backward(inputs, setting, starts, cotangents, wanted)

    return Passes(forward, backward)


def _propagate(inputs: Inputs, setting: Setting, keep_edges: bool) -> Array:
    fast, plain = _passes(setting, keep_edges), _passes(replace(setting, differentiable=True), keep_edges)
    return with_custom_gradient(fast, plain, inputs, constants=(inputs.lengths, inputs.settling))


def count_stretches(segments: int, state_bytes: float) -> int:
    """Into how many stretches to cut the pulse, for states that take so many bytes."""
    return 1 if segments * state_bytes <= _MOST_KEPT else max(1, isqrt(segments))


def count_numbers(size: int, num_states: int, segments: int, dtype: np.dtype) -> float:
    """About how many numbers a gradient holds, besides the form's, for states of this length."""
    stretches = count_stretches(segments, size * num_states * np.dtype(dtype).itemsize)
    kept = stretches + 2 * segments / stretches
    return (kept + _WORKING_STATES) * size * num_states + 12 * min(size, 100) ** 2


def carry(inputs: Inputs, setting: Setting, keep_edges: bool) -> Float[Array, "*edges S D"]:
    """The states after the last segment, or at all M + 1 edges, as rows."""
    evolved = _in_stretches(inputs, setting, keep_edges)
    return evolved.reshape(*evolved.shape[: int(keep_edges)], -1, evolved.shape[-1]).mT


def _in_stretches(inputs: Inputs, setting: Setting, keep_edges: bool) -> Array:
    segments = len(inputs.weights[0])
    stretches = count_stretches(segments, inputs.initial.nbytes)
    if keep_edges or stretches == 1:
        return _propagate(inputs, setting, keep_edges)

    def cut(rows: Array) -> Array:
        """Filled up with segments that have no weight."""
        padded = jnp.pad(rows, [(0, -segments % stretches)] + [(0, 0)] * (rows.ndim - 1))
        return padded.reshape(stretches, -1, *rows.shape[1:])

    def through_all(setting: Setting) -> StateArray:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def stretch(states: StateArray, rows: tuple[Any, Any]) -> tuple[StateArray, None]:
            return _propagate(
                inputs._replace(weights=rows[0], initial=states, lengths=rows[1]), setting, False
            ), None

        return jax.lax.scan(stretch, inputs.initial, jax.tree.map(cut, (inputs.weights, inputs.lengths)))[0]

    if not setting.accelerator:
        return through_all(setting)
    branches = range(passes.count_branches(inputs.initial.dtype, setting))  # one choice, not one a stretch
    return jax.lax.switch(
        passes.choose_branch(inputs, setting),
        [partial(through_all, replace(setting, branch=k)) for k in branches],
    )
