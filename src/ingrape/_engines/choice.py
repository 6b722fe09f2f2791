"""Where an engine is chosen, and where work that does not suit it is refused."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._model.control import check_controls
from .._model.inputs import as_choice
from .._model.phase import check_phase, is_single, phase_error
from .._model.pulse import Pulse
from .._model.structure import Structure, structure_of
from .._model.systems import AbstractSystem, check_system, check_systems
from .._support.arrays import is_traced
from .._support.memory import require_memory
from .._support.text import counted
from . import analytic, reference, wilcox
from .engine import Engine

# "auto" takes the first that suits the system. The reference is the slowest at every size measured.
ENGINES: list[type[Engine]] = [analytic.Analytic, wilcox.Wilcox, reference.Reference]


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
        raise ValueError(f"`engine` '{name}' needs {need}, which `system` is not. Use {others} or 'auto'.")
    return kind.of(structure, num_states)


def check_engine(name: Any, system: Any) -> str:
    choose(name, structure_of(check_system(system)), 1)
    return name


def check_memory(engine: Engine, segments: int, dtype: np.dtype) -> None:
    require_memory(
        engine.cost(segments, dtype).bytes,
        f"Evolving {counted(engine.num_states, 'state')} of {engine.structure.dimension} levels through "
        f"{counted(segments, 'segment')} with engine '{engine.name}'",
        engine.if_too_large,
    )


def check_fit(engine: Engine, system: AbstractSystem, pulse: Pulse) -> None:
    check_controls(system, pulse)
    check_memory(engine, len(pulse.dt), pulse.dt.dtype)


def check_values(systems: Sequence[AbstractSystem], pulse: Pulse) -> Pulse:
    """The pulse, once the systems' numbers have been checked, and the phase that it gives them."""

    def check(value: Array) -> Array:
        value, single = check_systems(value, systems), is_single((systems, pulse))
        if is_traced((systems, pulse)) and not single:  # float64 is not worth a check at run time
            return value
        return check_phase(value, phase_error(systems, pulse), single)

    return pulse._after(check)
