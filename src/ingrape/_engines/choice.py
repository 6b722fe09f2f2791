"""Engines carry a stack of Hermitian matrices through a pulse. They know nothing of objectives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex

from .._model.control import check_controls
from .._model.inputs import as_choice
from .._model.levels import Qubit
from .._model.pulse import Pulse
from .._model.systems import AbstractSystem, System
from .._support.memory import require_memory
from .._support.text import counted
from . import analytic, reference, wilcox
from .generators import costs

ENGINES = ("auto", "expm", "analytic", "wilcox")


def resolve(engine: Any, system: AbstractSystem) -> str:
    """The engine that will run.

    `"expm"` is the slowest at every size measured, so `"auto"` never picks it.
    """
    engine = as_choice(engine, "engine", ENGINES)
    if engine == "auto":
        return "analytic" if isinstance(system, Qubit) else "wilcox"
    if engine == "analytic" and not isinstance(system, Qubit):
        raise ValueError(
            f"`engine` 'analytic' needs a Qubit, but the system is {system!r}. Use 'auto' or 'wilcox'."
        )
    return engine


class Cost(NamedTuple):
    """Rough needs of one value and gradient."""

    bytes: float
    microseconds: float


def estimate(system: AbstractSystem, segments: int, num_states: int, engine: str, dtype: np.dtype) -> Cost:
    size, engine = system.dimension, resolve(engine, system)
    entries, weights, width = size**2, 1 + system.num_drives + system.num_baths, np.dtype(dtype).itemsize
    states = num_states * entries
    if engine == "analytic":
        return Cost(width * segments * (40 + 12 * num_states), 0.1 * segments * num_states)
    if engine == "expm":
        numbers = 2 * ((2 * reference.MAX_SQUARINGS + 40 + weights) * entries**2 + 2 * segments * states)
        return Cost(width * numbers, segments * (50 + 150 * costs.product_time(entries, entries, entries)))
    jumps = (
        sum(stack.shape[-3] for stack in (system.jumps, *system.baths)) if isinstance(system, System) else 0
    )
    plan = costs.plans(size, jumps, num_states, getattr(system, "_built_bands", None))[0]
    numbers = (2 * segments + 200) * states + 6 * weights * plan.stored + 8 * segments * weights
    return Cost(width * (numbers + 12 * min(entries, 100) ** 2), 60 * segments * plan.apply_time)


def check_memory(
    system: AbstractSystem, segments: int, num_states: int, engine: str, dtype: np.dtype
) -> None:
    require_memory(
        estimate(system, segments, num_states, engine, dtype).bytes,
        f"Evolving {counted(num_states, 'state')} of {system.dimension} levels through "
        f"{counted(segments, 'segment')} with engine '{engine}'",
        "Use engine='auto'." if engine == "expm" else "Use fewer levels, segments or states.",
    )


def check_fit(system: AbstractSystem, pulse: Pulse, num_states: int, engine: str) -> None:
    check_controls(system, pulse)
    check_memory(system, len(pulse.dt), num_states, engine, pulse.dt.dtype)


def propagate(
    system: AbstractSystem,
    pulse: Pulse,
    states: Complex[Array, "S N N"],
    engine: str,
    *,
    keep_edges: bool = False,
) -> Complex[Array, "*edges S N N"]:
    """The states after the pulse, or at all of its edges, in the pulse's precision."""
    engine = resolve(engine, system)
    check_fit(system, pulse, len(states), engine)
    return _propagate(
        system._certified() if engine == "wilcox" else system, pulse, states, engine, keep_edges
    )


@eqx.filter_jit
def _propagate(system: AbstractSystem, pulse: Pulse, states: Array, engine: str, keep_edges: bool) -> Array:
    dtype = pulse.dt.dtype
    states = states.astype(np.promote_types(dtype, np.complex64))
    with jax.default_matmul_precision("highest"):  # GPUs would otherwise round float32 products
        if isinstance(system, Qubit) and engine == "analytic":
            return analytic.propagate(system, pulse, states, keep_edges)
        if engine == "expm":
            return reference.propagate(system._lindbladian(dtype), pulse, states, keep_edges)
        return wilcox.propagate(system._lindbladian(dtype), pulse, states, keep_edges)
