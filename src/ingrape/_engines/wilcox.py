"""The paper's N-level theorem as a `custom_vjp`: one backward pass, one Wilcox integral a segment."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.coordinates import from_coordinates, to_coordinates
from .._model.lindbladian import Lindbladian
from .._model.pulse import Pulse
from .._model.structure import Structure
from .._model.systems import AbstractSystem
from .engine import Cost, Engine, Evolved, Stack
from .exponentials import series
from .exponentials.schedule import Schedule, Settling, can_square, plan_segments
from .exponentials.steps import any_pull, any_step, short_pull, short_step
from .generators import costs
from .generators.banded import Banded
from .generators.dense import Dense
from .generators.form import Form, Segment, States, Weights
from .generators.operators import Operators


def _by_length(
    schedule: Schedule, sweep: Callable[..., Any], short: Callable[..., Any], general: Callable[..., Any]
) -> Any:
    """Most pulses have only short segments, and their scan is faster with no branch inside it."""
    with jax.default_matmul_precision("highest"):
        long = jnp.any(schedule.shortcut | (schedule.substeps > 1))
        return jax.lax.cond(long, lambda: sweep(general), lambda: sweep(short))


def _edges(
    form: Form, weights: Float[Array, "M C"], initial: States, schedule: Schedule, settling: Settling
) -> tuple[States, Array]:
    """The final states, and the states at the start of each segment."""

    def sweep(step: Callable[..., States]) -> tuple[States, Array]:
        def segment(states: States, inputs: tuple[Weights, Schedule]) -> tuple[States, States]:
            return step(form.segment(inputs[0]), states, inputs[1]), states

        return jax.lax.scan(segment, initial, (weights, schedule))

    return _by_length(schedule, sweep, short_step, partial(any_step, settling))


@eqx.filter_custom_vjp
def _propagate(
    inputs: tuple[Form, Array, States], schedule: Schedule, settling: Settling, keep_edges: bool
) -> Array:
    return _forward(None, inputs, schedule, settling, keep_edges)[0]


def _forward(
    _perturbed: Any,
    inputs: tuple[Form, Array, States],
    schedule: Schedule,
    settling: Settling,
    keep_edges: bool,
) -> tuple[Array, Array]:
    final, starts = _edges(*inputs, schedule, settling)
    return jnp.concatenate([starts, final[None]]) if keep_edges else final, starts


def _backward(
    starts: Array,
    cotangent: Array,
    perturbed: Any,
    inputs: tuple[Form, Array, States],
    schedule: Schedule,
    settling: Settling,
    keep_edges: bool,
) -> tuple[Form, Array, States]:
    form, weights, _ = inputs
    adjoint = form.adjoint()
    varied, constant = eqx.partition(form, perturbed[0])
    final, sources = (cotangent[-1], cotangent[:-1]) if keep_edges else (cotangent, None)

    def sweep(pull: Callable[..., Any]) -> tuple[Form, Array, States]:
        def segment(carry: tuple[States, Form, Any], inputs: Any) -> tuple[tuple[States, Form, Any], Weights]:
            (costates, total, tapes), (weights, plan, states, source) = carry, inputs
            generator, contract = jax.vjp(
                lambda part, weights: eqx.combine(part, constant).at(weights), varied, weights
            )
            costates, integral, tapes = pull(
                Segment(form, generator), adjoint.segment(weights), states, costates, plan, tapes
            )
            form_part, weights_part = contract(integral)
            costates = costates if source is None else costates + source
            return (costates, jax.tree.map(jnp.add, total, form_part), tapes), weights_part

        start = final, jax.tree.map(jnp.zeros_like, varied), series.blank_tapes(form, final)
        (costates, total, _), weights_part = jax.lax.scan(
            segment, start, (weights, schedule, starts, sources), reverse=True
        )
        return total, weights_part, costates

    return _by_length(schedule, sweep, short_pull, partial(any_pull, settling))


_propagate.def_fwd(_forward)
_propagate.def_bwd(_backward)


class Wilcox(Engine):
    name = "wilcox"

    @classmethod
    def of(cls, structure: Structure, num_states: int) -> Self:
        banded = costs.plans(structure, num_states)[0].form == "banded"
        closed = structure.closed and structure.dimension > costs.LARGEST_SQUARED
        return cls(structure._replace(closed=closed, bands=structure.bands if banded else None), num_states)

    @property
    def plan(self) -> costs.Plan:
        return costs.plans(self.structure, self.num_states)[0]

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        entries, weights, plan = self.structure.dimension**2, self.structure.num_weights, self.plan
        states = (2 * segments + 200) * self.num_states * entries
        numbers = states + weights * (6 * plan.stored + 8 * segments) + 12 * min(entries, 100) ** 2
        return Cost(np.dtype(dtype).itemsize * numbers, 60 * segments * plan.apply_time)

    def _form(self, lindbladian: Lindbladian) -> Form:
        if self.structure.bands is not None and self.plan.form == "banded":
            return Banded.of(lindbladian, self.structure.bands)
        return Dense(lindbladian) if self.plan.form == "dense" else Operators(lindbladian)

    def carry(self, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool) -> Evolved:
        lindbladian, initial = system._lindbladian(pulse.dt.dtype), to_coordinates(states)
        form, may_settle = self._form(lindbladian), not (self.structure.closed or can_square(initial))
        settling = jax.lax.stop_gradient(lindbladian.one_sided()) if may_settle else None
        weights, schedule = plan_segments(
            form, settling, pulse._weights(), lindbladian.norms(), initial, self.plan.apply_time
        )
        return from_coordinates(_propagate((form, weights, initial), schedule, settling, keep_edges))
