"""The closed-form qubit engine, between density matrices and the Bloch vectors of `ingrape.qubit`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import bloch_to_matrix, matrix_to_bloch
from .._model.states.states import States
from .._model.systems.levels import Qubit
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.recording import self_contained
from ..qubit import _segments
from .engine import Cost, Engine


@self_contained
class Analytic(Engine):
    name = "analytic"

    def unmet_need(self, structure: Structure) -> str | None:
        return None if structure.is_qubit else "a Qubit"

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = segments * (40 + 12 * self.structure.num_states)
        return Cost(
            np.dtype(dtype).itemsize * numbers, 0.1 * segments * self.structure.num_states, closed_form=True
        )

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        assert isinstance(system, Qubit)
        omega, mu, gamma = (x.astype(pulse.dt.dtype) for x in (system.omega, system.mu, system.gamma))
        segments = _segments.dimensionless(omega, mu, gamma, pulse.u[:, 0], pulse.n[:, 0], pulse.dt)

        def evolve(state: Complex[Array, "2 2"]) -> Complex[Array, "*edges 2 2"]:
            trace = state[0, 0].real + state[1, 1].real  # 0 or 1 for the basis of a channel
            bloch = _segments.propagate(
                segments._replace(pump=segments.pump * trace), matrix_to_bloch(state), keep_edges
            )
            return bloch_to_matrix(bloch, trace.astype(state.dtype))

        if len(initial := states.matrices()) == 1:
            return States.from_matrices(jnp.expand_dims(evolve(initial[0]), -3))
        return States.from_matrices(jax.vmap(evolve, out_axes=-3)(initial))
