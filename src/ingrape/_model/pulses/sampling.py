"""Which pulse stands for a control in an evolution: its staircase, or its shape in steps of fourth order."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from ..._support.arrays import is_traced
from ..._support.jax_internals import Jaxpr, jaxprs_in_params
from ..._support.text import warn
from ..._transforms.compiled_calls import is_staging
from ..._transforms.guards import is_in_solver
from ..inputs import as_count
from ..systems.system import AbstractSystem
from ..time_dependence.switches import find_switch
from .control import Control, as_pulse, checked_pulse, may_be_smooth, shape_of
from .gauss import GaussPulse, gauss_pulse
from .pulse import Pulse
from .shape import Shape, step_edges


class UnknownShape(ValueError, TypeError):
    """A loss cannot be taken to continuous time. A traced value may be why, so a sweep tries lane by lane."""


def as_substeps(substeps: Any) -> int | None:
    return None if substeps is None else as_count(substeps, "substeps")


class Refinement(NamedTuple):
    """Finer steps than an evolution asks for itself.

    Attributes:
        factor: So many times its `substeps`, of which None counts as 1. With 0, it stays as it asks.
        check: For an estimate, whether this is the second opinion of `gauss_pulse`.
        of_own: Whether it serves to estimate the error of the evolution's own steps.
    """

    factor: int = 0
    check: Any = None
    of_own: bool = False


class Sampling(NamedTuple):
    """What an evolution or a problem asks of a control.

    Attributes:
        terms_vary: Whether a system has known terms that change within a segment.
        follows_states: Whether a cost is integrated over the states, which are smooth under any pulse.
    """

    substeps: int | None = None
    terms_vary: bool = False
    follows_states: bool = False

    @staticmethod
    def of(substeps: int | None, systems: Sequence[AbstractSystem], follows: bool = False) -> "Sampling":
        terms = (system._known_terms for system in systems)
        return Sampling(substeps, any(each is not None and each.varies for each in terms), follows)

    def steps(self, factor: int) -> int | None:
        return (self.substeps or 1) * factor if factor else self.substeps

    def may_matter(self, control: Control | Pulse) -> bool:
        """False if the classes alone show that everything is a staircase. It traces nothing."""
        return self.terms_vary or may_be_smooth(control)

    def is_exact(self, shape: Shape) -> bool:
        return shape.function is None and shape.unknown is None and not self.terms_vary

    def pulse(self, control: Control | Pulse, refinement: Refinement) -> Pulse:
        if self.steps(refinement.factor) is None:
            return as_pulse(control)
        return self.of_shape(control, shape_of(control), refinement)

    def of_shape(self, control: Control | Pulse, shape: Shape, refinement: Refinement) -> Pulse:
        if shape.unknown is not None:
            if refinement.factor:
                raise UnknownShape(shape.unknown)
            warn(f"`substeps` cannot follow the control between its samples: {shape.unknown}")
        # A staircase needs no steps, except for an integral over the states that has asked for some.
        if shape.function is None and not (self.terms_vary or (self.follows_states and self.substeps)):
            return shape.pulse
        steps, keeps = self.steps(refinement.factor) or 1, refinement.of_own and self.substeps is None
        return checked_pulse(gauss_pulse(shape, steps, refinement.check, self.follows_states, keeps), control)


# A solver cannot look inside a loss that is a plain function, so it refines the evolutions there through
# this.
_refinement = jax.make_user_context(Refinement())
_MARK = "ingrape samples a smooth pulse"


def refined(refinement: Refinement) -> AbstractContextManager[Any]:
    return nullcontext() if refinement == _refinement.value else _refinement(refinement)


def unrefined() -> AbstractContextManager[Any]:
    """For an engine, which JAX would otherwise trace again for each refinement."""
    return refined(Refinement())


def can_be_refined(jaxpr: Jaxpr) -> bool:
    """Whether finer steps would change an evolution in this program, which was traced for a solver."""
    return any(
        equation.params.get("name") == _MARK or any(map(can_be_refined, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def switch_in(shape: Shape, steps: int) -> float | None:
    """The time of a jump that lies inside one of so many steps, in a shape whose numbers can be read."""
    if shape.function is None or is_traced((shape.pulse, shape.breaks)):
        return None
    dt = np.asarray(shape.pulse.dt)
    edges = np.asarray(step_edges(shape, jnp.linspace(0, 1, steps + 1, dtype=dt.dtype)))
    return find_switch(lambda fractions: jnp.concatenate(shape.at(fractions), 2), dt, edges)


def pulse_for(control: Control | Pulse, sampling: Sampling) -> Pulse:
    """For a call by the user, which a solver may be refining from outside."""
    pulse = _pulse_for(control, sampling, _refinement.value)
    if is_in_solver() and sampling.may_matter(control) and not sampling.is_exact(shape_of(control)):
        return pulse._after(
            lambda dt: checkpoint_name(dt, _MARK)
        )  # It shows even from inside a cached `jit`.
    return pulse


def _pulse_for(control: Control | Pulse, sampling: Sampling, refinement: Refinement) -> Pulse:
    if (steps := sampling.steps(refinement.factor)) is None or isinstance(control, GaussPulse):
        return as_pulse(control)
    shape = shape_of(control)
    if not is_staging() and (time := switch_in(shape, steps)) is not None:
        warn(
            f"the control jumps at t = {time:.6g}, between the grid's points, so the error falls only as "
            "1/`substeps`. Choose the segments so that one of them ends there."
        )
    return sampling.of_shape(control, shape, refinement)
