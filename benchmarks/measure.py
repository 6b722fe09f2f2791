"""Check every contender's answer, then time them in turns, so that a busy moment slows them all."""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from . import oracle
from .applications import Application
from .jacobians import Jacobian
from .worker import Worker, work_of
from .workloads import TOL, WORKLOADS, Workload

_ROUNDS, _SECONDS_A_TURN, _SECONDS_IN_ALL = 12, 0.25, 20
_LONGEST_CHECKED = 1000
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
    work: Workload | Application, answer: list[np.ndarray], exact: tuple[float, Any]
) -> dict[str, Any]:
    value, *gradient = (part[-1] if work.batched else part for part in answer)
    gradient = np.column_stack(gradient)
    if isinstance(work, Application):
        error = abs(np.vdot(gradient, oracle.direction(work)) - exact[1]) / np.abs(gradient).max()
    else:
        error = np.abs(gradient - exact[1]).max() / np.abs(exact[1]).max()
    if not (error < _WORST_ERROR and abs(value - exact[0]) < _WORST_ERROR * exact[0]):
        raise AssertionError(f"the value is {value} for {exact[0]}, and the gradient is off by {error:.1e}")
    return {"error": float(error)}


def _check_jacobian(found: np.ndarray, exact: np.ndarray) -> dict[str, Any]:
    if not (error := np.abs(found - exact).max() / np.abs(exact).max()) < _WORST_ERROR:
        raise AssertionError(f"the Jacobian is off by {error:.1e}")
    return {"error": float(error)}


def _exact(work: Workload | Application | Jacobian) -> Any:
    if isinstance(work, Jacobian):
        return work.exact()
    if isinstance(work, Application):
        return oracle.value_and_slope(work)
    return oracle.value_and_gradient(work, *(x[-1] if work.batched else x for x in (work.u, work.w)))


def compare(name: str, contenders: list[str]) -> dict[str, dict[str, Any]]:
    work = WORKLOADS[name]()
    checked = not work.solve and work.segments <= _LONGEST_CHECKED
    exact = _exact(work) if checked else None
    with ExitStack() as stack:
        workers = {who: stack.enter_context(closing(Worker(name, who))) for who in contenders}
        for who, worker in workers.items():
            if work.solve:
                worker.facts |= _check_solve(work, worker.answer)
            elif isinstance(work, Jacobian):
                worker.facts |= _check_jacobian(*worker.answer, exact)
            elif exact is not None:
                own = work_of(name, who)
                worker.facts |= _check_gradient(
                    own, worker.answer, exact if own.u.shape == work.u.shape else _exact(own)
                )
        times = {who: [] for who in workers}
        for _ in range(_ROUNDS):
            for who, worker in workers.items():
                if sum(times[who]) < _SECONDS_IN_ALL:
                    times[who] += worker.time_for(_SECONDS_A_TURN)
    return {
        who: worker.facts | {"warm": float(np.median(times[who])), "calls": len(times[who])}
        for who, worker in workers.items()
    }
