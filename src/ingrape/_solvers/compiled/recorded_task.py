"""A task with recordings in place of all code that is not self-contained, so that no program goes stale.

`_support/recording.py` says what a recording is. A control is recorded through its `Parametrization`, and a
problem through its `evaluate_states`, which takes in any objective or penalty. The systems stay as data, so
that a sweep can still read their operators to choose its engines.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from ..._engines.engine import NO_COST, Cost
from ..._engines.evolution import Evolution, Evolved, evolved_shapes, run
from ..._model.pulses.control import Control, Scales, may_be_smooth, shape_of
from ..._model.pulses.fixed import expose
from ..._model.pulses.sampling import Refinement, Sampling, UnknownShape, can_be_refined
from ..._model.states.states import is_factored
from ..._model.time_dependence.coefficients import TracedFunction
from ..._model.time_dependence.sampling import tracing_function
from ..._problems.ensemble import Ensemble
from ..._problems.loss import Evaluation, LossInfo, resolved
from ..._problems.problem import AbstractProblem, Choices, evolutions_of, split_among
from ..._support.arrays import is_traced, module_of
from ..._support.module import replaced
from ..._support.recording import Recording, is_self_contained, record, runs_declared_code, self_contained
from ..._transforms.guards import as_solver
from ..._transforms.shard_map import varying_axes
from ..methods.optax_method import OptaxMethod
from ..methods.space import parameters_of
from .parametrization import Parametrization
from .task import LossArgument, Task

_UNSMOOTHED = np.int32(np.iinfo(np.int32).max)


def _recorded_variables(variables: Parametrization, parameters: list[Array]) -> Parametrization:
    """`parameters` are the user's own."""
    start = variables.start

    def kept(function: Any, *examples: Any, differentiated: bool = False) -> Any:
        return None if function is None else record(function, *examples, differentiated=differentiated)

    pulse = record(variables.pulse, start)
    u, n, dt = jax.tree.leaves(pulse.shapes)
    scales = Scales._make(jax.ShapeDtypeStruct(x.shape[1:], dt.dtype) for x in (u, n, dt))
    return Parametrization(
        start=start,
        pulse=pulse,
        played=kept(variables.played, start, differentiated=True),
        finer=kept(variables.finer, start, np.False_),
        warnings=kept(variables.warnings, start),
        bounds=kept(variables.bounds, start),
        step_sizes=kept(variables.step_sizes, start, scales),
        original=kept(variables.original, start, differentiated=True),
        original_pulse=kept(variables.original_pulse, parameters, differentiated=True),
        unlimited_pulse=kept(variables.unlimited_pulse, start, differentiated=True),
        time_reversed=kept(variables.time_reversed, start),
        projected=kept(variables.projected, start),
    )


@self_contained
class _RecordedProblem(AbstractProblem):
    _evolutions: tuple[Evolution, ...]
    _info: LossInfo
    _recordings: tuple[Recording, ...]
    """Of `evaluate_states`."""
    _keys: tuple[Hashable, ...] = eqx.field(static=True)
    """For each, the kind of pulse, and which of the evolutions come as kets."""
    _engine_code: Hashable = eqx.field(static=True)
    """What any engine that is not self-contained does now. It is only compared."""
    _cost: Cost = eqx.field(static=True)
    _level: Int[Array, ""] | None = None

    def evolutions(self) -> tuple[Evolution, ...]:
        return self._evolutions

    def loss_info(self) -> LossInfo:
        return self._info

    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        return self._cost

    def smoothed(self, level: Int[Array, ""]) -> Self:
        return replaced(self, _level=level)

    def evaluate_states(self, pulse: Any, evolved: Sequence[Evolved]) -> Evaluation:
        kets = tuple(is_factored(each.final) for each in evolved)
        recording = self._recordings[self._keys.index((_kind_of(pulse), kets))]
        if self._level is None:
            return recording(pulse, list(evolved), _UNSMOOTHED)._replace(smoothing=None)
        return recording(pulse, list(evolved), self._level)


def _kind_of(pulse: Any) -> Hashable:
    return pulse.refinement if isinstance(pulse, LossArgument) else (type(pulse), pulse.dt.shape)


def _variants(engines: Choices) -> dict[tuple[bool, ...], list[Any]]:
    """The engines that may run, by which of them take kets. There is a second set if states may be mixed."""
    sets = [choice.engine for choice in engines], [choice.for_mixed or choice.engine for choice in engines]
    return {tuple(engine.takes_kets for engine in each): each for each in sets}


def is_recorded_for(recorded_for: Choices, engines: Choices) -> bool:
    """Whether a problem that was recorded for the first engines can run on the second."""
    return not recorded_for or _variants(engines).keys() <= _variants(recorded_for).keys()


def _with_recorded_coefficients(tree: Any) -> Any:
    def is_function(node: Any) -> bool:
        return isinstance(node, TracedFunction)

    return jax.tree.map(
        lambda node: node.recorded() if is_function(node) else node, tree, is_leaf=is_function
    )


def _recorded_problem(
    problem: AbstractProblem, engines: Choices, pulses: list[Any], squares: bool
) -> AbstractProblem:
    """`pulses` give the shapes of what the problem is handed: by the solver, and then in finer steps."""
    if isinstance(problem, Ensemble):  # Its members are recorded one by one, so that it can still batch them.
        members = zip(problem.problems, split_among(problem.problems, engines), strict=True)
        problem = replaced(
            problem, problems=tuple(_recorded_problem(*each, pulses, squares) for each in members)
        )
        if runs_declared_code(type(problem)):
            return problem
    elif is_self_contained(problem):
        return problem
    evolutions, info = _with_recorded_coefficients(tuple(evolutions_of(problem))), problem.loss_info()

    def evaluate(squares: bool, pulse: Any, evolved: list[Evolved], level: Int[Array, ""]) -> Evaluation:
        smoothed = problem if info.smoothing_levels is None else problem.smoothed(level)
        with tracing_function("`problem`", "For a loss that a device measures, use `lab.calibrate`."):
            return resolved(smoothed.evaluate_states(pulse, evolved), squares, problem)

    recordings = {
        (_kind_of(pulse), kets): record(
            partial(evaluate, squares and pulse is pulses[0]),
            pulse,
            [evolved_shapes(*pair, pulse) for pair in zip(evolutions, each, strict=True)],
            _UNSMOOTHED,
            differentiated=pulse is pulses[0],
        )
        for pulse in pulses
        for kets, each in _variants(engines).items()
    }
    engine_code = tuple(
        record(partial(run, evolution, choice.engine), pulses[0], differentiated=False).operations
        for evolution, choice in zip(evolutions, engines, strict=True)
        if not is_self_contained(choice.engine)
    )
    # As arrays, its numbers are no part of a program's key.
    floor, unit, levels = jax.tree.map(
        lambda x: module_of(x).asarray(x), (info.floor, info.unit, info.smoothing_levels)
    )
    info = LossInfo(floor, unit, bool(info.is_distance), levels)
    cost = problem.gradient_cost(len(pulses[0].dt), pulses[0].dt.dtype) if evolutions else NO_COST
    return _RecordedProblem(
        evolutions, info, tuple(recordings.values()), tuple(recordings), engine_code, cost
    )


def _recordings(tree: Any) -> list[Recording]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Recording))
    return [node for node in nodes if isinstance(node, Recording)]


def _pulse_shapes(task: Task) -> list[Any]:
    """Those of the pulse that the problem evaluates, and of any finer one."""

    def pulses(control: Any) -> list[Any]:
        variables = task._replace(control=control).parametrization()
        finer = variables.finer and variables.finer(variables.start, np.False_)
        return [(variables.played or variables.pulse)(variables.start), finer]

    if isinstance(variables := task.control, Parametrization):
        found = [each and each.shapes for each in (variables.played or variables.pulse, variables.finer)]  # pyright: ignore
    else:
        found = jax.eval_shape(pulses, expose(task.control))
    return [each for each in found if each is not None]


def _with_recorded_function(task: Task, control: Control) -> Task:
    """A plain function is recorded in finer steps too, unless it is seen to evolve only true staircases."""

    def recorded_at(*refinements: Refinement) -> Any:
        arguments = [LossArgument(parameters_of(control), each, task.key) for each in refinements]
        return _recorded_problem(task.problem, task.engines, arguments, task.may_use_squares())

    own = recorded_at(Refinement(task.factor))
    if not task.finer:
        return task._replace(problem=own)
    if not can_be_refined(own._recordings[0].operations.jaxpr):
        if not may_be_smooth(control) or _is_staircase(control):
            return task._replace(problem=own, finer=0)
        raise UnknownShape(
            "`problem` evolves only a Pulse, which is a staircase. Pass the control itself to `evolve` or to "
            "the Problem, or wrap it in `Held` if its samples are what is played."
        )
    finer = recorded_at(*map(task.finer_steps, (False, True)))
    both = {name: getattr(own, name) + getattr(finer, name) for name in ("_recordings", "_keys")}
    return task._replace(problem=replaced(own, **both))


def _is_staircase(control: Control) -> bool:
    found = []
    jax.eval_shape(lambda: found.append(Sampling().is_exact(shape_of(control))))
    return found[0]


def recorded(task: Task) -> Task:
    """The same task. If its problem must be recorded and it has no engines yet, it gets some."""
    try:
        return _recorded(task)
    except Exception:
        # Code that was written for one grid may fail on a finer one, which must not cost its solve.
        if task.factor or not task.finer:
            raise
    return _recorded(task._replace(finer=None))


def _recorded(task: Task) -> Task:
    problem, control, method = task.problem, task.control, task.method
    assert isinstance(control, Control)
    keeps_problem, keeps_control = is_self_contained(problem), is_self_contained(control)
    if keeps_problem and keeps_control and not isinstance(method, OptaxMethod):
        return task
    with as_solver():
        if isinstance(method, OptaxMethod):
            task = task._replace(method=method.bound_to(control))
        if not keeps_control:
            task = task._replace(control=_recorded_variables(task.parametrization(), parameters_of(control)))
        if not (keeps_problem or task.reads_parameters):
            task = task._replace(problem=(problem := _with_recorded_coefficients(problem)))
        if not (keeps_problem or is_self_contained(problem)):
            task = task if task.engines else task.with_engines()
            if task.reads_parameters:
                task = _with_recorded_function(task, control)
            else:
                pulses, squares = _pulse_shapes(task), task.may_use_squares()
                task = task._replace(problem=_recorded_problem(problem, task.engines, pulses, squares))
    if varying_axes(_recordings((task.problem, task.control))):
        raise ValueError(
            "a function of yours captures a value that differs between the devices of a `shard_map`. "
            "Pass check_vma=False to `shard_map`, or use `sweep`, which shards its lanes itself."
        )
    return task


def captures_lanes(control: Any, recorded_control: Any) -> bool:
    """Whether the control's code reads a traced value that is not one of its own arrays."""
    own = set(map(id, jax.tree.leaves(control)))
    numbers = jax.tree.leaves(_recordings(recorded_control))
    return any(is_traced(number) and id(number) not in own for number in numbers)
