"""The environment as a control: spectral densities, and the decoherence rates that they produce."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._model.control import Control, as_pulse, check_controls
from ._model.inputs import ArrayInput, as_nonnegative, as_positive, as_real, reject
from ._model.levels import LevelSystem, frequencies_of
from ._model.pulse import Pulse
from ._model.systems import AbstractSystem, check_system
from ._model.thermal import gaussians, occupation

__all__ = ["bose_einstein", "decoherence_rates", "gaussian_filter", "planck_density", "sample_spectrum"]


def _frequency_and_beta(omega: ArrayInput, beta: ArrayInput) -> list[Array]:
    return jnp.broadcast_arrays(omega, as_positive(beta, "beta"))


def bose_einstein(omega: ArrayInput, beta: ArrayInput) -> Float[Array, "..."]:
    """The occupation number 1/(e^{βω} − 1). This is the n that leaves the Gibbs state stationary."""
    omega, beta = _frequency_and_beta(as_positive(omega, "omega"), beta)
    return occupation(beta * omega)


def planck_density(omega: ArrayInput, beta: ArrayInput) -> Float[Array, "..."]:
    """The energy density ω³/(π²(e^{βω} − 1)), which the paper prints as n_ω. It is not an occupation."""
    omega, beta = _frequency_and_beta(as_nonnegative(omega, "omega"), beta)
    return omega**3 / np.pi**2 * occupation(beta * jnp.where(omega > 0, omega, 1))


def gaussian_filter(omega: ArrayInput, centre: ArrayInput, variance: ArrayInput) -> Float[Array, "..."]:
    """The transmission exp(−(ω − centre)²/(2·variance)). Multiply a density by it."""
    arrays = as_real(omega, "omega"), as_real(centre, "centre"), as_positive(variance, "variance")
    return gaussians(*jnp.broadcast_arrays(*arrays))


def sample_spectrum(
    system: LevelSystem, spectrum: Callable[[Array, Array], ArrayInput], times: ArrayInput
) -> Float[Array, "M B"]:
    """The incoherent controls n_ij(t) = spectrum(ω_ij, t) of a `Qubit` or `NLevel`, at each of M `times`."""
    omega, t = jnp.meshgrid(frequencies_of(system), jnp.asarray(as_real(times, "times", ndim=1)))
    n = as_real(spectrum(omega, t), "spectrum(omega, t)")
    if n.shape not in ((), omega.shape):
        raise ValueError(
            f"`spectrum` must work elementwise and return shape {omega.shape}, but returns {n.shape}."
        )
    reject(n < 0, "`spectrum` must not be negative", n)
    return jnp.broadcast_to(n, omega.shape)


def decoherence_rates(system: AbstractSystem, control: Control | Pulse) -> Float[Array, "M N N"]:
    """γ[m, i, j], the rate at which level j passes to level i during segment m. The diagonal is 0.

    For a pair i < j of a `Qubit` or `NLevel`, γ_ij = 2A_ij(n + 1) and γ_ji = 2A_ij·n.
    """
    pulse = as_pulse(control)
    check_controls(check_system(system), pulse)
    dtype = pulse.dt.dtype
    lindbladian = system._lindbladian(dtype)
    with jax.default_matmul_precision("highest"):
        table = jnp.tensordot(
            lindbladian.ownership(dtype), lindbladian.jumps.real**2 + lindbladian.jumps.imag**2, 1
        )
        if (transitions := lindbladian.rate_matrices()) is not None:
            table += transitions
        rates = table[:1] + jnp.tensordot(pulse.n, table[1 + system.num_drives :], 1)
    return jnp.where(np.eye(system.dimension, dtype=bool)[None], 0, rates)
