"""The grid of lanes that a problem file's [sweep] table describes."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from pydantic import TypeAdapter

from ..._model.inputs import as_nonnegative, as_positive
from ..._model.pulses.pulse import Pulse
from ..._support.memory import require_device_memory, require_host_memory
from ..text import MOST_LANES
from .schema import Document, Number, RangeTable
from .values import Source, alike

_NUMBERS = TypeAdapter(list[Number], config={"strict": True})
_COUNTED = ("initial", "target", "start")


def _numbers(value: Any) -> np.ndarray:
    if not isinstance(value, dict):
        return np.array(_NUMBERS.validate_python(value))
    table = RangeTable.model_validate(value)
    if table.spacing == "log":
        start, stop = as_positive([table.start, table.stop], "start and stop")
        return np.geomspace(start, stop, table.count)
    return np.linspace(table.start, table.stop, table.count)


def read_numbers(name: str, value: Any, kind: str) -> np.ndarray:
    """One axis of numbers, for a system of this kind."""
    if name in ("omega", "mu", "gamma") and kind != "qubit":
        raise ValueError("is a qubit's parameter. Use hamiltonian_scale, drive_scale or rate_scale.")
    checks = dict.fromkeys(("gamma", "rate_scale", "frequencies"), as_nonnegative) | {"duration": as_positive}
    check = checks.get(name)
    if not len(values := _numbers(value)):
        raise ValueError("must list at least one value.")
    return values if check is None else check(values, name)


class Axes:
    """Every combination of the axes' values is a lane, and the last axis changes fastest."""

    def __init__(
        self,
        source: Source,
        document: Document,
        read_state: Callable[[Any], Any],
        read_target: Callable[[Any], Any],
    ) -> None:
        self.values: dict[str, np.ndarray] = {}
        table = document.sweep
        if table is None:
            return
        self._seed, objective = table.seed, document.problem.objective
        for name, value in table:
            if value is None or name in ("seed", "starts"):
                continue
            with source.at(f"sweep.{name}"):
                if (name, objective) in (("initial", "gate"), ("target", "expectation")):
                    raise ValueError(f'does not apply to objective = "{objective}".')
                if name in _COUNTED:
                    self.values[name] = np.stack(
                        alike([(read_state if name == "initial" else read_target)(entry) for entry in value])
                    )
                else:
                    self.values[name] = read_numbers(name, value, document.system.kind)
        with source.at("sweep"):
            if table.starts is not None:
                self.values["start"] = np.arange(table.starts)
            elif "seed" in table.model_fields_set:
                raise ValueError("'seed' would have no effect without 'starts'.")
            if not self.values:
                raise ValueError("give 'starts', or at least one list of values.")
            if self.count > MOST_LANES:
                raise ValueError(f"gives {self.count:,} lanes, but the limit is {MOST_LANES:,}.")

    @property
    def count(self) -> int:
        return prod(len(values) for values in self.values.values())

    def check_memory(self, pulse: Pulse) -> None:
        """The host gathers the lanes, and the device then gets their controls and pulses."""
        pulses = self.count * sum(leaf.nbytes for leaf in jax.tree.leaves(pulse))
        refusal = f"The result of {self.count:,} lanes", "Use fewer lanes or segments."
        require_host_memory(6 * pulses, *refusal)
        require_device_memory(2 * pulses, *refusal)

    def indices(self) -> dict[str, np.ndarray]:
        """Each lane's place on each axis."""
        grids = np.indices([len(values) for values in self.values.values()])
        return {name: grid.ravel() for name, grid in zip(self.values, grids, strict=True)}

    def at(self, indices: dict[str, Any]) -> dict[str, Any]:
        return {name: jax.numpy.asarray(self.values[name])[index] for name, index in indices.items()}

    def columns(self) -> dict[str, np.ndarray]:
        """What tells the lanes apart: a number, or the position of a state in its list."""
        return {
            name: index if name in _COUNTED else self.values[name][index]
            for name, index in self.indices().items()
        }

    def key(self, lane: dict[str, Any]) -> Array | None:
        if "start" not in self.values:
            return None
        return jax.random.fold_in(jax.random.key(self._seed), lane.get("start", 0))
