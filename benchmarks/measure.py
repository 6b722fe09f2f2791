"""Check every contender's answer, then time them in turns, so that a busy moment slows them all."""

from contextlib import ExitStack, closing
from functools import cache
from typing import Any

import numpy as np

from . import oracle
from .applications import Application
from .continuous import Continuous
from .jacobians import Jacobian
from .noise import Noisy
from .scenarios import Descent, Forward, Minibatch
from .worker import Worker, setting_for
from .workloads import STAND_INS, TOL, Workload, work_of

_ROUNDS, _SECONDS_A_TURN, _SECONDS_IN_ALL = 12, 0.25, 20
_LONGEST_CHECKED = 1000
# Where the first call is the point, it is the median of so many processes.
_FIRST_CALLS = {"resonator-step": 3, "readout": 5}
_LANES_REPLAYED = 1024
# Beyond this a contender is not computing the same thing. dynamiqs integrates at a tolerance of 1e-8.
_WORST_ERROR = 1e-4


def _check_solve(work: Workload, answer: list[np.ndarray]) -> dict[str, Any]:
    values, (u, n) = answer[0].ravel(), np.atleast_2d(*answer[1:])
    lanes = np.arange(len(values))[:: -(-len(values) // _LANES_REPLAYED)]
    replayed = [oracle.replay(work, u[lane], n[lane]) for lane in lanes]
    np.testing.assert_allclose(values[lanes], replayed, rtol=0, atol=1e-12, equal_nan=False)
    return {"solved": int(np.sum(values < TOL)), "attempted": len(values)}


def _check_gradient(
    work: Workload | Application | Minibatch, answer: list[np.ndarray], exact: tuple[float, Any]
) -> dict[str, Any]:
    value, *gradient = (part[-1] if work.batched else part for part in answer)
    gradient = np.column_stack(gradient)
    if isinstance(work := work.last() if isinstance(work, Minibatch) else work, Application):
        error = abs(np.vdot(gradient, oracle.direction(work)) - exact[1]) / np.abs(gradient).max()
    else:
        error = np.abs(gradient - exact[1]).max() / np.abs(exact[1]).max()
    if not (error < _WORST_ERROR and abs(value - exact[0]) < _WORST_ERROR * exact[0]):
        raise AssertionError(f"the value is {value} for {exact[0]}, and the gradient is off by {error:.1e}")
    return {"error": float(error)}


def _check_array(found: np.ndarray, exact: np.ndarray) -> dict[str, Any]:
    if not (error := np.abs(found - exact).max() / np.abs(exact).max()) < _WORST_ERROR:
        raise AssertionError(f"the answer is off by {error:.1e}")
    return {"error": float(error)}


def _check_descent(work: Descent, answer: list[np.ndarray]) -> dict[str, Any]:
    value, u, steps = answer
    if steps != work.steps:
        raise AssertionError(f"it took {steps} steps of {work.steps}")
    return _check_array(value, np.array(oracle.mean_value(work.members, u)))


@cache
def _exact(name: str, stand_in: str) -> Any:
    work = work_of(name, stand_in)
    if isinstance(work, Jacobian | Continuous | Noisy):
        return work.exact()
    if isinstance(work, Forward):
        return oracle.final_state(work.base)
    if isinstance(work, Application | Minibatch):
        return oracle.value_and_slope(work.last() if work.batched else work)
    return oracle.value_and_gradient(work, *(x[-1] if work.batched else x for x in (work.u, work.w)))


def _check(name: str, who: str, answer: list[np.ndarray]) -> dict[str, Any]:
    work, stand_in = work_of(name, who), who if (name, who) in STAND_INS else ""
    if isinstance(work, Descent):
        return _check_descent(work, answer)
    if isinstance(work, Continuous):
        (value, gradient), (exact, slopes) = answer, _exact(name, stand_in)
        if not abs(value - exact) < work.error:
            raise AssertionError(f"the value is {value} for {exact}")
        return _check_array(gradient, slopes)
    if isinstance(work, Noisy):
        (value, gradient), (exact, slope) = answer, _exact(name, stand_in)
        _check_array(value, np.array(exact))
        return _check_array(np.vdot(gradient, work.direction()), np.array(slope))
    if isinstance(work, Jacobian | Forward):
        return _check_array(*answer, _exact(name, stand_in))
    if work.solve:
        return _check_solve(work, answer)
    return _check_gradient(work, answer, _exact(name, stand_in)) if work.segments <= _LONGEST_CHECKED else {}


def compare(name: str, contenders: list[str]) -> dict[str, dict[str, Any]]:
    firsts = {who: [] for who in contenders}
    for who in contenders * (_FIRST_CALLS.get(name, 1) - 1):
        with closing(Worker(name, who)) as worker:
            firsts[who].append(worker.facts["first"])
    settings = {}
    if isinstance(work_of(name, ""), Continuous):
        settings = {who: setting_for(name, who, _exact(name, "")[0]) for who in contenders}
    with ExitStack() as stack:
        workers = {
            who: stack.enter_context(closing(Worker(name, who, settings.get(who)))) for who in contenders
        }
        for who, setting in settings.items():
            workers[who].facts["setting"] = setting
        for who, worker in workers.items():
            worker.facts |= _check(name, who, worker.answer)
            worker.facts["first"] = float(np.median([*firsts[who], worker.facts["first"]]))
        times = {who: [] for who in workers}
        for _ in range(_ROUNDS):
            for who, worker in workers.items():
                if sum(times[who]) < _SECONDS_IN_ALL:
                    times[who] += worker.time_for(_SECONDS_A_TURN)
    return {
        who: worker.facts | {"warm": float(np.median(times[who])), "calls": len(times[who])}
        for who, worker in workers.items()
    }
