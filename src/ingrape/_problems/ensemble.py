"""One control for several problems.

Members that differ only in their numbers run as one `vmap`. The loss is a power mean of theirs. The worst
case has a kink wherever two members tie, at which a quasi-Newton method stalls. So it is approached through
rising powers, as in Pólya's algorithm for the best uniform approximation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._engines.evolution import Evolution, Evolved
from .._model.inputs import ArrayInput, as_nonnegative, as_positive, require
from .._model.pulses.pulse import Pulse
from .._support.arrays import is_traced, module_of, safe_root
from .._support.module import replaced
from .._support.recording import self_contained
from .._support.stacking import stack_alike, taken
from .._support.wrong_arguments import wrong_kind
from .loss import Evaluation, LossInfo, resolved
from .problem import AbstractProblem, Choices, evolutions_of, is_plain_problem, substeps_of, systems_of

T = TypeVar("T")
_POWERS = np.array([4, 32, 256, 4096, 2**16, 2**20, np.inf])  # one for each level of smoothing


@self_contained
class Ensemble(AbstractProblem):
    """One control for E problems, such as one for each detuning. With weights w that sum to 1, the loss is

        (Σ_e w_e·problems_e(control)^power)^(1/power)

    It is called like a `Problem`, and has its methods. Its terms are those of the members, penalties
    included, each weighted by the member's share in the loss, so that they add up to it.

    Args:
        problems: Problems with the same numbers of drives and of baths, and the same `substeps`.
        weights: (E,), none negative. They are divided by their sum. The default is equal weights.
        power: A positive number. 1 gives the mean, more favours the worst members, and `inf` is the worst
            of those with any weight. With any but these two, no member's loss may be negative.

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

    def __init__(
        self, problems: Sequence[AbstractProblem], weights: ArrayInput | None = None, *, power: ArrayInput = 1
    ) -> None:
        if not isinstance(problems, list | tuple) or not all(
            isinstance(p, AbstractProblem) for p in problems
        ):
            raise wrong_kind(
                "problems",
                "be a list of Problem or GateProblem",
                problems,
                "Write [first, second]." if isinstance(problems, AbstractProblem) else "",
            )
        if not all(map(is_plain_problem, problems)):
            raise TypeError(
                "`problems` holds a subclass with a `__call__` of its own, which an Ensemble would ignore. "
                "Write the mean as a function of the control."
            )
        counts = {(each.num_drives, each.num_baths) for problem in problems for each in systems_of(problem)}
        if len(counts) != 1:
            raise ValueError(
                "`problems` must hold at least one problem, all with the same numbers of drives and baths, "
                f"but has {sorted(counts)}."
            )
        if len(steps := {substeps_of(problem) for problem in problems}) > 1:
            raise ValueError(
                "`problems` must all have the same `substeps`, since they share one pulse, but have "
                f"{' and '.join(sorted(map(str, steps)))}."
            )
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

    def evolutions(self) -> list[Evolution]:
        return [each for problem in self.problems for each in evolutions_of(problem)]

    def loss_info(self) -> LossInfo:
        floors, units, distances, _ = zip(*(problem.loss_info() for problem in self.problems), strict=True)
        xp = module_of((self.weights, units))
        unit = xp.sum(xp.asarray(self.weights) * module_of(units).asarray(units, self.weights.dtype))
        levels = (
            None if self._power is None else (module_of(self._power).asarray(self._power) > _POWERS).sum()
        )
        return LossInfo(sum(floors), unit, all(distances), levels)

    def smoothed(self, level: Int[Array, ""]) -> Self:
        return replaced(self, _lower_power=jnp.asarray(_POWERS)[jnp.minimum(level, len(_POWERS) - 1)])

    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        each = [
            resolved(problem.evaluate_states(pulse, own), True, problem)
            for problem, own in zip(self.problems, split_among(self.problems, evolved), strict=True)
        ]
        return self._combined(jax.tree.map(lambda array: array[None], each), pulse)

    def evaluate_pulse(self, pulse: Pulse, engines: Choices, squares: bool) -> Evaluation:
        stacked, engines = Stacks.of(self, engines)
        return stacked.evaluate_pulse(pulse, engines, squares)

    def _checked(self, weights: Float[Array, " E"], losses: Float[Array, " E"]) -> Float[Array, " E"]:
        rounding = float(np.finfo(losses.dtype).eps) ** 0.5 * jnp.asarray(self.loss_info().unit, losses.dtype)
        negative = (weights > 0) & (losses < -rounding) & (self.power != np.inf) & (self.power != 1)
        expected = "with a `power` other than 1 or inf, each member's loss must not be negative"
        return require(weights, negative, expected, losses)

    def _combined(self, batches: list[Evaluation], pulse: Pulse) -> Evaluation:
        """Each batch holds the evaluations of the next few members."""
        # The terms are weighted by each member's share in the loss, and the residuals by its share in what is
        # descended on.
        shares = weights = jnp.asarray(self.weights / self.weights.sum(), pulse.dt.dtype)
        terms, cuts = {}, np.cumsum([len(batch.total) for batch in batches])[:-1]
        descended, smoothing = shares, None
        if self._power is not None:
            losses = jnp.concatenate([batch.total for batch in batches])
            descended = shares = _shares(self._checked(weights, losses), losses, self._power)
            if self._lower_power is not None:
                power = jnp.minimum(self._lower_power.astype(self._power.dtype), self._power)
                descended = _shares(weights, losses, power)
                smoothing = jnp.sum((descended - shares) * losses)
        for batch, own in zip(batches, jnp.split(shares, cuts), strict=True):
            for name, values in batch.terms.items():
                terms[name] = terms.get(name, 0) + jnp.sum(own * values)
        residuals = [
            (safe_root(own)[:, None] * batch.residuals).ravel()
            for batch, own in zip(batches, jnp.split(descended, cuts), strict=True)
            if batch.residuals is not None
        ]
        return Evaluation(
            terms, jnp.concatenate(residuals) if len(residuals) == len(batches) else None, smoothing
        )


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
        order = np.concatenate([places for places, _ in groups])
        stacks = object.__new__(Stacks)
        vars(stacks).update(
            problems=tuple(stack for _, stack in groups),
            weights=module_of(ensemble.weights).asarray(ensemble.weights)[order],
            _power=ensemble._power,
            _lower_power=ensemble._lower_power,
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

        return self._combined([batch.map(evaluate) for batch in self.batches(engines)], pulse)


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
    return all(getattr(type(problem), name) is getattr(Ensemble, name) for name in names)


def _shares(weights: Float[Array, " E"], losses: Float[Array, " E"], power: Array) -> Float[Array, " E"]:
    """The loss's derivative in each member's, which by Euler's theorem also splits it among them."""
    power, counts = power.astype(losses.dtype), weights > 0
    worst, place = power == np.inf, jnp.argmax(jnp.where(counts, losses, -np.inf))
    # In units of the largest, so that no power overflows. Below 0, the opposite power favours the worst.
    largest = jax.lax.stop_gradient(losses[place])
    ratios = jnp.where(counts & (largest != 0), losses / jnp.where(largest != 0, largest, 1), 1)
    exponent, positive = jnp.where(worst | (power == 1), 1, jnp.where(largest < 0, -power, power)), ratios > 0
    logs = jnp.log(jnp.where(positive, ratios, 1))
    mean = jnp.log(jnp.sum(weights * jnp.where(positive, jnp.exp(exponent * logs), 0))) / exponent
    shares = weights * jnp.where(positive, jnp.exp((exponent - 1) * (jnp.where(counts, logs - mean, 0))), 0)
    return jnp.where(
        worst, jax.nn.one_hot(place, len(losses), dtype=losses.dtype), jnp.where(power == 1, weights, shares)
    )


def members_of(problem: AbstractProblem) -> list[AbstractProblem]:
    """The problems within any nest of ensembles, or else the problem itself."""
    if not isinstance(problem, Ensemble):
        return [problem]
    return [member for each in problem.problems for member in members_of(each)]


def split_among(problems: Sequence[AbstractProblem], entries: Sequence[T]) -> list[tuple[T, ...]]:
    """Each problem's own, from one entry for each of their evolutions."""
    supply = iter(entries)
    return [tuple(next(supply) for _ in evolutions_of(problem)) for problem in problems]
