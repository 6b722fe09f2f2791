"""Count the measurements that `lab.calibrate` needs for a true loss, beside CMA-ES and COBYQA.

The goals are shares of the loss that the model's optimum has on the device, from a tenth down.
`calibrate` is charged the least budget with which its result is that good, final readings included. A peer
is charged only up to the moment when its best point first is, and gets the best of three first step sizes.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import cma
import jax
import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

import ingrape as ig

from .devices import DEVICES, Device
from .report import as_table

FACTORS = np.array([10, 100, 1000, 10_000])
_STEPS = (0.01, 0.05, 0.25)  # of the root mean square of u, and of n


class _Over(Exception):
    pass


class Trial:
    """A device as a function of one scaled vector, which notes when each goal is first met."""

    def __init__(self, device: Device, seed: int, most: int) -> None:
        self._device, self._rng, self._most = device, np.random.default_rng(seed), most
        pulse, (low, high) = device.guess(), device.guess.parameter_bounds()
        u, n = np.asarray(pulse.u), np.asarray(pulse.n)
        self._drives, self._scale = u.shape[1], np.concatenate([np.full(x.shape[1], _rms(x)) for x in (u, n)])
        self.start = (np.c_[u, n] / self._scale).ravel()
        self.bounds = [
            (np.c_[side.u, np.full(n.shape, limit)] / self._scale).ravel()
            for side, limit in ((low, 0), (high, np.inf))
        ]
        self.goals = device.true_loss(u, n) / FACTORS
        self.count, self.needed = 0, np.full(len(FACTORS), np.inf)

    def _pulse(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x.reshape(-1, len(self._scale)) * self._scale, [self._drives], 1)

    def read(self, x: np.ndarray) -> float:
        self.count += 1
        if self.count > self._most:
            raise _Over
        return self._device.reading(*self._pulse(x), self._rng)

    def offer(self, x: np.ndarray) -> None:
        is_met = self._device.true_loss(*self._pulse(x)) <= self.goals
        self.needed[is_met] = np.minimum(self.needed[is_met], self.count)
        if is_met.all():
            raise _Over


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 1.0


def cma_es(trial: Trial, step: float, seed: int) -> None:
    """Its mean counts, and so does the best point of each generation."""
    options = {"bounds": trial.bounds, "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(trial.start, step, options)
    while True:
        points = search.ask()
        search.tell(points, readings := list(map(trial.read, points)))
        trial.offer(search.result.xfavorite)
        trial.offer(points[np.argmin(readings)])


def cobyqa(trial: Trial, step: float, _seed: int) -> None:
    lowest = np.inf

    def read(x: np.ndarray) -> float:
        nonlocal lowest
        if (reading := trial.read(x)) < lowest:
            lowest = reading
            trial.offer(x)
        return reading

    options = {"initial_tr_radius": step, "final_tr_radius": 1e-7, "maxfev": 10**6, "maxiter": 10**6}
    minimize(read, trial.start, method="COBYQA", bounds=Bounds(*trial.bounds), options=options)


def peer(search: Callable[..., None], device: Device, seed: int, most: int) -> np.ndarray:
    needed = np.full(len(FACTORS), np.inf)
    for step in _STEPS:
        trial = Trial(device, seed, int(min(most, needed.max())))
        with suppress(_Over):
            search(trial, step, seed)
        needed = np.minimum(needed, trial.needed)
    return needed


def ours(device: Device, seed: int, most: int) -> np.ndarray:
    def parts(control: ig.Control) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray((pulse := control()).u), np.asarray(pulse.n)

    def measure(rng: np.random.Generator, control: ig.Control) -> float:
        return device.reading(*parts(control), rng)

    goals, needed = device.true_loss(*parts(device.guess)) / FACTORS, np.full(len(FACTORS), np.inf)
    for budget in np.unique(np.geomspace(4, most, round(np.log(most / 4) / np.log(1.1))).round().astype(int)):
        result = ig.lab.calibrate(
            partial(measure, np.random.default_rng(seed)),
            device.guess,
            problem=device.model,
            noise=device.noise,
            budget=int(budget),
        )
        is_met = device.true_loss(*parts(result.control)) <= goals
        needed[is_met] = np.minimum(needed[is_met], budget)
        if is_met.all():
            break
    return needed


def _lead(counts: np.ndarray, most: int) -> str:
    """The better peer's count over ours, for each seed. A peer that never got there counts as `most`."""
    better, own = counts[:2].min(0), counts[2]
    if np.isinf(np.median(own)):
        return "unknown"
    leads = (np.minimum(better, most) / own)[np.isfinite(better) | np.isfinite(own)]
    over = "over " * bool(np.isinf(np.median(better)))
    return f"{over}{np.median(leads):.1f}×, {leads.min():.0f} to {leads.max():.0f}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=DEVICES, metavar="DEVICE", help="; ".join(DEVICES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--most", type=int, default=20_000, help="The measurements after which a peer stops.")
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", module="cma")
    limits = (options.most, options.most // 5, options.most // 10)

    def cell(count: float, most: int) -> str:
        return f"{count:,.0f}" if np.isfinite(count) else f"over {most:,}"

    for name in options.only or DEVICES:
        counts = []
        for seed in range(options.seeds):
            device = DEVICES[name](np.random.default_rng(seed))
            methods = partial(peer, cma_es), partial(peer, cobyqa), ours
            counts.append([method(device, seed, most) for method, most in zip(methods, limits, strict=True)])
        for factor, each in zip(FACTORS, np.transpose(counts, (2, 1, 0)), strict=True):
            rows.append(
                [name, f"1/{factor:,}", *map(cell, np.median(each, 1), limits), _lead(each, options.most)]
            )
    print(as_table(["Device", "Loss", "CMA-ES", "COBYQA", "`calibrate`", "Lead, and its range"], rows))


if __name__ == "__main__":
    main()
