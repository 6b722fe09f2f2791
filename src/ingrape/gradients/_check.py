"""Every way of computing a gradient, compared."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._engines.choice import suitable
from .._engines.engine import EngineMaker, total_cost
from .._engines.reference import Reference
from .._model.inputs import as_positive
from .._model.pulses.control import Control, as_pulse
from .._model.pulses.fixed import is_fixed
from .._model.pulses.pulse import Pulse
from .._problems.problem import AbstractProblem
from .._solvers.drivers.options import as_stopping, as_task
from .._solvers.methods.descent import AdaptiveDescent
from .._solvers.methods.space import Space, parameters_of
from .._support.memory import device_memory
from .._support.placement import on_device_of, uncommitted
from .._support.text import counted
from .._support.wrong_arguments import check_function, explains_order, wrong_kind
from ..controls._piecewise import PiecewiseConstant
from ._approximations import around, check_problem, gradient_through
from ._differences import finite_differences
from ._oracle import MOST_LEVELS, mpmath_expm
from ._report import Comparison, Report

# What one method may cost before it is thinned out or left out, by the engines' own estimate.
_MICROSECONDS = 3e7
_DIFFERENCES = "finite differences"


@explains_order
def check_gradients(
    problem: AbstractProblem,
    control: Control | Pulse,
    gradient: Callable[[Any], Any] | None = None,
    *,
    mpmath: bool = False,
    tol: float | None = None,
) -> Report:
    """Compare the gradient in the control's parameters across engines and finite differences.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`.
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


def _compare(
    problem: AbstractProblem,
    control: Control | Pulse,
    gradient: Callable[[Any], Any] | None,
    mpmath: bool,
    tol: float | None,
) -> Report:
    pulse = as_pulse(control)
    if isinstance(control, Pulse):
        control = PiecewiseConstant(*(x if x.size else None for x in (pulse.u, pulse.n)), times=pulse.times)
    # Any method that is not scale-free leaves the control in the user's own parameters.
    task = as_task(
        check_problem(problem), control, AdaptiveDescent(1.0, 1.0, 0.5), as_stopping(None, None, 0)
    ).with_engines()
    landscape, x = task.landscape(jax.jit(lambda: task.units())()), np.asarray(task.guess())
    space, control = landscape.space, landscape.space.unravel(task.guess())
    single = pulse.dt.dtype == np.float32
    tol = (2e-3 if single else 1e-9) if tol is None else float(as_positive(tol, "tol", ndim=0))
    tolerances = {_DIFFERENCES: max(tol, 5e-2 if single else 1e-6)}
    loss = float(problem(control))

    makers, notes = _applicable(problem, pulse, mpmath)
    gradients = {
        name: np.asarray(space.ravel(gradient_through(problem, control, each)))
        for name, each in makers.items()
    }
    affordable = (
        int(np.clip(_MICROSECONDS / total_cost(task.engines, pulse).microseconds, 16, len(x)))
        if len(x) > 16
        else len(x)
    )
    entries = np.unique(np.linspace(0, len(x) - 1, affordable).round().astype(int))
    if len(entries) < len(x):
        notes.append(f"Finite differences cover {len(entries)} of the {len(x)} parameters.")
    differences = finite_differences(landscape, x, entries)
    covered = np.isin(np.arange(len(x)), entries) & np.asarray(landscape.box.low < landscape.box.high)
    reference = next(iter(gradients))
    signs = _conjugation_signs(space)
    gradients[_DIFFERENCES] = np.where(covered, signs * differences, gradients[reference])
    if gradient is not None:
        gradients["supplied"] = _as_vector(gradient(control), space)

    # Entries far below the loss's own scale are rounding, and are judged against that scale instead.
    scale, expected = np.asarray(landscape.box.scale, float), gradients.pop(reference)
    nearby = float(landscape.loss(landscape.box.clip(x + (scale / len(x) ** 0.5).astype(x.dtype))))
    floor = (3e-2 if single else 1e-3) * np.nanmax([abs(loss), abs(nearby - loss), *np.abs(expected * scale)])
    parts = np.split(np.abs(expected * scale), np.cumsum(space.sizes)[:-1])
    sizes = np.maximum(np.repeat([part.max(initial=0) for part in parts], space.sizes), floor)
    rows = []
    for name, found in gradients.items():
        errors = np.nan_to_num(np.abs(found - expected), nan=np.inf, posinf=np.inf)
        relative = errors * scale / np.where(sizes > 0, sizes, 1)
        place = _place(space, int(np.argmax(relative)), len(pulse.dt))
        rows.append(
            Comparison(name, float(errors.max()), float(relative.max()), *place, tolerances.get(name, tol))
        )
    return Report(reference, tuple(rows), tuple(notes))


def _applicable(
    problem: AbstractProblem, pulse: Pulse, mpmath: bool
) -> tuple[dict[str, EngineMaker], list[str]]:
    """The reference comes first."""
    structures, makers, notes = problem._structures(), {}, []
    levels = max(structure.dimension for structure in structures)
    if mpmath and levels > MOST_LEVELS:
        raise ValueError(
            f"`mpmath` would take days at {levels} levels; it is offered for up to {MOST_LEVELS}."
        )
    if mpmath:
        makers["mpmath"] = around(mpmath_expm)
    kinds = suitable(*structures)
    for kind in sorted(kinds, key=lambda kind: kind is not Reference):
        cost = total_cost(problem._engines(kind.of), pulse)
        if kind is kinds[0] or (cost.microseconds < 4 * _MICROSECONDS and cost.bytes < device_memory()):
            makers[kind.name] = kind.of
        else:
            notes.append(
                f"Engine {kind.name} is left out: it is too slow for {counted(levels, 'level')} and "
                f"{counted(len(pulse.dt), 'segment')}."
            )
    return makers, notes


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
