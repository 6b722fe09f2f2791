"""Weighted costs that a problem adds to its objective. Each converges as the grid is refined.

Any function of a `Pulse` that returns one number serves as a penalty too.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._model.inputs import ArrayInput, as_choice, as_levels, as_nonnegative
from ._model.pulses.pulse import Pulse
from ._problems.mixtures import Mixtures, squared
from ._problems.objectives import Objective, as_objective
from ._problems.penalty import Edges, Penalty

__all__ = ["Duration", "Energy", "ForbiddenLevels", "Roughness", "RunningCost"]


def _as_weight(weight: ArrayInput, ndim: int | None = 0) -> Array:
    return jnp.asarray(as_nonnegative(weight, "weight", ndim=ndim))


class _ControlPenalty(Penalty):
    weight: Float[Array, "*controls"]
    on: str = eqx.field(static=True)

    def __init__(self, weight: ArrayInput, *, on: str = "u") -> None:
        self.weight, self.on = _as_weight(weight, None), as_choice(on, "on", ("u", "n"))

    def _weighted(self, integrals: Float[Array, " controls"]) -> Float[Array, ""]:
        if self.weight.shape not in ((), integrals.shape) or not integrals.size:
            raise ValueError(
                f"the {self._name} penalty has a `weight` of shape {self.weight.shape}, but the pulse has "
                f"{len(integrals)} control(s) `{self.on}`."
            )
        return jnp.sum(self.weight.astype(integrals.dtype) * integrals)


class Energy(_ControlPenalty):
    """The energy of the controls, Σ_k weight_k ∫ u_k² dt. Its term is named `"energy"`.

    Args:
        weight: A number, or one for each control, (K,) or (B,).
        on: `"u"`, or `"n"` for the incoherent controls.

    Examples:
        >>> import ingrape as ig
        >>> cost = ig.penalties.Energy(0.5)
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]), penalties=[cost])
        >>> print(problem.terms(ig.Pulse(u=[2] * 10, n=[0] * 10, dt=0.5))["energy"])  # 0.5 · 2² · 5
        10.0
    """

    _name = "energy"

    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        return self._weighted(jnp.sum(getattr(pulse, self.on) ** 2 * pulse.dt[:, None], 0))


class Roughness(_ControlPenalty):
    """Σ_k weight_k ∫ (du_k/dt)² dt, by differences between midpoints. Its term is named `"roughness"`.

    Args:
        weight: A number, or one for each control, (K,) or (B,).
        on: `"u"`, or `"n"` for the incoherent controls.

    Examples:
        >>> import ingrape as ig
        >>> cost = ig.penalties.Roughness(1.0)
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]), penalties=[cost])
        >>> step = ig.Pulse(u=[0] * 5 + [1] * 5, n=[0] * 10, dt=0.5)
        >>> print(problem.terms(step)["roughness"])  # (1/0.5)² · 0.5
        2.0
    """

    _name = "roughness"

    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        spacing = (pulse.dt[1:] + pulse.dt[:-1]) / 2
        return self._weighted(jnp.sum(jnp.diff(getattr(pulse, self.on), axis=0) ** 2 / spacing[:, None], 0))


class Duration(Penalty):
    """weight·T. With `controls.FreeDuration` it poses a minimum-time problem. Its term is `"duration"`.

    Args:
        weight: The price of one unit of time, a number.

    Examples:
        >>> import ingrape as ig
        >>> cost = ig.penalties.Duration(0.5)
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]), penalties=[cost])
        >>> print(problem.terms(ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5))["duration"])
        2.5
    """

    weight: Float[Array, ""]
    _name = "duration"

    def __init__(self, weight: ArrayInput) -> None:
        self.weight = _as_weight(weight)

    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        return self.weight.astype(pulse.dt.dtype) * pulse.duration


def _time_integral(values: Float[Array, " M+1"], pulse: Pulse) -> Float[Array, ""]:
    return jnp.sum((values[1:] + values[:-1]) * pulse.dt) / 2


class RunningCost(Penalty):
    """weight·∫ cost(ρ(t)) dt, by the trapezoidal rule on the edges. Its term is named `"running_cost"`.

    Args:
        weight: A number.
        cost: Any objective, or a function from ρ (N, N) to a real number. A stack of states gives the mean.

    Examples:
        >>> import ingrape as ig
        >>> cost = ig.penalties.RunningCost(1.0, ig.Infidelity([1, 0]))
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]), penalties=[cost])
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> print(f"{problem.terms(rest)['running_cost']:.3f}")  # (1 − exp(−γT))/γ
        4.877
    """

    weight: Float[Array, ""]
    cost: Any
    _name = "running_cost"
    _follows_states = True

    def __init__(self, weight: ArrayInput, cost: Objective | Callable[[Array], Any]) -> None:
        self.weight, self.cost = _as_weight(weight), cost

    def _bound_to(self, shape: tuple[int, ...]) -> Self:
        return type(self)(self.weight, as_objective(self.cost, "cost", shape))

    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        losses = self.cost._losses_of_mixtures if isinstance(edges, Mixtures) else self.cost._losses
        return self.weight.astype(pulse.dt.dtype) * _time_integral(jax.vmap(losses)(edges).mean(1), pulse)

    def _reads_whole_states(self) -> bool:
        return self.cost._reads_whole_states()

    def _floor(self) -> Any:
        return self.cost._floor()


class ForbiddenLevels(Penalty):
    """weight·∫ Σ_i ρ_ii(t) dt over some levels i. Its term is named `"forbidden_levels"`.

    The integral is the trapezoidal rule on the edges, and a stack of states gives the mean.

    Args:
        weight: A number.
        levels: The level numbers to keep empty.

    Examples:
        >>> import ingrape as ig
        >>> cost = ig.penalties.ForbiddenLevels(1.0, [1])
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]), penalties=[cost])
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> print(f"{problem.terms(rest)['forbidden_levels']:.3f}")  # (1 − exp(−γT))/γ
        4.877
    """

    weight: Float[Array, ""]
    levels: tuple[int, ...] = eqx.field(static=True)
    _name = "forbidden_levels"
    _follows_states = True

    def __init__(self, weight: ArrayInput, levels: Sequence[int]) -> None:
        self.weight, self.levels = _as_weight(weight), as_levels(levels, "levels")

    def _bound_to(self, shape: tuple[int, ...]) -> Self:
        as_levels(self.levels, "levels", shape[-1])
        return self

    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        levels = np.array(self.levels)
        if isinstance(edges, Mixtures):
            populations = squared(edges.kets[..., levels]).sum(-2)
        else:
            populations = edges[:, :, levels, levels].real
        return self.weight.astype(pulse.dt.dtype) * _time_integral(populations.sum(-1).mean(-1), pulse)
