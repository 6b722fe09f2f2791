"""What a miss of each limit costs: its multiplier, and the penalty that bounds it.

A limit on an infidelity is a thin, curved tube, along which any local model crawls. So the penalties start
low, and rise only when little is left to gain. The far part of the way is then made in a wide tube, as on the
path of a penalty method (Nocedal and Wright, Numerical Optimization, §17.2). Every figure is a ratio of like
quantities, so that neither the terms' weights nor their units matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..method import Landscape, Point, rounding
from ..space import length, positive, unit

_LEAST_PRICE = 10  # times the objective, for a miss as large as the term itself can be
_GROWTH, _FAST_GROWTH, _TURNS_TO_GROW = 4, 100, 3
_LITTLE_GAIN, _NO_GAIN = 0.03, 1e-4  # beside the price of the misses
_FAR = 0.1  # of a term's size


class Standing(NamedTuple):
    """A point's terms and their gradients in natural units, with the objective's first, beside the limits."""

    terms: Float[Array, " 1+m"]
    slopes: Float[Array, "1+m P"]
    limits: Float[Array, " m"]

    @staticmethod
    def of(point: Point, landscape: Landscape) -> "Standing":
        assert point.terms is not None
        assert point.slopes is not None
        scale = jnp.where(landscape.box.low < landscape.box.high, landscape.box.scale, 0)
        return Standing(point.terms, point.slopes * scale[None], landscape.limits)

    @property
    def misses(self) -> Float[Array, " m"]:
        return jnp.maximum(self.terms[1:] - self.limits, 0)

    @property
    def is_feasible(self) -> Bool[Array, ""]:
        return jnp.all(self.terms[1:] <= self.limits)

    def across(self, rows: Float[Array, "count P"], applies: Bool[Array, ""]) -> Float[Array, "count P"]:
        """Without their parts along the objective's gradient, so that steps keep to its level."""
        along = jnp.where(applies, unit(self.slopes[0]), 0)
        return rows - (rows @ along)[:, None] * along[None]


class Prices(NamedTuple):
    """All zeros is a search that has not begun."""

    multipliers: Float[Array, " 1+m"]
    """Those of the last proposal. The objective's is 1, or 0 while only feasibility is sought."""
    remembered: Float[Array, " m"]
    """Fading multipliers, by which the merit still prices a limit that the last proposal left free."""
    penalties: Float[Array, " m"]
    sizes: Float[Array, " 1+m"]
    """The most that each term has been, or has been seen to change over a step of length 1."""
    errors: Float[Array, " m"]
    """By how much the last trial was above each linear model."""
    since_growth: Int[Array, ""]

    def units(self, at: Standing) -> Float[Array, " m"]:
        """Those in which the misses are compared."""
        return jnp.where(at.limits != 0, abs(at.limits), positive(self.sizes[1:]))

    def margins(self, at: Standing) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """How far inside the limits to aim, so as to land there; and how much of that is for rounding."""
        eps, most = rounding(at.terms), self.units(at) / 20
        least = jnp.minimum(eps**0.8 * self.sizes[1:], most) + eps**0.6 * self.units(at)
        return least + jnp.minimum(2 * self.errors, most), least

    def _are_highest(self, at: Standing) -> Bool[Array, " m"]:
        return (
            self.penalties * positive(self.sizes[1:]) >= positive(self.sizes[0]) * rounding(at.terms) ** -0.7
        )

    def are_spent(self, at: Standing) -> Bool[Array, ""]:
        """Whether a limit is missed although the objective no longer counts beside it."""
        return jnp.any((at.misses > 0) & self._are_highest(at))

    def before_step(self, at: Standing, may_fall: Bool[Array, ""], setbacks: Int[Array, ""]) -> "Prices":
        """A penalty far above its multiplier falls back, so that one stray step cannot narrow the tube.

        Each of the `setbacks` has shown them to be too low, as when the pulse shrank to nothing.
        """
        own = jnp.maximum(abs(at.terms), jax.vmap(length)(at.slopes))
        sizes, lower = (
            jnp.maximum(self.sizes, own),
            jnp.maximum(_GROWTH * self.remembered, self.penalties / 2),
        )
        kept = jnp.where(may_fall, jnp.minimum(self.penalties, lower), self.penalties)
        least = _LEAST_PRICE ** (1 + setbacks.astype(own.dtype)) * positive(own[0]) / positive(sizes[1:])
        return self._replace(sizes=sizes, penalties=jnp.maximum(kept, least))

    def raised(self, at: Standing, gain: Float[Array, ""]) -> tuple["Prices", Bool[Array, ""]]:
        """With higher penalties where those bind, and whether a step of this `gain` calls for them."""
        binds = (self.multipliers[1:] >= self.penalties) & ~self._are_highest(at)
        price = jnp.where(binds, self.penalties * at.misses, 0).sum()
        is_idle = gain < _NO_GAIN * price
        # An infidelity falls as the square of its penalty.
        factors = jnp.clip(1.5 * jnp.sqrt(1 + at.misses / self.units(at)), 2, _GROWTH)
        factors = jnp.where(binds, jnp.where(is_idle & (self.since_growth == 0), _FAST_GROWTH, factors), 1)
        raised = self._replace(
            multipliers=self.multipliers * jnp.append(1, factors),
            penalties=self.penalties * factors,
            since_growth=0 * self.since_growth,
        )
        return raised, is_idle | ((gain < _LITTLE_GAIN * price) & (self.since_growth >= _TURNS_TO_GROW))

    def fall(
        self, at: Standing, change: Float[Array, " 1+m"], prices: Array | None = None
    ) -> Float[Array, ""]:
        """That of the merit, which is the Lagrangian with a further price on any miss."""
        own, over = self.multipliers[1:], at.terms[1:] - at.limits + self.margins(at)[0]
        further = jnp.maximum(((self.remembered + own) / 2 if prices is None else prices) - own, 0)
        missed = jnp.maximum(over + change[1:], 0) - jnp.maximum(over, 0)
        return -self.multipliers @ change - self.multipliers[0] * further @ missed

    def prefer(self, trial: Standing, at: Standing) -> Bool[Array, ""]:
        """Whether to accept the trial."""
        gained = self.fall(at, change := trial.terms - at.terms)
        # The last steps onto a limit change the Lagrangian by less than its rounding.
        noise = 8 * rounding(change) * self.multipliers @ self.sizes
        lands = (gained > -noise) & (self.penalties @ trial.misses < self.penalties @ at.misses / 2)
        strays = jnp.any(trial.misses > jnp.maximum(at.misses, _FAR * self.sizes[1:]))
        return ((gained > 0) | lands) & (~strays | (self.fall(at, change, self.penalties) > 0))

    def after_step(self, curvatures: Float[Array, " 1+m"], errors: Float[Array, " m"]) -> "Prices":
        own = jnp.where(self.multipliers[0] > 0, self.multipliers[1:], self.remembered)
        return self._replace(
            remembered=jnp.maximum(own, (own + self.remembered) / 2),
            sizes=jnp.maximum(self.sizes, curvatures / 2),
            errors=jnp.maximum(errors, 0),
            since_growth=self.since_growth + 1,
        )
