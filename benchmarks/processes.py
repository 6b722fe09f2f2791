"""Whole processes, from start to exit: the workload `cold`, and the command line."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from .workloads import TOL

PEER = "`cold`, qutip-qtrl"
_ROUNDS = 7
_SCRIPTS = Path(__file__).with_name("scripts")


def compare() -> dict[str, float]:
    """Median seconds. They take turns, after a round that fills Python's and matplotlib's own caches."""
    times = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        dropped = "COMPILATION_CACHE", "PYTHONDONTWRITEBYTECODE"
        cached = {name: value for name, value in os.environ.items() if not any(x in name for x in dropped)}
        cached |= {"XDG_CACHE_HOME": folder}
        uncached = cached | {"JAX_ENABLE_COMPILATION_CACHE": "false"}

        def timed(name: str, environment: dict[str, str], *arguments: str | Path) -> str:
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=environment,
                check=True,
                capture_output=True,
                text=True,
            )
            times[name].append(time.perf_counter() - start)
            return done.stdout

        subprocess.run([sys.executable, "-m", "ingrape", "init"], cwd=folder, check=True, capture_output=True)
        run = "-m", "ingrape", "run", "problem.toml", "--out", "out", "--force", "--json"
        for _ in range(1 + _ROUNDS):
            shutil.rmtree(Path(folder, "ingrape"), ignore_errors=True)
            losses = [
                float(timed(PEER, uncached, _SCRIPTS / "solve_with_qtrl.py")),
                float(timed("`cold`, ingrape", uncached, _SCRIPTS / "solve_with_ingrape.py")),
                json.loads(timed("`ingrape run`, first", cached, *run))["value"],
                json.loads(timed("`ingrape run`, second", cached, *run))["value"],
            ]
            if not max(losses) < TOL:
                raise AssertionError(f"the losses are {losses}")
            for flag in ("--help", "--version"):
                timed(f"`ingrape {flag}`", cached, "-m", "ingrape", flag)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}
