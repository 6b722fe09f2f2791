"""What a search knows: the points that were measured, their readings, and what is left of the budget.

A search is a generator. It yields the points that it wants measured, and is sent their readings, so the same
code serves a loop of ours, a loop that the laboratory owns, and the replay of a checkpoint.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float, Int

from .coordinates import Point, Points

T = TypeVar("T")
Readings: TypeAlias = Float[np.ndarray, " count"]
"""One that failed is NaN."""
Search: TypeAlias = Generator[Points, Readings, T]

_TRIES = 3


class Log:
    """The measurements so far.

    Attributes:
        best: The best point as far as is known, whose loss is about `value`. Without noise it is that of the
            lowest reading. With noise a search must `estimate` it, since the lowest reading is the luckiest.
    """

    def __init__(self, start: Point, noise: float, budget: int) -> None:
        self.noise, self.budget = noise, budget
        self.points: list[Point] = []
        self.readings: list[float] = []
        self.best, self.value, self._found_at = start, np.nan, 0

    @property
    def left(self) -> int:
        return self.budget - len(self.readings)

    @property
    def age(self) -> int:
        """The number of measurements since the lowest exact reading."""
        return len(self.readings) - self._found_at

    def add(self, point: Point, reading: float) -> None:
        self.points.append(point)
        self.readings.append(reading)
        if np.isfinite(reading) and (np.isnan(self.value) or (not self.noise and reading < self.value)):
            self.best, self.value, self._found_at = point, reading, len(self.readings)

    def estimate(self, point: Point, value: float) -> None:
        self.best, self.value = point, float(value)

    def has(self, point: Point, rounding: float) -> bool:
        """Whether it was measured. One that comes back from a checkpoint differs by its `rounding`."""
        return any(np.allclose(each, point, rounding, rounding) for each in self.points)

    def pooled(self) -> tuple[Points, Readings, Int[np.ndarray, " count"]]:
        """Each point that has a good reading, once, with the mean of its readings and their number."""
        good = np.isfinite(self.readings)
        points, places, counts = np.unique(
            np.array(self.points)[good], axis=0, return_inverse=True, return_counts=True
        )
        return points, np.bincount(places.ravel(), np.array(self.readings)[good]) / counts, counts


def read(point: Point) -> Search[float]:
    """One reading. It is taken again if it fails, since the fault is seldom the pulse's."""
    for _ in range(_TRIES):
        if np.isfinite(reading := (yield point[None])[0]):
            return float(reading)
    return np.nan


def mean_of(readings: Readings) -> float:
    good = readings[np.isfinite(readings)]
    return float(good.mean()) if len(good) else np.nan
