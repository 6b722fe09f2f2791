"""The members that a problem file's [ensemble] table describes."""

from itertools import product
from math import prod
from typing import Any

from ..._model.operators.hermitian import as_hermitian
from ..text import MOST_MEMBERS
from .schema import Document
from .sweep_table import read_numbers
from .values import Source

_OPTIONS = ("detuning_operator", "weights", "power", "shared_phases")


class Members:
    """Every combination of the table's values is a member."""

    def __init__(self, source: Source, document: Document, levels: int) -> None:
        self.values: list[dict[str, float]] = [{}]
        self.detuning_operator: Any = None
        if (table := document.ensemble) is None:
            return
        axes = {}
        for name, value in table:
            if value is not None and name not in _OPTIONS:
                with source.at(f"ensemble.{name}"):
                    axes[name] = read_numbers(name, value, document.system.kind).tolist()
                    if name in ("omega", "mu", "gamma") and getattr(document.sweep, name, None) is not None:
                        raise ValueError("is in [sweep] too. Give one of the two as a scale.")
        with source.at("ensemble"):
            if not axes:
                raise ValueError("give at least one list of values, such as drive_scale = [0.95, 1.05].")
            if ("detuning" in axes) != (table.detuning_operator is not None):
                raise ValueError("'detuning' and 'detuning_operator', which it multiplies, need each other.")
            if (count := prod(map(len, axes.values()))) > MOST_MEMBERS:
                raise ValueError(f"gives {count:,} members, but the limit is {MOST_MEMBERS:,}.")
            if table.weights is not None and len(axes) > 1:
                raise ValueError("'weights' needs exactly one list of values, and has one entry for each.")
        self.values = [dict(zip(axes, row, strict=True)) for row in product(*axes.values())]
        if table.detuning_operator is not None:
            with source.at("ensemble.detuning_operator"):
                if document.system.kind != "general":
                    raise ValueError('needs system.kind = "general". Use omega or hamiltonian_scale.')
                self.detuning_operator = as_hermitian(
                    source.operator(table.detuning_operator, levels), "detuning_operator", levels
                )


def combined(lane: dict[str, Any], member: dict[str, float]) -> dict[str, Any]:
    """A lane's values and a member's together. Scales that both give are multiplied."""
    return lane | {name: value * lane.get(name, 1.0) for name, value in member.items()}
