"""Drives that are stated by their amplitude and phase."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_real, reject
from .._model.pulses.control import ChangeOfVariables, Control
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Limits, from_polar
from .._model.pulses.pulse import Pulse, as_columns, working_type
from .._support.arrays import module_of
from .._support.module import replaced
from .._support.recording import self_contained
from ._bounds import Bounds, BoundsInput, as_bounds, clip, rounded_inwards
from ._grid import Grid, filled, width


def columns(values: Array) -> Float[Array, "M P"]:
    return values.reshape(len(values), -1)


@self_contained
class Polar(Control):
    """P pairs of drives, with one amplitude and one phase for each pair on each of M segments.

        u = (A₀ cos φ₀, A₀ sin φ₀, A₁ cos φ₁, A₁ sin φ₁, …)

    Args:
        amplitude: A, of shape (M,) for one pair or (M, P). A number stands for all of them.
        phase: φ in radians, likewise.
        duration: The total time T, split evenly.
        amplitude_bounds: `(low, high)` for A, each a number, (P,) or (M, P). A `low` of `None` is 0. Equal
            sides leave only the phase to train, and 0 in the first and last rows pins the ends.
        times: Instead of `duration`, the M + 1 edges.
        n: Incoherent controls, (M, B), if the system has baths.
        n_bounds: `(low, high)` for n, each a number, (B,) or (M, B).

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> polar = ig.controls.Polar([1.0, 5.0], [0.0, np.pi / 3], duration=1.0, amplitude_bounds=(0, 2))
        >>> print(polar().u[:, 0].round(4))
        [1. 1.]
    """

    amplitude: Float[Array, "M *P"]
    phase: Float[Array, "M *P"]
    n: Float[Array, "M B"] | None
    _grid: Grid
    _amplitude_bounds: Bounds
    _n_bounds: Bounds

    def __init__(
        self,
        amplitude: ArrayInput,
        phase: ArrayInput,
        *,
        duration: ArrayInput | None = None,
        amplitude_bounds: BoundsInput = None,
        times: ArrayInput | None = None,
        n: ArrayInput | None = None,
        n_bounds: BoundsInput = None,
    ) -> None:
        amplitude, phase = as_real(amplitude, "amplitude"), as_real(phase, "phase")
        shape = amplitude.shape or phase.shape
        if len(shape) not in (1, 2) or 0 in shape or phase.shape not in ((), shape):
            raise ValueError(
                "`amplitude` and `phase` must both have shape (M,), or both (M, P), or one be a number, "
                f"but have shapes {amplitude.shape} and {phase.shape}."
            )
        if n is not None:
            reject((n := as_columns(n, "n")) < 0, "`n` must not be negative", n)
        self._grid = Grid(duration, times, amplitude=shape[0], n=None if n is None else len(n))
        dtype = working_type(*(x for x in (amplitude, phase) if x.ndim), n)
        self.amplitude, self.phase = (
            jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in (amplitude, phase)
        )
        self.n = None if n is None else jnp.asarray(n, dtype)
        pairs = columns(self.phase).shape[1]
        low, high = as_bounds(amplitude_bounds, "amplitude_bounds", pairs, segments=shape[0]).raw
        xp = module_of((low, high))
        # Or a negative amplitude could leave the disc.
        low = xp.where((low == -np.inf) & (high < np.inf), xp.minimum(high, 0), low)
        self._amplitude_bounds = Fixed((low, high))
        self._n_bounds = as_bounds(n_bounds, "n_bounds", width(self.n), floor=0, segments=shape[0])

    def __call__(self) -> Pulse:
        pairs = from_polar(clip(columns(self.amplitude), self._amplitude_bounds), columns(self.phase))
        n = None if self.n is None else clip(self.n, self._n_bounds)
        return Pulse(columns(pairs), n, self._grid.dt(pairs.dtype))

    def pulse_limits(self) -> Limits:
        low, high = self._amplitude_bounds.value
        radii = jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)
        return Limits(None, self._n_bounds.value, radii, dt=self._grid.uneven())

    def _shaped(self, values: Any) -> Any:
        return values[:, 0] if self.phase.ndim == 1 else values

    def parameter_bounds(self) -> tuple[Self, Self]:
        amplitude, n = (
            rounded_inwards(x, self.phase.dtype) for x in (self._amplitude_bounds, self._n_bounds)
        )
        low, high = super().parameter_bounds()
        return (
            filled(low, amplitude=self._shaped(amplitude[0]), n=n[0]),
            filled(high, amplitude=self._shaped(amplitude[1]), n=n[1]),
        )

    def change_of_variables(self) -> ChangeOfVariables | None:
        """An amplitude of either sign, since at a bound A = 0 the phase has no gradient to turn round by."""
        if type(self) is not Polar or not (eqx.is_array(self.amplitude) and eqx.is_array(self.phase)):
            return None
        low, high = self._amplitude_bounds.value

        def restore(polar: Self) -> Self:
            flipped = (polar.amplitude < 0) & self._shaped(low == 0)
            return replaced(
                polar,
                amplitude=jnp.where(flipped, -polar.amplitude, polar.amplitude),
                phase=jnp.where(flipped, polar.phase + np.pi, polar.phase),
                _amplitude_bounds=self._amplitude_bounds,
            )

        bounds = Fixed.exposed((jnp.where(low == 0, -high, low), high))
        amplitude = self._shaped(clip(columns(self.amplitude), self._amplitude_bounds))
        return ChangeOfVariables(replaced(self, amplitude=amplitude, _amplitude_bounds=bounds), restore)
