"""Where an engine is chosen, and where work that does not suit it is refused."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._model.inputs import as_choice
from .._model.operators.compact import LARGEST_ALWAYS_DENSE
from .._model.pulses.control import check_controls
from .._model.pulses.pulse import Pulse
from .._model.systems.phase_error import check_phase, is_single_precision, phase_error
from .._model.systems.resolution import check_known_terms
from .._model.systems.structure import Structure, structure_of
from .._model.systems.system import AbstractSystem, check_system, check_systems
from .._support.arrays import is_traced
from .._support.memory import require_device_memory
from .._support.text import counted
from . import analytic, bloch, kets, reference, wilcox
from .engine import Engine

# "auto" takes the first that suits the system. The reference is the slowest at every size measured.
ENGINES: list[type[Engine]] = [analytic.Analytic, bloch.Bloch, kets.Kets, wilcox.Wilcox, reference.Reference]


def engine_names() -> tuple[str, ...]:
    return "auto", *(kind.name for kind in ENGINES)


def suitable(*structures: Structure) -> list[type[Engine]]:
    """The engines that can run all of these systems, the best first."""
    return [kind for kind in ENGINES if not any(map(kind.lacks, structures))]


def choose(name: Any, structure: Structure, num_states: int) -> Engine:
    if as_choice(name, "engine", engine_names()) == "auto":
        return suitable(structure)[0].of(structure, num_states)
    kind = next(kind for kind in ENGINES if kind.name == name)
    if need := kind.lacks(structure):
        others = ", ".join(repr(other.name) for other in suitable(structure))
        culprit = "`initial` is not" if kind.takes_kets and structure.closed else "`system` is not"
        raise ValueError(f"`engine` '{name}' needs {need}, which {culprit}. Use {others} or 'auto'.")
    return kind.of(structure, num_states)


def reasons_for(name: str, engine: Engine, structure: Structure) -> list[str]:
    """Why `choose` gave this engine."""
    if name != "auto":
        return [f"Engine '{engine.name}', because the problem names it."]
    passed_over = ENGINES[: ENGINES.index(type(engine))]
    needs = ", ".join(f"'{kind.name}' needs {kind.lacks(structure)}" for kind in passed_over)
    lines = [
        f"Engine '{engine.name}', because {engine.merit}.",
        *([f"Of the others, {needs}."] if needs else []),
    ]
    if structure.bands is None and structure.dimension > 2:
        lines.append("Some operators are traced, so their zeros are unknown and they are taken as dense.")
    return lines


def check_engine(name: Any, system: Any) -> str:
    """For any states that the engine could take."""
    check_system(system)
    if as_choice(name, "engine", engine_names()) != "auto":
        choose(name, structure_of(system).with_kets(1, True), 1)
    return name


def check_memory(engine: Engine, segments: int, dtype: np.dtype, returned: float = 0) -> None:
    """`returned` counts the complex numbers that the caller will hold besides."""
    size = engine.structure.dimension
    advice = engine.if_too_large
    if not engine.takes_kets and size > LARGEST_ALWAYS_DENSE:
        advice += " Only pure states of a closed system are held in less than N² numbers."
    elif returned:
        advice += " Whole density matrices take N² numbers each, and the built-in objectives need none."
    require_device_memory(
        engine.cost(segments, dtype).bytes + 4 * np.dtype(dtype).itemsize * returned,
        f"Evolving {counted(engine.num_states, 'state')} of {size:,} levels through "
        f"{counted(segments, 'segment')} with engine '{engine.name}'",
        advice,
    )


def check_fit(engine: Engine, system: AbstractSystem, pulse: Pulse, returned: float = 0) -> None:
    check_controls(system, pulse)
    check_memory(engine, len(pulse.dt), pulse.dt.dtype, returned)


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
