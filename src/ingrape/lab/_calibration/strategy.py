"""A whole calibration: which searches run, and the fresh readings that make its value honest."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from ..._solvers.result import Status
from ..._support.text import warn
from .coordinates import Coordinates, Point
from .derivative_free import can_interpolate, cma_es, cobyqa
from .log import Log, Search, mean_of, read
from .stiff import StiffSearch

_MOST_FINAL_READINGS = 32
_FIRST_RADIUS = 0.1
# In readings for each parameter, what a search in all directions needs before it gains anything.
_EXACT_OUTLAY, _NOISY_OUTLAY = 1.5, 20


def _within(search: Search[None], room: Callable[[], int]) -> Search[bool]:
    """The search, cut off where there is no more room. It returns whether the search came to its own end."""
    if room() <= 0:
        return False
    with closing(search):
        try:
            points = next(search)
            while room() > 0:
                readings = yield points[: room()]
                # A round that was cut short is still in the log, and a library is never shown one.
                points = search.send(np.r_[readings, np.full(len(points) - len(readings), np.nan)])
        except StopIteration:
            return True
    return False


def _first_reading(space: Coordinates, log: Log, seed: int) -> Search[None]:
    """That of the guess. If that always fails, the guess may be at fault, so its neighbours are tried."""
    rng, guess = np.random.default_rng(seed), log.best
    if np.isnan(log.value):
        yield from read(guess)
    while np.isnan(log.value):
        yield space.clipped(guess + _FIRST_RADIUS * rng.normal(size=(1, len(guess))) / len(guess) ** 0.5)


def _on_the_model(space: Coordinates, log: Log) -> Search[StiffSearch | None]:
    """If the model itself can still improve the guess, that is tried first, since it costs one reading.

    The curvatures are never taken at a point that a search has found, for there the model is off its optimum.
    """
    guess, first = np.zeros_like(log.best), next(filter(np.isfinite, log.readings))
    curvatures = space.curvatures(guess, log.budget)
    if curvatures.gain > max(0.1 * abs(first - curvatures.loss), log.noise):
        before, optimum = log.value, space.model_optimum(guess)
        if not log.has(optimum, 1000 * space.resolution):
            reading = yield from read(optimum)
            if reading < before:
                log.estimate(optimum, reading)
        if np.linalg.norm(log.best - optimum) < np.linalg.norm(log.best - guess):
            curvatures = space.curvatures(optimum, log.budget)
    return StiffSearch(space, log, curvatures) if len(curvatures.values) else None


def _exact(space: Coordinates, log: Log, seed: int) -> Search[None]:
    yield from _first_reading(space, log, seed)
    if space.is_at_floor(log.value):
        return
    radius, outlay = _FIRST_RADIUS, _EXACT_OUTLAY * len(log.best) + 5
    if space.has_model and (stiff := (yield from _on_the_model(space, log))):
        yield from stiff.exact(1e-3)
        if log.left < outlay:
            return (yield from stiff.exact(1e-6))
        radius = min(radius, stiff.excess**0.5)
    search = cobyqa(space, log, radius) if can_interpolate(log) else cma_es(space, log, radius, seed)
    yield from _within(search, lambda: 0 if space.is_at_floor(log.value) else log.budget)


def _confirm(space: Coordinates, log: Log) -> Search[None]:
    """A search that has stalled may have met noise that was not stated. One more reading shows that.

    It is taken a hair from the best point, since a laboratory's software may remember a pulse's reading.
    """
    first, scale, hair = log.value, float(np.nanmax(np.abs(log.readings))), max(1e-12, space.resolution)
    point = space.clipped(log.best + np.where(log.best < space.high, hair, -hair))
    if abs((again := float((yield point[None])[0])) - first) > max(1e-6, 1000 * hair) * scale:
        log.estimate(point, again)
        warn(
            f"the best pulse read {first:.6g} at first and {again:.6g} now, although `noise` is 0. The "
            "result has the second reading. Give the standard error of a reading as `noise`, or the search "
            "is misled."
        )


def _better_of(log: Log, old: Point, count: int) -> Search[None]:
    """Go back to the `old` point, unless fresh readings show the log's best to be lower."""
    readings = yield np.array([old, log.best] * count)
    before, after = mean_of(readings[0::2]), mean_of(readings[1::2])
    if np.isfinite(before) and not after < before - log.noise * (2 / count) ** 0.5:
        log.estimate(old, before)


def _noisy(space: Coordinates, log: Log, seed: int, reserve: int) -> Search[None]:
    yield from _first_reading(space, log, seed)
    radius = _FIRST_RADIUS
    if space.has_model and (stiff := (yield from _on_the_model(space, log))):
        yield from stiff.noisy(reserve, _NOISY_OUTLAY * len(log.best) + 3 * reserve)
        radius = min(3 * radius, stiff.excess**0.5)
    old, before = log.best, log.value

    def is_clear() -> bool:
        return log.value < before - 4 * log.noise

    yield from _within(
        cma_es(space, log, radius, seed), lambda: log.left - (1 if is_clear() else 3) * reserve
    )
    if log.best is not old and not is_clear():
        yield from _better_of(log, old, reserve)


def calibration(space: Coordinates, log: Log, seed: int) -> Search[Status]:
    """It goes on from whatever the log already holds."""
    if log.noise:
        reserve = int(np.clip(log.budget // 10, 1, _MOST_FINAL_READINGS))
        yield from _within(_noisy(space, log, seed, reserve), lambda: log.left - reserve)
        # No choice rests on these readings, so their mean has no bias.
        if log.left > 0 and np.isfinite(mean := mean_of((yield np.tile(log.best, (log.left, 1))))):
            log.estimate(log.best, mean)
        return Status.max_steps if np.isfinite(log.value) else Status.nonfinite

    def is_stale() -> bool:
        return np.isfinite(log.value) and log.age > max(10, log.budget // 4)

    has_ended = yield from _within(_exact(space, log, seed), lambda: log.left - is_stale())
    if np.isnan(log.value):
        return Status.nonfinite
    if log.left > 0 and (log.value == 0 or not space.is_at_floor(log.value)):  # A count of 0 can be luck.
        yield from _confirm(space, log)
    if space.is_at_floor(log.value):
        return Status.reached_tol
    return Status.stationary if has_ended else Status.max_steps
