"""Count the evaluations that `at_most` needs, beside SciPy's SLSQP on the same gradients.

SLSQP depends on how a problem is scaled, so it gets two tries, and the better one counts.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

import ingrape as ig

from .report import as_ratio, as_table, as_time
from .suite import LIMITED, Limited

_AS_GOOD = 1.01
_SLACK = 1.001  # SLSQP ends near its limits, and may be a little past them.


class Outcome(NamedTuple):
    objective: float
    """It is infinite if a limit is missed."""
    evaluations: float
    seconds: float


Solver = Callable[[Any, ig.Control], Outcome]


def _ours(case: Limited) -> Solver:
    def solve(problem: Any, guess: ig.Control) -> Outcome:
        start = time.perf_counter()
        result = ig.optimize(problem, guess, at_most=case.at_most)
        seconds, terms = time.perf_counter() - start, problem.terms(result.control)
        is_feasible = all(terms.pop(name) <= limit for name, limit in case.at_most.items())
        return Outcome(float(sum(terms.values())) if is_feasible else np.inf, result.evaluations, seconds)

    return solve


def _flat(control: ig.Control) -> np.ndarray:
    return np.asarray(ravel_pytree(eqx.filter(control, eqx.is_inexact_array))[0])


def _slsqp(case: Limited) -> list[Solver]:
    """Unscaled, with ftol = 1e-9; and in units of the first objective and the limits, with SciPy's 1e-6."""
    problem, example = case.pose(np.random.default_rng(0))
    parameters, rest = eqx.partition(example, eqx.is_inexact_array)
    unravel, limits = ravel_pytree(parameters)[1], np.array(list(case.at_most.values()))

    def terms_at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = problem.terms(eqx.combine(unravel(x), rest))
        limited = [terms.pop(name) for name in case.at_most]
        return (jnp.stack([sum(terms.values()), *limited]),) * 2

    compiled, bounds = (
        jax.jit(jax.jacrev(terms_at, has_aux=True)),
        Bounds(*map(_flat, example.parameter_bounds())),
    )

    def solver(is_scaled: bool) -> Solver:
        def solve(_problem: Any, guess: ig.Control) -> Outcome:
            seen, start, first = {}, time.perf_counter(), np.clip(_flat(guess), bounds.lb, bounds.ub)

            def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                if (key := x.tobytes()) not in seen:
                    seen[key] = jax.device_get(compiled(np.clip(x, bounds.lb, bounds.ub)))
                return seen[key]

            size, units = (abs(at(first)[1][0]), limits) if is_scaled else (1, np.ones_like(limits))
            rows = {
                "fun": lambda x: (limits - at(x)[1][1:]) / units,
                "jac": lambda x: -at(x)[0][1:] / units[:, None],
            }
            found = minimize(
                lambda x: at(x)[1][0] / size,
                first,
                jac=lambda x: at(x)[0][0] / size,
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", **rows},
                options={"maxiter": 1000, "ftol": 1e-6 if is_scaled else 1e-9},
            )
            objective, *limited = at(found.x)[1]
            is_feasible = np.all(limited <= _SLACK * limits)
            return Outcome(objective if is_feasible else np.inf, len(seen), time.perf_counter() - start)

        return solve

    return [solver(False), solver(True)]


def compare(case: Limited, seeds: int) -> tuple[Outcome, Outcome]:
    """The medians of ours, and of SLSQP's try with fewer evaluations, if its optimum is as good."""
    solvers = [_ours(case), *_slsqp(case)]
    posed = [case.pose(np.random.default_rng(seed)) for seed in (0, *range(seeds))]
    rows = [[solve(*pair) for solve in solvers] for pair in posed][1:]  # The first has compiled.
    ours, *tries = map(Outcome._make, np.median(rows, 0))
    best = min(each.objective for each in tries)
    return ours, min(tries, key=lambda each: (each.objective > _AS_GOOD * best, each.evaluations))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.limits", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LIMITED, metavar="PROBLEM", help="; ".join(LIMITED))
    parser.add_argument("--seeds", type=int, default=9)
    options, rows, ratios = parser.parse_args(), [], []
    threadpool_limits(1)
    warnings.filterwarnings("ignore", "the limits hold for the pulse's samples")  # for both alike
    for name in options.only or LIMITED:
        ours, theirs = compare(LIMITED[name], options.seeds)
        ratios.append(ours.evaluations / theirs.evaluations)
        cells = [f"{x.objective:.5g} by {x.evaluations:,.0f} in {as_time(x.seconds)}" for x in (theirs, ours)]
        rows.append([name, *cells, f"{ours.objective / theirs.objective:.4f}", as_ratio(ratios[-1])])
    print(
        as_table(["Problem", "SLSQP", "`at_most`", "Optimum over SLSQP's", "Evaluations over SLSQP's"], rows)
    )
    print(f"The median of the last column is {np.median(ratios):.2f}.")


if __name__ == "__main__":
    main()
