"""Time every form of the `wilcox` engine, beside the one that the cost model in `costs` picks."""

import statistics
import timeit
from unittest import mock

import jax

from ingrape._engines.generators import costs

from .contenders import ours
from .workloads import Workload, dense, ladder


def _compare(work: Workload) -> str:
    with mock.patch.object(costs, "plans", wraps=costs.plans) as spy:
        ours.prepare(work).run()
    cells = []
    for plan in costs.plans(*spy.call_args_list[0].args):
        with mock.patch.object(costs, "plans", return_value=[plan]):
            jax.clear_caches()  # or the first form's program would be reused
            job = ours.prepare(work)
            job.run()
        seconds = statistics.median(timeit.repeat(job.run, number=1, repeat=15))
        cells.append(f"{plan.form} {seconds * 1e3:.3g} ms")
    return ", ".join(cells)


if __name__ == "__main__":
    print("The first form on each line is the one that is chosen.")
    for make in (ladder, dense):
        for levels in (3, 4, 6, 8, 12, 16, 20, 24):
            print(f"{make.__name__}-{levels}: {_compare(make(levels))}", flush=True)
