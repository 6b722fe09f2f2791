"""What an engine is: a hashable value that holds all it may assume of a system, and none of its numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex

from .._model.pulses.pulse import Pulse
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.arrays import complex_type, hermitian_part
from .._support.forks import refuse_if_forked
from .._support.placement import compiling_for
from .._support.recording import shape_of
from .._transforms.effort import Effort, compile_with
from .._transforms.shard_map import on_each_device

Stack = Complex[Array, "S N N"]
Evolved = Complex[Array, "*edges S N N"]


class Cost(NamedTuple):
    """Rough needs of one value and gradient."""

    bytes: float
    microseconds: float


@dataclass(frozen=True)
class Engine(ABC):
    """Carries `num_states` states of any system that has this `structure`. It checks nothing."""

    structure: Structure
    num_states: int

    name: ClassVar[str]
    merit: ClassVar[str] = "it is the first that suits the problem"
    takes_kets: ClassVar[bool] = False
    least_effort: ClassVar[Effort] = Effort.light
    """The cheapest way to compile it that leaves it nearly as fast."""
    if_too_large: ClassVar[str] = "Use fewer levels, segments or states."

    @classmethod
    def lacks(cls, structure: Structure) -> str | None:
        """What the engine needs and this work does not have, such as "a Qubit"."""
        return None

    @classmethod
    def of(cls, structure: Structure, num_states: int) -> Self:
        """Engines are keys of compiled code, so each forgets what it makes no use of."""
        return cls(structure.shapes_only(), num_states)

    @property
    def for_mixed(self) -> "Engine | None":
        """The engine that takes over if the run shows that the states are not kets after all."""
        return None

    def describe(self) -> list[str]:
        """What it carries and how, in sentences for `explain`."""
        return []

    def describe_segments(self, system: AbstractSystem, pulse: Pulse) -> list[str]:
        """How it would exponentiate those of this pulse."""
        return []

    @abstractmethod
    def cost(self, segments: int, dtype: np.dtype) -> Cost: ...

    @abstractmethod
    def carry(self, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool) -> Evolved:
        """The states after the pulse, or at all of its edges. They come in the pulse's precision."""


EngineMaker = Callable[[Structure, int], Engine]


def total_cost(engines: tuple[Engine, ...], pulse: Pulse) -> Cost:
    costs = [engine.cost(len(pulse.dt), pulse.dt.dtype) for engine in engines]
    return Cost(*map(sum, zip(*costs, strict=True)))


def propagate(
    engine: Engine, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool = False
) -> Evolved:
    refuse_if_forked()
    # Outside the `jit`, which would remember what a user's function once read.
    return _propagate(engine, *system._sampled(pulse), states, keep_edges)


@eqx.filter_jit
def _propagate(
    engine: Engine, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool
) -> Evolved:
    states = states.astype(complex_type(pulse.dt.dtype))
    # Taking the Hermitian part changes no state, and makes the gradient in one Hermitian too.
    states = states if engine.takes_kets else hermitian_part(states)
    with jax.default_matmul_precision("highest"):  # GPUs would otherwise round float32 products
        return on_each_device(engine.carry, system, pulse, states, keep_edges)


@lru_cache(maxsize=32)
def _cheaply(engine: Engine, keep_edges: bool, tree: Any, shapes: tuple[Any, ...], _context: Any) -> Any:
    run = jax.jit(lambda system, pulse, states: propagate(engine, system, pulse, states, keep_edges))
    lowered = run.lower(*tree.unflatten(shapes))
    return compile_with(lowered, engine.least_effort.options())


def propagate_once(
    engine: Engine, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool = False
) -> Evolved:
    """`propagate` for concrete arrays, where compiling it well would take longer than running it."""
    refuse_if_forked()
    leaves, tree = jax.tree.flatten(inputs := jax.device_get((*system._sampled(pulse), states)))
    return _cheaply(engine, keep_edges, tree, tuple(map(shape_of, leaves)), compiling_for())(*inputs)
