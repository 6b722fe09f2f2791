"""Each module has `prepare(workload)`, which returns a `Job`."""

from collections.abc import Callable
from typing import Any, NamedTuple

MODULES = {
    "ingrape": "ours",
    "plain JAX": "plain_jax",
    "qutip-qtrl": "qtrl",
    "dynamiqs": "dynamiqs_solvers",
    "ingrape's Qubit": "ours",
    "ingrape on one core": "ours",
    "the calm batch": "ours",
    "one more drive": "ours",
    "filter_functions": "filter_functions_gradient",
    "QuTiP": "qutip_solver",
    'engine "expm"': "reference_engine",
}


class Job(NamedTuple):
    run: Callable[[], Any]
    """What is timed. It returns once the work is done."""
    answer: Callable[[Any], tuple[Any, ...]] = lambda output: output
    """From the output to what `measure.py` checks, such as (value, ∂/∂u), or for a solve (value, u, n)."""
    scale: float = 1
    """How many times `run` the whole workload is."""
