"""Density matrices of any system, by a series on the states, with Wilcox's integral as the gradient.

The N² × N² exponential is never formed unless squaring it is cheaper. Instead each segment's generator is
applied to the states some tens of times, in Faber's series. The gradient is the paper's theorem for N levels:
costates go backwards, and one integral a segment gives every derivative (Wilcox, J. Math. Phys. 8, 962,
1967). `generators` has the ways to store a generator, and `exponentials` the ways to exponentiate one.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from .._model.operators.eigenvalue_bounds import close_range, range_of_discs
from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import from_coordinates, to_coordinates
from .._model.states.states import States
from .._model.systems.lindbladian import Lindbladian, Norms
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.module import replaced
from .._support.recording import self_contained
from .._transforms.compiled_calls import call_compiled
from .._transforms.effort import Effort
from .._transforms.guards import guard
from .._transforms.platforms import for_accelerator
from .engine import Cost, Engine, fitted
from .exponentials import chain
from .exponentials.passes import Inputs
from .exponentials.schedule import (
    Schedule,
    Setting,
    describe_device,
    describe_schedule,
    measure_segments,
    plan_segments,
    segment_time,
    tier_needed,
)
from .generators import costs
from .generators.banded import Banded
from .generators.dense import Dense
from .generators.form import Form
from .generators.operators import Operators


def _lost_rate() -> str:
    return (
        "float32 has lost a slow rate beside a fast one: the trace has moved by more than 0.0001. "
        "Set jax_enable_x64 before building the system and the control."
    )


def _watch_trace(evolved: Complex[Array, "*edges S N N"], initial: Complex[Array, "S N N"]) -> Array:
    """Warn if the trace has moved. Without squaring, a level's slow loss can round away in float32."""
    after, before = (jnp.trace(x, axis1=-2, axis2=-1).real for x in (evolved, initial))
    return guard(
        evolved,
        jnp.any(jnp.abs(after - jnp.broadcast_to(before, after.shape)) > 1e-4),
        _lost_rate,
        fatal=False,
    )


@self_contained
class Wilcox(Engine):
    accelerator: bool = False

    name = "wilcox"
    takes_sinks = True

    def specialized(self, structure: Structure) -> Self:
        banded = costs.plans(structure, structure.num_states)[0].form == "banded"
        closed = structure.closed and structure.dimension > costs.LARGEST_SQUARED
        kept = structure.shapes_only()._replace(closed=closed, bands=structure.bands if banded else None)
        return replaced(self, structure=kept, accelerator=for_accelerator())

    @property
    def plan(self) -> costs.Plan:
        return costs.plans(self.structure, self.structure.num_states)[0]

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = chain.count_numbers(self.structure.dimension**2, self.structure.num_states, segments, dtype)
        numbers += self.structure.num_weights * (6 * self.plan.stored + 8 * segments)
        return Cost(np.dtype(dtype).itemsize * numbers, segments * segment_time(self._setting))

    def _form(self, lindbladian: Lindbladian) -> Form:
        if self.structure.bands is not None and self.plan.form == "banded":
            return Banded.of(lindbladian, self.structure.bands)
        if self.plan.form == "dense":
            return Dense.of(lindbladian, self.plan.written_out)
        return Operators(lindbladian)

    @property
    def _setting(self) -> Setting:
        size, keeps_trace = self.structure.dimension**2, not self.structure.has_sinks
        relaxes = keeps_trace and not self.structure.closed
        return Setting(False, size, self.plan.apply_time, relaxes, self.accelerator, self.tier, keeps_trace)

    def _bounds(self, lindbladian: Lindbladian) -> Norms:
        return lindbladian.norms(range_of_discs if self.plan.form == "banded" else close_range)

    def tier_needed(self, system: AbstractSystem, pulse: Pulse) -> Int[Array, ""]:
        return tier_needed(pulse._weights(), self._bounds(system._lindbladian(pulse.dt.dtype)), self._setting)

    def _inputs(self, system: AbstractSystem, pulse: Pulse, states: Complex[Array, "S N N"]) -> Inputs:
        """The generator in its form, and each segment's weights and lengths."""
        lindbladian, setting = system._lindbladian(pulse.dt.dtype), self._setting
        form, bounds = self._form(lindbladian), self._bounds(lindbladian)
        settling = jax.lax.stop_gradient(lindbladian.one_sided()) if setting.settles else None
        fraction, lengths = measure_segments(form, settling, pulse._weights(), bounds, setting)
        weights = tuple(fraction[:, None] * group for group in pulse._weight_groups())
        return Inputs(form, weights, form.on_grid(to_coordinates(states).T), lengths, settling)

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        inputs, setting = self._inputs(system, pulse, initial := states.matrices()), self._setting
        evolved = from_coordinates(chain.carry(inputs, setting, keep_edges))
        if setting.decays and not setting.can_square and initial.dtype == np.complex64:
            evolved = _watch_trace(evolved, initial)
        return States.from_matrices(evolved)

    def describe(self, system: AbstractSystem | None, pulse: Pulse | None) -> list[str]:
        count, size = self.structure.num_states, self.structure.dimension
        matrices = f"{count:,} density {'matrix' if count == 1 else 'matrices'}"
        lines = [
            f"It carries {matrices} of {size:,} levels, as real numbers.",
            costs.in_words(self.plan, self.structure, kets=False),
            describe_device(self.accelerator),
        ]
        if system is None or pulse is None:
            return lines
        schedule = call_compiled(
            _schedule, (fitted(self, system, pulse),), system, pulse, effort=Effort.light
        )
        return lines + describe_schedule(schedule, self._setting.can_square)


def _schedule(engine: Wilcox, system: AbstractSystem, pulse: Pulse) -> Schedule:
    size = engine.structure.dimension
    inputs = engine._inputs(system, pulse, jnp.zeros((1, size, size), pulse.dt.dtype))
    return plan_segments(inputs.lengths, engine.structure.num_states, engine._setting)[1]
