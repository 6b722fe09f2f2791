"""Time gate-open from its small random guess to a loss of 0.01, with and without the closed system first."""

import time

import jax

import ingrape as ig

from .applications import transmons
from .contenders.ours import problem_of

_LOSS, _CLOSED_LOSS = 0.01, 1e-3


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    work = transmons()
    problem, guess = problem_of(work), ig.PiecewiseConstant(work.u, duration=work.duration)

    start = time.perf_counter()
    closed = ig.optimize(problem.closed(), guess, tol=_CLOSED_LOSS)
    warm = ig.optimize(problem, closed.control, tol=_LOSS)
    cost = f"{closed.evaluations} + {warm.evaluations} evaluations and {time.perf_counter() - start:.1f} s"
    print(f"Closed first: {warm.value:.4f} after {cost}, compiling included")

    start = time.perf_counter()
    direct = ig.optimize(problem, guess, tol=_LOSS)
    cost = f"{direct.evaluations} evaluations and {time.perf_counter() - start:.1f} s"
    print(f"Directly: {direct.value:.4f} after {cost}, already compiled")


if __name__ == "__main__":
    main()
