"""Pure states of a closed system, by Chebyshev's series on kets.

This is the propagator of Tal-Ezer and Kosloff (J. Chem. Phys. 81, 3967, 1984). Each segment's Hamiltonian is
shifted to centre its spectrum on 0, which halves the series. That shift, and any offset that all energies
share, only turn the global phase. They are summed apart from the kets, so that a loss which ignores the phase
never sees their rounding. Sinks add −iΓ/2 to the Hamiltonian, and the series is then Faber's.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._model.operators.compact import in_full
from .._model.operators.eigenvalue_bounds import close_range
from .._model.operators.stacks import joined
from .._model.pulses.pulse import Pulse
from .._model.states.states import States
from .._model.systems.hamiltonians import energy_offsets
from .._model.systems.lindbladian import Norms, centred_hamiltonians
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.arrays import complex_type
from .._support.module import replaced
from .._support.recording import self_contained
from .._support.text import counted
from .._transforms.compiled_calls import call_compiled
from .._transforms.effort import Effort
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
from .generators.dense import Dense
from .generators.form import Form
from .generators.kets import (
    BandedKets,
    ScatteredKets,
    Spectra,
    with_identity,
    with_sink_factor,
    with_sinks_as_drive,
)


def _global_phase(system: AbstractSystem, pulse: Pulse, centres: Float[Array, " M"]) -> Float[Array, " M+1"]:
    """At each edge, the phase of the multiples of the identity that the series left out."""
    offsets = energy_offsets(system._hamiltonians())
    widest = np.result_type(offsets.dtype, pulse.dt.dtype)
    offsets, dt, u, centres = (x.astype(widest) for x in (offsets, pulse.dt, pulse.u, centres))
    angles = dt * (offsets[0] + (u * offsets[None, 1:]).sum(1)) + centres
    phases = -jnp.cumulative_sum(angles, include_initial=True)
    if widest != pulse.dt.dtype:  # Whole turns would use up the digits of the narrower type.
        phases -= 2 * np.pi * jnp.round(phases / (2 * np.pi))
    return phases.astype(pulse.dt.dtype)


def _bounds(spectra: Spectra, sink: int | None) -> tuple[Norms, Float[Array, " C"]]:
    """Those of each operator, and the centre of its spectrum. The sinks only decay."""
    half, centres = (spectra.highest - spectra.lowest) / 2, (spectra.highest + spectra.lowest) / 2
    if sink is None:
        return Norms(half, jnp.zeros_like(half)), centres
    decay = jnp.zeros_like(half).at[sink].set((half + abs(centres))[sink] / 2)
    return Norms(half.at[sink].set(0), decay), centres.at[sink].set(0)


def _shared_decay(losses: Any, pulse: Pulse) -> Float[Array, " M+1"]:
    """What the loss that all levels share leaves of an amplitude at each edge. The series omits it."""
    rate = energy_offsets((losses, losses))[0].astype(pulse.dt.dtype)
    return jnp.exp(-rate / 2 * pulse.times)


@self_contained
class Kets(Engine):
    accelerator: bool = False

    name = "kets"
    takes_kets = takes_sinks = True

    def specialized(self, structure: Structure) -> Self:
        form = costs.ket_plans(with_sinks_as_drive(structure), structure.num_states)[0].form
        kept = structure.shapes_only()._replace(
            bands=structure.bands if form == "banded" else None,
            couplings=structure.couplings if form == "scattered" else None,
        )
        return replaced(self, structure=kept, accelerator=for_accelerator())

    @property
    def plan(self) -> costs.Plan:
        return costs.ket_plans(with_sinks_as_drive(self.structure), self.structure.num_states)[0]

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = chain.count_numbers(
            2 * self.structure.dimension, self.structure.num_states, segments, dtype
        )
        numbers += 6 * self.plan.stored + 8 * segments * self.structure.num_weights
        return Cost(np.dtype(dtype).itemsize * numbers, segments * segment_time(self._setting))

    @property
    def _sink(self) -> int | None:
        """The weight of the sinks, which come after the drives."""
        return 1 + self.structure.num_drives if self.structure.has_sinks else None

    def _weight_groups(self, system: AbstractSystem, pulse: Pulse) -> tuple[Float[Array, "M _"], ...]:
        drift, controls = pulse._weight_groups()
        return drift, controls[:, : system.num_drives], *[drift] * self.structure.has_sinks

    def _form(self, system: AbstractSystem, kind: np.dtype) -> tuple[Form, Spectra]:
        """The way to store −iH that `specialized` chose, and bounds on each operator's eigenvalues."""
        stacks, structure, sink = system._hamiltonians(), with_sinks_as_drive(self.structure), self._sink
        if sink is not None:
            stacks = stacks[0], joined(stacks[1], system._loss_rates())
        if structure.bands is not None:
            return BandedKets.of(stacks, structure.bands, kind, sink)
        if structure.couplings is not None:
            return ScatteredKets.of(stacks, structure.couplings, kind, sink)
        hamiltonians = centred_hamiltonians(in_full(stacks[0]), in_full(stacks[1]), kind)
        spectra = Spectra(*close_range(jax.lax.stop_gradient(hamiltonians)))
        hamiltonians = with_sink_factor(hamiltonians, np.arange(len(hamiltonians))[:, None, None], sink)
        return Dense.of_kets(with_identity(hamiltonians), self.plan.written_out), spectra

    @property
    def _setting(self) -> Setting:
        size = 2 * self.structure.dimension
        return Setting(True, size, self.plan.apply_time, False, self.accelerator, self.tier)

    def tier_needed(self, system: AbstractSystem, pulse: Pulse) -> Int[Array, ""]:
        spectra = self._form(system, complex_type(pulse.dt.dtype))[1]
        weights = jnp.concatenate(self._weight_groups(system, pulse), 1)
        return tier_needed(weights, _bounds(spectra, self._sink)[0], self._setting)

    def _inputs(
        self, system: AbstractSystem, pulse: Pulse, states: Complex[Array, "S N"]
    ) -> tuple[Inputs, Float[Array, " M"]]:
        """What the series needs, and the angle by which each segment is centred."""
        form, spectra = self._form(system, complex_type(pulse.dt.dtype))
        groups, (bounds, centres) = self._weight_groups(system, pulse), _bounds(spectra, self._sink)
        weights = jax.lax.stop_gradient(jnp.concatenate(groups, 1))
        fraction, lengths = measure_segments(form, None, weights, bounds, self._setting)
        # Squaring needs no centre, and keeps a small gap beside a large one only without it.
        centre = jnp.where(lengths.shortcut, 0, (weights * centres[None]).sum(1))
        groups = tuple(fraction[:, None] * group for group in (*groups, -centre[:, None]))
        initial = form.on_grid(jnp.concatenate([states.real.T, states.imag.T]))
        return Inputs(form, groups, initial, lengths, None), centre

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        assert states.kets is not None
        inputs, centres = self._inputs(system, pulse, states.kets)
        kets = jax.lax.complex(*jnp.split(chain.carry(inputs, self._setting, keep_edges), 2, -1))
        if self._sink is not None:
            left = _shared_decay(system._loss_rates(), pulse).astype(kets.dtype)
            kets *= left[:, None, None] if keep_edges else left[-1]
        phases = _global_phase(system, pulse, centres)
        phases = phases[:, None] if keep_edges else phases[-1]
        return States.from_kets(kets, jnp.broadcast_to(phases, kets.shape[:-1]))

    def describe(self, system: AbstractSystem | None, pulse: Pulse | None) -> list[str]:
        count, size = self.structure.num_states, self.structure.dimension
        lines = [
            f"It carries {counted(count, 'ket')} of {size:,} levels.",
            costs.in_words(self.plan, with_sinks_as_drive(self.structure), kets=True),
            *["What falls into the sinks shortens them."] * self.structure.has_sinks,
            describe_device(self.accelerator),
        ]
        if system is None or pulse is None:
            return lines
        schedule = call_compiled(
            _schedule, (fitted(self, system, pulse),), system, pulse, effort=Effort.light
        )
        return lines + describe_schedule(schedule, self._setting.can_square)


def _schedule(engine: Kets, system: AbstractSystem, pulse: Pulse) -> Schedule:
    size = engine.structure.dimension
    inputs = engine._inputs(system, pulse, jnp.zeros((1, size), pulse.dt.dtype))[0]
    return plan_segments(inputs.lengths, engine.structure.num_states, engine._setting)[1]
