"""How a problem responds to noise under one pulse: its filter functions, and their total weight.

By Parseval's theorem, the integral of a filter function over all ω ≥ 0 is π times that over time of the same
sum of squares. That shows how much of it a list of frequencies misses, with no need to look beyond them.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._engines.engine import Cost, total_cost
from .._engines.evolution import Evolution, Evolved, staircase
from .._model.inputs import require
from .._model.operators.compact import in_full
from .._model.pulses.pulse import Pulse
from .._model.states.states import States, is_factored
from .._model.states.subspace import Subspace
from .._model.systems.lindbladian import centred_hamiltonians
from .._model.systems.system import AbstractSystem
from .._support.arrays import complex_type, dagger, hermitian_part, in_full_precision
from .._support.memory import require_device_memory
from .._transforms.compiled_calls import call_compiled
from .._transforms.effort import Effort
from .._transforms.lanes import fill_where
from .._transforms.linalg import eigh
from ._hermitian import conjugated, packed, traceless, unpacked
from ._infidelity import Initial, kets_needed, residuals
from ._segments import Segments, applied
from ._series import spreads
from ._sources import Source
from ._transform import transform, transform_cost

PURPOSE = "the noise term"
_SAMPLES = 64  # in time, at least, where segments are too long for their middles to stand for them


def checked_cost(initial: Initial, segments: int, frequencies: Iterable[int], dtype: np.dtype) -> Cost:
    """That of the transforms of some sources, each at so many frequencies. What cannot fit is refused."""
    if isinstance(initial, Subspace):
        size, kets = initial.dimension, initial.num_kets
    else:
        size = initial.shape[-1]
        kets = initial.size // size**2 if is_factored(initial) else size
    entries = size * min(size, 2 * kets)
    cost = total_cost(transform_cost(size, entries, segments, count, dtype) for count in frequencies)
    require_device_memory(
        cost.bytes,
        f"The noise term, which needs the propagator of all {size:,} levels in each segment,",
        "Use fewer levels, segments or frequencies, or noise.simulate.",
    )
    return cost


def start_of(evolution: Evolution) -> Initial:
    """Its initial states. A steady state has none, and so no infidelity to expand."""
    if evolution.initial is None:
        raise ValueError(
            "the noise term is taken without decay, so it says nothing of a steady state. Use noise.simulate "
            "with Static sources, or an Ensemble."
        )
    return evolution.initial


def noiseless_evolutions(evolution: Evolution) -> list[Evolution]:
    """The propagator without decay, and any states by themselves, whose engine shows if they are pure."""
    checked_cost(
        initial := start_of(evolution), 1, [1], np.dtype(np.float32)
    )  # before N kets are even set up
    closed = evolution.system._closed()
    levels = Subspace(None, closed.dimension)
    propagator = Evolution(closed, levels, trajectory="middles", kets=True, purpose=PURPOSE)
    return (
        [propagator]
        if isinstance(initial, Subspace)
        else [propagator, Evolution(closed, initial, purpose=PURPOSE)]
    )


def _with_unit_trace(states: Any) -> States:
    if is_factored(states):
        return states
    traces = states.populations().sum(-1)
    expected = (
        "the noise term is an infidelity, so `initial` must be a state with trace 1 and not an operator"
    )
    return require(states, traces < 0.5, expected, traces, "Use noise.simulate.")


class Response(NamedTuple):
    """The toggling frame of some sources, and the states that they disturb."""

    segments: Segments
    initial: Initial

    @staticmethod
    def of(
        system: AbstractSystem,
        pulse: Pulse,
        initial: Initial,
        own: Sequence[Evolved],
        sources: Sequence[Source],
    ) -> "Response":
        """`own` is what came of the `noiseless_evolutions`."""
        (system, pulse), middles = staircase(system, pulse), own[0].trajectory
        assert middles is not None
        operators = [
            jnp.asarray(in_full(source.operator), complex_type(pulse.dt.dtype)) for source in sources
        ]
        drives = tuple(source.drive for source in sources)
        stacks = in_full(system.hamiltonian), in_full(system.drives)
        segments = call_compiled(
            _toggling_frame,
            (drives,),
            *stacks,
            operators,
            pulse.u,
            pulse.dt,
            middles.kets_up_to_phase,
            effort=Effort.light,
        )
        return Response(segments, _with_unit_trace(own[1].initial) if len(own) > 1 else initial)

    def of_sources(self, places: Sequence[int]) -> "Response":
        operators = jnp.stack([self.segments.operators[:, :, place] for place in places], 2)
        return self._replace(segments=self.segments._replace(operators=operators))

    def amplitudes(self, frequencies: Float[Array, " W"]) -> Float[Array, "R C 2 W"]:
        """Each source's filter function is the sum of the squares over the other two axes."""
        dtype = self.segments.halves.dtype
        errors = transform(self.segments, jnp.asarray(frequencies, dtype), kets_needed(self.initial, dtype))
        flat = errors.reshape(*errors.shape[:2], -1)
        return call_compiled(residuals, (), self.initial, flat, effort=Effort.light).reshape(
            -1, *errors.shape[1:]
        )

    def is_missed(self, covered: Float[Array, " C"]) -> Bool[Array, " C"]:
        """Whether these integrals of the filter functions are less than half of those over all ω ≥ 0."""
        total, gross = call_compiled(_total_weights, (), *jax.lax.stop_gradient(self), effort=Effort.light)
        # States that a source cannot disturb have a filter function of nothing but rounding.
        return (covered < total / 2) & (total > float(np.finfo(total.dtype).eps) * gross)


def _made_unitary(kets: Complex[Array, "M N N"], generators: Array) -> Complex[Array, "M N N"]:
    """One step of Newton and Schulz, where the engine's rounding would scale a long segment's many turns."""
    fixed = jax.lax.stop_gradient(kets)
    is_long = abs(generators).max() > 1
    return kets + fill_where(
        is_long, lambda: (fixed - fixed @ dagger(fixed) @ fixed) / 2, jnp.zeros_like(fixed)
    )


@in_full_precision
def _toggling_frame(
    drives: tuple[int | None, ...],
    drift: Array,
    controls: Array,
    operators: list[Array],
    u: Float[Array, "M K"],
    dt: Float[Array, " M"],
    kets: Array,
) -> Segments:
    hamiltonians = traceless(packed(centred_hamiltonians(drift, controls, kets.dtype)))
    generators = hamiltonians @ (jnp.concatenate([jnp.ones_like(dt)[None], u.T]) * dt[None] / 2)
    lengths = jnp.stack([dt if drive is None else dt * u[:, drive] for drive in drives])
    noise = traceless(packed(hermitian_part(jnp.stack(operators))))[..., None] * lengths[None, None]
    toggled = conjugated(
        jnp.concatenate([generators[:, :, None], noise], 2), _made_unitary(kets, generators).T[:, :, None]
    )
    return Segments(toggled[:, :, :1], toggled[:, :, 1:], dt / 2, jnp.cumsum(dt) - dt / 2)


@in_full_precision
def _total_weights(segments: Segments, initial: Initial) -> tuple[Float[Array, " C"], Float[Array, " C"]]:
    """Roughly, each filter function's integral, and that which the whole of its operator would give."""
    generators, operators, halves, _ = segments
    kets, weights = kets_needed(initial, halves.dtype), np.pi / jnp.where(halves > 0, 2 * halves, np.inf)

    def integral(operators: Array) -> Float[Array, " C"]:
        return jnp.sum(residuals(initial, applied(operators, kets)) ** 2, 0) @ weights

    def between_the_middles() -> Float[Array, " C"]:
        values, vectors = eigh(unpacked(generators)[0])
        count = -(-_SAMPLES // len(halves))
        # Multiples of the golden ratio are spread evenly, and fall in step with no oscillation.
        places = 2 * (np.arange(count * len(halves)) * (5**0.5 - 1) / 2 % 1).reshape(-1, count).T - 1

        def at(places: Float[Array, " M"]) -> Float[Array, " C"]:
            turns = jnp.exp(jax.lax.complex(0 * values, -values * places[:, None]))
            return integral(
                conjugated(
                    operators, jnp.einsum("mia,ma,mja->ijm", vectors, turns, vectors.conj())[:, :, None]
                )
            )

        return jax.lax.map(at, jnp.asarray(places, halves.dtype)).mean(0)

    total = fill_where(spreads(generators).max() > 0.5, between_the_middles, integral(operators))
    return total, jnp.sum(operators**2, (0, 1)) @ weights
