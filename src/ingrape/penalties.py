"""Weighted costs that a problem adds to its objective. Each converges as the grid is refined.

Any function of a `Pulse` that returns one number serves as a penalty too. Under `substeps`, one that reads
`dt` gets an `extend.GaussPulse`, on which a sum weighted by `dt` is the integral over the true shape. Any
other still gets the control's own samples.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._engines.evolution import Evolution, Evolved
from ._model.inputs import ArrayInput, as_choice, as_levels, as_nonnegative
from ._model.pulses.gauss import GaussPulse
from ._model.pulses.pulse import Pulse
from ._model.states.states import States
from ._model.states.subspace import Subspace
from ._model.systems.system import AbstractSystem
from ._problems.loss import LossInfo
from ._problems.objectives import Objective, as_objective, as_real_function, called, matrix_shape, mean_loss
from ._problems.penalty import Penalty
from ._support.module import replaced
from ._support.recording import self_contained
from ._support.wrong_arguments import is_function, takes_arguments
from .noise._penalty import Noise

__all__ = ["Duration", "Energy", "ForbiddenLevels", "Leakage", "Noise", "Roughness", "RunningCost"]


def _as_weight(weight: ArrayInput, ndim: int | None = 0) -> Array:
    return jnp.asarray(as_nonnegative(weight, "weight", ndim=ndim))


class _NeverNegative(Penalty):
    def loss_info(self) -> LossInfo:
        return LossInfo(floor=0.0)


class _ControlPenalty(_NeverNegative):
    weight: Float[Array, "*controls"]
    on: str = eqx.field(static=True)

    def __init__(self, weight: ArrayInput, *, on: str = "u") -> None:
        self.weight, self.on = _as_weight(weight, None), as_choice(on, "on", ("u", "n"))

    def _weighted(self, integrals: Float[Array, " controls"]) -> Float[Array, ""]:
        if self.weight.shape not in ((), integrals.shape) or not integrals.size:
            raise ValueError(
                f"the {self.term_name} penalty has a `weight` of shape {self.weight.shape}, but the pulse "
                f"has {len(integrals)} control(s) `{self.on}`."
            )
        return jnp.sum(self.weight.astype(integrals.dtype) * integrals)


@self_contained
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

    term_name = "energy"

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        return self._weighted(jnp.sum(getattr(pulse, self.on) ** 2 * pulse.dt[:, None], 0))


@self_contained
class Roughness(_ControlPenalty):
    """Σ_k weight_k ∫ (du_k/dt)² dt, by differences between midpoints. Its term is named `"roughness"`.

    Under `substeps` it takes the shape's own slope. A jump still counts as a ramp between two midpoints.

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

    term_name = "roughness"

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        values = getattr(pulse, self.on)
        if not isinstance(pulse, GaussPulse):
            spacing = (pulse.dt[1:] + pulse.dt[:-1]) / 2
            return self._weighted(jnp.sum(jnp.diff(values, axis=0) ** 2 / spacing[:, None], 0))
        lengths, squares = pulse.segments[:, None], pulse.jumps(values) ** 2
        at_edges = squares[1:, 0] / ((lengths[1:] + lengths[:-1]) / 2)
        within = squares[:, 1:].sum(1) / jnp.where(lengths > 0, lengths, np.inf)
        smooth = pulse.slopes(values) ** 2 * pulse.dt[:, None]
        return self._weighted(smooth.sum(0) + at_edges.sum(0) + within.sum(0))


@self_contained
class Duration(_NeverNegative):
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
    term_name = "duration"

    def __init__(self, weight: ArrayInput) -> None:
        self.weight = _as_weight(weight)

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        return self.weight.astype(pulse.dt.dtype) * pulse.duration


def _time_integral(values: Float[Array, " M+1"], pulse: Pulse) -> Float[Array, ""]:
    if isinstance(pulse, GaussPulse):
        return pulse.integrate_states(values)
    return jnp.sum((values[1:] + values[:-1]) * pulse.dt) / 2


@self_contained
class RunningCost(Penalty):
    """weight·∫ cost(ρ(t), t) dt, by the trapezoidal rule on the edges. Its term is `"running_cost"`.

    Under `substeps` the integral is of fourth order in the steps, for a staircase too.

    Args:
        weight: A number.
        cost: Any objective, or a function from ρ (N, N) to a real number. One that needs two arguments
            also gets the time, as for a path to follow. A stack of states gives the mean.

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
    _reads_time: bool = eqx.field(static=True)
    term_name = "running_cost"
    needs_trajectory = True

    def __init__(self, weight: ArrayInput, cost: Objective | Callable[..., Any]) -> None:
        self.weight, self.cost = _as_weight(weight), cost
        self._reads_time = is_function(cost) and takes_arguments(cost, 2) and not takes_arguments(cost, 1)

    def checked_for(self, shape: tuple[int, int, int]) -> Self:
        if not self._reads_time:
            return replaced(self, cost=as_objective(self.cost, "cost", shape))
        time = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
        return replaced(self, cost=as_real_function(self.cost, "cost", matrix_shape(shape[-1]), time))

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        assert evolved.trajectory is not None

        def loss(states: States, time: Float[Array, ""]) -> Float[Array, ""]:
            if not self._reads_time:
                return mean_loss(self.cost, states)
            each = jax.vmap(lambda rho: called(self.cost, rho, time))(states.matrices())
            return each.astype(time.dtype).mean()

        losses = evolved.trajectory.map(loss, pulse.times)
        return self.weight.astype(pulse.dt.dtype) * _time_integral(losses, pulse)

    def loss_info(self) -> LossInfo:
        return LossInfo() if self._reads_time else LossInfo(floor=self.cost.loss_info().floor)


@self_contained
class ForbiddenLevels(_NeverNegative):
    """weight·∫ Σ_i ρ_ii(t) dt over some levels i. Its term is named `"forbidden_levels"`.

    The integral is taken as for `RunningCost`, and a stack of states gives the mean.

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
    term_name = "forbidden_levels"
    needs_trajectory = True

    def __init__(self, weight: ArrayInput, levels: Sequence[int]) -> None:
        self.weight, self.levels = _as_weight(weight), as_levels(levels, "levels")

    def checked_for(self, shape: tuple[int, int, int]) -> Self:
        as_levels(self.levels, "levels", shape[-1])
        return self

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        assert evolved.trajectory is not None
        populations = evolved.trajectory.populations()[..., np.array(self.levels)]
        return self.weight.astype(pulse.dt.dtype) * _time_integral(populations.sum(-1).mean(-1), pulse)


@self_contained
class Leakage(_NeverNegative):
    """weight times a gate's leakage at the end of the pulse, as in its `report`. Its term is `"leakage"`.

    That is the mean population which has left the subspace, or missed `into`, with all that sinks have taken.

    Args:
        weight: A number.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> ladder = ig.System(np.zeros((3, 3)), drives=[[[0, 0, 0], [0, 0, 0.5], [0, 0.5, 0]]])
        >>> idle = ig.GateProblem(ladder, np.eye(2), subspace=[0, 1], penalties=[ig.penalties.Leakage(1.0)])
        >>> print(f"{idle.terms(ig.Pulse(u=[1.0], n=None, dt=np.pi / 2))['leakage']:.4f}")  # half of level 1
        0.2500
    """

    weight: Float[Array, ""]
    term_name = "leakage"

    def __init__(self, weight: ArrayInput) -> None:
        self.weight = _as_weight(weight)

    def evolutions(self, evolution: Evolution) -> list[Evolution]:
        if not isinstance(evolution.initial, Subspace):
            raise ValueError(
                "the leakage penalty is for a gate, which has a subspace to leave. For a state, penalise the "
                "levels with ForbiddenLevels."
            )
        return []

    def evaluate_term(self, system: AbstractSystem, pulse: Pulse, evolved: Evolved) -> Float[Array, ""]:
        assert isinstance(evolved.initial, Subspace)
        return self.weight.astype(pulse.dt.dtype) * evolved.initial.leakage(evolved.final)
