"""The closed-form qubit engine, between density matrices and the Bloch vectors of `ingrape.qubit`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._model.coordinates import bloch_to_matrix, matrix_to_bloch
from .._model.levels import Qubit
from .._model.pulse import Pulse
from ..qubit import _segments


def propagate(
    qubit: Qubit, pulse: Pulse, states: Complex[Array, "S 2 2"], keep_edges: bool
) -> Complex[Array, "*edges S 2 2"]:
    omega, mu, gamma = (value.astype(pulse.dt.dtype) for value in (qubit.omega, qubit.mu, qubit.gamma))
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
