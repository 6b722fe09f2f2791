"""What a problem is: some evolutions, and a loss that is made of their results.

A problem never runs an engine itself. It states its evolutions, the library chooses their engines while the
operators can still be read, and the problem then scores what came of them.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._engines.choice import Choice, check_values
from .._engines.engine import NO_COST, Cost
from .._engines.evolution import Evolution, Evolved, check_fit, engines_for_each, run
from .._engines.steady_state import NEEDS_DECAY
from .._model.inputs import require_finite
from .._model.operators.stacks import is_zero
from .._model.pulses.control import Control, shape_of
from .._model.pulses.pulse import Pulse
from .._model.pulses.sampling import Refinement, Sampling, UnknownShape, as_substeps, pulse_for
from .._model.pulses.shape import Shape
from .._model.states.states import need_matrices
from .._model.systems.resolution import check_samples, disagreement, segment_integrals
from .._model.systems.structure import dissipators
from .._model.systems.system import AbstractSystem, check_systems
from .._support.arrays import is_traced
from .._support.module import Module, hook
from .._support.placement import on_device_of
from .._support.wrong_arguments import kind_of
from .._transforms.guards import check_warnings
from .loss import SUMS_OF_SQUARES, Evaluation, LossInfo, resolved
from .sampling_error import Opinions, estimate

# One for each of a problem's evolutions.
Choices = tuple[Choice, ...]
T = TypeVar("T")


class AbstractProblem(Module):
    """The base of every problem. Define `evolutions` and `evaluate_states`, and hold the systems in fields.

    It is then called like a `Problem`, has its methods, and works in `Ensemble`, `optimize`, `sweep`,
    `explain` and `check_gradients`. The default optimiser sizes its steps by the first evolution. A field
    `substeps` takes it to continuous time, and its pulse is then a `GaussPulse`.

    Examples:
        >>> import ingrape as ig
        >>> class Decay(ig.extend.AbstractProblem):
        ...     qubit: ig.Qubit
        ...
        ...     def evolutions(self):
        ...         return [ig.extend.Evolution(self.qubit, [0, 1])]
        ...
        ...     def evaluate_states(self, pulse, evolved):
        ...         return ig.extend.Evaluation({"objective": evolved[0].final.populations()[0, 1]})
        >>> print(f"{Decay(ig.Qubit(1.0, 0.1, 0.01))(ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)):.4f}")
        0.9512
    """

    @hook
    @abstractmethod
    def evolutions(self) -> Sequence[Evolution]:
        """What must be carried through the pulse. All of the systems take the same controls."""

    @hook
    @abstractmethod
    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        """The loss, from the pulse and the result of each evolution."""

    @hook
    def loss_info(self) -> LossInfo:
        """What is known of the loss beforehand. By default, nothing."""
        return LossInfo()

    @hook
    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        """The needs of `evaluate_states`, if they are large beside the engines'. By default, nothing."""
        return NO_COST

    @property
    def reads_control(self) -> bool:
        """Whether its parts get different controls, which `routed` then gives."""
        return False

    @hook
    def routed(self, control: Control | Pulse) -> Sequence[tuple["AbstractProblem", Control | Pulse]]:
        """If it `reads_control`: problems that share out its evolutions in order, with the control of each.

        `evaluate_pulse` then gets a list of their pulses. A solver takes it as it does a plain function, but
        keeps its terms.
        """
        return [(self, control)]

    @hook
    def smoothed(self, level: Int[Array, ""]) -> Self:
        """For a loss with kinks: the same problem, whose `Evaluation` also has a `smoothing`.

        The library's optimisers solve the levels 0, 1, … in turn, up to `loss_info().smoothing_levels`, from
        which on the smoothing must be 0.
        """
        return self

    @hook
    def evaluate_pulse(self, pulse: Pulse, engines: Choices, squares: bool) -> Evaluation:
        """Run each evolution on its entry of `engines`, and evaluate the states, with residuals if `squares`.

        Override it only to give the same result sooner, as `Ensemble` does by batching its members. A solver
        uses an override only in a class that is `self_contained`.
        """
        pairs = list(zip(evolutions_of(self), engines, strict=True))

        def evaluate(mixed: bool, squares: bool) -> Evaluation:
            evolved = [
                run(each, (mixed and choice.for_mixed) or choice.engine, pulse) for each, choice in pairs
            ]
            return resolved(self.evaluate_states(pulse, evolved), squares, self)

        in_doubt: list[Any] = [each.initial for each, choice in pairs if choice.for_mixed is not None]
        if not in_doubt:
            return evaluate(False, squares)
        squares = squares and self.loss_info().is_distance  # Both branches must give the same shapes.
        mixed = reduce(jnp.logical_or, (need_matrices(states.matrices()) for states in in_doubt))
        return jax.lax.cond(mixed, lambda: evaluate(True, squares), lambda: evaluate(False, squares))

    def __call__(self, control: Control | Pulse) -> Float[Array, ""]:
        """The objective plus every penalty.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            The loss, one real number.
        """
        return require_finite(_checked_evaluation(self, control).total, "the loss")

    def terms(self, control: Control | Pulse) -> dict[str, Float[Array, ""]]:
        """The loss in its parts.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            One number for `"objective"`, and one for each weighted penalty by its name.

        Examples:
            >>> import ingrape as ig
            >>> cost = [ig.penalties.Duration(0.1)]
            >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Infidelity([1, 0]), penalties=cost)
            >>> list(problem.terms(ig.controls.paper_guess(duration=5.0, segments=10)))
            ['objective', 'duration']
        """
        return _checked_evaluation(self, control).terms

    def residuals(self, control: Control | Pulse) -> Float[Array, " R"]:
        """The vector whose squared length is the loss.

        A `Distance` and a gate's `"distance"` have one, and in a closed system so have the `Infidelity` of
        pure states and the `"infidelity"`, `"phase"` and `"local"` of a unitary. Of the built-in penalties,
        only `Noise` keeps it.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            The residuals, (R,). For the distance of S states of N levels, R = S(N² − 1). Kets of more than
            256 levels, and gates on more than 32 of a closed system, have fewer entries with the same sum of
            squares. An infidelity has about 2N for each ket.

        Examples:
            >>> import ingrape as ig
            >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]))
            >>> problem.residuals(ig.controls.paper_guess(duration=5.0, segments=10)).shape
            (3,)
        """
        residuals = _checked_evaluation(self, control, squares=True).residuals
        if residuals is None:
            raise ValueError(f"this loss has no residuals. {SUMS_OF_SQUARES}")
        return residuals

    def sampling_error(self, control: Control | Pulse) -> Float[Array, ""]:
        """An estimate of how far `problem(control)` is from the loss in continuous time.

        The loss is taken again in ever finer steps, until two different rules agree on it. Under `jit` or
        `vmap` it stays at the first of those, with twice the problem's `substeps`, or 2.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            A number that is not negative. It is 0, at no cost, if the control and the known terms are steps.

        Examples:
            >>> import numpy as np
            >>> import ingrape as ig
            >>> flip = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), [1, 0], ig.Infidelity([0, 1]))
            >>> arch = ig.controls.Fourier([np.pi], [0.0], duration=1.0, segments=1)  # its one sample is π
            >>> print(f"{abs(flip(arch)):.3f} {flip.sampling_error(arch):.3f}")  # the true area is 2: cos²1
            0.000 0.292
        """
        parts = [_Part(part, own, sampling_of(part), shape_of(own)) for part, own in self.routed(control)]
        for reason in filter(None, (part.shape.unknown for part in parts)):
            raise UnknownShape(f"the sampling error is unknown: {reason}")
        if all(part.sampling.is_exact(part.shape) for part in parts):
            return jnp.zeros((), parts[0].shape.pulse.dt.dtype)

        def evaluated(pulses: list[Pulse]) -> Evaluation:
            return _evaluated(self, [part.problem for part in parts], pulses, False, _check_quietly)

        def opinions(factor: int, _lanes: Any = None) -> Opinions:
            rules = [
                [part.pulse(Refinement(factor, check, True)) for part in parts] for check in (False, True)
            ]
            first, second = map(evaluated, rules)
            apart = reduce(jnp.maximum, map(_Part.disagreement, parts, *rules))
            return Opinions.of(first.terms, second.total, apart, self.loss_info())

        loss = require_finite(evaluated([part.pulse(Refinement()) for part in parts]).total, "the loss")
        if is_traced(loss):
            return jax.lax.stop_gradient(opinions(2).error_of(loss))
        rows = max(len(part.pulse(Refinement(1)).dt) for part in parts)
        error = estimate(np.asarray(loss), opinions, 1, rows).finest.error_of(np.asarray(loss))
        return require_finite(jnp.asarray(error, loss.dtype), "the loss in continuous time")

    def closed(self) -> Self:
        """The same problem with no jumps, baths or sinks. It takes the same controls, but n has no effect.

        Its gates and pure states run on kets, which is far faster. Where decay is weak, its optimum is a good
        guess for the whole problem.

        Returns:
            A problem of the same kind.

        Examples:
            >>> import ingrape as ig
            >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Infidelity([0, 1]))
            >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
            >>> print(f"{problem(rest):.4f} {abs(problem.closed()(rest)):.4f}")
            0.0488 0.0000
        """

        def is_system(node: Any) -> bool:
            return isinstance(node, AbstractSystem)

        closed = jax.tree.map(
            lambda node: node._closed() if is_system(node) else node, self, is_leaf=is_system
        )
        if any(each.is_steady for each in evolutions_of(closed)):
            raise ValueError(f"`closed` cannot work for a steady state, since {NEEDS_DECAY}")
        if not all(
            system._sinks is None and all(map(is_zero, dissipators(system))) for system in systems_of(closed)
        ):
            raise TypeError(
                f"{type(self).__name__} does not hold its systems in fields, so it must define `closed`."
            )
        return closed

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(problem)` needs one, and arrays have none

    def __eq__(self, other: object) -> Any:
        """JAX's caches compare a function with itself, and under `jit` a comparison of arrays is traced."""
        return self is other or eqx.tree_equal(self, other)


class _Part(NamedTuple):
    """One of the problems that `routed` gives, with its control in continuous time."""

    problem: AbstractProblem
    control: Control | Pulse
    sampling: Sampling
    shape: Shape

    def pulse(self, refinement: Refinement) -> Pulse:
        if self.sampling.steps(refinement.factor) is None:
            return self.shape.pulse
        return self.sampling.of_shape(self.control, self.shape, refinement)

    def disagreement(self, *pulses: Pulse) -> Float[Array, ""]:
        one, other = (segment_integrals(systems_of(self.problem), pulse) for pulse in pulses)
        return disagreement(one, other, self.shape.pulse.dt)


def is_problem(problem: Any) -> TypeGuard[AbstractProblem]:
    """A subclass with a `__call__` of its own is just a function."""
    return isinstance(problem, AbstractProblem) and type(problem).__call__ is AbstractProblem.__call__


def is_plain_problem(problem: Any) -> TypeGuard[AbstractProblem]:
    """Whether a solver may look inside it, and hand it one pulse."""
    return is_problem(problem) and not problem.reads_control


def evolutions_of(problem: AbstractProblem) -> Sequence[Evolution]:
    evolutions = problem.evolutions()
    if not isinstance(evolutions, list | tuple) or not all(
        isinstance(each, Evolution) for each in evolutions
    ):
        raise TypeError(
            f"`{type(problem).__name__}.evolutions` must return a list of Evolution, but returns "
            f"{kind_of(evolutions)}."
        )
    return evolutions


def split_among(problems: Sequence[AbstractProblem], entries: Sequence[T]) -> list[tuple[T, ...]]:
    """Each problem's own, from one entry for each of their evolutions."""
    supply = iter(entries)
    return [tuple(next(supply) for _ in evolutions_of(problem)) for problem in problems]


def systems_of(problem: AbstractProblem) -> list[AbstractSystem]:
    return [each.system for each in evolutions_of(problem)]


def substeps_of(problem: AbstractProblem) -> int | None:
    return as_substeps(getattr(problem, "substeps", None))


def sampling_of(problem: AbstractProblem) -> Sampling:
    evolutions = evolutions_of(problem)
    systems, follows = (
        [each.system for each in evolutions],
        any(each.trajectory is True for each in evolutions),
    )
    return Sampling.of(substeps_of(problem), systems, follows)


def pulse_of(problem: AbstractProblem, control: Control | Pulse) -> Pulse:
    """What the problem evaluates in place of this control."""
    return pulse_for(control, sampling_of(problem))


def prefers_kets(problem: AbstractProblem, squares: bool) -> bool:
    """Unless a loss is a distance, only kets may make it a sum of squares."""
    return squares and not problem.loss_info().is_distance


def choose_engines(problem: AbstractProblem, squares: bool = False) -> Choices:
    """Do this before the problem is traced, while its operators can still be read."""
    return engines_for_each(evolutions_of(problem), prefers_kets(problem, squares))


def check_engines(problem: AbstractProblem, engines: Choices, pulse: Pulse) -> None:
    _check_fits(evolutions_of(problem), engines, pulse)


def _check_fits(evolutions: Sequence[Evolution], engines: Choices, pulse: Pulse) -> None:
    """Like evolutions have the same engine, and one of them stands for all."""
    pairs = zip(evolutions, engines, strict=True)
    kinds = {
        (id(choice), e.trajectory, e.system.num_drives, e.system.num_baths): (e, choice)
        for e, choice in pairs
    }
    for evolution, choice in kinds.values():
        check_fit(evolution, choice, pulse)


def engines_for(problem: AbstractProblem, pulse: Pulse, squares: bool = False) -> Choices:
    """Chosen and checked for the device on which this pulse will run."""
    with on_device_of(pulse, problem):
        engines = engines_for_each(evolutions := evolutions_of(problem), prefers_kets(problem, squares))
        _check_fits(evolutions, engines, pulse)
    return engines


def evaluation_of(problem: AbstractProblem, control: Control | Pulse, squares: bool = False) -> Evaluation:
    """With its input checked, but with its own warnings still to be given."""
    parts, controls = zip(*problem.routed(control), strict=True)
    return _evaluated(problem, parts, list(map(pulse_of, parts, controls)), squares, check_values)


def _checked_evaluation(
    problem: AbstractProblem, control: Control | Pulse, squares: bool = False
) -> Evaluation:
    found = evaluation_of(problem, control, squares)
    return check_warnings(found, found.warnings)


def _evaluated(
    problem: AbstractProblem,
    parts: Sequence[AbstractProblem],
    pulses: list[Pulse],
    squares: bool,
    check: Callable[[list[AbstractSystem], Pulse], Pulse],
) -> Evaluation:
    if not problem.reads_control:
        engines = engines_for(problem, pulses[0], squares)
        return problem.evaluate_pulse(check(systems_of(problem), pulses[0]), engines, squares)
    with on_device_of(pulses, problem):
        engines = choose_engines(problem, squares)
        for arguments in zip(parts, split_among(parts, engines), pulses, strict=True):
            check_engines(*arguments)
    checked: Any = list(map(check, map(systems_of, parts), pulses))
    return problem.evaluate_pulse(checked, engines, squares)


def _check_quietly(systems: list[AbstractSystem], pulse: Pulse) -> Pulse:
    """`check_values` without its warnings about the grid, for a caller who is asking about just that."""
    return pulse._after(lambda dt: check_samples(check_systems(dt, systems), systems, pulse._segments))
