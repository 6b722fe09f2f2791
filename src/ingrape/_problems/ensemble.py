"""One control for several problems."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, as_nonnegative, require
from .._model.pulse import Pulse
from .base import AbstractProblem, Engines, Evaluation, is_plain_problem
from .evolving import EvolutionProblem


class Ensemble(AbstractProblem):
    """One control for E problems, such as one for each detuning. The loss is, term by term,

        Σ_e weights_e·problems_e(control) / Σ_e weights_e

    It is called like a `Problem`, and has its methods.

    Args:
        problems: Problems with the same numbers of drives and of baths.
        weights: (E,), none negative. The default is equal weights.

    Examples:
        >>> import ingrape as ig
        >>> qubits = [ig.Qubit(1.0, 0.1, gamma) for gamma in (0.0, 0.2)]
        >>> ensemble = ig.Ensemble([ig.Problem(qubit, [0, 1], ig.Infidelity([1, 0])) for qubit in qubits])
        >>> print(f"{ensemble(ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)):.4f}")  # (1 + exp(−1))/2
        0.6839
    """

    problems: tuple[AbstractProblem, ...]
    weights: Float[Array, " E"]

    def __init__(self, problems: Sequence[AbstractProblem], weights: ArrayInput | None = None) -> None:
        if not isinstance(problems, list | tuple) or not all(
            isinstance(p, AbstractProblem) for p in problems
        ):
            raise TypeError(f"`problems` must be a list of Problem or GateProblem, but got {problems!r:.60}.")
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

    def _members(self) -> tuple[EvolutionProblem, ...]:
        return tuple(member for problem in self.problems for member in problem._members())

    def _floor(self) -> Any:
        return sum(problem._floor() for problem in self.problems)

    def _unit(self) -> Any:
        return sum(self.weights[index] * problem._unit() for index, problem in enumerate(self.problems))

    def _evaluate(self, pulse: Pulse, engines: Engines, squares: bool = False) -> Evaluation:
        terms, residuals = {}, []
        for indices, stack, shared in _stack_alike(self.problems, engines):
            batch = eqx.filter_vmap(lambda problem, shared=shared: problem._evaluate(pulse, shared, squares))(
                stack
            )
            weights = (self.weights / self.weights.sum())[np.array(indices)].astype(pulse.dt.dtype)
            for name, values in batch.terms.items():
                terms[name] = terms.get(name, 0) + jnp.sum(weights * values)
            residuals.append(
                None if batch.residuals is None else (jnp.sqrt(weights)[:, None] * batch.residuals).ravel()
            )
        return Evaluation(
            terms, None if any(part is None for part in residuals) else jnp.concatenate(residuals)
        )  # pyright: ignore[reportArgumentType]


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
