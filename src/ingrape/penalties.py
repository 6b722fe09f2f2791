"""Weighted costs that a problem adds to its objective. Each converges as the grid is refined.

Any function of a `Pulse` that returns one number serves as a penalty too.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ._model.control import Pulse
from ._model.inputs import ArrayInput, as_choice, as_levels, as_nonnegative
from ._problems.objectives import Objective, as_objective
from ._support.module import Module as _Module

__all__ = ["Duration", "Energy", "ForbiddenLevels", "Roughness", "RunningCost"]

_Edges = Complex[Array, "M+1 S N N"]


class _Penalty(_Module):
    _name: ClassVar[str]
    _follows_states: ClassVar[bool] = False

    @abstractmethod
    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        """`edges` is the trajectory only if the penalty `_follows_states`."""

    def _bound_to(self, shape: tuple[int, ...]) -> Self:
        """This penalty, checked against stacks of states of this shape."""
        return self

    def _floor(self) -> Any:
        return 0.0


def _as_weight(weight: ArrayInput, ndim: int | None = 0) -> Array:
    return jnp.asarray(as_nonnegative(weight, "weight", ndim=ndim))


class _ControlPenalty(_Penalty):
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
    """weight·∫u² dt, or the same of n with `on="n"`. `weight` is a number or one value a control."""

    _name = "energy"

    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        return self._weighted(jnp.sum(getattr(pulse, self.on) ** 2 * pulse.dt[:, None], 0))


class Roughness(_ControlPenalty):
    """weight·∫(du/dt)² dt, by differences between midpoints. The arguments are those of `Energy`."""

    _name = "roughness"

    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        spacing = (pulse.dt[1:] + pulse.dt[:-1]) / 2
        return self._weighted(jnp.sum(jnp.diff(getattr(pulse, self.on), axis=0) ** 2 / spacing[:, None], 0))


class Duration(_Penalty):
    """weight·T. With `controls.FreeDuration` it poses a minimum-time problem."""

    weight: Float[Array, ""]
    _name = "duration"

    def __init__(self, weight: ArrayInput) -> None:
        self.weight = _as_weight(weight)

    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        return self.weight.astype(pulse.dt.dtype) * pulse.duration


def _time_integral(values: Float[Array, " M+1"], pulse: Pulse) -> Float[Array, ""]:
    return jnp.sum((values[1:] + values[:-1]) * pulse.dt) / 2


class RunningCost(_Penalty):
    """weight·∫cost(ρ(t)) dt by the trapezoidal rule on the edges. `cost` is any objective."""

    weight: Float[Array, ""]
    cost: Any
    _name = "running_cost"
    _follows_states = True

    def __init__(self, weight: ArrayInput, cost: Objective | Callable[[Array], Any]) -> None:
        self.weight, self.cost = _as_weight(weight), cost

    def _bound_to(self, shape: tuple[int, ...]) -> Self:
        return type(self)(self.weight, as_objective(self.cost, "cost", shape))

    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        return self.weight.astype(pulse.dt.dtype) * _time_integral(
            jax.vmap(self.cost._losses)(edges).mean(1), pulse
        )

    def _floor(self) -> Any:
        return self.cost._floor()


class ForbiddenLevels(_Penalty):
    """weight·∫(population of `levels`) dt, by the trapezoidal rule on the edges."""

    weight: Float[Array, ""]
    levels: tuple[int, ...] = eqx.field(static=True)
    _name = "forbidden_levels"
    _follows_states = True

    def __init__(self, weight: ArrayInput, levels: Sequence[int]) -> None:
        self.weight, self.levels = _as_weight(weight), as_levels(levels, "levels")

    def _bound_to(self, shape: tuple[int, ...]) -> Self:
        as_levels(self.levels, "levels", shape[-1])
        return self

    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        levels = np.array(self.levels)
        population = edges[:, :, levels, levels].real.sum(-1).mean(-1)
        return self.weight.astype(pulse.dt.dtype) * _time_integral(population, pulse)


class _PulseFunction(_Penalty):
    function: Callable[[Pulse], Any]
    _name = "penalty"

    def _cost(self, pulse: Pulse, edges: _Edges) -> Float[Array, ""]:
        cost = jnp.asarray(self.function(pulse))
        if cost.shape != () or jnp.iscomplexobj(cost):
            raise ValueError(
                f"a function in `penalties` must return one real number, but returns {jax.typeof(cost)}."
            )
        return cost.astype(pulse.dt.dtype)

    def _floor(self) -> float:
        return np.nan


def _as_penalties(penalties: Any, shape: tuple[int, ...]) -> tuple[_Penalty, ...]:
    if not isinstance(penalties, list | tuple):
        raise TypeError(f"`penalties` must be a list, but got {type(penalties).__name__}; wrap one in [ ].")

    def convert(penalty: Any) -> _Penalty:
        if isinstance(penalty, _Penalty):
            return penalty._bound_to(shape)
        if not callable(penalty) or isinstance(penalty, type | Objective):
            raise TypeError(
                f"`penalties` must hold penalties or functions of a Pulse, but holds {penalty!r:.60}."
            )
        return _PulseFunction(
            jax.tree_util.Partial(penalty) if jax.tree_util.all_leaves([penalty]) else penalty
        )

    return tuple(map(convert, penalties))
