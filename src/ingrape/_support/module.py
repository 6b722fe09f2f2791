"""The base of the modules that every call to a solver consults."""

from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)


class Module(eqx.Module):
    """equinox turns a bound method into a pytree at each access, which costs as much as a solver's step.

    Private methods are only ever called, so they are left as they are.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            return object.__getattribute__(self, name) if name[0] == "_" else super().__getattribute__(name)


def replaced(module: M, **fields: Any) -> M:
    """A copy with other values in these fields, which unlike `tree_at`'s may be static, empty or None."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module) | fields)
    return copy
