"""ingrape, through its public interface and with its defaults."""

from typing import Any

import jax

import ingrape as ig

from ..workloads import TOL, Workload
from . import Job
from .differentiated import gradient_job


def prepare(work: Workload) -> Job:
    a = work.lowering
    general = ig.System(work.hamiltonian, [work.drive], [a], [[a, a.conj().T]])
    system = ig.Qubit(1.0, 0.1, 0.01) if work.levels == 2 else general
    problem = ig.Problem(system, work.initial, ig.Distance(work.target))

    def control(u: Any, w: Any) -> ig.Control:
        return ig.PiecewiseConstant(u, w=w, duration=work.duration)

    if not work.solve:
        return gradient_job(lambda u, w: problem(control(u, w)), work)

    def build(lane: Any) -> tuple[ig.Problem, ig.Control]:
        return problem, control(*lane)

    guess = None if work.batched else control(work.u, work.w)

    def solve() -> ig.Result:
        result = ig.optimize(problem, guess, tol=TOL) if guess else ig.sweep(build, (work.u, work.w), tol=TOL)
        jax.block_until_ready(result.value)
        return result

    return Job(solve, lambda result: (result.value, result.pulse.u[..., 0], result.pulse.n[..., 0]))
