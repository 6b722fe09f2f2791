"""The base of the modules that every call to a solver consults."""

from typing import TYPE_CHECKING, Any

import equinox as eqx


class Module(eqx.Module):
    """equinox turns a bound method into a pytree at each access, which costs as much as a solver's step.

    Private methods are only ever called, so they are left as they are.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            return object.__getattribute__(self, name) if name[0] == "_" else super().__getattribute__(name)
