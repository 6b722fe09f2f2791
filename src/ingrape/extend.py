"""Base classes for wrappers, objectives, penalties, problems and engines, and the values that they exchange.

The built-in classes are written on these alone. The manual's page "Extending ingrape" shows one of each.
"""

from ._engines.engine import Cost, Engine
from ._engines.evolution import Evolution, Evolved, staircase
from ._engines.reference import liouvillians
from ._model.pulses.control import ChangeOfVariables, Scales
from ._model.pulses.gauss import GaussPulse
from ._model.pulses.limits import Limits
from ._model.pulses.shape import Shape
from ._model.states.states import States
from ._model.states.subspace import Subspace
from ._model.systems.structure import Structure
from ._problems.loss import Evaluation, LossInfo
from ._problems.objectives import Objective
from ._problems.penalty import Penalty
from ._problems.problem import AbstractProblem
from ._support.recording import self_contained
from .controls._wrapper import Context, Wrapper

__all__ = [
    "AbstractProblem",
    "ChangeOfVariables",
    "Context",
    "Cost",
    "Engine",
    "Evaluation",
    "Evolution",
    "Evolved",
    "GaussPulse",
    "Limits",
    "LossInfo",
    "Objective",
    "Penalty",
    "Scales",
    "Shape",
    "States",
    "Structure",
    "Subspace",
    "Wrapper",
    "liouvillians",
    "self_contained",
    "staircase",
]
