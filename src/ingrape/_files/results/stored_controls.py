"""A control as named arrays, with a description from which the built-in kinds are rebuilt without pickle.

`STORED_CLASSES` fixes the name of each class and field in a file, so that the code's own names are free to
change. The stored files in the tests hold every built-in control.
"""

from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ... import controls
from ..._model.pulses.control import Control, may_be_smooth
from ..._model.pulses.fixed import Fixed, expose, hide, is_fixed
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.shape import Shape
from ..._support.arrays import is_key
from ..._support.recording import self_contained
from ..._support.stored_names import map_with_names, named_leaves, stored_as
from ...controls._frozen import _Held, _PartlyHeld
from ...controls._grid import Grid
from ...controls._lines.step_response import StepResponse
from ...controls._smooth import _half_sine

_ON_GRID = "_grid _u_bounds _n_bounds"
# For each class, its name in a file and those of its fields.
STORED_CLASSES: dict[type, tuple[str, dict[str, str]]] = {
    controls.PiecewiseConstant: ("PiecewiseConstant", stored_as(f"{_ON_GRID} u n w")),
    controls.Fourier: ("Fourier", stored_as(f"{_ON_GRID} u n _envelope")),
    controls.Spline: ("Spline", stored_as(f"{_ON_GRID} u n _envelope")),
    controls.Neural: ("Neural", stored_as(f"{_ON_GRID} layers _units _drives")),
    controls.Thermal: ("Thermal", stored_as(f"{_ON_GRID} u _frequencies temperature _temperature_bounds")),
    controls.Spectral: ("Spectral", stored_as(f"{_ON_GRID} u _frequencies heights centres widths _beta")),
    controls.Parametric: ("Parametric", stored_as(f"{_ON_GRID} parameters _function _bounds")),
    controls.Polar: ("Polar", stored_as("amplitude phase n _grid _amplitude_bounds _n_bounds")),
    controls.Filtered: ("Filtered", stored_as("control _bandwidth _transfer _oversample _on _padding")),
    controls.FreeDuration: ("FreeDuration", stored_as("control duration _bounds")),
    controls.Frozen: ("Frozen", stored_as("_remainder")),
    controls.Carriers: ("Carriers", stored_as("control _frequencies _counts _oversample")),
    controls.Mapped: ("Mapped", stored_as("control _function _oversample")),
    controls.SlewLimited: ("SlewLimited", stored_as("control _rate")),
    controls.Held: ("HeldSamples", stored_as("control")),
    controls.Line: ("Line", stored_as("control _responses _delayed _oversample _tail")),
    StepResponse: ("StepResponse", stored_as("delay edges centres halves coefficients areas")),
    Grid: ("Grid", stored_as("lengths segments")),
    _Held: ("Held", stored_as("fixed")),
    _PartlyHeld: ("PartlyHeld", stored_as("free fixed")),
    eqx.nn.Linear: ("Linear", stored_as("weight bias in_features out_features use_bias")),
}
_CLASSES = {name: kind for kind, (name, _) in STORED_CLASSES.items()}
_FIELD_NAMES = {kind: names for kind, (_, names) in STORED_CLASSES.items()}
_FUNCTIONS = {"half_sine": _half_sine}
_WITHOUT_CLASS = "was loaded without its class. Use `load(path, like=control)`."


class Stored(NamedTuple):
    arrays: dict[str, np.ndarray]
    header: dict[str, Any]


@self_contained
class Unbuilt(Control):
    """Stands for a control whose class is not in the file. It replays the pulse and keeps the parameters."""

    _pulse: Pulse
    parameters: dict[str, Any]
    _header: Fixed[Any]
    _waveform: Pulse | None
    """The generator's pulse, if the file has another."""

    def __call__(self) -> Pulse:
        return self._pulse

    def continuous_shape(self) -> Shape:
        is_exact = self._header.raw.get("is_staircase", False)
        return Shape(self._pulse, unknown=None if is_exact else f"the control {_WITHOUT_CLASS}")

    def waveform(self) -> Pulse:
        if "is_staircase" not in self._header.raw:  # Before format 3, no file held the generator's pulse.
            raise ValueError(f"the waveform is unknown: the control {_WITHOUT_CLASS}")
        return self._pulse if self._waveform is None else self._waveform

    def parameter_bounds(self) -> Any:
        raise ValueError(
            "this control was loaded without its class, so it cannot be trained. Use `load(path, "
            "like=control)`."
        )


def on_device(array: np.ndarray) -> Any:
    """It stays in NumPy if JAX, in its present precision, would round it."""
    return jax.device_put(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


class _Slot(str):
    """The name of the array that belongs in this place."""


def _describe(node: Any) -> Any:
    if isinstance(node, _Slot):
        return {"array": str(node)}
    if node is None or type(node) in (bool, int, float, str):
        return node
    if type(node) is tuple:
        return [_describe(entry) for entry in node]
    if is_fixed(node):
        return {"fixed": _describe(node.raw)}
    if type(node) in STORED_CLASSES:
        name, names = STORED_CLASSES[type(node)]
        values = {names[field.name]: _describe(getattr(node, field.name)) for field in fields(node)}
        return {"class": name, "fields": values}
    for name, known in _FUNCTIONS.items():
        if node is known:
            return {"function": name}
    raise LookupError


def _build(description: Any, arrays: dict[str, Any]) -> Any:
    match description:
        case {"array": name}:
            return arrays[name]
        case {"fixed": content}:
            return Fixed.exposed(_build(content, arrays))
        case {"function": name}:
            return _FUNCTIONS[name]
        case {"class": name, "fields": values}:
            node = object.__new__(_CLASSES[name])
            for field in fields(node):
                # A field that was added after the file was written must have a default.
                stored = _FIELD_NAMES[type(node)][field.name]
                lacking = stored not in values and field.default is not MISSING
                value = field.default if lacking else _build(values[stored], arrays)
                object.__setattr__(node, field.name, value)
            return node
        case list():
            return tuple(_build(entry, arrays) for entry in description)
        case _:
            return description


def store(control: Any) -> Stored:
    if isinstance(control, Unbuilt):
        return Stored(
            {name: np.asarray(array) for name, array in control.parameters.items()}, control._header.raw
        )
    arrays = {}

    def keep(name: str, leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        arrays[name] = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        return _Slot(name)

    try:
        description = _describe(map_with_names(keep, expose(control), _FIELD_NAMES))
    except LookupError:  # a user's class or function
        description = None
    nodes = named_leaves(control, _FIELD_NAMES, is_fixed)
    per_lane = [name for name, node in nodes.items() if is_fixed(node) and jax.tree.leaves(node)]
    header = {"class": type(control).__name__, "description": description, "fixed_per_lane": per_lane}
    return Stored(arrays, header | {"is_staircase": not may_be_smooth(control)})


def _fill(like: Control, arrays: dict[str, Any]) -> Control:
    exposed = expose(like)
    own = {name: leaf for name, leaf in named_leaves(exposed, _FIELD_NAMES).items() if eqx.is_array(leaf)}
    if set(own) != set(arrays):
        raise ValueError(f"`like` must have the arrays {sorted(arrays)}, but has {sorted(own)}.")

    def stored(name: str, leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        array = arrays[name]
        array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf)) if is_key(leaf) else array
        if leaf.shape not in (array.shape, array.shape[1:]):
            raise ValueError(f"`like` has shape {leaf.shape} at {name}, but the file has {array.shape}.")
        return array

    return map_with_names(stored, exposed, _FIELD_NAMES)


def rebuild(stored: Stored, pulse: Pulse, waveform: Pulse | None, like: Control | None) -> Control:
    arrays = {name: on_device(array) for name, array in stored.arrays.items()}
    if like is None and stored.header["description"] is None:
        return Unbuilt(pulse, arrays, Fixed(stored.header), waveform)
    exposed = _build(stored.header["description"], arrays) if like is None else _fill(like, arrays)

    def conceal(name: str, node: Any) -> Any:
        per_lane = name in stored.header["fixed_per_lane"]
        return Fixed.per_lane(node.raw, pulse.dt.shape[:-1]) if per_lane else hide(node)

    return map_with_names(conceal, exposed, _FIELD_NAMES, is_fixed)
