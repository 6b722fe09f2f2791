"""Every way of computing a gradient, compared.

Each engine gives the whole gradient in reverse mode, and its slope along one random direction in forward
mode. Finite differences of fourth order give it once more, from values alone. Errors are judged in the
parameters' natural units, so that a parameter which is small in the user's units is not overlooked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._engines.choice import suitable
from .._engines.engine import Cost, Engine, total_cost
from .._engines.evolution import structure_for
from .._engines.reference import Reference
from .._model.inputs import as_positive
from .._model.pulses.control import Control, as_pulse
from .._model.pulses.fixed import is_fixed
from .._model.pulses.pulse import Pulse
from .._problems.problem import Choices, check_engines, evolutions_of, pulse_of
from .._solvers.compiled.functions import guess_and_box, ready
from .._solvers.compiled.minimization import Minimization
from .._solvers.compiled.task import Task
from .._solvers.methods.space import Box, Space, Vector, parameters_of
from .._support.memory import device_memory
from .._support.placement import on_device_of, uncommitted
from .._support.text import counted
from .._support.wrong_arguments import check_function, explains_order, wrong_kind
from ._approximations import on_engine
from ._oracle import MOST_LEVELS, mpmath_expm
from ._report import Comparison, Report
from ._tasks import task_of

# What one method may cost before it is thinned out or left out, by the engines' own estimate.
_MICROSECONDS = 3e7
_MOST_DIFFERENCES_OF_A_FUNCTION = 200  # whose cost is unknown
_DIFFERENCES, _REVERSE, _FORWARD = "finite differences", "reverse mode", "forward mode"
_OFFSETS = np.arange(-2, 3)


@explains_order
def check_gradients(
    problem: Callable[[Any], Array],
    control: Control | Pulse,
    gradient: Callable[[Any], Any] | None = None,
    *,
    mpmath: bool = False,
    tol: float | None = None,
) -> Report:
    """Compare the gradient in the control's parameters across engines, modes and finite differences.

    Every engine that applies is checked in reverse and in forward mode, and so is one that was handed in as
    `engine=`. A plain function chooses its own engines, so its reverse mode is the reference.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`, or any function from `control` to a number.
        control: Where to differentiate. A parameter outside its bounds is first moved onto them.
        gradient: A function of your own to check too. It takes the control and returns a pytree like it,
            as `equinox.filter_grad` does, or a tuple of arrays in the order of the control's fields.
        mpmath: Make the reference one whose exponentials and Wilcox integrals have 30 digits. It takes
            about 0.1 s a segment for a qubit, and grows as N⁶. Otherwise the reference is engine `"expm"`.
        tol: The largest relative error that passes. The default is 1e-9, or 2e-3 in float32. Finite
            differences are never held to less than 1e-6, or 5e-2 in float32.

    Returns:
        One comparison with the reference for each method.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> ig.check_gradients(problem, ig.controls.paper_guess(duration=5.0, segments=10)).passed
        True
    """
    if gradient is not None:
        check_function(gradient, "gradient", "the control")
    if not isinstance(mpmath, bool | int | np.bool_ | None):
        raise wrong_kind("mpmath", "be True or False", mpmath)
    with on_device_of(control, problem):
        return _compare(*uncommitted((problem, control)), gradient, mpmath, tol)


def _loss(work: Minimization, x: Vector) -> Array:
    return work.landscape().loss(x)


def _gradient(work: Minimization, x: Vector) -> Vector:
    return jax.grad(work.landscape().loss)(x)


def _slope(work: Minimization, x: Vector, direction: Vector) -> Array:
    return jax.jvp(work.landscape().loss, (x,), (direction,))[1]


def _losses(work: Minimization, x: Vector, entries: Array, nodes: Array) -> Array:
    """For each of `entries`, the losses with that entry of x at its `nodes`."""

    def losses(row: tuple[Array, Array]) -> Array:
        return jax.vmap(lambda value: work.landscape().loss(x.at[row[0]].set(value)))(row[1])

    return jax.lax.map(losses, (entries, nodes))


def _finite_differences(run: Callable[..., Any], x: np.ndarray, box: Box, entries: np.ndarray) -> np.ndarray:
    """The gradient at `entries`, by steps within the bounds. It is NaN elsewhere, and without room."""
    low, high, scale = (np.asarray(vector)[entries] for vector in box[:3])
    step = np.minimum(np.finfo(x.dtype).eps ** 0.2 * scale / 2, (high - low) / 8)
    shifts = np.where(x[entries] - 2 * step < low, 2, np.where(x[entries] + 2 * step > high, -2, 0))
    nodes = (x[entries, None] + step[:, None] * (_OFFSETS + shifts[:, None])).astype(x.dtype)
    values = np.asarray(run(_losses, x, entries, nodes), float)
    stencils = [np.linalg.inv(np.vander(_OFFSETS + shift, increasing=True))[1] for shift in (-2, 0, 2)]
    changes = np.sum(np.array(stencils)[shifts // 2 + 1] * (values - values[:, 2:3]), 1)
    gradient = np.full(len(x), np.nan)
    gradient[entries] = changes / np.where(step > 0, step, np.nan)
    return gradient


class _Judge(NamedTuple):
    """Compares derivatives with the reference's gradient."""

    expected: np.ndarray
    scale: np.ndarray
    sizes: np.ndarray
    """For each entry, the size in natural units beside which its error counts."""
    space: Space
    segments: int

    @staticmethod
    def of(expected: np.ndarray, scale: np.ndarray, least: float, space: Space, segments: int) -> "_Judge":
        parts = np.split(np.abs(expected * scale), np.cumsum(space.sizes)[:-1])
        sizes = np.maximum(np.repeat([part.max(initial=0) for part in parts], space.sizes), least)
        return _Judge(expected, scale, np.where(sizes > 0, sizes, 1), space, segments)

    def of_gradient(
        self, method: str, found: np.ndarray, tol: float, forward: float | None = None
    ) -> Comparison:
        errors = np.nan_to_num(np.abs(found - self.expected), nan=np.inf, posinf=np.inf)
        relative = errors * self.scale / self.sizes
        place = _place(self.space, int(np.argmax(relative)), self.segments)
        return Comparison(method, float(errors.max()), float(relative.max()), *place, tol, forward)

    def of_slope(self, run: Callable[..., Any], x: np.ndarray) -> tuple[float, float] | None:
        """Forward mode's absolute and relative errors, or None if a `custom_vjp` forbids it."""
        signs = np.random.default_rng(0).choice([-1, 1], len(x))
        direction = (signs * self.scale).astype(x.dtype)
        try:
            slope = float(run(_slope, x, direction))
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            return None
        error = float(
            np.nan_to_num(abs(slope - direction.astype(float) @ self.expected), nan=np.inf, posinf=np.inf)
        )
        return error, error / float(np.linalg.norm(self.sizes))


def _compare(
    problem: Any,
    control: Control | Pulse,
    gradient: Callable[[Any], Any] | None,
    mpmath: bool,
    tol: float | None,
) -> Report:
    pulse = as_pulse(control)
    single = pulse.dt.dtype == np.float32
    tol = (2e-3 if single else 1e-9) if tol is None else float(as_positive(tol, "tol", ndim=0))
    problem, control, task = task_of(problem, control)
    played = pulse if task.reads_parameters else pulse_of(problem, control)
    methods, notes = _methods(task, played, mpmath)
    own, space = ready(task), Space(control)
    x, box = own(guess_and_box)
    control, scale = space.unravel(jax.device_put(x)), np.asarray(box.scale, float)
    nearby = np.clip(x + (scale / len(x) ** 0.5).astype(x.dtype), box.low, box.high)
    loss, runs = (
        float(problem(control)),
        {name: ready(task._replace(engines=each)) for name, each in methods.items()},
    )

    reference, *others = runs
    expected = runs[reference](_gradient, x)
    # Entries far below the loss's own scale are rounding, and are judged against that scale instead.
    change = float(own(_loss, nearby)) - loss
    least = (3e-2 if single else 1e-3) * np.nanmax([abs(loss), abs(change), *np.abs(expected * scale)])
    judge, rows = _Judge.of(expected, scale, least, space, len(pulse.dt)), []
    slopes = {name: judge.of_slope(runs[name], x) for name in (others or [reference])}
    notes += [
        f"Forward mode is left out for {name}: a custom_vjp forbids it."
        for name in slopes
        if not slopes[name]
    ]
    for name, slope in slopes.items():
        if name != reference:
            rows.append(judge.of_gradient(name, runs[name](_gradient, x), tol, slope and slope[1]))
        elif slope is not None:
            rows.append(Comparison(_FORWARD, *slope, "-", None, tol))

    entries = _affordable_entries(task, played, len(x))
    if len(entries) < len(x):
        notes.append(f"Finite differences cover {len(entries)} of the {len(x)} parameters.")
    covered = np.isin(np.arange(len(x)), entries) & (box.low < box.high)
    differences = np.where(covered, _finite_differences(own, x, box, entries), expected)
    rows.append(judge.of_gradient(_DIFFERENCES, differences, max(tol, 5e-2 if single else 1e-6)))
    if gradient is not None:
        rows.append(
            judge.of_gradient(
                "supplied", _conjugation_signs(space) * _as_vector(gradient(control), space), tol
            )
        )
    return Report(reference, tuple(rows), tuple(notes))


def _cost(engines: Choices, pulse: Pulse) -> Cost:
    return total_cost(choice.cost(len(pulse.dt), pulse.dt.dtype) for choice in engines)


def _affordable_entries(task: Task, pulse: Pulse, count: int) -> np.ndarray:
    """Those to try by finite differences, evenly spread."""
    most = _MOST_DIFFERENCES_OF_A_FUNCTION
    if task.engines:
        most = max(16, int(min(_MICROSECONDS / _cost(task.engines, pulse).microseconds, count)))
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int))


def _methods(task: Task, pulse: Pulse, mpmath: bool) -> tuple[dict[str, Choices], list[str]]:
    """The engines to compare by their names, with the reference first, and notes on any that are left out."""
    problem, evolutions = task.problem, evolutions_of(task.problem)
    if not evolutions:
        if mpmath:
            raise ValueError("`mpmath` needs a Problem, since a plain function chooses its own engines.")
        return {_REVERSE: ()}, []
    check_engines(problem, task.engines, pulse)
    structures, methods, notes = [structure_for(each) for each in evolutions if not each.purpose], {}, []
    levels = max(structure.dimension for structure in structures)
    if mpmath and levels > MOST_LEVELS:
        raise ValueError(
            f"`mpmath` would take days at {levels} levels; it is offered for up to {MOST_LEVELS}."
        )
    if mpmath:
        methods["mpmath"] = on_engine(problem, Reference(mpmath_expm))
    names = suitable(*structures)
    for name in sorted(names, key=lambda name: name != Reference.name):
        cost = _cost(engines := on_engine(problem, name), pulse)
        if name == names[0] or (cost.microseconds < 4 * _MICROSECONDS and cost.bytes < device_memory()):
            methods[name] = engines
        else:
            notes.append(
                f"Engine {name} is left out: it is too slow for {counted(levels, 'level')} and "
                f"{counted(len(pulse.dt), 'segment')}."
            )
    if handed_in := dict.fromkeys(each.engine.name for each in evolutions if isinstance(each.engine, Engine)):
        name = ", ".join(handed_in)
        methods[f"{name} (given)" if name in methods else name] = task.engines
    return methods, notes


def _conjugation_signs(space: Space) -> np.ndarray:
    """JAX's gradient in a complex parameter is ∂/∂Re − i·∂/∂Im."""
    leaves = parameters_of(space.tree)
    return np.concatenate(
        [np.repeat([1, -1] if np.iscomplexobj(leaf) else [1], leaf.size) for leaf in leaves]
    )


def _as_vector(supplied: Any, space: Space) -> np.ndarray:
    own = parameters_of(space.tree)
    if isinstance(supplied, dict) and all(hasattr(space.tree, name) for name in supplied):
        supplied = [supplied[name] for name in vars(space.tree) if name in supplied]
    arrays = parameters_of(supplied)
    if [np.squeeze(array).shape for array in arrays] != [np.squeeze(array).shape for array in own]:
        raise ValueError(
            f"`gradient` must return arrays of shapes {[array.shape for array in own]}, like the control's "
            f"parameters, but returns {[array.shape for array in arrays]}."
        )
    return np.asarray(
        space.ravel([np.asarray(array, like.dtype) for array, like in zip(arrays, own, strict=True)])
    )


def _place(space: Space, entry: int, segments: int) -> tuple[str, int | None]:
    leaves = jax.tree.leaves_with_path(space.tree, is_leaf=is_fixed)
    named = [(path, leaf) for path, leaf in leaves if parameters_of(leaf)]
    array = int(np.searchsorted(np.cumsum(space.sizes), entry, side="right"))
    path, leaf = named[array]
    index = [int(i) for i in np.unravel_index((entry - sum(space.sizes[:array])) % leaf.size, leaf.shape)]
    name = jax.tree_util.keystr(path).lstrip(".").replace("_remainder.", "")
    return f"{name}{index or ''}", index[0] if leaf.shape[:1] == (segments,) else None
