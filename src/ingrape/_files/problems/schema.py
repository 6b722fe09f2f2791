"""The keys of a problem file and the kinds of their values."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..._support.text import suggestion
from ..text import MOST_LANES, MOST_SEGMENTS, FileError


def as_word(value: Any) -> Any:
    return value.strip().lower().replace("-", "_").replace(" ", "_") if isinstance(value, str) else value


def _as_whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Word = BeforeValidator(as_word)
Whole = Annotated[int, BeforeValidator(_as_whole), Field(ge=0, lt=2**63)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]


class Table(BaseModel):
    """A table in which one key, the `selector`, decides which of the others belong."""

    model_config = ConfigDict(strict=True, extra="forbid")
    selector: ClassVar[str] = "kind"
    needs: ClassVar[dict[str, tuple[str, ...]]] = {}
    takes: ClassVar[dict[str, tuple[str, ...]]] = {}
    """Keys that are in neither `needs` nor `takes` belong to every kind."""

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(key, cls.model_fields)}")
        return data

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        kind, given = getattr(self, self.selector, ""), self.model_fields_set
        special = {key for table in (self.needs, self.takes) for keys in table.values() for key in keys}
        for key in sorted(given & special - {*self.needs.get(kind, ()), *self.takes.get(kind, ())}):
            raise ValueError(f"the key '{key}' does not apply to {self.selector} = \"{kind}\".")
        for key in self.needs.get(kind, ()):
            if key not in given:
                raise ValueError(f"the key '{key}' is missing; {self.selector} = \"{kind}\" needs it.")
        return self


class SystemTable(Table):
    kind: Annotated[Literal["qubit", "nlevel", "general"], Word]
    omega: Number = 0
    mu: Number = 0
    gamma: NonNegative = 0
    energies: list[Number] = []
    einstein: Any = None
    hamiltonian: Any = None
    drives: list[Any] = []
    jumps: list[Any] = []
    baths: list[list[Any]] = []
    sinks: list[Any] = []

    needs = {"qubit": ("omega", "mu", "gamma"), "nlevel": ("energies",), "general": ("hamiltonian",)}
    takes = {"nlevel": ("drives", "einstein"), "general": ("drives", "jumps", "baths", "sinks")}


def _as_line_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | list) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class LineTable(Table):
    file: Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
    columns: list[str] | None = None
    scale: Positive = 1
    oversample: Annotated[Whole, Field(ge=1)] = 4
    tail: NonNegative = 0


class ControlTable(Table):
    kind: Annotated[
        Literal["piecewise", "fourier", "spline", "neural", "thermal", "spectral", "polar"], Word
    ] = "piecewise"
    duration: Positive | None = None
    segments: Annotated[Whole, Field(ge=1, le=MOST_SEGMENTS)] | None = None
    times: Annotated[list[Number], Field(max_length=MOST_SEGMENTS + 1)] | None = None
    u_bounds: list[Any] | None = None
    n_bounds: list[Any] | None = None
    guess: str | None = None
    guess_columns: list[str] | None = None
    guess_scale: Positive | None = None
    seed: Whole = 0
    u_scale: Positive = 1
    n_scale: Positive = 1
    terms: Annotated[Whole, Field(ge=1, le=1000)] = 8
    width: Annotated[Whole, Field(ge=1, le=4096)] = 32
    depth: Annotated[Whole, Field(le=16)] = 2
    temperature: NonNegative = 1
    temperature_bounds: list[Any] | None = None
    centres: list[Number] = []
    widths: list[Positive] = []
    beta: Positive | None = None
    bandwidth: Positive | None = None
    oversample: Annotated[Whole, Field(ge=1)] = 4
    duration_bounds: list[Any] | None = None
    amplitude_bounds: list[Any] | None = None
    ends: Any = None
    slew_rate: Any = None
    carriers: Annotated[list[Annotated[list[Number], Field(min_length=1)]], Field(min_length=1)] | None = None
    held: bool = False
    line: Annotated[LineTable | None, BeforeValidator(_as_line_table)] = None
    freeze: list[Annotated[str, Word]] = []

    needs = {"thermal": ("temperature",), "spectral": ("centres", "widths")}
    takes = {
        "piecewise": ("guess", "n_scale"),
        "fourier": ("guess", "n_scale", "terms"),
        "spline": ("guess", "n_scale", "terms"),
        "neural": ("n_scale", "width", "depth"),
        "thermal": ("guess", "temperature_bounds"),
        "spectral": ("guess", "n_scale", "beta"),
        "polar": ("guess", "n_scale", "amplitude_bounds"),
    }


class ProblemTable(Table):
    objective: Annotated[Literal["distance", "infidelity", "expectation", "gate"], Word] = "distance"
    initial: Any = None
    target: Any = None
    observable: Any = None
    maximize: bool = True
    subspace: Any = None
    into: Any = None
    spectator: Any = None
    free_phases: Annotated[list[Annotated[Whole, Field(ge=1)]], Field(min_length=1)] | None = None
    measure: Annotated[Literal["infidelity", "distance", "phase", "local"], Word] = "infidelity"
    engine: Annotated[str, Word] = "auto"
    substeps: Annotated[Whole, Field(ge=1, le=MOST_SEGMENTS)] | None = None

    selector = "objective"
    needs = {"expectation": ("observable",), "gate": ("target",)}
    takes = {
        "distance": ("initial", "target"),
        "infidelity": ("initial", "target"),
        "expectation": ("initial", "maximize"),
        "gate": ("subspace", "into", "spectator", "free_phases", "measure"),
    }


class PenaltyTable(Table):
    kind: Annotated[
        Literal["energy", "roughness", "duration", "forbidden_levels", "running_cost", "leakage", "noise"],
        Word,
    ]
    weight: Any
    on: Annotated[Literal["u", "n"], Word] = "u"
    levels: list[Whole] = []
    observable: Any = None

    needs = {"forbidden_levels": ("levels",), "running_cost": ("observable",)}
    takes = {"energy": ("on",), "roughness": ("on",)}


class NoiseTable(Table):
    kind: Annotated[Literal["static", "power_law", "lorentzian", "table"], Word]
    operator: Any
    drive: Whole | None = None
    sigma: NonNegative = 0
    frequencies: Any = None
    amplitude: NonNegative = 0
    exponent: Number = 1
    width: Positive = 1
    centre: NonNegative = 0
    file: str = ""
    columns: list[str] | None = None
    scale: Positive = 1
    sides: Annotated[Whole, Field(ge=1, le=2)] | None = None

    needs = {
        "static": ("sigma",),
        "power_law": ("amplitude", "frequencies"),
        "lorentzian": ("sigma", "width", "frequencies"),
        "table": ("file",),
    }
    takes = {"power_law": ("exponent",), "lorentzian": ("centre",), "table": ("columns", "scale", "sides")}


class OptimizerTable(Table):
    method: Annotated[
        Literal["default", "gauss_newton", "quasi_newton", "adaptive_descent", "adam", "sgd", "lbfgs"], Word
    ] = "default"
    tol: NonNegative | None = None
    gtol: NonNegative | None = None
    accuracy: Positive | None = None
    at_most: Annotated[dict[str, Number], Field(min_length=1)] | None = None
    max_steps: Whole = 1000
    time_limit: Positive | None = None
    h0: Positive = 1
    grow: Number = 1.1
    shrink: Number = 0.5
    learning_rate: Positive = 1
    memory: Annotated[Whole, Field(ge=1, le=1000)] = 20

    selector = "method"
    needs = {"adam": ("learning_rate",), "sgd": ("learning_rate",)}
    takes = {"adaptive_descent": ("h0", "grow", "shrink"), "quasi_newton": ("memory",), "lbfgs": ("memory",)}


class RangeTable(Table):
    start: Number
    stop: Number
    count: Annotated[Whole, Field(ge=1, le=MOST_LANES)]
    spacing: Annotated[Literal["linear", "log"], Word] = "linear"


class _SystemValues(Table):
    omega: Any = None
    mu: Any = None
    gamma: Any = None
    hamiltonian_scale: Any = None
    drive_scale: Any = None
    rate_scale: Any = None


class SweepTable(_SystemValues):
    duration: Any = None
    initial: Annotated[list[Any], Field(min_length=1)] | None = None
    target: Annotated[list[Any], Field(min_length=1)] | None = None
    starts: Annotated[Whole, Field(ge=1, le=MOST_LANES)] | None = None
    seed: Whole = 0


class EnsembleTable(_SystemValues):
    detuning: Any = None
    detuning_operator: Any = None
    weights: list[NonNegative] | None = None
    power: Annotated[float, Field(gt=0)] = 1
    shared_phases: bool = False


class Document(Table):
    system: SystemTable
    control: ControlTable
    problem: ProblemTable
    penalties: list[PenaltyTable] = []
    noise: list[NoiseTable] = []
    ensemble: EnsembleTable | None = None
    optimizer: OptimizerTable = OptimizerTable()
    sweep: SweepTable | None = None


def explain(error: ValidationError) -> tuple[str, str]:
    """The key and the cause of the first fault."""
    fault = error.errors()[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    if fault["type"] == "value_error":
        return key, fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        return key, "is missing."
    cause = (
        "should be a table"
        if fault["type"] in ("model_type", "dict_type")
        else fault["msg"].removeprefix("Input ")
    )
    if fault["type"] == "float_type" and isinstance(fault["input"], str):
        cause = "should be a number with no quotes and no unit"
    if fault["type"] == "less_than_equal":
        cause = f"is past the limit of {fault.get('ctx', {})['le']:,}"
    return key, f"{cause}, but is {fault['input']!r:.60}."


def parse(path: Path, text: str) -> Document:
    try:
        return Document.model_validate(tomllib.loads(text.replace("\u2212", "-")))
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = f" The line is: {text.split(chr(10))[int(line[1]) - 1].strip()[:80]}" if line else ""
        if path.suffix.lower() in (".csv", ".tsv"):
            shown = " The problem file comes first, and `ingrape init` writes one."
        raise FileError(f"{path}: is not valid TOML: {error}.{shown}") from error
    except RecursionError as error:
        raise FileError(f"{path}: is nested too deeply.") from error
    except ValidationError as error:
        key, cause = explain(error)
        raise FileError(f"{path}: {key}: {cause}" if key else f"{path}: {cause}") from error
