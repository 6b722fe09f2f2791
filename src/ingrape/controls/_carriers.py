"""Envelopes that modulate carrier waves."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_count, as_real
from .._model.pulses.control import Control, as_pulse, check_control
from .._model.pulses.fixed import Fixed
from .._model.pulses.limits import Limits, pinned_entries
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Fractions, Samples, Shape, subdivided
from .._model.time_dependence.sampling import midpoints
from .._support.arrays import AnyArray, module_of
from .._support.recording import self_contained
from .._support.text import counted
from .._support.wrong_arguments import kind_of
from .._transforms.guards import guard
from ._free_duration import FreeDuration
from ._wrapper import Context, Wrapper, nest_of, play


def _too_coarse() -> str:
    return (
        "the grid has fewer than four samples in a period of one of the `frequencies`. Raise `oversample`, "
        "unless the loss has `substeps` or `accuracy`."
    )


def _is_coarse(frequencies: AnyArray, dt: Array, oversample: int) -> AnyArray:
    return abs(frequencies).max().astype(dt.dtype) * dt.max() / oversample > np.pi / 2 * (1 + 1e-6)


def _as_groups(frequencies: Any) -> list[AnyArray]:
    listed = isinstance(frequencies, list | tuple) or getattr(frequencies, "ndim", 0)
    groups = [as_real(group, f"frequencies[{p}]") for p, group in enumerate(frequencies)] if listed else []
    if not groups or any(group.ndim != 1 or not group.size for group in groups):
        raise ValueError(
            "`frequencies` must hold a list of at least one frequency for each output pair: [[ω₁, ω₂]] puts "
            f"two carriers on one pair, and [[ω₁], [ω₂]] one on each of two. Got {kind_of(frequencies)}."
        )
    return groups


@self_contained
class Carriers(Wrapper):
    """Pairs of drives that are sums of carrier waves, each under an envelope (I, Q) from another control.

        u_2p + i·u_2p+1 = Σ_ω (I_ω + iQ_ω)·exp(iωt),   over ω in frequencies[p]

    Args:
        control: The envelopes: a pair (I, Q) for each frequency, in order. Its n passes through, and its
            bounds hold for the envelopes.
        frequencies: For each output pair, a list of angular frequencies. They are not trained.
        oversample: Fine segments for each of the control's own. Without `substeps`, t is the midpoint of a
            fine one. It warns if a period has fewer than four.

    Attributes:
        control (Control): Call it for the envelopes.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> envelope = ig.PiecewiseConstant([[1.0, 0.0]], duration=1.0)
        >>> print(ig.controls.Carriers(envelope, [[np.pi]], oversample=4)().u[:, 0].round(3))  # cos πt
        [ 0.924  0.383 -0.383 -0.924]
    """

    control: Control
    _frequencies: Fixed[AnyArray]
    _counts: tuple[int, ...] = eqx.field(static=True)
    _oversample: int = eqx.field(static=True)

    keeps_grid = True

    def __init__(
        self, control: Control, frequencies: Sequence[Sequence[ArrayInput]] | ArrayInput, *, oversample: int
    ) -> None:
        check_control(control)
        self._oversample = as_count(oversample, "oversample")
        with jax.ensure_compile_time_eval():
            groups, pulse = _as_groups(frequencies), as_pulse(control)
            joined = module_of(groups).concatenate(groups)
            coarse = _is_coarse(joined, pulse.dt, self._oversample)
        if pulse.u.shape[1] != 2 * len(joined):
            raise ValueError(
                f"`control` must have a pair (I, Q) for each of the `frequencies`, so "
                f"{counted(2 * len(joined), 'drive')}, but has {pulse.u.shape[1]}."
            )
        self.control = guard(control, coarse, _too_coarse, fatal=False)
        self._frequencies, self._counts = Fixed(joined), tuple(map(len, groups))

    def _summed(self, values: Array) -> Array:
        """Over the carriers of each output pair, which are on axis 1."""
        return jnp.stack([part.sum(1) for part in jnp.split(values, np.cumsum(self._counts)[:-1], 1)], 1)

    def _waves(self, times: Float[Array, " T"], envelopes: Float[Array, "T _"]) -> Float[Array, "T K"]:
        angles = times[:, None] * jnp.asarray(self._frequencies.value, times.dtype)[None]
        i, q, cos, sin = envelopes[:, ::2], envelopes[:, 1::2], jnp.cos(angles), jnp.sin(angles)
        return self._summed(jnp.stack([i * cos - q * sin, i * sin + q * cos], -1)).reshape(len(times), -1)

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        pulse = subdivided(pulse, self._oversample)
        return Pulse(self._waves(midpoints(pulse.dt), pulse.u), pulse.n, pulse.dt)

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        fine = shape.subdivided(self._oversample)

        def function(fractions: Fractions) -> Samples:
            (u, n), times = fine.at(fractions), fine.times(fractions)
            return self._waves(times.ravel(), u.reshape(times.size, -1)).reshape(*times.shape, -1), n

        return Shape(self.transform_pulse(shape.pulse, context), function, fine.breaks)

    def result_warnings(self, context: Context, is_continuous: bool) -> dict[str, Any]:
        """A free duration may have stretched the grid that the constructor checked."""
        is_free = context.duration is not None or any(
            isinstance(each, FreeDuration) for each, _ in nest_of(self)
        )
        if is_continuous or not is_free:
            return {}
        is_coarse = _is_coarse(self._frequencies.value, play(self.control, context).dt, self._oversample)
        return {f"at the duration that was found, {_too_coarse()}": is_coarse}

    def pulse_limits(self) -> Limits:
        inner, pulse = self.control.pulse_limits(), as_pulse(self.control)
        pinned, inner = pinned_entries(inner, pulse), inner.on(pulse.dt)
        limits = Limits(n=inner.n, dt=inner.dt)
        if inner.radii is not None:
            low, high = map(self._summed, map(jnp.asarray, inner.radii))
            return limits._replace(radii=(jnp.where(np.equal(self._counts, 1)[None], low, 0), high))
        if pinned is None:
            return limits
        u, n = jnp.split(pinned, [pulse.u.shape[1]], 1)
        still = self._summed(~(u[:, ::2] & u[:, 1::2])) == 0
        return limits._replace(held=jnp.concatenate([jnp.repeat(still, 2, 1), n], 1))
