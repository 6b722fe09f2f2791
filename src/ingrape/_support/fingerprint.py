"""What a traced function does, as a value that can be compared with what it did before.

A jaxpr compares only by identity. So its equations are walked in order, with each variable replaced by the
number of its first use, and hashed together with their parameters and constants.
"""

import dataclasses
import functools
import hashlib
import secrets
from collections.abc import Hashable
from enum import Enum
from types import CellType, FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from .arrays import is_key, is_traced
from .jax_internals import ClosedJaxpr, Jaxpr, Literal, jaxpr_and_constants

_DEEPEST = 6  # closures inside closures
_PLAIN = (str, int, float, complex, type(None), np.dtype, type, Enum, slice)


class ByIdentity:
    """Stands in a cache key for a value that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


class Fingerprint(NamedTuple):
    digest: str
    """A hash of the operations and their constants, the same in every process for one version of JAX."""
    objects: tuple[Hashable, ...]
    """What no text can stand for, such as a callback."""
    has_rules: bool
    """Whether it has derivative rules of its own, which are in neither of those."""


def digest_of(*parts: Any) -> str:
    """A hash of texts and arrays. No two traced arrays are taken for the same."""
    texts = (part if isinstance(part, str) else _array_text(part) for part in parts)
    return hashlib.sha256(";".join(texts).encode()).hexdigest()


def _array_text(array: Any) -> str:
    if is_traced(array):
        return secrets.token_hex()
    array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


@functools.lru_cache(maxsize=4096)
def _type_text(aval: Any) -> str:
    return aval.str_short()


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # its variable is assigned later
        return ByIdentity(cell)


def _identity(value: Any, depth: int = _DEEPEST) -> Hashable:
    """A function that is defined again, with the same code and the same closure, is the same function."""
    if not depth:
        return hashable(value)
    if isinstance(value, FunctionType):
        cells = list(map(_contents, value.__closure__ or ()))
        if value.__globals__.get("__name__", "").startswith("jax."):  # nobody else can reach these dicts
            cells = [tuple(cell.items()) if isinstance(cell, dict) else cell for cell in cells]
        parts = [cells, value.__defaults__, value.__kwdefaults__]
        return value.__code__, ByIdentity(value.__globals__), *(_identities(part, depth) for part in parts)
    if isinstance(value, functools.partial):
        return _identities([value.func, *value.args], depth), _identities(value.keywords, depth)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return type(value), _identities([getattr(value, f.name) for f in dataclasses.fields(value)], depth)
    return type(value), hashable(value)


def _identities(values: Any, depth: int) -> Hashable:
    entries = values.items() if isinstance(values, dict) else enumerate(values or ())
    return tuple((name, _identity(value, depth - 1)) for name, value in entries)


class _Reader:
    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.objects: list[Hashable] = []
        self.has_rules = False

    def parameter(self, value: Any, primitive: str) -> None:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = fingerprint(value)
            self.parts.append(inner.digest)
            self.objects += inner.objects
            if inner.has_rules and primitive == "jit":  # JAX keeps its rules for as long as the jaxpr
                self.objects.append(ByIdentity(value))
            else:
                self.has_rules |= inner.has_rules
        elif isinstance(value, tuple | list):
            self.parts.append(f"{len(value)} entries")
            for entry in value:
                self.parameter(entry, primitive)
        elif isinstance(value, np.ndarray | np.generic):
            self.parts.append(value)
        elif isinstance(value, _PLAIN):
            self.parts.append(
                value.str if isinstance(value, np.dtype) and value.isbuiltin == 1 else repr(value)
            )
        elif primitive.startswith("custom_") and primitive != "custom_linear_solve":
            self.has_rules = True
        else:
            self.parts.append(type(value).__name__)
            self.objects.append(_identity(value))

    def read(self, closed: Any) -> Fingerprint:
        (jaxpr, constants), numbers = jaxpr_and_constants(closed), {}

        def variables(atoms: Any) -> None:
            for atom in atoms:
                place = atom.val if isinstance(atom, Literal) else str(numbers.setdefault(atom, len(numbers)))
                self.parts += [place, _type_text(atom.aval)]

        self.parts += constants
        variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.parts.append(equation.primitive.name)
            variables([*equation.invars, *equation.outvars])
            for name, value in sorted(equation.params.items()):
                if (equation.primitive.name, name) != ("jit", "name"):
                    self.parts.append(name)
                    self.parameter(value, equation.primitive.name)
        variables(jaxpr.outvars)
        return Fingerprint(digest_of(*self.parts), tuple(dict.fromkeys(self.objects)), self.has_rules)


_fingerprints: WeakKeyDictionary[Any, Fingerprint] = WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr | ClosedJaxpr) -> Fingerprint:
    """It is cached by the jaxpr, which is the same each time for a jitted function, such as an engine."""
    if jaxpr not in _fingerprints:
        _fingerprints[jaxpr] = _Reader().read(jaxpr)
    return _fingerprints[jaxpr]
