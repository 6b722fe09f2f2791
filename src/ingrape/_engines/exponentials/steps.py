"""One segment forwards and backwards, by each of the methods that a schedule can name."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..generators.form import Form, Segment, StateArray, Weights, combine, flat
from . import squaring, steady, substeps
from .schedule import Schedule
from .series import Summation


class Steps(ABC):
    """A way to take segments. `plan` is a segment's row of the schedule."""

    slopes: tuple[int, ...] | None
    """The weights whose derivatives `backward` gives, as arrays to sum, in place of the generator's."""

    @abstractmethod
    def forward(
        self, segment: Segment, weights: Weights, states: StateArray, plan: Schedule
    ) -> StateArray: ...

    def workspace(self, form: Form, like: StateArray) -> Any:
        """The memory that `backward` hands from one segment to the next, so that it is cleared only once."""
        return None

    @abstractmethod
    def backward(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        workspace: Any,
    ) -> tuple[StateArray, Any, Any]:
        """The costates before the segment, its Wilcox integral, and the workspace.

        `pair` is the segment's generator and its adjoint.
        """


@dataclass(frozen=True)
class BySeries(Steps):
    """Each segment is one series."""

    summation: Summation

    @property
    def slopes(self) -> tuple[int, ...] | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.summation.slopes

    def forward(self, segment: Segment, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        return states + self.summation.change(segment, states, plan.series)

    def workspace(self, form: Form, like: StateArray) -> Any:
        return self.summation.blank_tapes(form, like)

    def backward(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        workspace: Any,
    ) -> tuple[StateArray, Any, Any]:
        return self.summation.pull_back(*pair, states, costates, plan.series, workspace)


@dataclass(frozen=True)
class BySubsteps(BySeries):
    """Each segment is any number of series."""

    def _pieces(self, plan: Schedule) -> substeps.Substeps:
        return substeps.Substeps(self.summation, plan.series, plan.substeps)

    def forward(self, segment: Segment, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        return self._pieces(plan).advance(segment, states)

    def workspace(self, form: Form, like: StateArray) -> Any:
        return substeps.blank_checkpoints(like), super().workspace(form, like)

    def backward(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        workspace: Any,
    ) -> tuple[StateArray, Any, Any]:
        return self._pieces(plan).pull_back(*pair, states, costates, workspace)


@dataclass(frozen=True)
class ByFixedSubsteps(BySeries):
    """Each segment takes `count` turns, of which those that it does not need do nothing."""

    count: int

    def forward(self, segment: Segment, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        pieces = substeps.Substeps(self.summation, plan.series, plan.substeps)
        return pieces.advance_fixed(segment, states, self.count)[0]

    def backward(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        workspace: Any,
    ) -> tuple[StateArray, Any, Any]:
        pieces = substeps.Substeps(self.summation, plan.series, plan.substeps)
        return *pieces.pull_back_fixed(*pair, states, costates, workspace, self.count), workspace


@dataclass(frozen=True)
class _Shortcut(Steps):
    """Its work is in a branch, or XLA would move a part of it out of a loop that is seldom entered."""

    slopes: tuple[int, ...] | None

    @abstractmethod
    def _advance(self, segment: Segment, weights: Weights, states: StateArray, norm: Array) -> StateArray: ...

    @abstractmethod
    def _pull_back(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        norm: Array,
    ) -> tuple[StateArray, Any]: ...

    def forward(self, segment: Segment, weights: Weights, states: StateArray, plan: Schedule) -> StateArray:
        return jax.lax.cond(
            plan.shortcut, lambda: self._advance(segment, weights, states, plan.norm), lambda: states
        )

    def backward(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        plan: Schedule,
        workspace: Any,
    ) -> tuple[StateArray, Any, Any]:
        def idle() -> tuple[StateArray, Any]:
            return costates, pair[0].blank_pairing(self.slopes, jnp.zeros((), states.dtype))

        taken = partial(self._pull_back, pair, weights, states, costates, plan.norm)
        return *jax.lax.cond(plan.shortcut, taken, idle), None


@dataclass(frozen=True)
class BySquaring(_Shortcut):
    plain: bool
    """Whether there is no trace to keep."""

    def _advance(self, segment: Segment, weights: Weights, states: StateArray, norm: Array) -> StateArray:
        return segment.form.on_grid(squaring.advance(segment, flat(states), norm, self.plain))

    def _pull_back(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        norm: Array,
    ) -> tuple[StateArray, Any]:
        earlier, integral = squaring.pull_back(
            pair[0], flat(states), flat(costates), norm, self.plain, self.slopes
        )
        return pair[0].form.on_grid(earlier), integral


@dataclass(frozen=True)
class BySteadyState(_Shortcut):
    one_sided: Complex[Array, "C N N"]

    def _preconditioner(self, weights: Weights, norm: Array) -> steady.Preconditioner:
        return steady.Preconditioner.of(combine(jax.lax.stop_gradient(weights[:, 0] / norm), self.one_sided))

    def _advance(self, segment: Segment, weights: Weights, states: StateArray, norm: Array) -> StateArray:
        return steady.settle(segment, self._preconditioner(weights, norm), states, norm)

    def _pull_back(
        self,
        pair: tuple[Segment, Segment],
        weights: Weights,
        states: StateArray,
        costates: StateArray,
        norm: Array,
    ) -> tuple[StateArray, Any]:
        earlier, *factors = steady.pull_back(
            *pair, self._preconditioner(weights, norm), states, costates, norm
        )
        return earlier, pair[0].pairing(self.slopes, *factors)
