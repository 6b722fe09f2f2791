"""Searches in all directions that need no model, from the libraries of their authors.

COBYQA (Ragonneau and Zhang) interpolates quadratics, and so needs exact readings. CMA-ES (Hansen) only ranks
them, and so bears noise. Neither leaves the bounds.
"""

import threading
import warnings
from queue import SimpleQueue
from typing import Any

import numpy as np

from .coordinates import Coordinates, Point
from .log import Log, Search, mean_of, read

_MOST_INTERPOLATED = 200  # parameters. Each step of COBYQA costs their cube.


class _Abandoned(Exception):
    """Nobody will send the reading that a thread waits for."""


def can_interpolate(log: Log) -> bool:
    return not log.noise and len(log.best) <= _MOST_INTERPOLATED and log.budget > len(log.best) + 3


def cobyqa(space: Coordinates, log: Log, radius: float) -> Search[None]:
    """The library calls its loss, and cannot be asked and told. So it waits in a thread for each reading.

    SciPy's copy of it would hold a lock all that time, and block any other calibration.
    """
    from cobyqa import minimize  # noqa: PLC0415 - few runs need it

    requests, replies, size = SimpleQueue[Any](), SimpleQueue[float | None](), len(log.best)
    options = {
        "radius_init": radius,
        "radius_final": min(radius, space.resolution**0.5),
        "nb_points": 2 * size + 1 if log.left > 3 * size else size + 2,
        "maxfev": 2**31,
        "maxiter": 2**31,
    }

    def loss(point: Point) -> float:
        requests.put(point.copy())
        if (reading := replies.get()) is None:
            raise _Abandoned
        return reading

    def run(start: Point) -> None:
        try:
            minimize(loss, start, bounds=np.c_[space.low, space.high], options=options)
            requests.put(None)
        except Exception as error:
            requests.put(error)

    known = {point.tobytes(): reading for point, reading in zip(log.points, log.readings, strict=True)}
    threading.Thread(target=run, args=(log.best.copy(),), daemon=True).start()
    try:
        while (request := requests.get()) is not None:
            if isinstance(request, Exception):
                raise request
            point = space.clipped(request)
            # It may ask for a point again, and begins with one that is known.
            reading = known[key] if (key := point.tobytes()) in known else (yield from read(point))
            known[key] = reading
            # The library's own stand-in for NaN is so large that it would ruin the quadratic.
            replies.put(reading if np.isfinite(reading) else float(np.nanmax(log.readings)))
    finally:
        replies.put(None)


def cma_es(space: Coordinates, log: Log, radius: float, seed: int) -> Search[None]:
    """With noise, its estimate is the mean of its distribution, and it never stops by itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional plots
        from cma import CMAEvolutionStrategy  # noqa: PLC0415 - slow to load

    size, rng = len(log.best), np.random.default_rng(seed)
    # The library needs two dimensions, so a lone parameter gets an idle twin.
    start, low, high = (np.resize(x, max(size, 2)) for x in (log.best, space.low, space.high))
    options = {
        "bounds": [low, high],
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # or it would seed NumPy's global generator
        "CMA_diagonal": size > 5 * _MOST_INTERPOLATED,
        "minstd": space.resolution**0.5,
        "tolfun": 0,
        "tolfunhist": 0,
        "tolx": 2 * space.resolution**0.5,
        "verbose": -9,
    }
    search = CMAEvolutionStrategy(start, radius / size**0.5, options)
    while log.noise or not search.stop():
        points = search.ask()
        readings = yield space.clipped(np.array(points)[:, :size])
        if np.isfinite(readings).any():
            search.tell(points, np.nan_to_num(readings, nan=np.nanmax(readings)).tolist())
            if log.noise:
                log.estimate(space.clipped(np.array(search.result.xfavorite)[:size]), mean_of(readings))
