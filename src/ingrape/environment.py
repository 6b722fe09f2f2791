"""The environment as a control: spectral densities, and the decoherence rates that they produce."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._model.inputs import ArrayInput, as_nonnegative, as_positive, as_real, require
from ._model.pulses.control import Control, as_pulse, check_controls
from ._model.pulses.pulse import Pulse
from ._model.systems.levels import LevelSystem, frequencies_of
from ._model.systems.system import AbstractSystem, check_system
from ._model.thermal import gaussians, occupation
from ._support.wrong_arguments import check_function, explains_order

__all__ = ["bose_einstein", "decoherence_rates", "gaussian_filter", "planck_density", "sample_spectrum"]


def _frequency_and_beta(omega: ArrayInput, beta: ArrayInput) -> list[Array]:
    return jnp.broadcast_arrays(omega, as_positive(beta, "beta"))


def bose_einstein(omega: ArrayInput, beta: ArrayInput) -> Float[Array, "..."]:
    """The occupation number n = 1/(exp(βω) − 1), which leaves the Gibbs state stationary.

    Args:
        omega: Positive angular frequencies, of any shape.
        beta: Positive inverse temperatures, of a shape that broadcasts with them.

    Returns:
        n, in the broadcast shape.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> print(f"{ig.environment.bose_einstein(np.log(5), beta=1.0):.4f}")
        0.2500
    """
    omega, beta = _frequency_and_beta(as_positive(omega, "omega"), beta)
    return occupation(beta * omega)


def planck_density(omega: ArrayInput, beta: ArrayInput) -> Float[Array, "..."]:
    """The energy density ω³/(π²(exp(βω) − 1)), which the paper prints as n_ω. It is not an occupation.

    Args:
        omega: Angular frequencies, none negative, of any shape.
        beta: Positive inverse temperatures, of a shape that broadcasts with them.

    Returns:
        The density, in the broadcast shape.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> print(f"{ig.environment.planck_density(1.0, beta=np.log(2)):.4f}")  # 1/π²
        0.1013
    """
    omega, beta = _frequency_and_beta(as_nonnegative(omega, "omega"), beta)
    return omega**3 / np.pi**2 * occupation(beta * jnp.where(omega > 0, omega, 1))


def gaussian_filter(omega: ArrayInput, centre: ArrayInput, variance: ArrayInput) -> Float[Array, "..."]:
    """The transmission exp(−(ω − centre)²/(2·variance)). Multiply a density by it.

    Args:
        omega: Angular frequencies, of any shape.
        centre: The frequency that passes whole.
        variance: The square of the width. The three shapes broadcast.

    Returns:
        The transmission, in the broadcast shape.

    Examples:
        >>> import ingrape as ig
        >>> print(f"{ig.environment.gaussian_filter(3.0, centre=2.0, variance=0.5):.4f}")  # exp(−1)
        0.3679
    """
    arrays = as_real(omega, "omega"), as_real(centre, "centre"), as_positive(variance, "variance")
    return gaussians(*jnp.broadcast_arrays(*arrays))


def sample_spectrum(
    system: LevelSystem, spectrum: Callable[[Array, Array], ArrayInput], times: ArrayInput
) -> Float[Array, "M B"]:
    """The incoherent controls n_ij(t) = spectrum(ω_ij, t) that a spectral density gives.

    Args:
        system: A `Qubit` or `NLevel`, which gives the B frequencies ω_ij.
        spectrum: An elementwise function of ω and t, which gets two arrays (M, B).
        times: When to sample it, (M,).

    Returns:
        n, of shape (M, B).

    Examples:
        >>> import ingrape as ig
        >>> qubit = ig.Qubit(omega=2.0, mu=0.1, gamma=0.01)
        >>> print(ig.environment.sample_spectrum(qubit, lambda omega, t: t / omega, [1, 3])[:, 0])
        [0.5 1.5]
    """
    omega, t = jnp.meshgrid(frequencies_of(system), jnp.asarray(as_real(times, "times", ndim=1)))
    check_function(spectrum, "spectrum", "ω", "t")
    n = as_real(spectrum(omega, t), "spectrum(omega, t)")
    if n.shape not in ((), omega.shape):
        raise ValueError(
            f"`spectrum` must work elementwise and return shape {omega.shape}, but returns {n.shape}."
        )
    return jnp.broadcast_to(require(n, n < 0, "`spectrum` must not be negative", n), omega.shape)


@explains_order
def decoherence_rates(system: AbstractSystem, control: Control | Pulse) -> Float[Array, "M N N"]:
    """The rates γ_ij at which level j passes to level i during each segment.

    In general γ_ij sums |⟨i|L|j⟩|² over the jump operators L, with those of bath b multiplied by n_b.
    For a pair i < j of a `Qubit` or `NLevel`,

        γ_ij = 2A_ij(n + 1),   γ_ji = 2A_ij·n

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.

    Returns:
        `rates[m, i, j]`, of shape (M, N, N), with 0 on the diagonal.

    Examples:
        >>> import ingrape as ig
        >>> warm = ig.Pulse(u=[0] * 10, n=[3] * 10, dt=0.5)
        >>> print(ig.environment.decoherence_rates(ig.Qubit(1.0, 0.1, gamma=0.5), warm)[0])
        [[0.  2. ]
         [1.5 0. ]]
    """
    pulse = as_pulse(control)
    check_controls(check_system(system), pulse)
    dtype = pulse.dt.dtype
    sampled, widened = system._sampled(pulse)
    lindbladian = sampled._lindbladian(dtype)
    with jax.default_matmul_precision("highest"):
        table = jnp.tensordot(
            lindbladian.ownership(dtype), lindbladian.jumps.real**2 + lindbladian.jumps.imag**2, 1
        )
        if (transitions := lindbladian.rate_matrices()) is not None:
            table += transitions
        rates = table[:1] + jnp.tensordot(widened.n, table[1 + sampled.num_drives :], 1)
    rates = pulse._check(system._check(rates))
    return jnp.where(np.eye(system.dimension, dtype=bool)[None], 0, rates)
