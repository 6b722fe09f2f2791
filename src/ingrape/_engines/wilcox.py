"""The paper's N-level theorem as a `custom_vjp`: one backward pass, one Wilcox integral a segment."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._batching.lanes import any_lane, most_of_any_lane
from .._model.coordinates import from_coordinates, to_coordinates
from .._model.lindbladian import Lindbladian
from .._model.pulse import Pulse
from .exponentials import relaxation, series, squaring, steady
from .generators import costs
from .generators.banded import Banded, outside_bands
from .generators.dense import Dense
from .generators.form import Form, Generator, Segment, States, Weights, combine
from .generators.operators import Operators


class _Schedule(NamedTuple):
    """How each segment is computed. It is the same in every lane of a batch."""

    norm: Float[Array, " M"]
    substeps: Array
    terms: Array
    shortcut: Bool[Array, " M"]
    """Whether to square, or for large N to go straight to the steady state."""
    weights: Float[Array, "M C"]
    """A copy that carries no gradient."""


Table = Complex[Array, "C N N"]


def _squares(states: States) -> bool:
    return states.shape[-1] <= costs.LARGEST_SQUARED**2


def _short_step(segment: Segment, states: States, plan: _Schedule) -> States:
    return series.advance(segment, states, plan.terms)


def _short_pull(
    segment: Segment, adjoint: Segment, states: States, costates: States, plan: _Schedule, tapes: Any
) -> Any:
    return series.pull_back(segment, adjoint, states, costates, plan.terms, tapes)


def _always_squares(states: States) -> bool:
    """For a small matrix, substeps never save enough to repay their compilation."""
    return states.shape[-1] <= 25


def _any_step(table: Table, segment: Segment, states: States, plan: _Schedule) -> States:
    def shortcut() -> States:
        if _squares(states):
            return squaring.advance(segment, states, plan.norm)
        return steady.settle(segment, combine(plan.weights, table), states, plan.norm)

    if _always_squares(states):
        return shortcut()
    return jax.lax.cond(
        plan.shortcut,
        shortcut,
        lambda: series.advance_in_substeps(segment, states, plan.terms, plan.substeps),
    )


def _any_pull(
    table: Table,
    segment: Segment,
    adjoint: Segment,
    states: States,
    costates: States,
    plan: _Schedule,
    tapes: Any,
) -> Any:
    def settle(states: States, generator: Generator) -> States:
        return steady.settle(
            Segment(segment.form, generator), combine(plan.weights, table), states, plan.norm
        )

    def shortcut() -> tuple[States, Generator]:
        if _squares(states):
            return squaring.pull_back(segment, states, costates, plan.norm)
        return jax.vjp(settle, states, segment.generator)[1](costates)

    def substeps() -> tuple[States, Generator]:
        return series.pull_back_in_substeps(segment, adjoint, states, costates, plan.terms, plan.substeps)

    return *(
        shortcut() if _always_squares(states) else jax.lax.cond(plan.shortcut, shortcut, substeps)
    ), tapes


def _by_length(
    schedule: _Schedule, sweep: Callable[..., Any], short: Callable[..., Any], general: Callable[..., Any]
) -> Any:
    """Most pulses have only short segments, and their scan is faster with no branch inside it."""
    with jax.default_matmul_precision("highest"):
        long = jnp.any(schedule.shortcut | (schedule.substeps > 1))
        return jax.lax.cond(long, lambda: sweep(general), lambda: sweep(short))


def _edges(
    form: Form, weights: Float[Array, "M C"], initial: States, schedule: _Schedule, table: Table
) -> tuple[States, Array]:
    """The final states, and the states at the start of each segment."""

    def sweep(step: Callable[..., States]) -> tuple[States, Array]:
        def segment(states: States, inputs: tuple[Weights, _Schedule]) -> tuple[States, States]:
            return step(form.segment(inputs[0]), states, inputs[1]), states

        return jax.lax.scan(segment, initial, (weights, schedule))

    return _by_length(schedule, sweep, _short_step, partial(_any_step, table))


@eqx.filter_custom_vjp
def _propagate(
    inputs: tuple[Form, Array, States], schedule: _Schedule, table: Table, keep_edges: bool
) -> Array:
    return _forward(None, inputs, schedule, table, keep_edges)[0]


def _forward(
    _perturbed: Any, inputs: tuple[Form, Array, States], schedule: _Schedule, table: Table, keep_edges: bool
) -> tuple[Array, Array]:
    final, starts = _edges(*inputs, schedule, table)
    return jnp.concatenate([starts, final[None]]) if keep_edges else final, starts


def _backward(
    starts: Array,
    cotangent: Array,
    perturbed: Any,
    inputs: tuple[Form, Array, States],
    schedule: _Schedule,
    table: Table,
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

    return _by_length(schedule, sweep, _short_pull, partial(_any_pull, table))


_propagate.def_fwd(_forward)
_propagate.def_bwd(_backward)


def _relax(
    form: Form, table: Table, weights: Float[Array, "M C"], norms: Float[Array, " M"], like: States
) -> tuple[Array, Array]:
    """For each segment, whether it settles, and otherwise the fraction of it that has to be computed."""
    form, weights = jax.lax.stop_gradient((form, weights))
    one = jnp.ones((), like.dtype)

    def examine(inputs: tuple[Weights, Array]) -> tuple[Array, Array]:
        def stiff() -> tuple[Array, Array]:
            weights, norm = inputs[0], jnp.maximum(inputs[1], 1)
            substep = form.segment(weights * (series.REACH / norm))
            contracts = relaxation.contracts(form.segment(weights), form.adjoint().segment(weights), like)
            solvable = steady.is_solvable(form.segment(weights / norm), combine(weights / norm, table), like)
            fraction = jax.lax.cond(
                any_lane(~(contracts & solvable)),
                lambda: relaxation.needed_fraction(substep, like, norm),
                lambda: one,
            )
            settles = ~any_lane(~(solvable & (contracts | (fraction < 1))))
            return settles, jnp.where(settles, 1, fraction)

        return jax.lax.cond(
            any_lane(inputs[1] > relaxation.WORTH_TESTING), stiff, lambda: (jnp.array(False), one)
        )

    return jax.lax.map(examine, (weights, norms))


def _run(
    lindbladian: Lindbladian,
    plan: costs.Plan,
    weights: Array,
    norms: Array,
    initial: States,
    keep_edges: bool,
) -> Array:
    form, table, settles = _form(plan, lindbladian), jax.lax.stop_gradient(lindbladian.one_sided()), None
    if not _squares(initial):
        settles, fraction = _relax(form, table, weights, norms, initial)
        norms = norms * fraction
        beyond = ~settles & (norms > series.REACH * series.MAX_SUBSTEPS)
        weights = weights * jnp.where(beyond, jnp.nan, fraction)[:, None]
        norms = jnp.where(beyond, 0, norms)
    norms = most_of_any_lane(norms)
    substeps = series.count_substeps(norms)
    terms = series.count_terms(norms / substeps.astype(norms.dtype))
    if settles is None:
        size = initial.shape[-1]
        products = (12 + squaring.count_squarings(norms)).astype(norms.dtype)
        series_time = substeps.astype(norms.dtype) * terms.astype(norms.dtype) * plan.apply_time
        cheaper = products * costs.product_time(size, size, size) < series_time
        shortcut = (substeps > 1) & (cheaper | _always_squares(initial))
    else:
        shortcut = settles
    substeps = jnp.where(shortcut, 1, substeps)
    weights = weights / substeps.astype(weights.dtype)[:, None]
    schedule = _Schedule(norms, substeps, terms, shortcut, jax.lax.stop_gradient(weights))
    return _propagate((form, weights, initial), schedule, table, keep_edges)


def _form(plan: costs.Plan, lindbladian: Lindbladian) -> Form:
    if plan.form == "banded" and lindbladian.bands is not None:
        return Banded.of(lindbladian, lindbladian.bands)
    return Dense(lindbladian) if plan.form == "dense" else Operators(lindbladian)


def propagate(
    lindbladian: Lindbladian, pulse: Pulse, states: Complex[Array, "S N N"], keep_edges: bool
) -> Complex[Array, "*edges S N N"]:
    weights, bands = pulse._weights(), lindbladian.bands
    norms = jnp.abs(jax.lax.stop_gradient(weights)) @ lindbladian.norms()
    norms = jnp.where(jnp.isfinite(norms), norms, 0)  # a NaN lane must not set the work for the others

    def run(plan: costs.Plan) -> Array:
        return _run(lindbladian, plan, weights, norms, to_coordinates(states), keep_edges)

    best, *others = costs.plans(lindbladian.dimension, len(lindbladian.owners), len(states), bands)
    if best.form == "banded" and bands is not None and not bands.certain:
        general = partial(run, others[0])
        return from_coordinates(jax.lax.cond(outside_bands(lindbladian, bands), general, partial(run, best)))
    return from_coordinates(run(best))
