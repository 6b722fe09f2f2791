"""The paper's N-level theorem as a `custom_vjp`: one backward pass, one Wilcox integral a segment."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.derivatives import Mask, Rule, known
from .._batching.guards import guard
from .._batching.operations import Arrays
from .._batching.refusals import reverse_only
from .._model.coordinates import from_coordinates, to_coordinates
from .._model.lindbladian import Lindbladian
from .._model.pulse import Pulse
from .._model.structure import Structure
from .._model.systems import AbstractSystem
from .engine import Cost, Engine, Evolved, Stack
from .exponentials import series
from .exponentials.schedule import Schedule, Settling, can_square, for_higher_derivatives, plan_segments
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


class _Inputs(NamedTuple):
    form: Form
    weights: Float[Array, "M C"]
    initial: States
    schedule: Schedule
    settling: Settling


def _forward(inputs: _Inputs, keep_edges: bool) -> tuple[Array, Array]:
    """The output, and the states at the start of each segment."""
    form, weights, initial, schedule, settling = inputs

    def sweep(step: Callable[..., States]) -> tuple[States, Array]:
        def segment(states: States, inputs: tuple[Weights, Schedule]) -> tuple[States, States]:
            return step(form.segment(inputs[0]), states, inputs[1]), states

        return jax.lax.scan(segment, initial, (weights, schedule))

    final, starts = _by_length(schedule, sweep, short_step, partial(any_step, settling))
    return jnp.concatenate([starts, final[None]]) if keep_edges else final, starts


def _backward(inputs: _Inputs, keep_edges: bool, starts: Array, cotangent: Array, wanted: _Inputs) -> _Inputs:
    """The cotangents of the inputs that are wanted, with None for the others."""
    form, weights, _, schedule, settling = inputs
    adjoint = form.adjoint()
    varied, constant = eqx.partition(form, wanted.form)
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

    pulled = _by_length(schedule, sweep, short_pull, partial(any_pull, settling))
    unused = jax.tree.map(lambda _: None, (schedule, settling))
    return _Inputs(pulled[0], *eqx.filter(pulled[1:], wanted[1:3]), *unused)


def _rule(like: _Inputs, keep_edges: bool) -> Rule:
    """The same two passes, for derivatives beyond the first."""
    structure = jax.tree.structure(like)

    def refined(leaves: Arrays) -> _Inputs:
        inputs = jax.tree.unflatten(structure, leaves)
        return inputs._replace(schedule=for_higher_derivatives(inputs.schedule))

    def pull(wanted: Mask, leaves: Arrays, cotangents: Arrays) -> Arrays:
        inputs, mask = refined(leaves), jax.tree.unflatten(structure, wanted)
        starts = _forward(inputs, keep_edges)[1]
        return jax.tree.leaves(_backward(inputs, keep_edges, starts, cotangents[0], mask))

    return Rule(lambda leaves: _forward(refined(leaves), keep_edges)[:1], pull)


@eqx.filter_custom_vjp
def _propagate(inputs: _Inputs, keep_edges: bool) -> Array:
    return _vjp_forward(None, inputs, keep_edges)[0]


def _vjp_forward(_perturbed: Any, inputs: _Inputs, keep_edges: bool) -> tuple[Array, Array]:
    output, starts = _forward(jax.lax.stop_gradient(inputs), keep_edges)
    return known(output, _rule(inputs, keep_edges), inputs), starts


def _vjp_backward(
    starts: Array, cotangent: Array, perturbed: _Inputs, inputs: _Inputs, keep_edges: bool
) -> _Inputs:
    # The schedule and `settling` carry no gradient, whatever JAX assumes of a loop's constants.
    wanted = _Inputs(*perturbed[:3], *jax.tree.map(lambda _: False, perturbed[3:]))
    fixed, cotangents = jax.lax.stop_gradient((inputs, cotangent))
    adjoint = _rule(inputs, keep_edges).adjoint(tuple(jax.tree.leaves(wanted)))
    return known(_backward(fixed, keep_edges, starts, cotangents, wanted), adjoint, (inputs, cotangent))


_propagate.def_fwd(_vjp_forward)
_propagate.def_bwd(_vjp_backward)


def _lost_rate() -> str:
    return (
        "float32 has lost a slow rate beside a fast one: the trace has moved by more than 0.0001. "
        "Set jax_enable_x64 before building the system and the control."
    )


def _watch_trace(evolved: Evolved, initial: Stack) -> Evolved:
    """With no matrix to square, a level's slow loss can round away while another level still gains."""
    after, before = (jnp.trace(x, axis1=-2, axis2=-1).real for x in (evolved, initial))
    return guard(
        evolved,
        jnp.any(jnp.abs(after - jnp.broadcast_to(before, after.shape)) > 1e-4),
        _lost_rate,
        fatal=False,
    )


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
        inputs = _Inputs(*reverse_only((form, weights, initial)), schedule, settling)
        evolved = from_coordinates(_propagate(inputs, keep_edges))
        return _watch_trace(evolved, states) if may_settle and states.dtype == np.complex64 else evolved
