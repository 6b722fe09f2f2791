"""Pure states of a closed system, as kets. Their common phase is arbitrary."""

from dataclasses import dataclass
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.operators.compact import in_full
from .._model.operators.eigenvalue_bounds import close_range
from .._model.pulses.pulse import Pulse
from .._model.systems.lindbladian import Norms, centred_hamiltonians
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.arrays import complex_type
from .._support.text import counted
from .._transforms.platforms import for_accelerator
from .engine import Cost, Engine
from .exponentials import chain
from .exponentials.passes import Inputs
from .exponentials.schedule import Setting, describe_device, describe_schedule, plan_segments
from .generators import costs
from .generators.dense import Dense
from .generators.form import Form
from .generators.kets import BandedKets, ScatteredKets, Spectra, with_identity
from .wilcox import Wilcox


@dataclass(frozen=True)
class Kets(Engine):
    """It takes and gives kets, (S, N)."""

    accelerator: bool = False
    stand_in: Engine | None = None

    name = "kets"
    merit = "nothing dissipates and the states are pure"
    takes_kets = True

    @classmethod
    def lacks(cls, structure: Structure) -> str | None:
        if not structure.closed:
            return "a closed system"
        return None if structure.num_kets else "a pure state"

    @classmethod
    def of(cls, structure: Structure, num_states: int) -> Self:
        form = costs.ket_plans(structure, structure.num_kets)[0].form
        kept = structure.shapes_only()._replace(
            bands=structure.bands if form == "banded" else None,
            couplings=structure.couplings if form == "scattered" else None,
        )
        for_mixed = Wilcox.of(structure, num_states) if structure.maybe_mixed else None
        return cls(kept, structure.num_kets, for_accelerator(), for_mixed)

    @property
    def for_mixed(self) -> Engine | None:
        return self.stand_in

    @property
    def plan(self) -> costs.Plan:
        return costs.ket_plans(self.structure, self.num_states)[0]

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = chain.count_numbers(2 * self.structure.dimension, self.num_states, segments, dtype)
        numbers += 6 * self.plan.stored + 8 * segments * self.structure.num_weights
        mixed = 0 if self.for_mixed is None else self.for_mixed.cost(segments, dtype).bytes
        return Cost(np.dtype(dtype).itemsize * numbers + mixed, 50 * segments * self.plan.apply_time)

    def _form(self, system: AbstractSystem, kind: np.dtype) -> tuple[Form, Spectra]:
        stacks, structure = system._hamiltonians(), self.structure
        if structure.bands is not None:
            return BandedKets.of(stacks, structure.bands, kind)
        if structure.couplings is not None:
            return ScatteredKets.of(stacks, structure.couplings, kind)
        hamiltonians = centred_hamiltonians(in_full(stacks[0]), in_full(stacks[1]), kind)
        spectra = Spectra(*close_range(jax.lax.stop_gradient(hamiltonians)))
        return Dense.of_kets(with_identity(hamiltonians), self.plan.written_out), spectra

    def _inputs(
        self, system: AbstractSystem, pulse: Pulse, states: Complex[Array, "S N"]
    ) -> tuple[Inputs, Setting]:
        form, (lowest, highest) = self._form(system, complex_type(pulse.dt.dtype))
        drift, controls = pulse._weight_groups()
        groups, initial = (
            (drift, controls[:, : system.num_drives]),
            form.on_grid(jnp.concatenate([states.real.T, states.imag.T])),
        )
        weights = jax.lax.stop_gradient(jnp.concatenate(groups, 1))
        setting = Setting(True, self.plan.apply_time, self.accelerator)
        bounds = Norms((highest - lowest) / 2, jnp.zeros_like(lowest))
        factor, schedule = plan_segments(form, None, weights, bounds, initial, setting)
        # Squaring needs no centre, and keeps a small gap beside a large one only without it.
        centre = jnp.where(schedule.shortcut, 0, (weights * ((highest + lowest) / 2)[None]).sum(1))
        groups = tuple(factor[:, None] * group for group in (*groups, -centre[:, None]))
        return Inputs(form, groups, initial, schedule, None), setting

    def carry(
        self, system: AbstractSystem, pulse: Pulse, states: Complex[Array, "S N"], keep_edges: bool
    ) -> Complex[Array, "*edges S N"]:
        evolved = chain.carry(*self._inputs(system, pulse, states), keep_edges)
        return jax.lax.complex(*jnp.split(evolved, 2, -1))

    def describe(self) -> list[str]:
        carried = f"It carries {counted(self.num_states, 'ket')} of {self.structure.dimension:,} levels."
        if self.stand_in is not None:
            carried += " The states are traced, so matrices take over if they are mixed or differentiated."
        return [
            carried,
            costs.in_words(self.plan, self.structure, kets=True),
            describe_device(self.accelerator),
        ]

    def describe_segments(self, system: AbstractSystem, pulse: Pulse) -> list[str]:
        blank = jnp.zeros((1, self.structure.dimension), pulse.dt.dtype)
        schedule = eqx.filter_jit(self._inputs)(system, pulse, blank)[0].schedule
        return describe_schedule(schedule, squares=True)
