"""The closed-form qubit engine, between density matrices and the Bloch vectors of `ingrape.qubit`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import bloch_to_matrix, matrix_to_bloch
from .._model.systems.levels import Qubit
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._transforms.effort import Effort
from ..qubit import _segments
from .engine import Cost, Engine, Evolved, Stack


class Analytic(Engine):
    name = "analytic"
    merit = "the system is the paper's qubit, which has a closed form"
    least_effort = Effort.least

    @classmethod
    def lacks(cls, structure: Structure) -> str | None:
        return None if structure.is_qubit else "a Qubit"

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        numbers = segments * (40 + 12 * self.num_states)
        return Cost(np.dtype(dtype).itemsize * numbers, 0.1 * segments * self.num_states)

    def carry(self, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool) -> Evolved:
        assert isinstance(system, Qubit)
        omega, mu, gamma = (x.astype(pulse.dt.dtype) for x in (system.omega, system.mu, system.gamma))
        segments = _segments.dimensionless(omega, mu, gamma, pulse.u[:, 0], pulse.n[:, 0], pulse.dt)

        def evolve(state: Complex[Array, "2 2"]) -> Complex[Array, "*edges 2 2"]:
            trace = state[0, 0].real + state[1, 1].real  # 0 or 1 for the basis of a channel
            bloch = _segments.propagate(
                segments._replace(pump=segments.pump * trace), matrix_to_bloch(state), keep_edges
            )
            return bloch_to_matrix(bloch, trace.astype(state.dtype))

        if len(states) == 1:
            return jnp.expand_dims(evolve(states[0]), -3)
        return jax.vmap(evolve, out_axes=-3)(states)
