"""How far a loss is from its value in continuous time.

The loss is taken again in at least twice as many steps, by two different rules. The first gives the error,
and the gap between the two says how far that can be trusted. While it cannot, the steps are cut by four. The
estimate is the error plus that gap, so that it errs on the safe side.

Two rules that both miss a fast carrier may agree that nothing happens. So they are also doubted for as long
as they disagree on the integrals of the controls themselves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.arrays import AnyArray
from .loss import Evaluation, LossInfo, Terms

MOST_ROWS = 2**17
"""In a pulse whose steps the library has chosen. An estimate may have four times as many."""
_MOST_DISAGREEMENT = 0.02
_FINEST = 512  # times as many steps as the loss has


class Opinions(NamedTuple):
    """The terms of the loss in finer steps, and how far the second rule is from their sum."""

    terms: Terms
    doubt: AnyArray
    rounding: AnyArray
    """The size of one rounding error in it."""

    @staticmethod
    def of(terms: Terms, check: Float[Array, ""], disagreement: Any, info: LossInfo) -> "Opinions":
        """A distance keeps its digits near 0, and any other loss has those of its unit."""
        eps, size, unit = float(jnp.finfo(check.dtype).eps), abs(check), jnp.asarray(info.unit, check.dtype)
        least = jnp.sqrt(unit * size) + eps * unit if info.is_distance else unit
        unresolved = jnp.where(disagreement > _MOST_DISAGREEMENT, disagreement * unit, 0).astype(check.dtype)
        return Opinions(terms, abs(Evaluation(terms).total - check) + unresolved, eps * (size + least))

    @property
    def loss(self) -> AnyArray:
        return Evaluation(self.terms).total

    def error_of(self, loss: AnyArray) -> AnyArray:
        return abs(self.loss - loss) + self.doubt

    def noise(self, rows: Any) -> AnyArray:
        """What rounding alone may add up to, over so many rows of a pulse."""
        return 4 * rows**0.5 * self.rounding


class Estimate(NamedTuple):
    """Each array has the shape of the loss, which may have lanes."""

    finest: Opinions
    factor: np.ndarray
    """That of the steps which gave `finest`."""


def merged(lanes: np.ndarray, new: Any, old: Any) -> Any:
    """`new` in these lanes, which are the first axis of each array, and `old` in the others."""
    return jax.tree.map(lambda new, old: np.where(lanes, np.transpose(new), np.transpose(old)).T, new, old)


def estimate(
    loss: AnyArray,
    opinions: Callable[[int, np.ndarray], Opinions],
    factor: int,
    rows: int,
    lanes: AnyArray = True,
    *,
    negligible: Any = 0.0,
    needed: Any = np.inf,
    most: float = np.inf,
) -> Estimate:
    """For a loss in `factor` times the problem's own steps, which at a factor of 1 have so many `rows`.

    `opinions(factor, lanes)` need only be right in the lanes of that mask. A doubt below `negligible` is not
    looked into, and one above `needed` always is, with factors of up to `most`.
    """
    lanes, finer, found = np.broadcast_to(lanes, loss.shape), 2 * factor, None
    while found is None or (lanes.any() and finer <= min(most, _FINEST * factor, 4 * MOST_ROWS / rows)):
        new: Opinions = jax.tree.map(np.asarray, opinions(finer, lanes))
        fresh = Estimate(new, np.full(loss.shape, finer))
        found = fresh if found is None else merged(lanes, fresh, found)
        allowed = np.minimum(np.maximum(abs(new.loss - loss) / 3, negligible), needed)
        lanes, finer = lanes & (new.doubt > np.maximum(allowed, new.noise(rows * finer))), 4 * finer
    return found
