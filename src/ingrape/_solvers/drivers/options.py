"""The options that `optimize` and `sweep` share."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.inputs import as_count, as_key, as_nonnegative, as_positive, as_real
from ..._model.pulses.control import as_pulse, check_bounds, check_control
from ..._model.systems.resolution import check_known_terms, check_samples
from ..._model.systems.system import check_systems
from ..._problems.problem import AbstractProblem, is_plain_problem, is_problem, sampling_of, systems_of
from ..._support.arrays import is_traced
from ..._support.text import warn
from ..._support.wrong_arguments import check_function, is_function, wrong_kind
from ..compiled.task import LossFunction, RoutedLoss, Stopping, Task
from ..compiled.task_info import TaskInfo
from ..methods.method import Method
from ..methods.optax_method import OptaxMethod
from ..methods.quasi_newton import QuasiNewton
from ..methods.sqp.method import Sqp

MAX_STEPS = 1000


class Options(NamedTuple):
    """The keywords that `optimize` and `sweep` share, not yet checked."""

    tol: float | None = None
    gtol: float | None = None
    max_steps: int = MAX_STEPS
    time_limit: float | None = None
    progress: bool = False
    checkpoint: Any = None
    accuracy: float | None = None
    at_most: Any = None


def as_stopping(tol: Any, gtol: Any, max_steps: Any) -> Stopping:
    def threshold(value: Any, name: str) -> Any:
        if value is None or (isinstance(value, float) and 0 <= value < np.inf):
            return np.float64(np.nan if value is None else value)
        return as_nonnegative(value, name, ndim=0)

    steps = min(as_count(max_steps, "max_steps", least=0), np.iinfo(np.int32).max)
    return Stopping(threshold(tol, "tol"), threshold(gtol, "gtol"), np.int32(steps))  # pyright: ignore[reportArgumentType]


def as_accuracy(accuracy: Any) -> float | None:
    if accuracy is None:
        return None
    if is_traced(accuracy):
        raise ValueError(
            "`accuracy` sets the number of steps, so it cannot be traced. Give `substeps` instead."
        )
    return float(as_positive(accuracy, "accuracy", ndim=0))


def as_at_most(at_most: Any, lanes: int | None = None) -> dict[str, Any] | None:
    """In a sweep, each limit comes back with one entry for each of the `lanes`."""
    if at_most is None:
        return None
    if not isinstance(at_most, Mapping) or not all(isinstance(name, str) for name in at_most):
        raise wrong_kind(
            "at_most", 'map the names of terms to their limits, as in {"objective": 1e-4}', at_most
        )
    limits = {name: as_real(limit, f"at_most[{name!r}]") for name, limit in at_most.items()}
    for name, limit in limits.items():
        if limit.shape not in ((), (lanes,)):
            each = "" if lanes is None else f", or one for each of the {lanes:,} lanes"
            raise ValueError(f"`at_most[{name!r}]` must be one number{each}, but has shape {limit.shape}.")
    limits = {name: _rounded_down(limit) for name, limit in limits.items()}
    return (limits if lanes is None else {k: np.broadcast_to(x, lanes) for k, x in limits.items()}) or None


def _rounded_down(limit: Any) -> Any:
    """In the precision of the run, so that what meets it there meets the number that was given."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if is_traced(limit):
        return limit.astype(dtype)
    given = np.asarray(limit, float)
    near = np.clip(given, -np.finfo(dtype).max, np.finfo(dtype).max).astype(dtype)
    return np.where(near > given, np.nextafter(near, dtype.type(-np.inf)), near)


def under_limits(task: Task, at_most: dict[str, Any] | None) -> Task:
    if at_most is None:
        return task
    if (method := task.method) is not None and not isinstance(method, QuasiNewton):
        raise ValueError(
            f"`at_most` cannot work with {method.name}, which knows nothing of limits. Use the default "
            "optimiser or quasi_newton, which then take the steps of sequential quadratic programming."
        )
    return task._replace(method=method and Sqp(method.pairs), at_most=at_most)


def as_task(
    problem: Any, control: Any, method: Method | None, stopping: Stopping, refines: bool = False
) -> Task:
    """One that `refines` is in continuous time from the start, whatever its problem states."""
    if not isinstance(problem, AbstractProblem):
        if not is_function(problem):
            raise wrong_kind("problem", "be a Problem or a function of a control", problem)
        check_function(problem, "problem", "a control")
    control = check_bounds(check_control(control))
    if is_problem(problem) and problem.reads_control:
        task = Task(problem, control, method, stopping, reads_parameters=True).in_steps(int(refines))
        return task._replace(problem=RoutedLoss(problem, control, task.may_use_squares()))
    if not is_plain_problem(problem):
        function = LossFunction(partial(problem), control)
        return Task(function, control, method, stopping, reads_parameters=True).in_steps(int(refines))
    control, sampling = check_systems(control, systems := systems_of(problem)), sampling_of(problem)
    task = Task(problem, control, method, stopping, sampling=sampling)
    task = task.in_steps(int(refines)) if sampling.may_matter(control) else task
    if all(system._known_terms is None for system in systems):
        return task
    if sampling.steps(task.factor):  # Whether those steps resolve the terms is judged by the loss.
        return task._replace(control=check_samples(control, systems, as_pulse(control).dt))
    return task._replace(control=check_known_terms(control, systems, as_pulse(control)))


def as_stochastic_task(
    loss: Any, control: Any, method: Method | None, stopping: Stopping, key: Any, refines: bool
) -> Task:
    """For a loss that draws its own noise."""
    if is_problem(loss):
        raise TypeError(
            "`key` needs a function loss(control, key), but `problem` draws nothing. For noise in its "
            "system, write lambda control, key: noise.simulate(problem, control, sources, key, "
            "samples=16).mean()."
        )
    check_function(loss, "problem", "a control", "a key", role="problem")
    if not isinstance(method, OptaxMethod):
        raise ValueError(
            f"{'the default optimiser' if method is None else method.name} cannot take a `key`. It accepts a "
            "step only if the loss falls, and with fresh noise it would wait for a lucky draw and then "
            "stall. Use an optax optimiser such as optax.adam(0.01), or fix the key inside the loss."
        )
    if is_traced(stopping.gtol) or not np.isnan(stopping.gtol):
        raise ValueError(
            "`gtol` cannot work with a `key`, since a noisy gradient never vanishes. Use `tol` or "
            "`max_steps`."
        )
    if refines:
        raise ValueError(
            "`accuracy` cannot work with a `key`, since the noise hides the error. Give the problem "
            "`substeps`."
        )
    control, key = check_bounds(check_control(control)), as_key(key, "key")
    return Task(
        LossFunction(partial(loss), control),
        control,
        method,
        stopping,
        reads_parameters=True,
        finer=None,
        key=key,
    )


def warn_of_idle_tol(task: Task, info: TaskInfo) -> None:
    """Say so when `tol` cannot stop the run."""
    tol = task.stopping.tol
    if is_traced(tol) or not tol > 0:
        return
    floor, _, is_distance, _ = task.problem.loss_info()
    if not is_traced(floor) and floor > 0:
        warn("`tol` has no effect, because this loss's least value is not 0. Use `gtol` or `max_steps`.")
    elif info.precision == np.float32 and tol < (resolution := 1e-9 if is_distance else 1e-6):
        warn(
            f"float32 cannot resolve tol={float(tol):g}; "
            f"its limit for this loss is about {resolution:g}. Call "
            "jax.config.update('jax_enable_x64', True) before building the problem, "
            "and use float64 controls.",
        )
