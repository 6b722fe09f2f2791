"""One control for several problems."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_nonnegative, as_positive, require
from .._model.pulses.pulse import Pulse
from .._support.arrays import is_traced, safe_root
from .._support.wrong_arguments import wrong_kind
from .evolving import EvolutionProblem
from .problem import PULL, AbstractProblem, Engines, Evaluation, is_plain_problem


class Ensemble(AbstractProblem):
    """One control for E problems, such as one for each detuning. With weights w that sum to 1, the loss is

        (Σ_e w_e·problems_e(control)^power)^(1/power)

    It is called like a `Problem`, and has its methods. Its terms are those of the members, penalties
    included, each weighted by the member's share in the loss, so that they add up to it.

    Args:
        problems: Problems with the same numbers of drives and of baths.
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
        counts = {
            (m.system.num_drives, m.system.num_baths) for problem in problems for m in problem._members()
        }
        if len(counts) != 1:
            raise ValueError(
                "`problems` must hold at least one problem, all with the same numbers of drives and baths, "
                f"but has {sorted(counts)}."
            )
        shares = as_nonnegative(np.ones(len(problems)) if weights is None else weights, "weights", ndim=1)
        if len(shares) != len(problems):
            raise ValueError(f"`weights` must have shape ({len(problems)},), but has shape {shares.shape}.")
        total = shares.sum()
        total = require(total, total == 0, "`weights` must have a positive sum", total)
        self.problems, self.weights = tuple(problems), jnp.asarray(shares / total)
        worst = not is_traced(power) and np.ndim(power) == 0 and power == np.inf
        power = np.float64(power) if worst else as_positive(power, "power", ndim=0)
        self._power = jnp.asarray(power) if is_traced(power) or power != 1 else None

    @property
    def power(self) -> Any:
        return 1.0 if self._power is None else self._power

    def _members(self) -> tuple[EvolutionProblem, ...]:
        return tuple(member for problem in self.problems for member in problem._members())

    def _floor(self) -> Any:
        return sum(problem._floor() for problem in self.problems)

    def _unit(self) -> Any:
        return sum(self.weights[index] * problem._unit() for index, problem in enumerate(self.problems))

    def _checked(self, weights: Float[Array, " E"], losses: Float[Array, " E"]) -> Float[Array, " E"]:
        rounding = float(np.finfo(losses.dtype).eps) ** 0.5 * jnp.asarray(self._unit(), losses.dtype)
        negative = (weights > 0) & (losses < -rounding) & (self.power != np.inf) & (self.power != 1)
        expected = "with a `power` other than 1 or inf, each member's loss must not be negative"
        return require(weights, negative, expected, losses)

    def _evaluate(
        self, pulse: Pulse, engines: Engines, squares: bool = False, softer: Array | None = None
    ) -> Evaluation:
        """With a `softer` power, one more term turns the total into what that power would give."""
        batches, indices = [], []
        for own, stack, shared in _stack_alike(self.problems, engines):
            evaluate = eqx.filter_vmap(
                lambda problem, shared=shared: problem._evaluate(pulse, shared, squares)
            )
            batches.append(evaluate(stack))
            indices += own
        shares = weights = (self.weights / self.weights.sum())[np.array(indices)].astype(pulse.dt.dtype)
        terms, cuts = {}, np.cumsum([len(batch.total) for batch in batches])[:-1]
        descended = shares
        if self._power is not None:
            losses = jnp.concatenate([batch.total for batch in batches])
            descended = shares = _shares(self._checked(weights, losses), losses, self._power)
            if softer is not None:
                descended = _shares(
                    weights, losses, jnp.minimum(softer.astype(self._power.dtype), self._power)
                )
                terms[PULL] = jnp.sum((descended - shares) * losses)
        for batch, own in zip(batches, jnp.split(shares, cuts), strict=True):
            for name, values in batch.terms.items():
                terms[name] = terms.get(name, 0) + jnp.sum(own * values)
        residuals = [
            (safe_root(own)[:, None] * batch.residuals).ravel()
            for batch, own in zip(batches, jnp.split(descended, cuts), strict=True)
            if batch.residuals is not None
        ]
        return Evaluation(terms, jnp.concatenate(residuals) if len(residuals) == len(batches) else None)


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


def _stack_alike(
    problems: Sequence[AbstractProblem], engines: Engines
) -> list[tuple[list[int], AbstractProblem, Engines]]:
    """Problems that differ only in numbers, stacked for one `vmap`, with their positions and engines."""
    groups, supply = defaultdict(list), iter(engines)
    for index, problem in enumerate(problems):
        leaves, tree = jax.tree.flatten(problem)
        own = tuple(next(supply) for _ in problem._members())
        kinds = ((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
        groups[own, tree, *kinds].append(index)

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [
        (indices, jax.tree.map(stack, *(problems[index] for index in indices)), key[0])
        for key, indices in groups.items()
    ]
