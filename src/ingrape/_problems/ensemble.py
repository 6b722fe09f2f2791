"""One control for several problems.

Members that differ only in their numbers run as one `vmap`. The loss is a power mean of theirs, which a
solver approaches through the rising powers of `power_mean.py`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._engines.engine import Cost, total_cost
from .._engines.evolution import Evolution, Evolved
from .._model.inputs import ArrayInput, as_flag, as_nonnegative, as_positive, require
from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._support.arrays import is_traced, module_of, safe_root
from .._support.module import replaced
from .._support.recording import self_contained
from .._support.stacking import stack_alike, taken
from .._support.wrong_arguments import check_function, kind_of, wrong_kind
from .gates.gate_problem import GateProblem
from .gates.report import GateReport
from .gates.shared_phases import at_angles, shared_phases
from .loss import Evaluation, LossInfo, resolved
from .power_mean import POWERS, shares_in
from .problem import (
    AbstractProblem,
    Choices,
    evaluation_of,
    evolutions_of,
    is_problem,
    split_among,
    substeps_of,
    systems_of,
)

T = TypeVar("T")


@self_contained
class Ensemble(AbstractProblem):
    """One control for E problems, such as one for each detuning. With weights w that sum to 1, the loss is

        (Σ_e w_e·problems_e(control)^power)^(1/power)

    It is called like a `Problem`, and has its methods. Its terms are those of the members, penalties
    included, each weighted by the member's share in the loss, so that they add up to it.

    By default each gate with `free_phases` gets its own best correction, as if every member were calibrated
    by itself. **That hides Z noise:** an offset that only turns the phases costs nothing. For noise that
    changes from shot to shot, give `shared_phases=True`.

    Args:
        problems: Problems with the same numbers of drives and of baths, and the same `substeps`.
        weights: (E,), none negative. They are divided by their sum. The default is equal weights.
        power: A positive number. 1 gives the mean, more favours the worst members, and `inf` is the worst
            of those with any weight. With any but these two, no member's loss may be negative.
        shared_phases: Whether one correction of the free phases must serve all members. It is the one that
            makes this loss least.
        through: E functions from a control to a control or a `Pulse`. Member e then gets
            `through[e](control)`, as for an offset that enters before a nonlinearity, and may have its own
            numbers of drives, baths and substeps.

    Examples:
        >>> import ingrape as ig
        >>> qubits = [ig.Qubit(1.0, 0.1, gamma) for gamma in (0.0, 0.2)]
        >>> ensemble = ig.Ensemble([ig.Problem(qubit, [0, 1], ig.Infidelity([1, 0])) for qubit in qubits])
        >>> print(f"{ensemble(ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)):.4f}")  # (1 + exp(−1))/2
        0.6839
    """

    problems: tuple[AbstractProblem, ...]
    weights: Float[Array, " E"]
    _power: Float[Array, ""] | None
    _lower_power: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    shared_phases: bool = eqx.field(static=True, default=False, kw_only=True)
    through: tuple[Callable[[Any], Any], ...] | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        problems: Sequence[AbstractProblem],
        weights: ArrayInput | None = None,
        *,
        power: ArrayInput = 1,
        shared_phases: bool = False,
        through: Sequence[Callable[[Any], Any]] | None = None,
    ) -> None:
        _check_members(problems, share_a_pulse=through is None)
        self.shared_phases = as_flag(shared_phases, "shared_phases")
        self.through = None if through is None else _as_functions(through, len(problems))
        problems = _sharing_phases(problems) if self.shared_phases else problems
        shares = as_nonnegative(np.ones(len(problems)) if weights is None else weights, "weights", ndim=1)
        if len(shares) != len(problems):
            raise ValueError(f"`weights` must have shape ({len(problems)},), but has shape {shares.shape}.")
        total = shares.sum()
        total = require(total, total == 0, "`weights` must have a positive sum", total)
        self.problems = tuple(problems)
        # With no type, `asarray` would compile a program for each new number of members.
        self.weights = jnp.asarray(shares / total, jax.dtypes.canonicalize_dtype(shares.dtype))
        worst = not is_traced(power) and np.ndim(power) == 0 and power == np.inf
        power = np.float64(power) if worst else as_positive(power, "power", ndim=0)
        self._power = jnp.asarray(power) if is_traced(power) or power != 1 else None

    @property
    def power(self) -> Any:
        return 1.0 if self._power is None else self._power

    @property
    def substeps(self) -> int | None:
        return substeps_of(self.problems[0])

    def report(self, control: Control | Pulse) -> list[GateReport]:
        """What each gate's own `report` gives, but after the shared correction if there is one.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            One report for each member that is a gate, in order, those of nested ensembles included.

        Examples:
            >>> import numpy as np
            >>> import ingrape as ig
            >>> gates = [ig.GateProblem(ig.Qubit(x, 1, 0), np.eye(2), free_phases=(2,)) for x in (0.7, 1.3)]
            >>> report = ig.Ensemble(gates, shared_phases=True).report(ig.Pulse(u=[0], n=[0], dt=1.0))[0]
            >>> print(f"{report.fidelity:.4f} {report.angles[0]:.4f} {report.phases[1]:.4f}")
            0.9851 -1.0000 0.3000
        """
        return self._reports(control, None)

    def _shared_angles(self, control: Control | Pulse) -> Float[Array, " P"] | None:
        return evaluation_of(self, control).phases.angles if self.shared_phases else None

    def _reports(self, control: Control | Pulse, angles: Float[Array, " P"] | None) -> list[GateReport]:
        angles, found = self._shared_angles(control) if angles is None else angles, []
        for member, own in self._with_controls(control):
            if isinstance(member, Ensemble):
                found += member._reports(own, angles)
            elif isinstance(member, GateProblem):
                found.append(member._report(own, angles))
        return found

    def evolutions(self) -> list[Evolution]:
        return [each for problem in self.problems for each in evolutions_of(problem)]

    def loss_info(self) -> LossInfo:
        floors, units, distances, _ = zip(*(problem.loss_info() for problem in self.problems), strict=True)
        xp = module_of((self.weights, units))
        unit = xp.sum(xp.asarray(self.weights) * module_of(units).asarray(units, self.weights.dtype))
        levels = None if self._power is None else (module_of(self._power).asarray(self._power) > POWERS).sum()
        return LossInfo(sum(floors), unit, all(distances), levels)

    def smoothed(self, level: Int[Array, ""]) -> Self:
        return replaced(self, _lower_power=jnp.asarray(POWERS)[jnp.minimum(level, len(POWERS) - 1)])

    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        return total_cost(problem.gradient_cost(segments, dtype) for problem in self.problems)

    @property
    def reads_control(self) -> bool:
        return self.through is not None

    def routed(self, control: Control | Pulse) -> list[tuple[AbstractProblem, Control | Pulse]]:
        return [(self, control)] if self.through is None else self._with_controls(control)

    def _with_controls(self, control: Control | Pulse) -> list[tuple[AbstractProblem, Control | Pulse]]:
        """Each member, and the control that it gets."""
        if self.through is None:
            return [(problem, control) for problem in self.problems]
        controls = [function(control) for function in self.through]
        for index, own in enumerate(controls):
            if not isinstance(own, Control | Pulse):
                raise TypeError(
                    f"`through[{index}]` must return a control or a Pulse, but returns {kind_of(own)}."
                )
        return list(zip(self.problems, controls, strict=True))

    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        each = [
            resolved(problem.evaluate_states(pulse, own), True, problem)
            for problem, own in zip(self.problems, split_among(self.problems, evolved), strict=True)
        ]
        return self._combined(jax.tree.map(lambda array: array[None], each))

    def evaluate_pulse(self, pulse: Any, engines: Choices, squares: bool) -> Evaluation:
        if self.through is None:
            stacked, engines = Stacks.of(self, engines)
            return stacked.evaluate_pulse(pulse, engines, squares)
        own, batches = split_among(self.problems, engines), []
        groups = stack_alike(list(zip(self.problems, pulse, strict=True)), own)
        for places, stack in groups:
            evaluate = partial(_evaluate_member, own[places[0]], squares)
            batches.append(eqx.filter_vmap(evaluate, axis_size=len(places))(*stack))
        return replaced(self, weights=_in_order(self.weights, groups))._combined(batches)

    def _checked(self, weights: Float[Array, " E"], losses: Float[Array, " E"]) -> Float[Array, " E"]:
        rounding = float(np.finfo(losses.dtype).eps) ** 0.5 * jnp.asarray(self.loss_info().unit, losses.dtype)
        negative = (weights > 0) & (losses < -rounding) & (self.power != np.inf) & (self.power != 1)
        expected = "with a `power` other than 1 or inf, each member's loss must not be negative"
        return require(weights, negative, expected, losses)

    def _mean(self, batches: list[Evaluation], power: Array | None) -> Evaluation:
        """The terms and the residuals are weighted by each member's share in this power mean."""
        shares, phases = jnp.asarray(self.weights / self.weights.sum(), batches[0].total.dtype), None
        if self.shared_phases:
            phases = shared_phases(batches, shares, power)
            batches = [at_angles(batch, phases.angles) for batch in batches]
        if power is not None:
            losses = jnp.concatenate([batch.total for batch in batches])
            shares = shares_in(self._checked(shares, losses), losses, power)
        terms, warnings, residuals = {}, {}, []
        cuts = np.cumsum([len(batch.total) for batch in batches])[:-1]
        for batch, own in zip(batches, jnp.split(shares, cuts), strict=True):
            for name, values in batch.terms.items():
                terms[name] = terms.get(name, 0) + jnp.sum(own * values)
            for text, holds in (batch.warnings or {}).items():
                warnings[text] = jnp.maximum(warnings.get(text, 0), holds.max())
            if batch.residuals is not None:
                residuals.append((safe_root(own)[:, None] * batch.residuals).ravel())
        whole = jnp.concatenate(residuals) if len(residuals) == len(batches) else None
        return Evaluation(terms, whole, None, warnings or None, phases)

    def _combined(self, batches: list[Evaluation]) -> Evaluation:
        """Each batch holds the evaluations of the next few members."""
        found = self._mean(batches, self._power)
        if self._power is None or self._lower_power is None:
            return found
        smooth = self._mean(batches, jnp.minimum(self._lower_power.astype(self._power.dtype), self._power))
        return found._replace(residuals=smooth.residuals, smoothing=smooth.total - found.total)


def _evaluate_member(engines: Choices, squares: bool, member: AbstractProblem, pulse: Pulse) -> Evaluation:
    return member.evaluate_pulse(pulse, engines, squares)


def _in_order(weights: Float[Array, " E"], groups: list[tuple[list[int], Any]]) -> Float[Array, " E"]:
    return module_of(weights).asarray(weights)[np.concatenate([places for places, _ in groups])]


def _check_members(problems: Any, share_a_pulse: bool) -> None:
    if not isinstance(problems, list | tuple) or not all(isinstance(p, AbstractProblem) for p in problems):
        cure = "Write [first, second]." if isinstance(problems, AbstractProblem) else ""
        raise wrong_kind("problems", "be a list of Problem or GateProblem", problems, cure)
    if not all(map(is_problem, problems)):
        raise TypeError(
            "`problems` holds a subclass with a `__call__` of its own, which an Ensemble would ignore. "
            "Write the mean as a function of the control."
        )
    if any(problem.reads_control for problem in problems):
        raise ValueError(
            "`problems` holds an Ensemble with `through`. List its members here, and give their functions as "
            "this one's `through`."
        )
    counts = {(each.num_drives, each.num_baths) for problem in problems for each in systems_of(problem)}
    if not counts or (share_a_pulse and len(counts) > 1):
        raise ValueError(
            "`problems` must hold at least one problem, all with the same numbers of drives and baths, "
            f"but has {sorted(counts)}."
        )
    if share_a_pulse and len(steps := {substeps_of(problem) for problem in problems}) > 1:
        raise ValueError(
            "`problems` must all have the same `substeps`, since they share one pulse, but have "
            f"{' and '.join(sorted(map(str, steps)))}."
        )


def _as_functions(through: Any, count: int) -> tuple[Callable[[Any], Any], ...]:
    if not isinstance(through, list | tuple):
        raise wrong_kind("through", "be a list of functions, one for each member", through)
    if len(through) != count:
        raise ValueError(
            f"`through` must have a function for each of {count} members, but has {len(through)}."
        )
    for index, function in enumerate(through):
        check_function(function, f"through[{index}]", "a control")
    return tuple(jax.tree_util.Partial(x) if jax.tree_util.all_leaves([x]) else x for x in through)


def _sharing_phases(problems: Sequence[AbstractProblem]) -> list[AbstractProblem]:
    """The members, of which any that is an ensemble of gates then shares its phases too."""

    def parts_of(problem: AbstractProblem) -> set[tuple[int, ...]]:
        return {parts for member in members_of(problem) if (parts := getattr(member, "free_phases", None))}

    def sharing(problem: AbstractProblem) -> AbstractProblem:
        if not (isinstance(problem, Ensemble) and parts_of(problem)):
            return problem
        if problem._power is not None:
            raise ValueError(
                "with `shared_phases`, a member that is itself an Ensemble must have the power 1."
            )
        return replaced(problem, problems=tuple(map(sharing, problem.problems)), shared_phases=True)

    if len(found := set().union(*map(parts_of, problems))) != 1:
        have = " and ".join(map(str, sorted(found))) or "none"
        raise ValueError(
            f"`shared_phases` needs gates with the same `free_phases`, but the members have {have}."
        )
    return list(map(sharing, problems))


class Batch(NamedTuple):
    """One problem, or with a `size`, a stack of so many members that have the same engines."""

    problem: AbstractProblem
    engines: Choices
    size: int | None = None

    def map(self, function: Callable[[AbstractProblem, Choices], T]) -> T:
        """`function` of each member, with a first axis of members if the batch has one."""
        if self.size is None:
            return function(self.problem, self.engines)
        return eqx.filter_vmap(lambda member: function(member, self.engines), axis_size=self.size)(
            self.problem
        )

    def cost_of_one(self, pulse: Pulse) -> Cost:
        """The needs of one member's gradient. Only the shapes of the pulse count."""
        member = self.problem if self.size is None else taken(self.problem, 0)
        size = len(pulse.dt), pulse.dt.dtype
        return total_cost([*(choice.cost(*size) for choice in self.engines), member.gradient_cost(*size)])


@self_contained
class Stacks(Ensemble):
    """An ensemble whose `problems` are stacks of like members, each of which runs as one `vmap`.

    Its `weights` are in the order of the stacks, and its evolutions are those of each stack's first member.
    """

    counts: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    info: LossInfo = eqx.field(kw_only=True)

    @staticmethod
    def of(ensemble: Ensemble, engines: Choices) -> tuple["Stacks", Choices]:
        """It also gives the engines for the new evolutions."""
        own = split_among(ensemble.problems, engines)
        groups, (floor, unit, is_distance, levels) = stack_alike(ensemble.problems, own), ensemble.loss_info()
        floor, unit, levels = jax.tree.map(lambda x: module_of(x).asarray(x), (floor, unit, levels))
        stacks = object.__new__(Stacks)
        vars(stacks).update(
            problems=tuple(stack for _, stack in groups),
            weights=_in_order(ensemble.weights, groups),
            _power=ensemble._power,
            _lower_power=ensemble._lower_power,
            shared_phases=ensemble.shared_phases,
            through=None,
            counts=tuple(len(places) for places, _ in groups),
            info=LossInfo(floor, unit, bool(is_distance), levels),
        )
        return stacks, tuple(choice for places, _ in groups for choice in own[places[0]])

    def batches(self, engines: Choices) -> list[Batch]:
        firsts = [taken(stack, 0) for stack in self.problems]
        return list(map(Batch, self.problems, split_among(firsts, engines), self.counts))

    def evolutions(self) -> list[Evolution]:
        return [each for stack in self.problems for each in evolutions_of(taken(stack, 0))]

    def loss_info(self) -> LossInfo:
        return self.info

    def evaluate_pulse(self, pulse: Pulse, engines: Choices, squares: bool) -> Evaluation:
        def evaluate(member: AbstractProblem, own: Choices) -> Evaluation:
            return member.evaluate_pulse(pulse, own, squares)

        return self._combined([batch.map(evaluate) for batch in self.batches(engines)])


def batches_of(problem: AbstractProblem, engines: Choices) -> list[Batch]:
    """All that a problem holds, in as few pieces as can each be traced once."""
    if isinstance(problem, Stacks):
        return problem.batches(engines)
    return (
        batches_of(*Stacks.of(problem, engines)) if is_plain_ensemble(problem) else [Batch(problem, engines)]
    )


def is_plain_ensemble(problem: AbstractProblem) -> TypeGuard[Ensemble]:
    """Whether it is an `Ensemble`, or a subclass that changes nothing of one."""
    names = "evolutions", "evaluate_states", "evaluate_pulse", "loss_info", "smoothed"
    return (
        all(getattr(type(problem), name) is getattr(Ensemble, name) for name in names)
        and not problem.reads_control
    )


def members_of(problem: AbstractProblem) -> list[AbstractProblem]:
    """The problems within any nest of ensembles, or else the problem itself."""
    if not isinstance(problem, Ensemble):
        return [problem]
    return [member for each in problem.problems for member in members_of(each)]
