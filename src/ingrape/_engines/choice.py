"""Where an engine is chosen, and where work that does not suit it is refused."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._model.inputs import as_choice
from .._model.operators.compact import LARGEST_ALWAYS_DENSE
from .._model.pulses.pulse import Pulse
from .._model.states.states import NEEDS_NO_MATRICES
from .._model.systems.phase_error import check_phase, is_single_precision, phase_error
from .._model.systems.resolution import check_known_terms
from .._model.systems.structure import Structure, structure_of
from .._model.systems.system import AbstractSystem, check_system, check_systems
from .._support.arrays import is_traced
from .._support.memory import require_device_memory
from .._support.module import replaced
from .._support.text import counted
from .._support.wrong_arguments import wrong_kind
from .analytic import Analytic
from .bloch import Bloch
from .engine import Cost, Engine, has_tiers
from .kets import Kets
from .reference import Reference, ReferenceOnKets
from .wilcox import Wilcox

# Each with the reason to prefer it. "auto" takes the first that suits the work.
ENGINES: list[tuple[Engine, str]] = [
    (Analytic(), "the system is the paper's qubit, which has a closed form"),
    (Bloch(), "the system has two levels, which have a closed form"),
    (Kets(), "there are no jumps or baths, and the states are pure"),
    (Wilcox(), "it takes density matrices of any system"),
    (Reference(), "it is the reference, although the slowest at every size measured"),
    (ReferenceOnKets(), "it is the reference"),
]


class Choice(NamedTuple):
    """The specialised engine for one evolution."""

    engine: Engine
    for_mixed: Engine | None = None
    """The one that takes over if the run shows that traced states are not kets after all."""

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        cost, *other = (each.cost(segments, dtype) for each in self if each is not None)
        return cost._replace(bytes=cost.bytes + sum(each.bytes for each in other))

    def up_to(self, tier: int | None) -> "Choice":
        """With no method beyond this tier."""
        return Choice._make(replaced(each, tier=tier) if each and has_tiers(each) else each for each in self)


def engine_names() -> tuple[str, ...]:
    return "auto", *dict.fromkeys(engine.name for engine, _ in ENGINES)


def unmet_need(engine: Engine, structure: Structure) -> str | None:
    """The engine's own, after what follows from whether it takes kets."""
    if engine.takes_kets and not (structure.closed and structure.num_kets):
        return "a pure state" if structure.closed else "a closed system"
    if structure.needs_kets and not engine.takes_kets:
        return "density matrices"
    need = engine.unmet_need(structure)
    return need or ("a system without sinks" if structure.has_sinks and not engine.takes_sinks else None)


def suitable(*structures: Structure) -> list[str]:
    """The names of the engines that can do all of this work, the best first."""
    return [name for name in engine_names()[1:] if all(_first_suitable(name, each) for each in structures)]


def _first_suitable(name: str, structure: Structure) -> Engine | None:
    named = (engine for engine, _ in ENGINES if name in ("auto", engine.name))
    return next((engine for engine in named if not unmet_need(engine, structure)), None)


def as_engine(engine: Any) -> str | Engine:
    """What `engine=` may be: a name, or an engine of one's own."""
    if isinstance(engine, type) and issubclass(engine, Engine):
        raise wrong_kind("engine", "be a name or an Engine", engine)
    if not isinstance(engine, Engine):
        return as_choice(engine, "engine", engine_names())
    try:
        if any(map(eqx.is_array, jax.tree.leaves(engine))):
            raise TypeError("it holds an array")
        hash(engine)
    except TypeError as error:
        raise TypeError(
            f"`engine` is a key of compiled code, so its fields must be numbers, text or tuples: {error}."
        ) from None
    return engine


def choose(engine: str | Engine, structure: Structure) -> Choice:
    if isinstance(engine, str):
        engine = _first_suitable(engine, structure) or next(
            each for each, _ in ENGINES if each.name == engine
        )
    if need := unmet_need(engine, structure):
        others = ", ".join(map(repr, suitable(structure)))
        if structure.needs_kets and not engine.takes_kets:
            cause = "carries density matrices, which have no global phase, and so cannot give kets"
        else:
            culprit = "initial" if need == "a pure state" else "system"
            cause = f"needs {need}, which `{culprit}` is not"
        raise ValueError(f"`engine` '{engine.name}' {cause}. Use {others}{' or ' * bool(others)}'auto'.")
    if not engine.takes_kets:
        return Choice(engine.specialized(structure))
    for_mixed = Wilcox().specialized(structure) if structure.maybe_mixed else None
    return Choice(engine.specialized(structure._replace(num_states=structure.num_kets)), for_mixed)


def reasons_for(asked: str | Engine, choice: Choice, structure: Structure) -> list[str]:
    """Why `choose` gave this engine."""
    name = choice.engine.name
    lines = [f"Engine '{name}', because the problem names it."]
    if asked == "auto":
        place = [type(engine) for engine, _ in ENGINES].index(type(choice.engine))
        needs = ", ".join(
            f"'{other.name}' needs {unmet_need(other, structure)}" for other, _ in ENGINES[:place]
        )
        lines = [
            f"Engine '{name}', because {ENGINES[place][1]}.",
            *[f"Of the others, {needs}."] * bool(needs),
        ]
        if structure.bands is None and structure.dimension > 2:
            lines.append("Some operators are traced, so their zeros are unknown and they are taken as dense.")
    if choice.for_mixed is not None:
        lines.append("The states are traced, so matrices take over if they are mixed or differentiated.")
    return lines


def check_engine(engine: Any, system: Any) -> str | Engine:
    """Refuse an engine that suits this system for no states at all."""
    check_system(system)
    if (engine := as_engine(engine)) != "auto":
        choose(engine, structure_of(system)._replace(num_kets=1))
    return engine


def check_memory(choice: Choice, segments: int, dtype: np.dtype, returned: float = 0) -> None:
    """`returned` counts the complex numbers that the caller will hold too."""
    engine, cost = choice.engine, choice.cost(segments, dtype)
    size, advice = engine.structure.dimension, cost.advice
    if not engine.takes_kets and size > LARGEST_ALWAYS_DENSE:
        advice += " Only pure states of a closed system are held in less than N² numbers."
    elif returned:
        advice += f" {NEEDS_NO_MATRICES}"
    require_device_memory(
        cost.bytes + 4 * np.dtype(dtype).itemsize * returned,
        f"Evolving {counted(engine.structure.num_states, 'state')} of {size:,} levels through "
        f"{counted(segments, 'segment')} with engine '{engine.name}'",
        advice,
    )


def check_values(systems: Sequence[AbstractSystem], pulse: Pulse) -> Pulse:
    """The pulse, once the systems' numbers have been checked, and the phase that it gives them."""

    def check(value: Array) -> Array:
        value, single = (
            check_known_terms(check_systems(value, systems), systems, pulse),
            is_single_precision((systems, pulse)),
        )
        if is_traced((systems, pulse)) and not single:  # float64 is not worth a check at run time
            return value
        return check_phase(value, phase_error(systems, pulse), single)

    return pulse._after(check)
