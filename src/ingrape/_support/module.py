"""The base of the equinox modules that every call to a solver consults."""

import re
from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", bound=eqx.Module)


_hooks: set[str] = set()


def hook(method: F) -> F:
    """Mark a method that subclasses define and the library calls."""
    _hooks.add(method.__name__)
    return method


class Module(eqx.Module):
    """equinox turns a bound method into a pytree at each access, which costs as much as a solver's step.

    Hooks and private methods are only ever called, so they are left as they are.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            is_plain = type(found) is not MethodType or name[0] == "_" or name in _hooks
            return found if is_plain else super().__getattribute__(name)


class _ClassName:
    def __get__(self, _instance: object, owner: type) -> str:
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", owner.__name__).lower()


CLASS_NAME: Any = _ClassName()
"""A default for a class attribute: the name of each subclass, in snake case."""


def assembled(kind: type[M], /, **fields: Any) -> M:
    """A module with exactly these fields. It skips the checks of equinox, which cost a solver's step."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def replaced(module: M, **fields: Any) -> M:
    """A copy with other values in these fields, which unlike `tree_at`'s may be static, empty or None."""
    return assembled(type(module), **vars(module) | fields)
