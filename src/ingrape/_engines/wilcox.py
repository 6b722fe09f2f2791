"""Density matrices of any system, by a series on the states, with Wilcox's integral as the gradient."""

from dataclasses import dataclass
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.operators.eigenvalue_bounds import close_range, range_of_discs
from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import from_coordinates, to_coordinates
from .._model.systems.lindbladian import Lindbladian
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._transforms.guards import guard
from .._transforms.platforms import for_accelerator
from .engine import Cost, Engine, Evolved, Stack
from .exponentials import chain
from .exponentials.passes import Inputs
from .exponentials.schedule import Setting, can_square, describe_device, describe_schedule, plan_segments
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


def _watch_trace(evolved: Evolved, initial: Stack) -> Evolved:
    """With no matrix to square, a level's slow loss can round away while another level still gains."""
    after, before = (jnp.trace(x, axis1=-2, axis2=-1).real for x in (evolved, initial))
    return guard(
        evolved,
        jnp.any(jnp.abs(after - jnp.broadcast_to(before, after.shape)) > 1e-4),
        _lost_rate,
        fatal=False,
    )


@dataclass(frozen=True)
class Wilcox(Engine):
    accelerator: bool = False
    only_squares: bool = False

    name = "wilcox"
    merit = "it takes density matrices of any system"

    @classmethod
    def of(cls, structure: Structure, num_states: int) -> Self:
        banded = costs.plans(structure, num_states)[0].form == "banded"
        closed = structure.closed and structure.dimension > costs.LARGEST_SQUARED
        kept = structure.shapes_only()._replace(closed=closed, bands=structure.bands if banded else None)
        return cls(kept, num_states, for_accelerator())

    @property
    def plan(self) -> costs.Plan:
        return costs.plans(self.structure, self.num_states)[0]

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = chain.count_numbers(self.structure.dimension**2, self.num_states, segments, dtype)
        numbers += self.structure.num_weights * (6 * self.plan.stored + 8 * segments)
        return Cost(np.dtype(dtype).itemsize * numbers, 60 * segments * self.plan.apply_time)

    def _form(self, lindbladian: Lindbladian) -> Form:
        if self.structure.bands is not None and self.plan.form == "banded":
            return Banded.of(lindbladian, self.structure.bands)
        if self.plan.form == "dense":
            return Dense.of(lindbladian, self.plan.written_out)
        return Operators(lindbladian)

    def _inputs(self, system: AbstractSystem, pulse: Pulse, states: Stack) -> tuple[Inputs, Setting]:
        lindbladian = system._lindbladian(pulse.dt.dtype)
        form = self._form(lindbladian)
        initial = form.on_grid(to_coordinates(states).T)
        may_settle = not (self.structure.closed or can_square(initial))
        settling = jax.lax.stop_gradient(lindbladian.one_sided()) if may_settle else None
        setting, weights = (
            Setting(False, self.plan.apply_time, self.accelerator, self.only_squares),
            pulse._weight_groups(),
        )
        bounds = lindbladian.norms(range_of_discs if self.plan.form == "banded" else close_range)
        factor, schedule = plan_segments(
            form, settling, jnp.concatenate(weights, 1), bounds, initial, setting
        )
        return Inputs(
            form, tuple(factor[:, None] * group for group in weights), initial, schedule, settling
        ), setting

    def carry(self, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool) -> Evolved:
        inputs, setting = self._inputs(system, pulse, states)
        evolved = from_coordinates(chain.carry(inputs, setting, keep_edges))
        return (
            _watch_trace(evolved, states)
            if inputs.settling is not None and states.dtype == np.complex64
            else evolved
        )

    def describe(self) -> list[str]:
        count = f"{self.num_states:,} density {'matrix' if self.num_states == 1 else 'matrices'}"
        carried = f"It carries {count} of {self.structure.dimension:,} levels, as real numbers."
        return [
            carried,
            costs.in_words(self.plan, self.structure, kets=False),
            describe_device(self.accelerator),
        ]

    def describe_segments(self, system: AbstractSystem, pulse: Pulse) -> list[str]:
        size = self.structure.dimension
        blank = jnp.zeros((1, size, size), pulse.dt.dtype)
        schedule = eqx.filter_jit(self._inputs)(system, pulse, blank)[0].schedule
        return describe_schedule(schedule, size <= costs.LARGEST_SQUARED)
