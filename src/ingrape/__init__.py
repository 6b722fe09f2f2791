"""Optimal control of open quantum systems with coherent and incoherent controls."""

from importlib import import_module as _import_module
from typing import Any as _Any

from ._support import forks as _forks  # noqa: F401 - it must see every fork from now on
from ._version import __version__ as __version__

# Names load on first use, so that `ingrape --help` never imports JAX. `__init__.pyi` lists the same
# names for editors and type checkers.
_HOMES = {
    "._model.systems.system": ("System",),
    "._model.systems.levels": ("NLevel", "Qubit"),
    "._model.states.inputs": ("from_bloch", "to_bloch"),
    "._model.states.measurement": ("measure",),
    "._engines.evolve": ("channel", "evolve", "propagator", "steady_state", "trajectory"),
    "._files.export.to_qutip": ("to_qutip",),
    "._files.export.to_torch": ("to_torch",),
    "._problems.objectives": ("Distance", "Expectation", "Infidelity"),
    "._problems.transfer": ("Problem",),
    "._problems.ensemble": ("Ensemble",),
    "._problems.explanation": ("explain",),
    "._problems.gates.gate_problem": ("GateProblem",),
    ".controls": ("Control", "PiecewiseConstant", "Pulse"),
    "._solvers.drivers.optimizers": ("adaptive_descent", "gauss_newton", "quasi_newton"),
    "._solvers.result": ("Interrupted", "Result", "Status"),
    "._solvers.drivers.optimize": ("optimize",),
    "._solvers.drivers.sweep": ("sweep",),
    "._support.cache": ("cache_compiled_code",),
    "._files.results.result_file": ("load", "save"),
    "._files.pulses.pulse_file": ("load_pulse", "save_pulse"),
    ".gradients": ("check_gradients",),
}
_SUBPACKAGES = (
    "controls",
    "environment",
    "extend",
    "gradients",
    "lab",
    "noise",
    "penalties",
    "plot",
    "qubit",
)
__all__ = sorted(name for names in _HOMES.values() for name in names)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> _Any:
    if name in _SUBPACKAGES:
        return _import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(home, __name__), name)
            return globals()[name]
    raise AttributeError(f"module 'ingrape' has no attribute {name!r}{_where_it_is(name)}")


def _where_it_is(name: str) -> str:
    """Tools probe for names with an underscore, which must not load anything."""
    for package in () if name.startswith("_") else ("controls", "penalties", "environment", "noise", "lab"):
        if name in _import_module(f".{package}", __name__).__dict__.get("__all__", ()):
            return f". It is ingrape.{package}.{name}"
    return ""


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
