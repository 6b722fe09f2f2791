"""The search along the stiff directions of a model.

At an optimum the Hessian of a control problem has no more stiff directions than its target has degrees of
freedom, however many parameters the pulse has. To first order a device's errors can be undone in those alone,
and the model already knows the curvature along each. So one reading in each direction gives a Newton step.

The directions are scaled to a curvature of 1, so that a step of length h in them changes the loss by h². A
`Surrogate` gathers all readings. It says where the gradient is least known, which is where to probe next, and
how far to trust a step. Softer directions join once the stiffer ones no longer explain the loss that is left.

The plain numbers here were tuned on `benchmarks/devices.py` and on variants of it, and none is critical.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .coordinates import Coordinates, Curvatures, Point, Points
from .log import Log, Search, mean_of, read
from .steps import bounded_least_squares
from .surrogate import Prior, Surrogate

Axis = Float[np.ndarray, " k"]

_WIDENING = 0.1  # Each widening admits curvatures down to this share of the next one.
_CAUTION = 0.5  # A step is valued at so many standard deviations below its expected gain.
_BEND = 0.002  # and less this times its length to the fourth, for |K(δ, δ)|² is never negative
_STEPS_IN_A_ROW = 4
_GROWTH = 1.7  # of a round of noisy readings over the last


class _Plan(NamedTuple):
    """The best step by the surrogate. Losses are in the surrogate's unit."""

    point: Point
    value: float
    """The loss that is expected there, as a reading."""
    gain: float
    error: float
    """The standard deviation of the gain."""
    doubts: Float[np.ndarray, "k k"]
    """The covariance of the optimum's place. Its trace is the loss that ignorance of the gradient costs."""


class StiffSearch:
    """It starts from the log's best point, where the model has these curvatures."""

    def __init__(self, space: Coordinates, log: Log, curvatures: Curvatures) -> None:
        self._space, self._log, self._vectors = space, log, curvatures.vectors
        self._unit, self._floor = curvatures.values[0], curvatures.loss
        self._roots = np.sqrt(curvatures.values / self._unit)
        self._factor, self._noise = self._roots[:, None] * self._vectors, log.noise / self._unit
        # The model's own loss is only roughly the device's least, which may go on falling past it.
        above = curvatures.loss - space.floor
        self._margin = 0.2 * above if np.isfinite(above) else 1e-3 * abs(log.value - curvatures.loss)
        stiff = np.minimum(1, 20 * self._roots**2).sum()
        self._prior = Prior(self._factor, self._unit, 2 * self.excess / stiff)
        # To undo a large error along a soft direction takes a step so long that the quadratic form fails.
        self._count = int(np.sum(self._roots**2 >= min(0.1, max(0.025 * self.excess**0.5, 1e-3))))

    @property
    def excess(self) -> float:
        """About how far the loss can still fall, in the surrogate's unit."""
        return max(
            max(abs(self._log.value - self._floor), self._margin) / self._unit, self._noise / 10, 1e-14
        )

    def _widen(self) -> bool:
        if self._count == len(self._roots):
            return False
        self._count = int(np.sum(self._roots**2 >= _WIDENING * self._roots[self._count] ** 2))
        return True

    def _step(self, rows: np.ndarray, target: Axis, damping: float) -> Point:
        """It has this effect on the directions in use, and as little as it can on the others."""
        others, space, centre = self._factor[self._count :], self._space, self._log.best
        matrix, target = np.r_[rows, others], np.r_[target, np.zeros(len(others))]
        return bounded_least_squares(matrix, target, damping, space.low - centre, space.high - centre)

    def _stretch(self, axis: Axis) -> float:
        """The length in natural units of a step of 1 along it."""
        return float(np.linalg.norm(axis / self._roots[: self._count]))

    def _probes(self, axis: Axis, length: float) -> Points:
        """The points to either side. If bounds hinder one much more, it comes second."""
        rows, damping = self._factor[: self._count], 1e-2 / self._stretch(axis) ** 2
        targets = np.outer([length, -length], axis)
        steps = np.array([self._step(rows, target, damping) for target in targets])
        misses = ((steps @ rows.T - targets) ** 2).sum(1) + damping * (steps**2).sum(1)
        return self._space.clipped(self._log.best + (steps[::-1] if misses[1] < 0.9 * misses[0] else steps))

    def _plan(self) -> _Plan:
        """Of the steps of Levenberg and Marquardt, it takes the one with the highest cautious gain."""
        count, surrogate = self._count, Surrogate(self._log, self._prior, self.excess)
        gradient, curvature, covariance = surrogate.along(self._vectors[:count] / self._roots[:count, None])
        ratio, (values, axes) = surrogate.mismatch.gain, np.linalg.eigh(curvature)
        roots = np.sqrt(np.maximum(abs(values), 0.2 * ratio))
        rows, target = roots[:, None] * axes.T @ self._factor[:count], -(gradient @ axes) / (2 * roots)
        dampings = ratio * np.geomspace(1e-3 * self._roots[count - 1] ** 2, 100, 16)
        steps = np.array([self._step(rows, target, damping) for damping in dampings])
        changes, errors = surrogate.change(steps)
        best = np.argmin(changes + _CAUTION * errors + _BEND * ratio * (steps**2).sum(1) ** 2)
        step, gain = steps[best], -changes[best]
        if not self._noise and gain > self.excess and self._log.value > self._floor:
            step = step * self.excess / gain  # No more can be gained, so the curvature is higher (Polyak).
        point = self._space.clipped(self._log.best + step)
        return _Plan(point, surrogate.value - gain * self._unit, gain, errors[best], covariance / (4 * ratio))

    def _probe(self, doubts: np.ndarray, doubt: float) -> Search[None]:
        """One short step along the greatest doubt. Of equal ones, the stiffer direction's goes first."""
        roots = self._roots[: self._count]
        axis = np.linalg.eigh(roots[:, None] * doubts * roots)[1][:, -1]
        axis *= np.sign(axis[abs(axis).argmax()])
        for point in self._probes(axis, 0.5 * (doubt / self._count) ** 0.5 / self._stretch(axis)):
            if np.isfinite((yield point[None])[0]):
                return

    def exact(self, share: float) -> Search[None]:
        """One reading at a time, until the loss is at its floor, or less than this `share` of it can go."""
        log, probes, steps = self._log, 0, 0
        marked, marked_at = self.excess, len(log.readings)
        while not self._space.is_at_floor(log.value):
            plan, excess, count = self._plan(), self.excess, self._count
            doubt = np.clip(np.linalg.eigvalsh(plan.doubts), 1e-12 * excess, excess).sum()
            if abs(excess - marked) > share * marked:
                marked, marked_at = excess, len(log.readings)
            is_stuck = len(log.readings) - marked_at > 3 * count + 5
            # A step is worth its reading once it would gain more than it leaves.
            is_ripe = plan.gain > max(min(doubt, excess - plan.gain), plan.error, 0.02 * excess)
            is_due = log.left == 1 or probes >= count or (is_ripe and steps < _STEPS_IN_A_ROW)
            if (is_stuck or doubt + plan.gain < 0.3 * excess) and self._widen():
                marked_at = len(log.readings) if is_stuck else marked_at
            elif is_stuck or doubt + plan.gain < share * excess:
                return
            elif is_due and plan.gain > 0:
                yield from read(plan.point)
                probes, steps = 0, steps + 1
            else:
                yield from self._probe(plan.doubts, min(doubt, excess))
                probes, steps = probes + 1, 0

    def _round(self, size: int, is_two_sided: bool) -> Points:
        """So many probes. Each is as long as balances the noise against the surrogate's own error.

        That error is of second order in the length for a probe to one side, and of third for a pair.
        """
        roots, repeats = self._roots[: self._count], max(size / (2 * self._count), 1)
        if is_two_sided:
            lengths = (8 * self._noise * roots**2 / repeats**0.5) ** (1 / 3)
        else:
            lengths = (10 * self._noise * roots) ** 0.5
        shortest = 0.1 * roots * (self.excess / self._count) ** 0.5
        lengths = np.clip(lengths, shortest, np.minimum(0.7 * roots, 0.5))
        pairs = np.array(list(map(self._probes, np.eye(self._count), lengths)))
        if not is_two_sided:
            return pairs[:size, 0]
        # A short probe tells less, and so is repeated more. The two sides are neighbours, against drift.
        order = np.argsort(np.arange(size)[:, None] * lengths, None, kind="stable") % self._count
        return np.concatenate(pairs[order[: (size + 1) // 2]])[:size]

    def _descend(self, checks: int, reserve: int) -> Search[_Plan]:
        """Move the estimate in three steps, since the surrogate is best at its centre.

        Probes say little of the loss between them, so some readings check the first step, and one checks the
        second if its gain would show through the noise.
        """
        log = self._log
        for is_first in (True, False):
            plan, before = self._plan(), (log.best, log.value)
            log.estimate(plan.point, plan.value)
            count = checks if is_first and checks > 1 else int(plan.gain > self._noise)
            if (count := min(count, log.left - reserve)) > 0:
                reading = mean_of((yield np.tile(plan.point, (count, 1))))
                if reading > plan.value + plan.gain * self._unit + 2 * log.noise:
                    log.estimate(*before)
        log.estimate((plan := self._plan()).point, plan.value)
        return plan

    def noisy(self, reserve: int, enough: float) -> Search[None]:
        """In ever larger rounds, down to the `reserve`.

        It stops with `enough` readings left for another search, if most of the loss is out of its reach.
        """
        log, size = self._log, 0
        while (room := log.left - reserve) > 0:
            is_two_sided = bool(size) or room > 2.5 * self._count
            size = max(2 * self._count, int(_GROWTH * size)) if is_two_sided else self._count
            size = room if is_two_sided and room < 1.5 * size else size
            checks = 1 + size // 20
            yield self._round(min(size, room - checks), is_two_sided) if room > checks else log.best[None]
            doubt = np.trace((yield from self._descend(checks, reserve)).doubts)
            excess, error = (log.value - self._floor) / self._unit, self._noise / checks**0.5
            if excess > 2 * doubt and self._widen():
                continue
            if excess > 30 * doubt + 3 * error and enough <= log.left <= 0.75 * log.budget:
                return
