"""A problem's filter function, for people to look at."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engines.choice import check_values
from .._engines.evolution import check_fit, engine_for, run
from .._model.inputs import ArrayInput, as_real, require_finite
from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._problems.ensemble import Ensemble
from .._problems.problem import AbstractProblem, evolutions_of, is_problem, pulse_of
from .._support.placement import on_device_of
from .._support.wrong_arguments import explains_order, wrong_kind
from . import _sources
from ._response import Response, checked_cost, noiseless_evolutions, start_of
from ._sources import Source


def check_problem(problem: Any) -> AbstractProblem:
    if not is_problem(problem):
        raise wrong_kind("problem", "be a Problem, GateProblem or Ensemble", problem)
    return problem


@explains_order
def filter_function(
    problem: AbstractProblem, control: Control | Pulse, source: Source, frequencies: ArrayInput
) -> Float[Array, " W"]:
    """F(ω), which says how sensitive a problem is to a source's noise at each frequency.

    The source adds (1/π)∫S(ω)·F(ω) dω to the term of `penalties.Noise`, or σ²·F(0) if it is `Static`. Only
    its operator and its drive count here, and the problem need not have that penalty.

    Args:
        problem: A `Problem` or a `GateProblem`, or an `Ensemble` of the power 1 for the mean of its members'.
        control: A `Control` or a `Pulse`.
        source: A `Static` or a `Spectrum`.
        frequencies: Angular, (W,), or in any other shape. F is even in them.

    Returns:
        F at each frequency, (W,). For an operator without units, it has those of a time squared.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> plus, dephasing = np.sqrt([0.5, 0.5]), ig.noise.Static(np.diag([0.5, -0.5]), 0.01)
        >>> ramsey = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), plus, ig.Infidelity(plus))
        >>> wait = ig.Pulse(u=[0], n=[0], dt=np.pi)
        >>> print(ig.noise.filter_function(ramsey, wait, dephasing, [1, 2]).round(4))  # sin²(ωT/2)/ω²
        [1. 0.]
    """
    check_problem(problem)
    if not isinstance(source, Source):
        raise wrong_kind("source", "be one noise.Static or noise.Spectrum", source)
    values = as_real(frequencies, "frequencies")
    if not values.size:
        raise ValueError("`frequencies` must hold at least one frequency.")
    with on_device_of(control, problem):
        found = _filter_function(problem, control, source, values.ravel())
    return require_finite(found, "the filter function").reshape(values.shape)


def _filter_function(
    problem: AbstractProblem, control: Control | Pulse, source: Source, frequencies: Array
) -> Array:
    if isinstance(problem, Ensemble):
        if problem._power is not None:
            raise ValueError(
                "an Ensemble has a filter function only with the power 1, where its loss is linear in its "
                "members'. Pass one of its `problems`."
            )
        each = jnp.stack(
            [_filter_function(*member, source, frequencies) for member in problem._with_controls(control)]
        )
        return jnp.average(each, 0, problem.weights.astype(each.dtype))
    evolutions = [each for each in evolutions_of(problem) if each.purpose is None]
    if len(evolutions) != 1:
        raise ValueError(
            f"`problem` must have one evolution for a filter function, but has {len(evolutions)}."
        )
    system, pulse = evolutions[0].system, pulse_of(problem, control)
    _sources.check_fit([source], system, "source")
    noiseless = [(each, engine_for(each)) for each in noiseless_evolutions(evolutions[0])]
    checked_cost(initial := start_of(evolutions[0]), len(pulse.dt), [len(frequencies)], pulse.dt.dtype)
    for evolution, choice in noiseless:
        check_fit(evolution, choice, pulse)
    pulse = check_values([system], pulse)
    own = [run(evolution, choice.for_mixed or choice.engine, pulse) for evolution, choice in noiseless]
    response = Response.of(system, pulse, initial, own, [source])
    return jnp.sum(response.amplitudes(frequencies) ** 2, (0, 1, 2))
