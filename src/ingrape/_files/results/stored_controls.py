"""A control as named arrays, with a description from which the built-in kinds are rebuilt without pickle.

The description names private fields, so renaming one needs a migration here. The stored files in the
tests hold every built-in control.
"""

from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ... import controls
from ..._model.pulses.control import Control
from ..._model.pulses.fixed import Fixed, expose, hide, is_fixed
from ..._model.pulses.pulse import Pulse
from ..._support.arrays import is_key
from ...controls._frozen import _Held, _PartlyHeld
from ...controls._grid import Grid
from ...controls._smooth import _half_sine

_CONTROLS = (
    "PiecewiseConstant",
    "Fourier",
    "Spline",
    "Neural",
    "Thermal",
    "Spectral",
    "Filtered",
    "FreeDuration",
    "Frozen",
    "Polar",
    "Carriers",
    "SlewLimited",
)
_CLASSES = {name: getattr(controls, name) for name in _CONTROLS} | {
    "Grid": Grid,
    "Held": _Held,
    "PartlyHeld": _PartlyHeld,
    "Linear": eqx.nn.Linear,
}
_FUNCTIONS = {"half_sine": _half_sine}


class Stored(NamedTuple):
    arrays: dict[str, np.ndarray]
    header: dict[str, Any]


class Unbuilt(Control):
    """Stands for a control whose class is not in the file. It replays the pulse and keeps the parameters."""

    _pulse: Pulse
    parameters: dict[str, Any]
    _header: Fixed[Any]

    def __call__(self) -> Pulse:
        return self._pulse

    def parameter_bounds(self) -> Any:
        raise ValueError(
            "this control was loaded without its class, so it cannot be trained. Use `load(path, "
            "like=control)`."
        )


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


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
    for name, known in _CLASSES.items():
        if type(node) is known:
            return {
                "class": name,
                "fields": {field.name: _describe(getattr(node, field.name)) for field in fields(node)},
            }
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
                lacking = field.name not in values and field.default is not MISSING
                value = field.default if lacking else _build(values[field.name], arrays)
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

    def keep(path: tuple[Any, ...], leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        arrays[_name(path)] = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        return _Slot(_name(path))

    try:
        description = _describe(jax.tree.map_with_path(keep, expose(control)))
    except LookupError:  # a user's class or function
        description = None
    nodes = jax.tree.leaves_with_path(control, is_leaf=is_fixed)
    per_lane = [_name(path) for path, node in nodes if is_fixed(node) and jax.tree.leaves(node)]
    return Stored(
        arrays, {"class": type(control).__name__, "description": description, "fixed_per_lane": per_lane}
    )


def _fill(like: Control, arrays: dict[str, Any]) -> Control:
    exposed = expose(like)
    own = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(exposed) if eqx.is_array(leaf)}
    if set(own) != set(arrays):
        raise ValueError(f"`like` must have the arrays {sorted(arrays)}, but has {sorted(own)}.")

    def stored(path: tuple[Any, ...], leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        array = arrays[_name(path)]
        array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf)) if is_key(leaf) else array
        if leaf.shape not in (array.shape, array.shape[1:]):
            raise ValueError(
                f"`like` has shape {leaf.shape} at {_name(path)}, but the file has {array.shape}."
            )
        return array

    return jax.tree.map_with_path(stored, exposed)


def rebuild(stored: Stored, pulse: Pulse, like: Control | None) -> Control:
    arrays = {name: on_device(array) for name, array in stored.arrays.items()}
    if like is None and stored.header["description"] is None:
        return Unbuilt(pulse, arrays, Fixed(stored.header))
    exposed = _build(stored.header["description"], arrays) if like is None else _fill(like, arrays)

    def conceal(path: tuple[Any, ...], node: Any) -> Any:
        per_lane = _name(path) in stored.header["fixed_per_lane"]
        return Fixed.per_lane(node.raw, pulse.dt.shape[:-1]) if per_lane else hide(node)

    return jax.tree.map_with_path(conceal, exposed, is_leaf=is_fixed)
