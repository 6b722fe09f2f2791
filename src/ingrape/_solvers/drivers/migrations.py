"""Checkpoints of formats 1 and 2, as today's solvers would hold them."""

from typing import Any

import jax
import numpy as np

from ..compiled.facts import Facts
from ..methods.limited_memory import QuasiNewton
from ..methods.method import Method

STATE_SIZE = "size of optimiser state"
_DEFAULTS = ("quasi_newton", "gauss_newton then quasi_newton")


def named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def state_size(searches: Any) -> int:
    """As every format counts it."""
    return sum(leaf.size for search in searches for leaf in jax.tree.leaves(search[:3]))


def upgrade(
    arrays: dict[str, np.ndarray], settings: dict[str, Any], facts: Facts, method: Method | None
) -> None:
    """In place. One of another task is left for its settings to refuse.

    A quasi-Newton stage starts afresh from the best point, since its memory had another form and other units.
    """
    before, now = str(settings.get("optimiser")), " then ".join(facts.names)
    if before != now and not (method is None and before in _DEFAULTS):
        return
    stages, steps = before.split(" then "), arrays["run/steps"]
    turns = [arrays[f"searches/{stage}/turns"] for stage in range(len(stages))]
    counted = sum(turns) if turns[0].shape == steps.shape else 0  # a sweep holds only those of one cohort
    arrays["run/evaluations"] = np.maximum(counted, steps + arrays["run/begun"])
    arrays |= {name: np.full(steps.shape, np.nan) for name in named({"run": {"terms": facts.run.terms}})}

    kept = before == now and stages[0] != QuasiNewton.name
    for name, blank in named({"searches": facts.searches}).items():
        if not (kept and name.startswith("searches/0/")):
            arrays[name] = np.zeros((*turns[0].shape, *blank.shape), blank.dtype)
        elif name == "searches/0/rejected" or name.startswith("searches/0/units/"):
            arrays.setdefault(name, np.zeros((*turns[0].shape, *blank.shape), blank.dtype))
    if before != now:
        arrays["run/stage"] = np.where(arrays["run/begun"], len(facts.names) - 1, 0)
    if QuasiNewton.name in stages:
        settings |= {"optimiser": now, STATE_SIZE: state_size(facts.searches)}
