"""Which method a problem runs on, and why."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._engines.choice import Choice, reasons_for
from .._engines.evolution import Evolution, structure_for
from .._engines.steady_state import describe_steady
from .._model.pulses.control import Control
from .._model.pulses.gauss import STAGES, GaussPulse
from .._model.pulses.pulse import Pulse
from .._model.states.subspace import Subspace
from .._support.arrays import is_traced
from .._support.stacking import stack_alike
from .._support.text import byte_size, counted
from .._support.wrong_arguments import explains_order, wrong_kind
from .problem import AbstractProblem, choose_engines, engines_for, evolutions_of, pulse_of


@dataclass(frozen=True)
class Explanation:
    """What `explain` returns. Print it.

    Attributes:
        engines (tuple): The engine's name for each problem: one, or one for each member of an `Ensemble`.
        text (str): The reasons, and the methods.
    """

    engines: tuple[str, ...]
    text: str

    def __repr__(self) -> str:
        return self.text


def _lines(evolution: Evolution, choice: Choice, pulse: Pulse | None) -> str:
    system, lines = evolution.system, reasons_for(evolution.engine, choice, structure_for(evolution))
    if evolution.is_steady:
        steady = describe_steady(system.dimension, None if pulse is None else len(pulse.dt))
        if pulse is not None and len(pulse.dt) == 1 and not evolution.trajectory:
            return steady
        lines.insert(0, steady)
    elif isinstance(space := evolution.initial, Subspace) and space._spectator is not None:
        rank, levels = space._traced_out
        lines.append(
            f"A spectator of {levels:,} levels starts in a state of rank {rank:,}, and is traced out."
        )
    is_concrete = pulse is not None and not is_traced((system, pulse))
    with jax.default_matmul_precision("highest"):
        lines += choice.engine.describe(*(system._sampled(pulse) if pulse and is_concrete else (None, None)))
    if system._known_terms is not None:
        lines.append(system._known_terms.in_words())
    if pulse is not None:
        lines.append(f"A gradient needs about {byte_size(choice.cost(len(pulse.dt), pulse.dt.dtype).bytes)}.")
    return "\n  ".join(lines)


def _largest(systems: Any, count: int) -> int:
    """The place in a stack of the one whose numbers are largest, and so whose segments need the most work."""
    return int(np.argmax(sum(np.abs(leaf).reshape(count, -1).sum(1) for leaf in jax.tree.leaves(systems))))


@explains_order
def explain(problem: Any, control: Control | Pulse | None = None) -> Explanation:
    """Say which engine a problem runs on, why, and by what method. Nothing is evolved.

    Under a transformation of your own it says what the problem gets there.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`.
        control: With a `Control` or a `Pulse`, it also says how its M segments are exponentiated.

    Returns:
        An object that prints as a few lines. Its `engines` has one name for each problem.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> a = np.diag(np.arange(1, 20) ** 0.5, 1)
        >>> cavity = ig.System(a.T @ a, drives=[a + a.T])
        >>> ig.explain(ig.Problem(cavity, np.eye(20)[0], ig.Infidelity(np.eye(20)[1]))).engines
        ('kets',)
    """
    if not isinstance(problem, AbstractProblem):
        raise wrong_kind("problem", "be a Problem, GateProblem or Ensemble", problem)
    if problem.reads_control and control is not None:
        each = [explain(*part) for part in problem.routed(control)]
        return Explanation(
            sum((one.engines for one in each), ()), "\n".join(dict.fromkeys(one.text for one in each))
        )
    pulse = None if control is None else pulse_of(problem, control)
    engines = choose_engines(problem) if pulse is None else engines_for(problem, pulse)
    evolutions, parts = evolutions_of(problem), []
    names = tuple(
        choice.engine.name for each, choice in zip(evolutions, engines, strict=True) if not each.purpose
    )
    for places, stack in stack_alike(evolutions, engines):
        place = places[0] if is_traced(stack) else places[_largest(stack.system, len(places))]
        text = _lines(evolutions[place], engines[place], pulse)
        if len(places) > 1 and pulse is not None:
            text += f"\n  Those figures are for number {place}, which has the largest operators."
        subject = evolutions[place].purpose or (counted(len(places), "member") if len(names) > 1 else None)
        parts.append(text if subject is None else f"For {subject}: {text}")
    if isinstance(pulse, GaussPulse):
        parts.append(
            f"In continuous time, the control's {counted(len(pulse.segments), 'segment')} are "
            f"{counted(len(pulse.dt) // STAGES, 'step')} of fourth order. Each is {STAGES} of the engine's "
            "segments."
        )
    return Explanation(names, "\n".join(parts))
