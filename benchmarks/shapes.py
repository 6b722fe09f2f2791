"""One process that meets 300 shapes. Its memory and its mappings must level off. It needs Linux."""

import argparse
from pathlib import Path

import jax
import numpy as np

import ingrape as ig

from .report import as_table
from .workloads import ladder

_CALLS = {
    "optimize": lambda problem, control: ig.optimize(problem, control, max_steps=2).value,
    "grad": lambda problem, control: jax.grad(problem)(control),
    "evolve": lambda problem, control: ig.evolve(problem.system, control, np.eye(4)[0]),
}


def _held() -> list[str]:
    resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e6
    return [f"{resident:,.0f} MB", f"{len(Path('/proc/self/maps').read_bytes().splitlines()):,}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.shapes", description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--calls", nargs="+", choices=_CALLS, default=[*_CALLS], help="they take turns")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)

    print(as_table(["Shapes", "Resident memory", "Mappings"], [["0", *_held()]]), end="")
    for done in range(options.count):
        work = ladder(4, 20 + done)
        a = work.lowering
        system = ig.System(work.hamiltonian, [work.drive], [a], [[a, a.T]])
        problem = ig.Problem(system, work.initial, ig.Distance(work.target))
        call = _CALLS[options.calls[done % len(options.calls)]]
        jax.block_until_ready(call(problem, ig.PiecewiseConstant(work.u, w=work.w, duration=work.duration)))
        if (done + 1) % max(1, options.count // 6) == 0:
            print(f"| {' | '.join([str(done + 1), *_held()])} |", flush=True)


if __name__ == "__main__":
    main()
