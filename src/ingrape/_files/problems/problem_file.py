"""A problem file, read into the library's own objects."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ... import penalties
from ..._engines.choice import check_engine, check_memory
from ..._model.pulses.control import Control
from ..._model.states.subspace import Subspace
from ..._model.systems.levels import NLevel, Qubit
from ..._model.systems.system import AbstractSystem, System
from ..._problems.ensemble import Ensemble
from ..._problems.gates.gate_problem import GateProblem
from ..._problems.objectives import Distance, Expectation, Infidelity
from ..._problems.problem import AbstractProblem, choose_engines
from ..._problems.transfer import Problem
from ..._solvers.drivers.optimizers import adaptive_descent, gauss_newton, quasi_newton
from ..._solvers.limits import check_names
from ..._transforms.guards import as_solver
from ..text import LARGEST_PROBLEM_FILE, read_text
from .control_table import Guesses
from .ensemble_table import Members, combined
from .matrices import check_levels
from .noise_table import read_source
from .schema import PenaltyTable, as_word, parse
from .sweep_table import Axes
from .values import Source, numbers


def _einstein(entries: Any) -> dict[tuple[int, int], float]:
    """From { "0,1" = A } or from [[0, 1, A]]."""
    if isinstance(entries, dict):
        entries = [
            [*(int(x) if x.isdecimal() else x for x in re.split(r"[,\s-]+", key.strip("() "))), rate]
            for key, rate in entries.items()
        ]
    pairs = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        if (
            not (isinstance(entry, list) and len(entry) == 3 and all(type(x) in (int, float) for x in entry))
            or entry[0] % 1
            or entry[1] % 1
        ):
            raise ValueError(
                f'each pair of levels is written as [0, 1, A] or as "0,1" = A, but got {entry!r:.60}.'
            )
        if (pair := (int(entry[0]), int(entry[1]))) in pairs:
            raise ValueError(f"the pair {pair} is given twice.")
        pairs[pair] = entry[2]
    return pairs


class ProblemFile:
    """Everything is read and checked on construction.

    `build` then makes a problem, or one lane of a sweep.
    """

    def __init__(self, path: Path) -> None:
        self.source, self.text = Source(path), read_text(path, LARGEST_PROBLEM_FILE)
        self.document = document = parse(path, self.text)
        self._arguments = self._read_system()
        with self.source.at("system"):
            system = self._system({})
        with self.source.at("problem.engine"):
            check_engine(document.problem.engine, system)
        self._levels = system.dimension
        self._spaces = self._read_spaces()
        self.members = Members(self.source, document, self._levels)
        self.axes = Axes(self.source, document, self._read_state, self._read_target)
        self._states = self._read_states()
        with self.source.at("sweep.initial"):
            if isinstance(self._states.get("initial"), str) and "initial" in self.axes.values:
                raise ValueError('would take the place of problem.initial = "steady". Give only one of them.')
        self.noise = [read_source(self.source, *each, system) for each in enumerate(document.noise)]
        self._penalties = [self._read_penalty(index, table) for index, table in enumerate(document.penalties)]
        if self.noise and all(table.kind != "noise" for table in document.penalties):
            self._penalties.append(penalties.Noise(1, self.noise))
        self.guesses = Guesses(self.source, document.control, system, "start" in self.axes.values)
        with self.source.at("control.line.tail"):
            if document.control.line and document.control.line.tail and "duration" in self.axes.values:
                raise ValueError(
                    "cannot be used with sweep.duration, since each lane would need other segments."
                )
        with self.source.at("optimizer"):
            self.optimizer = self._read_optimizer()
        problem, control = self.build()
        with self.source.at("problem"), as_solver():
            terms = jax.eval_shape(lambda: problem.terms(control))
            self.axes.check_memory(control())
        with self.source.at("optimizer"):
            check_names(document.optimizer.at_most or {}, terms)

    def _operators(self, key: str, values: list[Any], size: int) -> list[np.ndarray]:
        operators = []
        for index, value in enumerate(values):
            with self.source.at(f"system.{key}[{index}]"):
                operators.append(self.source.operator(value, size))
        return operators

    def _read_system(self) -> dict[str, Any]:
        table = self.document.system
        if table.kind == "qubit":
            return {"omega": table.omega, "mu": table.mu, "gamma": table.gamma}
        if table.kind == "nlevel":
            with self.source.at("system.energies"):
                size = check_levels(len(table.energies))
            with self.source.at("system.einstein"):
                einstein = _einstein([] if table.einstein is None else table.einstein)
            return {
                "energies": np.array(table.energies),
                "drives": self._operators("drives", table.drives, size),
                "einstein": einstein,
            }
        with self.source.at("system.hamiltonian"):
            hamiltonian = self.source.operator(table.hamiltonian, None)
            size = check_levels(len(hamiltonian))
        lists = {key: self._operators(key, getattr(table, key), size) for key in ("drives", "jumps", "sinks")}
        baths = [self._operators(f"baths[{index}]", bath, size) for index, bath in enumerate(table.baths)]
        return {"hamiltonian": hamiltonian, "baths": baths, **lists}

    def _system(self, lane: dict[str, Any]) -> AbstractSystem:
        arguments = {name: lane.get(name, value) for name, value in self._arguments.items()}
        rate = lane.get("rate_scale", 1.0)
        factors = {"einstein": rate, "gamma": rate} | dict.fromkeys(("jumps", "baths", "sinks"), rate**0.5)
        factors |= dict.fromkeys(("omega", "energies", "hamiltonian"), lane.get("hamiltonian_scale", 1.0))
        factors |= dict.fromkeys(("mu", "drives"), lane.get("drive_scale", 1.0))
        scaled = {
            name: jax.tree.map(lambda x, name=name: x * factors[name], value)
            for name, value in arguments.items()
        }
        if "detuning" in lane:
            scaled["hamiltonian"] = [
                scaled["hamiltonian"],
                [self.members.detuning_operator, lane["detuning"]],
            ]
        return {"qubit": Qubit, "nlevel": NLevel, "general": System}[self.document.system.kind](**scaled)

    def _read_state(self, value: Any, name: str = "initial") -> np.ndarray:
        return self.source.state(value, name, self._levels, self.document.problem.objective != "infidelity")

    def _read_initial(self, value: Any) -> np.ndarray | str:
        if isinstance(value, str) and as_word(value) != "steady":
            raise ValueError(f'must be "steady" or a table such as {{ level = 0 }}, but is {value!r:.40}.')
        return "steady" if isinstance(value, str) else self._read_state(value)

    def _read_target(self, value: Any) -> np.ndarray:
        if self.document.problem.objective != "gate":
            return self._read_state(value, "target")
        size = Subspace(self._spaces["subspace"], self._levels, spectator=self._spaces["spectator"]).size
        gate = self.source.operator(value, size)
        return np.asarray(GateProblem(self._system({}), gate, **self._spaces).target)

    def _read_spaces(self) -> dict[str, Any]:
        """A gate's `spectator`, `subspace` and `into`."""
        table, register = self.document.problem, self._levels
        found: dict[str, Any] = dict.fromkeys(("spectator", "subspace", "into"))
        if table.spectator is not None:
            with self.source.at("problem.spectator"):
                found["spectator"] = self.source.state(table.spectator, "spectator", None)
                register = Subspace(None, self._levels, spectator=found["spectator"]).size
        for key in ("subspace", "into"):
            if (value := getattr(table, key)) is not None:
                with self.source.at(f"problem.{key}", called="subspace"):
                    span = Subspace(self.source.subspace(value, register), register)
                    found[key] = span.levels or np.asarray(span.kets())
        with self.source.at("problem.into"):
            if table.into is not None:
                Subspace(found["subspace"], register, into=found["into"])
        return found

    def _read_states(self) -> dict[str, Any]:
        table, states = self.document.problem, {}
        readers: dict[str, Callable[[Any], Any]] = {
            "initial": self._read_initial,
            "target": self._read_target,
            "observable": lambda value: self.source.operator(value, self._levels),
        }
        for key in {"gate": ["target"], "expectation": ["initial", "observable"]}.get(
            table.objective, ["initial", "target"]
        ):
            with self.source.at(f"problem.{key}"):
                if getattr(table, key) is None and key not in self.axes.values:
                    raise ValueError("is missing.")
                states[key] = (
                    self.axes.values[key][0]
                    if getattr(table, key) is None
                    else readers[key](getattr(table, key))
                )
        return states

    def _read_penalty(self, index: int, table: PenaltyTable) -> Any:
        with self.source.at(f"penalties[{index}]"):
            weight: Any = numbers(table.weight, int(isinstance(table.weight, list)))
            if table.kind in ("energy", "roughness"):
                return (penalties.Energy if table.kind == "energy" else penalties.Roughness)(
                    weight, on=table.on
                )
            if table.kind == "running_cost":
                return penalties.RunningCost(
                    weight, Expectation(self.source.operator(table.observable, self._levels), maximize=False)
                )
            if table.kind == "noise":
                if not self.noise:
                    raise ValueError("a penalty on noise needs a [[noise]] table for each source.")
                return penalties.Noise(weight, self.noise)
            if table.kind == "leakage":
                return penalties.Leakage(weight)
            if table.kind == "forbidden_levels":
                return penalties.ForbiddenLevels(weight, table.levels)
            if self.document.control.duration_bounds is None and "duration" not in self.axes.values:
                raise ValueError(
                    "a penalty on the duration needs control.duration_bounds, or the duration cannot change."
                )
            return penalties.Duration(weight)

    def _read_optimizer(self) -> Any:
        table = self.document.optimizer
        makers = {
            "default": lambda: None,
            "gauss_newton": gauss_newton,
            "quasi_newton": lambda: quasi_newton(**table.model_dump(include={"memory"}, exclude_unset=True)),
            "adaptive_descent": lambda: adaptive_descent(table.h0, table.grow, table.shrink),
        }
        if table.at_most is not None and table.method not in ("default", "quasi_newton"):
            raise ValueError(f'at_most needs method = "default" or "quasi_newton", and not "{table.method}".')
        if table.method in makers:
            return makers[table.method]()
        import optax  # noqa: PLC0415 - slow to load, and the default optimiser does without it

        if table.method == "lbfgs":
            return optax.lbfgs(memory_size=table.memory)
        return (optax.adam if table.method == "adam" else optax.sgd)(table.learning_rate)

    def _problem(self, lane: dict[str, Any]) -> Problem | GateProblem:
        table, system = self.document.problem, self._system(lane)
        states = {key: lane.get(key, value) for key, value in self._states.items()}
        options: dict[str, Any] = {
            "penalties": self._penalties,
            "engine": table.engine,
            "substeps": lane.get("substeps", table.substeps),
        }
        with self.source.at("problem"):
            if table.objective == "gate":
                options |= {"free_phases": table.free_phases, "measure": table.measure, **self._spaces}
                problem = GateProblem(system, states["target"], **options)
            elif table.objective == "expectation":
                objective = Expectation(states["observable"], maximize=table.maximize)
                problem = Problem(system, states["initial"], objective, **options)
            else:
                objective = (Distance if table.objective == "distance" else Infidelity)(states["target"])
                problem = Problem(system, states["initial"], objective, **options)
            check_memory(choose_engines(problem)[0], len(self.guesses.edges) - 1, np.dtype(float))
        return problem

    def member(self, lane: dict[str, Any], values: dict[str, float]) -> Problem | GateProblem:
        """One of the ensemble, or one that lies between its members."""
        return self._problem(combined(lane, values))

    def build(self, lane: dict[str, Any] | None = None) -> tuple[AbstractProblem, Control]:
        """`lane` holds one value from each of the sweep's axes, and may hold other `substeps`."""
        lane, table = lane or {}, self.document.ensemble
        members = [self.member(lane, values) for values in self.members.values]
        with self.source.at("ensemble"):
            problem = (
                members[0]
                if table is None
                else Ensemble(members, table.weights, power=table.power, shared_phases=table.shared_phases)
            )
        with self.source.at("control"):
            return problem, self.guesses.build(members[0].system, lane.get("duration"), self.axes.key(lane))
