"""Controls that set every n_ij(t) at once, through the spectrum of the environment."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_positive, as_real, reject, require
from .._model.pulses.fixed import Fixed
from .._model.pulses.pulse import Pulse, as_columns, working_type
from .._model.systems.levels import LevelSystem, frequencies_of
from .._model.thermal import gaussians, occupation
from .._support.arrays import AnyArray
from .._support.recording import self_contained
from ._bounds import Bounds, BoundsInput, as_bounds, clip, rounded_inwards
from ._grid import Grid, GridControl, filled, width


class _Environment(GridControl):
    u: Float[Array, "M K"] | None
    _frequencies: Fixed[AnyArray]

    def _set_up(
        self,
        system: LevelSystem,
        u: ArrayInput | None,
        duration: ArrayInput,
        times: ArrayInput,
        u_bounds: BoundsInput,
        n_bounds: BoundsInput,
        **rows: AnyArray,
    ) -> np.dtype:
        """Returns the working precision."""
        u = None if u is None else as_columns(u, "u")
        dtype = working_type(u, *rows.values())
        self.u = None if u is None else jnp.asarray(u, dtype)
        frequencies = as_real(frequencies_of(system), "system")
        expected = "the transition frequencies of `system` must not be 0"
        self._frequencies = Fixed(require(frequencies, frequencies == 0, expected, frequencies))
        lengths = {name: len(values) for name, values in rows.items()}
        self._grid = Grid(duration, times, u=None if u is None else len(u), **lengths)
        self._bound(u_bounds, width(self.u), n_bounds, system.num_baths)
        return dtype

    def parameter_bounds(self) -> tuple[Self, Self]:
        low, high = super().parameter_bounds()
        u_low, u_high = rounded_inwards(self._u_bounds, working_type(self.u))
        return filled(low, u=u_low), filled(high, u=u_high)


@self_contained
class Thermal(_Environment):
    """A bath with one temperature a segment, which sets the occupation of every pair of levels.

        n_ij = 1/(exp(βω_ij) − 1)

    Args:
        system: A `Qubit` or `NLevel`, which gives the frequencies ω_ij.
        u: Coherent controls, (M, K); (M,) means one, and `None` means none.
        beta: The inverse temperatures, (M,).
        temperature: Instead of `beta`, 1/β, (M,). This is what is trained. At 0 its gradient vanishes.
        duration: The total time T, split evenly.
        times: Instead of `duration`, the M + 1 edges.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.
        temperature_bounds: `(low, high)` for 1/β.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> bath = ig.controls.Thermal(ig.Qubit(1.0, 0.1, 0.01), [0, 0], beta=np.log([2, 5]), duration=1.0)
        >>> print(bath().n[:, 0].round(4))
        [1.   0.25]
    """

    temperature: Float[Array, " M"]
    _temperature_bounds: Bounds

    def __init__(
        self,
        system: LevelSystem,
        u: ArrayInput | None = None,
        *,
        beta: ArrayInput | None = None,
        temperature: ArrayInput | None = None,
        duration: ArrayInput | None = None,
        times: ArrayInput | None = None,
        u_bounds: BoundsInput = None,
        n_bounds: BoundsInput = None,
        temperature_bounds: BoundsInput = None,
    ) -> None:
        if (beta is None) == (temperature is None):
            raise ValueError("give exactly one of `beta` and `temperature`.")
        name = "temperature" if beta is None else "beta"
        values = as_real(temperature, name, ndim=1) if beta is None else 1 / as_positive(beta, name, ndim=1)
        reject(values < 0, "`temperature` must not be below zero", values)
        dtype = self._set_up(system, u, duration, times, u_bounds, n_bounds, **{name: values})
        self.temperature = jnp.asarray(values, dtype)
        self._temperature_bounds = as_bounds(temperature_bounds, "temperature_bounds", 1, floor=0)

    @property
    def beta(self) -> Float[Array, " M"]:
        return 1 / self.temperature

    def __call__(self) -> Pulse:
        temperature = clip(self.temperature[:, None], self._temperature_bounds)
        omega = jnp.asarray(self._frequencies.value, temperature.dtype)[None]
        warm = 1000 * temperature > omega  # colder than this, n is 0 in any precision
        return self._pulse(
            self.u, jnp.where(warm, occupation(omega / jnp.where(warm, temperature, omega)), 0)
        )

    def parameter_bounds(self) -> tuple[Self, Self]:
        coldest, hottest = rounded_inwards(self._temperature_bounds, self.temperature.dtype)
        low, high = super().parameter_bounds()
        return filled(low, temperature=coldest[0]), filled(high, temperature=hottest[0])


@self_contained
class Spectral(_Environment):
    """Radiation through G Gaussian filters, whose heights, centres and widths are all trained.

        n_ω(t) = source(ω)·Σ_g h_g(t)·exp(−(ω − c_g)²/(2σ_g²))

    Args:
        system: A `Qubit` or `NLevel`, at whose transition frequencies the spectrum is sampled.
        u: Coherent controls, (M, K); (M,) means one, and `None` means none.
        heights: h_g(t), of shape (M, G) or (M,), none negative.
        centres: c_g, of shape (G,).
        widths: σ_g, of shape (G,).
        beta: If given, the source is the Bose–Einstein occupation at this fixed β. Otherwise it is 1.
        duration: The total time T, split evenly.
        times: Instead of `duration`, the M + 1 edges.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.

    Examples:
        >>> import ingrape as ig
        >>> qubit = ig.Qubit(omega=1.0, mu=0.1, gamma=0.01)
        >>> lamp = ig.controls.Spectral(qubit, [0], heights=[2], centres=[1.5], widths=[0.5], duration=1.0)
        >>> print(f"{lamp().n[0, 0]:.4f}")  # one width off resonance: 2 exp(−½)
        1.2131
    """

    heights: Float[Array, "M G"]
    centres: Float[Array, " G"]
    widths: Float[Array, " G"]
    _beta: Fixed[AnyArray] | None

    def __init__(
        self,
        system: LevelSystem,
        u: ArrayInput | None = None,
        *,
        heights: ArrayInput,
        centres: ArrayInput,
        widths: ArrayInput,
        beta: ArrayInput | None = None,
        duration: ArrayInput | None = None,
        times: ArrayInput | None = None,
        u_bounds: BoundsInput = None,
        n_bounds: BoundsInput = None,
    ) -> None:
        heights = as_columns(heights, "heights")
        reject(heights < 0, "`heights` must not be negative", heights)
        centres, widths = as_real(centres, "centres", ndim=1), as_positive(widths, "widths", ndim=1)
        if not len(centres) == len(widths) == width(heights):
            raise ValueError(
                f"`heights`, `centres` and `widths` must have shapes (M, G), (G,) and (G,), but have "
                f"{heights.shape}, {centres.shape} and {widths.shape}."
            )
        dtype = self._set_up(system, u, duration, times, u_bounds, n_bounds, heights=heights)
        self.heights, self.centres, self.widths = (jnp.asarray(x, dtype) for x in (heights, centres, widths))
        self._beta = None if beta is None else Fixed(as_positive(beta, "beta", ndim=0))

    def __call__(self) -> Pulse:
        omega = jnp.asarray(self._frequencies.value, self.heights.dtype)[None]
        lines = gaussians(omega, self.centres[:, None], self.widths[:, None] ** 2)
        if self._beta is not None:
            lines *= occupation(jnp.asarray(self._beta.value, omega.dtype) * omega)
        return self._pulse(self.u, jnp.matmul(self.heights, lines, precision="highest"))

    def parameter_bounds(self) -> tuple[Self, Self]:
        low, high = super().parameter_bounds()
        return filled(low, heights=jnp.zeros((), self.heights.dtype)), high
