"""What a problem asks of a penalty. The built-in ones are in `ingrape.penalties`."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.pulses.pulse import Pulse
from .._support.module import Module
from .._support.wrong_arguments import is_function, kind_of, role_of, wrong_kind
from .objectives import Objective

# Density matrices (M + 1, S, N, N) or `Mixtures` of that shape, if a penalty follows the states.
Edges = Any


class Penalty(Module):
    _name: ClassVar[str]
    _follows_states: ClassVar[bool] = False

    @abstractmethod
    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        """`edges` is the trajectory only if the penalty `_follows_states`."""

    def _bound_to(self, shape: tuple[int, ...]) -> Self:
        """This penalty, checked against stacks of states of this shape."""
        return self

    def _reads_whole_states(self) -> bool:
        """Whether kets must be made into density matrices for it."""
        return False

    def _floor(self) -> Any:
        return 0.0


class PulseFunction(Penalty):
    function: Callable[[Pulse], Any]
    _name = "penalty"

    def _cost(self, pulse: Pulse, edges: Edges) -> Float[Array, ""]:
        cost = jnp.asarray(self.function(pulse))
        if cost.shape != () or jnp.iscomplexobj(cost):
            raise ValueError(
                f"a function in `penalties` must return one real number, but returns "
                f"{kind_of(cost) if cost.shape else 'a complex one'}."
            )
        return cost.astype(pulse.dt.dtype)

    def _floor(self) -> float:
        return np.nan


def as_penalties(penalties: Any, shape: tuple[int, ...]) -> tuple[Penalty, ...]:
    if not isinstance(penalties, list | tuple) or role_of(penalties):
        raise wrong_kind("penalties", "be a list", penalties, "Wrap one penalty in [ ].")

    def convert(penalty: Any) -> Penalty:
        if isinstance(penalty, Penalty):
            return penalty._bound_to(shape)
        if not is_function(penalty, "problem"):
            cure = (
                "Use penalties.RunningCost for a cost on the states."
                if isinstance(penalty, Objective)
                else ""
            )
            raise wrong_kind("penalties", "hold penalties or functions of a Pulse", penalty, cure)
        return PulseFunction(
            jax.tree_util.Partial(penalty) if jax.tree_util.all_leaves([penalty]) else penalty
        )

    return tuple(map(convert, penalties))
