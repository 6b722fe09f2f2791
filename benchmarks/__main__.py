"""Run the workloads beside their peers, and write results.json, table.md and plot.png."""

import argparse
import json
import os
from pathlib import Path

from . import measure, processes, report
from .worker import ON_ONE_CORE
from .workloads import STAND_INS, WORKLOADS


def _peers(name: str) -> list[str]:
    if "," in name:
        return []
    if stand_ins := [who for workload, who in STAND_INS if workload == name]:
        return stand_ins
    if name == "sweep" or name.endswith("-steps"):
        return [ON_ONE_CORE]
    if name.endswith("-32") or name.startswith(("gate-open", "ket-", "ladder-batch", "resonator")):
        return ["dynamiqs"]  # the others take many minutes a call
    if name.startswith("jacobian"):
        return ['engine "expm"']
    return {
        "qubit-sync": ["plain JAX"],
        "qubit-batch": ["plain JAX"],
        "qubit-long": ["plain JAX"],
        "solve": ["plain JAX", "qutip-qtrl"],
        "solve-batch": ["qutip-qtrl"],
        "gate-closed": ["qutip-qtrl"],
        "readout": ["QuTiP"],
        "noise-1": ["filter_functions"],
        "noise-2": ["filter_functions"],
        "smooth": ["dynamiqs"],
        "lab-frame": ["dynamiqs"],
    }.get(name, ["plain JAX", "qutip-qtrl", "dynamiqs"])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    names = [*WORKLOADS, "cold"]
    parser.add_argument("--only", nargs="+", choices=names, metavar="WORKLOAD", help="; ".join(names))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # first calls must compile
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the contenders share one GPU

    results, whole = {}, {}
    for name in options.only or names:
        print(f"{name} ...", flush=True)
        if name == "cold":
            whole = processes.compare()
        else:
            results[name] = measure.compare(name, [report.OURS, *_peers(name)])
        (options.out / "results.json").write_text(json.dumps(results | {"cold": whole}, indent=2))
    table = report.markdown(results, whole, whole.get(processes.PEER))
    (options.out / "table.md").write_text(table, encoding="utf-8")
    if results:
        report.draw(results, options.out / "plot.png")
    print(f"\n{table}")


if __name__ == "__main__":
    main()
