"""`sweep`: many independent problems, over every device and host."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._model.inputs import as_count, as_positive
from ..._model.phase import check_phase
from ..._model.resolution import check_resolution
from ..._support.arrays import is_key, is_traced
from ..compiled.facts import facts_of
from ..compiled.loop import RUNNING
from ..compiled.program import none_compiled
from ..compiled.task import Task
from ..methods.space import parameters_of, with_parameters
from ..result import Interrupted, LaneControls, Result
from .checkpoints import Checkpoint
from .cohort import build_cohort, on_host
from .optimizers import as_method
from .options import MAX_STEPS, as_stopping, as_task, warn_of_idle_tol
from .schedule import Ledger, plan
from .supervision import Supervisor
from .work import Work

if TYPE_CHECKING:
    import optax


def sweep(
    build: Callable[[Any], tuple[Any, Any]],
    values: Any,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    max_steps: int = MAX_STEPS,
    time_limit: float | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_budget: float = 1e9,
    chunk_size: int | None = None,
) -> Result:
    """Solve `build(value)` for each of L entries along the leading axis of `values`.

    Every lane has its own steps, stop and status. Lanes are sharded over the local devices, and under
    `jax.distributed` over the processes, each of which must make the same call and gets the whole result.

    Args:
        build: Maps one entry to `(problem, control)`. It runs under `jax.vmap`, or lane by lane, more
            slowly, if it needs concrete numbers.
        values: An array (L, ...) or a list, or a tuple or dict of them with the same leading length.
        optimizer: As for `optimize`.
        tol: As for `optimize`, in each lane.
        gtol: As for `optimize`, in each lane.
        max_steps: The most accepted steps in each lane.
        time_limit: The most seconds for the whole sweep.
        progress: Say when it is compiling, and show how many lanes have finished.
        checkpoint: A file that is kept up to date, and from which the same call resumes.
        memory_budget: Bytes for the work in hand, apart from the result.
        chunk_size: The most lanes to hold at once.

    Returns:
        One result in which every array has a leading axis of L lanes. See `Result.lane` and `Result.best`.

    Raises:
        Interrupted: After Ctrl-C, with every lane's best point so far.

    Examples:
        >>> import ingrape as ig
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> def build(z):
        ...     target = ig.Distance(ig.from_bloch([0, 0, z]))
        ...     return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), guess
        >>> results = ig.sweep(build, [0.4, 0.5])
        >>> results.pulse.u.shape, results.best().status
        ((2, 10, 1), Status.reached_tol)
    """
    method, stopping = as_method(optimizer), as_stopping(tol, gtol, max_steps)
    values, count = _as_values(values)
    budget = float(as_positive(memory_budget, "memory_budget", ndim=0))
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")

    def build_task(value: Any) -> Task:
        built = build(value)
        if not isinstance(built, tuple | list) or len(built) != 2:
            raise TypeError(f"`build` must return (problem, control), but returned {type(built).__name__}.")
        return as_task(*built, method, stopping)  # pyright: ignore[reportCallIssue]

    share = -(-count // jax.process_count())
    lanes = np.minimum(jax.process_index() * share + np.arange(share), count - 1)
    supervisor = Supervisor(share, "lane", progress, time_limit)
    if none_compiled():
        supervisor.say_compiling()
    first = build_cohort(build_task, values, lanes[:1])
    facts = facts_of(first.skeleton)
    example = first.skeleton.fill(first.rows(np.array(0)))
    warn_of_idle_tol(example, facts)
    file = None
    if checkpoint is not None:
        file = Checkpoint(
            _own_path(Path(checkpoint)), facts, {"number of lanes": count}, example.method, stopping
        )
    planned = plan(first, facts, share, budget, chunk_size)
    work, ledger = (
        Work(build_task, values, lanes, first, planned, supervisor, file),
        Ledger(facts, share, planned.cohort),
    )
    work.resume(ledger)
    with supervisor:
        control, outcome = work.solve(ledger)

    status = np.where(
        ledger.run.status == RUNNING, supervisor.reason_to_stop() or 0, ledger.run.status
    ).astype(np.int32)
    steps, evaluations = (_from_all_processes(x, count) for x in (ledger.run.steps, ledger.run.evaluations))
    history = ledger.history(int(steps.max()) + 1, outcome.value)
    del ledger
    control, pulse, value, terms, status, history = jax.tree.map(
        lambda leaf: _from_all_processes(leaf, count) if eqx.is_array(leaf) else leaf,
        (
            with_parameters(control, outcome.parameters),
            outcome.pulse,
            outcome.value,
            outcome.terms,
            status,
            history,
        ),
    )
    check_phase(None, outcome.phase_error, facts.single)
    check_resolution(None, outcome.coarseness)
    if work.code_differs:
        control = LaneControls(control, partial(_lane_control, build, values))
    result = Result(control, pulse, value, steps, status, history, terms, evaluations)
    if supervisor.interrupted:
        raise Interrupted(result)
    return result


def _lane_control(build: Callable[[Any], Any], values: Any, lane: int, trained: Any) -> Any:
    guess = build(jax.tree.map(lambda leaf: leaf[lane], values))[1]
    return with_parameters(guess, parameters_of(trained))


def _as_values(values: Any) -> tuple[Any, int]:
    if is_traced(values):
        raise TypeError(
            "`sweep` schedules its lanes from the host, so `values` cannot be traced. "
            "Use `jax.vmap` of `optimize`."
        )

    def is_column(node: Any) -> bool:
        return isinstance(node, range) or (
            isinstance(node, list) and not any(getattr(entry, "ndim", 0) for entry in node)
        )

    values = jax.tree.map(on_host, values, is_leaf=is_column)
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            "every array in `values` must have the same leading length, at least 1, "
            f"but the shapes are {shapes}."
        )
    return values, shapes[0][0]


def _own_path(path: Path) -> Path:
    processes = jax.process_count()
    return path if processes == 1 else path.with_name(f"{path.name}.{jax.process_index()}-of-{processes}")


def _from_all_processes(rows: Any, count: int) -> jax.Array:
    if jax.process_count() == 1:
        return jax.device_put(rows)
    if is_key(rows):
        return jax.random.wrap_key_data(
            _from_all_processes(jax.random.key_data(rows), count), impl=jax.random.key_impl(rows)
        )
    if not rows.size:
        return jnp.zeros((count, *rows.shape[1:]), rows.dtype)
    from jax.experimental.multihost_utils import process_allgather  # noqa: PLC0415 - slow to load

    return jax.device_put(process_allgather(np.asarray(rows), tiled=True)[:count])
