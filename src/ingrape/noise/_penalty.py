"""The noise term, as a penalty."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engines.engine import Cost
from .._engines.evolution import Evolution, Evolved
from .._model.inputs import ArrayInput, as_nonnegative
from .._model.pulses.pulse import Pulse
from .._model.systems.system import AbstractSystem
from .._problems.loss import Evaluation, LossInfo
from .._problems.penalty import Penalty
from .._support.arrays import is_traced, safe_root, to_device
from .._support.module import replaced
from .._support.recording import self_contained
from ._response import Response, checked_cost, noiseless_evolutions, start_of
from ._sources import Source, Spectrum, as_sources, check_fit, trapezoid_weights

_LARGEST = 0.1
_TOO_LARGE = (
    f"the noise causes an infidelity above {_LARGEST} by the noise term, which is of second order and does "
    "not hold there. Use noise.simulate for the true loss, and check the units of the noise."
)
_MISSED = (
    "the frequencies of noise source {} miss most of its filter function's weight, so the noise term knows "
    "nothing of where the pulse is most sensitive. Give a wider or a finer list, with a density of 0 where "
    "there truly is no noise."
)


def _are_alike(first: Source, second: Source) -> bool:
    if not (isinstance(first, Spectrum) and isinstance(second, Spectrum)):
        return type(first) is type(second)
    one, other = first.frequencies, second.frequencies
    return not is_traced((one, other)) and one.dtype == other.dtype and np.array_equal(one, other)


@self_contained
class Noise(Penalty):
    """The mean infidelity that classical noise causes, to second order in it. Its term is named `"noise"`.

        weight · Σ_sources (1/π) ∫ S(ω)·F(ω) dω,   or σ²·F(0) for a `Static` source

    It compares the noisy evolution with the noiseless one, both without decay. For a gate it is one minus the
    average fidelity on the subspace, leakage included, and free phases do not correct for it. For states it
    is the mean of one minus their fidelity. It warns if it is too large for second order to hold, and if a
    source's frequencies miss most of the filter function F.

    Args:
        weight: A number. With 1, and an infidelity as the objective, the loss is the whole mean infidelity.
        sources: A list of `noise.Static` and `noise.Spectrum`, which are independent.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> x = np.array([[0, 1], [1, 0]])
        >>> noise = ig.penalties.Noise(1, [ig.noise.Static(x / 2, 0.01, drive=0)])
        >>> flip = ig.GateProblem(ig.System(0 * x, [x / 2]), x, penalties=[noise])
        >>> print(f"{flip.terms(ig.Pulse(u=[np.pi], n=None, dt=1.0))['noise']:.3e}")  # (σπ)²/6
        1.645e-04
    """

    weight: Float[Array, ""]
    _sources: tuple[Source, ...]
    """Of those that share their frequencies, only the first holds them."""
    _groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The places of the sources that do, which are then transformed together."""
    term_name = "noise"

    def __init__(self, weight: ArrayInput, sources: Sequence[Source]) -> None:
        self.weight, sources = to_device(as_nonnegative(weight, "weight", ndim=0)), as_sources(sources)
        firsts = [
            next(k for k, other in enumerate(sources) if k == place or _are_alike(other, source))
            for place, source in enumerate(sources)
        ]
        self._groups = tuple(tuple(np.flatnonzero(np.equal(firsts, k)).tolist()) for k in sorted(set(firsts)))
        self._sources = tuple(
            replaced(source, frequencies=None) if first != place and isinstance(source, Spectrum) else source
            for place, (source, first) in enumerate(zip(sources, firsts, strict=True))
        )

    @property
    def sources(self) -> tuple[Source, ...]:
        found = list(self._sources)
        for first, *others in self._groups:
            for place in others if isinstance(holder := found[first], Spectrum) else ():
                found[place] = replaced(found[place], frequencies=holder._frequencies())
        return tuple(found)

    def loss_info(self) -> LossInfo:
        return LossInfo(floor=0.0)

    def evolutions(self, evolution: Evolution) -> list[Evolution]:
        check_fit(self._sources, evolution.system)
        return noiseless_evolutions(evolution)

    def gradient_cost(self, evolution: Evolution, segments: int, dtype: np.dtype) -> Cost:
        return checked_cost(start_of(evolution), segments, self._counts(), dtype)

    def _counts(self) -> list[int]:
        return [source._frequencies().shape[-1] for source in self.sources]

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Evaluation:
        initial: Any = evolved.initial
        sources, dtype = self.sources, pulse.dt.dtype
        checked_cost(initial, len(pulse.dt), self._counts(), dtype)
        whole = Response.of(system, pulse, initial, evolved.requested, sources)
        infidelity, parts, warnings = jnp.zeros((), dtype), [], {}
        for places in self._groups:
            response, frequencies = whole.of_sources(places), sources[places[0]]._frequencies()
            amplitudes = response.amplitudes(frequencies)
            filters = jnp.sum(amplitudes**2, (0, 2))
            variances = jnp.stack([jnp.asarray(sources[place]._variances(), dtype) for place in places])
            infidelity += jnp.sum(variances * filters)
            parts.append((amplitudes, variances))
            if isinstance(sources[places[0]], Spectrum):
                covered = jnp.sum(filters * jnp.asarray(trapezoid_weights(frequencies), dtype)[None], 1)
                missed = response.is_missed(covered)
                warnings |= {_MISSED.format(place): missed[k] for k, place in enumerate(places)}
        weight = self.weight.astype(dtype)

        def residuals() -> Float[Array, " R"]:
            return jnp.concatenate([(x * safe_root(weight * v)[None, :, None]).ravel() for x, v in parts])

        return Evaluation(
            {"noise": weight * infidelity}, residuals, None, warnings | {_TOO_LARGE: infidelity > _LARGEST}
        )
