"""A task with recordings in place of the user's code, so that its compiled program cannot go stale."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._model.pulses.control import Control, Scales, as_pulse, checked_bounds
from ..._model.pulses.fixed import Fixed, expose
from ..._model.pulses.pulse import Pulse
from ..._model.time_dependence.coefficients import TracedFunction
from ..._model.time_dependence.sampling import tracing_function
from ..._problems.objectives import StateFunction
from ..._problems.penalty import PulseFunction
from ..._problems.problem import AbstractProblem
from ..._support.arrays import complex_type, is_traced
from ..._support.recording import Recording, holds_user_code, record
from ..._support.wrong_arguments import kind_of
from ..._transforms.guards import as_solver
from ..._transforms.shard_map import varying_axes
from ...controls._slew_variables import has_slew_limit, settled
from ..methods.optax_method import OptaxMethod
from ..methods.space import parameters_of, with_parameters
from .task import Task


class _Code(NamedTuple):
    """Functions of the parameters."""

    pulse: Recording
    limits: Recording
    step_sizes: Recording
    settled: Recording | None
    turned: Recording | None
    unlimited: Recording | None
    original: "tuple[Recording, Recording] | None"
    """If these are not the user's own parameters: a function that gives those, and their pulse."""


class _RecordedControl(Control):
    parameters: list[Array]
    code: Fixed[_Code]

    def _holding(self, parameters: list[Array]) -> Self:
        return type(self)(parameters, self.code)

    def __call__(self) -> Pulse:
        return self.code.value.pulse(self.parameters)

    def parameter_bounds(self) -> tuple[Self, Self]:
        low, high = self.code.value.limits(self.parameters)
        return self._holding(low), self._holding(high)

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = self.code.value.step_sizes(self.parameters, scales)
        return None if sizes is None else self._holding(sizes)

    def _settled(self) -> Self:
        settle = self.code.value.settled
        return self if settle is None else self._holding(settle(self.parameters))

    def _hides_samples(self) -> bool:
        return self.code.raw.unlimited is not None

    def _unlimited(self) -> Pulse:
        return (self.code.value.unlimited or self.code.value.pulse)(self.parameters)

    def _can_turn(self) -> bool:
        return self.code.raw.turned is not None

    def _turned(self) -> Self:
        turn = self.code.value.turned
        return self if turn is None else self._holding(turn(self.parameters))

    def _like(self, original: Any) -> Self:
        if (code := self.code.value).original is None:
            return self
        convert, pulse = code.original
        return type(self)(convert(self.parameters), Fixed.exposed(code._replace(pulse=pulse, original=None)))


def _recorded_control(original: Control, working: Control) -> _RecordedControl:
    def of_parameters(function: Callable[..., Any], control: Control, *others: Any, **options: bool) -> Any:
        def call(parameters: list[Array], *others: Any) -> Any:
            return function(with_parameters(control, parameters), *others)

        return record(call, parameters_of(control), *others, **options)

    def step_sizes(control: Control, scales: Scales) -> list[Array] | None:
        return None if (sizes := control._step_sizes(scales)) is None else parameters_of(sizes)

    def limits(control: Control) -> list[list[Array]]:
        return list(map(parameters_of, checked_bounds(control)))

    def rewriting(rewrite: Callable[[Control], Control]) -> Recording:
        return of_parameters(lambda control: parameters_of(rewrite(control)), working, differentiated=False)

    pulse = of_parameters(as_pulse, working)
    u, n, dt = jax.tree.leaves(pulse.shapes)
    scales = Scales._make(jax.ShapeDtypeStruct(x.shape[1:], dt.dtype) for x in (u, n, dt))
    back = None
    if working is not original:
        convert = of_parameters(lambda control: parameters_of(control._like(original)), working)
        back = convert, of_parameters(as_pulse, original)
    code = _Code(
        pulse,
        of_parameters(limits, working, differentiated=False),
        of_parameters(step_sizes, working, scales, differentiated=False),
        rewriting(settled) if has_slew_limit(working) else None,
        rewriting(lambda control: control._turned()) if working._can_turn() else None,
        of_parameters(lambda control: control._unlimited(), working) if working._hides_samples() else None,
        back,
    )
    return _RecordedControl(parameters_of(working), Fixed.exposed(code))


def _recorded_problem(problem: AbstractProblem, pulse: Pulse) -> AbstractProblem:
    def is_function(node: Any) -> bool:
        return isinstance(node, StateFunction | PulseFunction | TracedFunction)

    def in_member(member: Any) -> Any:
        rho = jax.ShapeDtypeStruct((member.system.dimension,) * 2, complex_type(pulse.dt.dtype))

        def replace(node: Any) -> Any:
            if not is_function(node):
                return node
            if isinstance(node, TracedFunction):
                return node.recorded()
            if isinstance(node, StateFunction):
                return StateFunction(record(node.function, rho))
            with tracing_function("a function in `penalties`"):
                return PulseFunction(record(node.function, pulse))

        return jax.tree.map(replace, member, is_leaf=is_function)

    members = set(map(id, problem._members()))
    return jax.tree.map(
        lambda node: in_member(node) if id(node) in members else node,
        problem,
        is_leaf=lambda node: id(node) in members,
    )


def _recordings(tree: Any) -> list[Recording]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Recording))
    return [node for node in nodes if isinstance(node, Recording)]


def _as_loss(value: Any) -> Any:
    if not eqx.is_array_like(value) or jnp.ndim(value) or jnp.iscomplexobj(value):
        got = "a complex one" if eqx.is_array_like(value) and not jnp.ndim(value) else kind_of(value)
        raise TypeError(f"`problem` must return one real number, the loss, but returns {got}.")
    return value


def recorded(task: Task) -> Task:
    """The same task. Nothing is traced for the parts that are the library's own."""
    problem, control, method = task.problem, task.control, task.method
    own_problem = isinstance(problem, AbstractProblem) and not holds_user_code(problem)
    own_control = not holds_user_code(control)
    if own_problem and own_control and not isinstance(method, OptaxMethod):
        return task
    with as_solver():
        if isinstance(method, OptaxMethod):
            method = method.bound_to(task.control)
        if not own_control:
            control = _recorded_control(control, task.working_control())
        if not isinstance(problem, AbstractProblem):
            with tracing_function("`problem`"):
                problem = record(
                    lambda x: _as_loss(task.problem(with_parameters(task.control, x))),
                    parameters_of(task.control),
                )
        elif not own_problem:
            problem = _recorded_problem(problem, jax.eval_shape(as_pulse, expose(control)))
    if varying_axes(_recordings((problem, control))):
        raise ValueError(
            "a function of yours captures a value that differs between the devices of a `shard_map`. "
            "Pass check_vma=False to `shard_map`, or use `sweep`, which shards its lanes itself."
        )
    return task._replace(problem=problem, control=control, method=method)


def captures_lanes(control: Control, recorded_control: Control) -> bool:
    """Whether the control's code reads a traced value that is not one of its own arrays."""
    own = set(map(id, jax.tree.leaves(control)))
    numbers = jax.tree.leaves(_recordings(recorded_control))
    return any(is_traced(number) and id(number) not in own for number in numbers)
