"""Count the evaluations, and the time, that each optimiser needs to reach a stated loss."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

import ingrape as ig

from .report import as_ratio, as_table, as_time
from .suite import CASES, Case

_MOST_EVALUATIONS = 3000
_MOST_RESIDUALS = 64  # beyond this Gauss–Newton takes far longer than either of the others


class Effort(NamedTuple):
    """Both are infinite if the loss was not reached."""

    evaluations: float
    seconds: float


_FAILED = Effort(np.inf, np.inf)
Solver = Callable[[Any, ig.Control], Effort]


def _ours(case: Case, optimizer: Any) -> Solver:
    def solve(problem: Any, guess: ig.Control) -> Effort:
        start = time.perf_counter()
        result = ig.optimize(problem, guess, optimizer, tol=case.loss, max_steps=_MOST_EVALUATIONS)
        seconds = time.perf_counter() - start
        solved = problem(result.pulse) < case.loss + 1e-14 and result.evaluations <= _MOST_EVALUATIONS
        return Effort(result.evaluations, seconds) if solved else _FAILED

    return solve


def _scipy(case: Case) -> Solver:
    """On ingrape's own compiled gradient, with nothing but the stated loss to stop it."""
    problem, example = case.pose(np.random.default_rng(0))
    parameters, rest = eqx.partition(example, eqx.is_inexact_array)
    unravel = ravel_pytree(parameters)[1]
    gradient = jax.jit(jax.value_and_grad(lambda x: problem(eqx.combine(unravel(x), rest))))

    def flat(control: ig.Control) -> np.ndarray:
        return np.asarray(ravel_pytree(eqx.filter(control, eqx.is_inexact_array))[0])

    bounds = Bounds(*map(flat, example.parameter_bounds()))

    def solve(_problem: Any, guess: ig.Control) -> Effort:
        losses, first = [], flat(guess)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            loss, slopes = gradient(x)
            losses.append(float(loss))
            if losses[-1] < case.loss or len(losses) == _MOST_EVALUATIONS:
                raise StopIteration
            return losses[-1], np.asarray(slopes)

        start = time.perf_counter()
        try:
            minimize(
                evaluate, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 0, "gtol": 0}
            )
        except StopIteration:
            if losses[-1] < case.loss:
                return Effort(len(losses), time.perf_counter() - start)
        return _FAILED

    return solve


def _solvers(case: Case) -> dict[str, Solver]:
    solvers = {"L-BFGS-B": _scipy(case), "default": _ours(case, None)}
    problem, guess = case.pose(np.random.default_rng(0))
    try:
        residuals = eqx.filter_eval_shape(lambda: problem.residuals(guess)).size
    except ValueError:
        return solvers
    return solvers | (
        {"gauss_newton": _ours(case, ig.gauss_newton())} if residuals <= _MOST_RESIDUALS else {}
    )


def compare(case: Case, seeds: int) -> dict[str, list[Effort]]:
    """The solvers take turns on each guess. The first is solved twice, so that no time holds compiling."""
    solvers = _solvers(case)
    posed = [case.pose(np.random.default_rng(seed)) for seed in (0, *range(seeds))]
    rows = [{name: solve(*pair) for name, solve in solvers.items()} for pair in posed]
    return {name: [row[name] for row in rows[1:]] for name in solvers}


def _row(name: str, efforts: dict[str, list[Effort]]) -> list[str]:
    def cell(solver: str) -> str:
        if solver not in efforts:
            return ""
        (evaluations, seconds), failures = np.median(efforts[solver], 0), efforts[solver].count(_FAILED)
        figures = f"{evaluations:,.0f} in {as_time(seconds)}" if np.isfinite(evaluations) else "none"
        return f"{figures} ({failures} failed)" if failures else figures

    ours, theirs = (np.median(efforts[solver], 0)[0] for solver in ("default", "L-BFGS-B"))
    ratio = as_ratio(ours / theirs) if np.isfinite(theirs) else f"below {as_ratio(ours / _MOST_EVALUATIONS)}"
    return [name, f"{CASES[name].loss:g}", cell("L-BFGS-B"), cell("default"), ratio, cell("gauss_newton")]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.optimisers", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--only", nargs="+", choices=CASES, metavar="PROBLEM", help="; ".join(CASES))
    parser.add_argument("--seeds", type=int, default=9)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    threadpool_limits(1)  # which is SciPy's fastest setting at these sizes

    rows = []
    for name in options.only or CASES:
        rows.append(_row(name, compare(CASES[name], options.seeds)))
        print(" | ".join(rows[-1]), flush=True)
    header = ["Problem", "Loss", "L-BFGS-B", "Default", "Evaluations over L-BFGS-B's", "`gauss_newton`"]
    (options.out / "optimisers.md").write_text(as_table(header, rows), encoding="utf-8")


if __name__ == "__main__":
    main()
