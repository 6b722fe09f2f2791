"""Gradients by other methods. Each is shaped like the control, as `equinox.filter_grad` gives it."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

from .._engines.choice import choose
from .._engines.engine import Engine
from .._engines.evolution import structure_for
from .._engines.reference import Exponential, Reference, Superoperator, guarded_expm
from .._model.inputs import as_count
from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._model.systems.system import check_systems
from .._problems.problem import (
    AbstractProblem,
    Choices,
    check_engines,
    evolutions_of,
    is_plain_problem,
    is_problem,
    pulse_of,
    systems_of,
)
from .._support.recording import is_self_contained, self_contained
from .._support.wrong_arguments import wrong_kind
from ..qubit import scaled_controls
from ._paper import Diagonalized


def check_problem(problem: Any) -> AbstractProblem:
    if is_problem(problem) and problem.reads_control:
        raise ValueError(
            "an Ensemble with `through` has only its exact gradient. Pass one of its `problems`."
        )
    if not is_plain_problem(problem):
        raise wrong_kind("problem", "be a Problem, GateProblem or Ensemble", problem)
    return problem


def _gradient(problem: AbstractProblem, control: Any, engines: Choices) -> Any:
    with jax.default_matmul_precision("highest"):
        return eqx.filter_grad(
            lambda control: problem.evaluate_pulse(pulse_of(problem, control), engines, False).total
        )(control)


_compiled_gradient = eqx.filter_jit(_gradient)


def on_engine(problem: AbstractProblem, engine: str | Engine) -> Choices:
    """This engine in place of their own, for each evolution that serves the objective."""
    return tuple(
        choose(each.engine if each.purpose else engine, structure_for(each))
        for each in evolutions_of(problem)
    )


def gradient_through(problem: Any, control: Control | Pulse, engine: str | Engine) -> Any:
    pulse, engines = pulse_of(check_problem(problem), control), on_engine(problem, engine)
    check_engines(problem, engines, pulse)
    control = check_systems(control, systems_of(problem))
    # Other code may read a global, which compiled code would not see change.
    is_kept = is_self_contained((problem, control, [choice.engine for choice in engines]))
    return (_compiled_gradient if is_kept else _gradient)(problem, control, engines)


def _with_derivative(derivative: Callable[[Superoperator, Superoperator], Superoperator]) -> Exponential:
    exponential = jax.custom_jvp(guarded_expm)
    exponential.defjvp(lambda primals, tangents: (guarded_expm(*primals), derivative(*primals, *tangents)))
    return self_contained(lambda generator: exponential(generator))


def _trapezoid(nodes: int, generator: Superoperator, direction: Superoperator) -> Superoperator:
    fractions = jnp.asarray(np.linspace(0, 1, nodes), generator.dtype)
    weights = jnp.asarray(np.r_[0.5, np.ones(nodes - 2), 0.5] / (nodes - 1), generator.dtype)
    powers = jax.lax.map(lambda fraction: guarded_expm(fraction * generator), fractions)
    return jnp.einsum("k,kab,bc,kcd->ad", weights, powers, direction, powers[::-1])


@cache
def _trapezoid_exponential(nodes: int) -> Exponential:
    return _with_derivative(partial(_trapezoid, nodes))


_first_order_exponential = _with_derivative(lambda generator, direction: direction @ guarded_expm(generator))


UNGUARDED = Reference(self_contained(lambda generator: expm(generator)))


def trapezoid_gradient(problem: AbstractProblem, control: Control | Pulse, nodes: int) -> Any:
    """The gradient with Wilcox's integral taken by the trapezoidal rule, as in the paper.

        ∂exp(X) = ∫₀¹ exp(αX)·∂X·exp((1 − α)X) dα,   X = LΔt

    Its error falls as (Δt/(nodes − 1))².

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`.
        control: A `Control` or a `Pulse`, of M segments.
        nodes: The number of equally spaced values of α, at least 2.

    Returns:
        A pytree like `control`, with the derivative in place of each parameter.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> pulse = ig.controls.paper_guess(duration=5.0, segments=10)()
        >>> ig.gradients.trapezoid_gradient(problem, pulse, nodes=5).u.shape
        (10, 1)
    """
    return gradient_through(
        problem, control, Reference(_trapezoid_exponential(as_count(nodes, "nodes", least=2)))
    )


def first_order_gradient(problem: AbstractProblem, control: Control | Pulse) -> Any:
    """The gradient in the original GRAPE approximation, whose relative error falls as Δt.

        ∂exp(LΔt) ≈ Δt·∂L·exp(LΔt)

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`.
        control: A `Control` or a `Pulse`, of M segments.

    Returns:
        A pytree like `control`, with the derivative in place of each parameter.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> ig.gradients.first_order_gradient(problem, guess).w.shape
        (10, 1)
    """
    return gradient_through(problem, control, Reference(_first_order_exponential))


def unguarded_gradient(problem: AbstractProblem, control: Control | Pulse) -> Any:
    """The gradient by autodiff through a bare `jax.scipy.linalg.expm`, which loses digits on long segments.

    On stiff ones its value is NaN and its gradient is zero or NaN.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`.
        control: A `Control` or a `Pulse`, of M segments.

    Returns:
        A pytree like `control`, with the derivative in place of each parameter.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> pulse = ig.controls.paper_guess(duration=5.0, segments=10)()
        >>> ig.gradients.unguarded_gradient(problem, pulse).u.shape
        (10, 1)
    """
    return gradient_through(problem, control, UNGUARDED)


def diagonalized_gradient(problem: AbstractProblem, control: Control | Pulse) -> Any:
    """The gradient through `diagonalized_map`, the literal S exp(Λ) S⁻¹.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble` whose systems are each a `Qubit` with ω ≠ 0.
        control: A `Control` or a `Pulse`, of M segments.

    Returns:
        A pytree like `control`, with the derivative in place of each parameter.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> pulse = ig.controls.paper_guess(duration=5.0, segments=10)()
        >>> ig.gradients.diagonalized_gradient(problem, pulse).u.shape
        (10, 1)
    """
    for system in systems_of(check_problem(problem)):
        scaled_controls(system, 0.0, 0.0)  # pyright: ignore[reportArgumentType]
    return gradient_through(problem, control, Diagonalized())
