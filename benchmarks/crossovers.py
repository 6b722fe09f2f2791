"""Time every form of the engines `wilcox` and `kets`, beside the one that the cost model in `costs` picks."""

import statistics
import timeit
from unittest import mock

import jax

from ingrape._engines.generators import costs

from . import applications
from .applications import Application
from .contenders import ours
from .workloads import Workload, dense, ladder

_HOPELESS = 30  # times the fastest form's estimate

CASES = [
    *((make, (levels,)) for make in (ladder, dense) for levels in (3, 4, 6, 8, 12, 16, 20, 24)),
    *((applications.transmons, (levels, 50, decays)) for decays in (True, False) for levels in (2, 3, 4, 6)),
    *((applications.fourier_gate, (spins,)) for spins in (2, 3, 4, 5, 6)),
    *((applications.cat_state, (levels,)) for levels in (4, 8, 30, 100)),
    *((applications.ghz_state, (spins,)) for spins in (3, 5, 7, 9)),
]


def _compare(work: Workload | Application) -> str:
    name = "ket_plans" if isinstance(work, Application) and not work.jumps else "plans"
    with mock.patch.object(costs, name, wraps=getattr(costs, name)) as spy:
        ours.prepare(work).run()
    plans, cells = getattr(costs, name)(*spy.call_args_list[0].args), []
    for plan in plans:
        if plan.apply_time > _HOPELESS * plans[0].apply_time:
            break
        with mock.patch.object(costs, name, return_value=[plan]):
            jax.clear_caches()  # or the first form's program would be reused
            job = ours.prepare(work)
            job.run()
        seconds = statistics.median(timeit.repeat(job.run, number=1, repeat=7))
        cells.append(f"{plan.form} {seconds * 1e3:.3g} ms")
    return ", ".join(cells)


if __name__ == "__main__":
    print("The first form on each line is the one that is chosen.")
    for make, arguments in CASES:
        print(f"{make.__name__}{arguments}: {_compare(make(*arguments))}", flush=True)
