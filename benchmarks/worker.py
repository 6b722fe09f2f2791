"""One contender on one workload, in a process of its own so that first calls and memory are its own."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from .contenders import MODULES
from .continuous import cheapest
from .workloads import work_of

ON_ONE_CORE = "ingrape on one core"


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _device() -> dict[str, Any]:
    if "jax" not in sys.modules:
        return {"device": "cpu"}
    device = sys.modules["jax"].devices()[0]
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    return {"device": device.device_kind} | ({} if peak is None else {"device_megabytes": peak / 1e6})


def _search(workload: str, contender: str, exact: float) -> Any:
    module, work = (
        import_module(f".contenders.{MODULES[contender]}", __package__),
        work_of(workload, contender),
    )

    @cache
    def passes(setting: Any) -> bool:
        try:
            return (
                abs(module.population(replace(work, setting=setting))(work.amplitudes) - exact) < work.error
            )
        except RuntimeError:  # An adaptive solver may give up at a loose tolerance.
            return False

    return cheapest(module.SETTINGS, passes)


def setting_for(workload: str, contender: str, exact: float) -> Any:
    """The cheapest that gets the value within the workload's error, found in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_search, workload, contender, exact).result()


def _serve(workload: str, contender: str, setting: Any, pipe: Connection) -> None:
    if contender == ON_ONE_CORE:  # before JAX counts them
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    module = import_module(f".contenders.{MODULES[contender]}", __package__)
    work = work_of(workload, contender)
    if work.synchronous:
        sys.modules["jax"].config.update("jax_cpu_enable_async_dispatch", False)
    job = module.prepare(work if setting is None else replace(work, setting=setting))
    start = time.perf_counter()
    output = job.run()
    first = time.perf_counter() - start
    facts = {"first": first * job.scale, "megabytes": peak_megabytes(), **_device()}
    pipe.send((facts, [np.asarray(part) for part in job.answer(output)]))
    del output
    while seconds := pipe.recv():
        times, deadline = [], time.perf_counter() + seconds
        while (start := time.perf_counter()) < deadline:
            job.run()
            times.append((time.perf_counter() - start) * job.scale)
        pipe.send(times)


class Worker:
    def __init__(self, workload: str, contender: str, setting: Any = None) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(workload, contender, setting, theirs), daemon=True
        )
        self._process.start()
        theirs.close()
        self.facts, self.answer = self._pipe.recv()

    def time_for(self, seconds: float) -> list[float]:
        self._pipe.send(seconds)
        return self._pipe.recv()

    def close(self) -> None:
        self._pipe.send(0)
        self._process.join()
