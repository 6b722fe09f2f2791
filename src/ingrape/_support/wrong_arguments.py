"""Words for an argument of the wrong kind, or in the wrong place."""

import inspect
import os
from collections.abc import Callable
from functools import wraps
from numbers import Number
from typing import Any, ParamSpec, TypeGuard, TypeVar

from .text import counted

P = ParamSpec("P")
T = TypeVar("T")

# By name, since these classes belong to higher layers.
_ROLES = {
    "AbstractSystem": "system",
    "Control": "control",
    "Pulse": "control",
    "AbstractProblem": "problem",
    "Objective": "objective",
    "Result": "result",
}
_EXPECTED = {
    "system": "a System, Qubit or NLevel",
    "control": "a Control",
    "problem": "a Problem",
    "objective": "an objective",
    "result": "a Result",
    "path": "the name of a file",
    "optimizer": "an optax transformation",
    "build": "a function",
    "initial": "a state",
    "target": "a gate",
    "values": "an array or a list",
}
_A_PROBLEM = "Make one with Problem(system, initial, objective)."
# For an argument's name, and the role of what it got.
_CURES = {
    ("control", "result"): "Pass its `.control`.",
    ("control", "path"): "Read a file with load_pulse.",
    ("result", "path"): "Read a file with load.",
    ("system", "problem"): "Pass its `.system`.",
    ("system", ""): "Make one with System(hamiltonian, drives).",
    ("problem", "system"): _A_PROBLEM,
    ("problem", "objective"): _A_PROBLEM,
    ("target", "objective"): "Pass the state or the gate itself.",
    ("target", "path"): "Pass its entries: names belong to problem files.",
    ("hamiltonian", "system"): "Pass its `.hamiltonian`.",
    ("u", "control"): "Pass the `.u` of its pulse.",
    ("u", "build"): "Sample it with controls.from_function.",
    ("n", "build"): "Sample it with controls.from_function.",
}
_LONGEST = 40


def _is_small(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= 8 and all(map(_is_small, value))
    return value is None or type(value) in (bool, int, float, complex, str)


def kind_of(value: Any) -> str:
    """What it is, in a few words and never as a dump."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, Number) or (_is_small(value) and len(repr(value)) <= _LONGEST):
        return repr(value) if isinstance(value, str) else f"{value!s:.{_LONGEST}}"
    if isinstance(value, str):
        return "a long text"
    if inspect.isroutine(value):
        name = getattr(value, "__name__", "")
        return f"the function {name}" if name.isidentifier() and name[0] != "_" else "a function"
    if inspect.ismodule(value):
        return f"the module {value.__name__}"
    if role_of(value) == "optimizer":
        return "an optimiser"
    if isinstance(value, list | tuple) and value:
        odd = next((entry for entry in value if role_of(entry)), value[0])
        return f"a {'list' if isinstance(value, list) else 'tuple'}" + (
            "" if isinstance(odd, list | tuple | Number) else f" that holds {kind_of(odd)}"
        )
    if hasattr(value, "dims") and hasattr(value, "full"):
        return "a Qobj"
    if hasattr(value, "dtype") and isinstance(shape := getattr(value, "shape", None), tuple):
        return f"an array of shape {tuple(shape)}"
    name = next(kind.__name__ for kind in type(value).__mro__ if kind.__name__[0] != "_")
    name = "path" if isinstance(value, os.PathLike) else name
    return f"{'an' if name[0] in 'AEIOaeio' or name == 'NLevel' else 'a'} {name}"


def role_of(value: Any) -> str | None:
    """The name of the arguments that take such a value."""
    if isinstance(value, str | os.PathLike):
        return "path"
    if isinstance(value, tuple) and hasattr(value, "init") and hasattr(value, "update"):
        return "optimizer"
    if inspect.isfunction(value):
        return "build"
    ours = (kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("ingrape."))
    return next((_ROLES[name] for name in ours if name in _ROLES), None)


def needs_torch_gradient(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(needs_torch_gradient, value))
    return getattr(value, "requires_grad", None) is True


def _cure(value: Any, name: str) -> str:
    if needs_torch_gradient(value):
        return (
            " It is a PyTorch tensor that needs a gradient. Wrap your function in `ingrape.to_torch`, or "
            "pass `.detach()` for its numbers alone."
        )
    if isinstance(value, type):
        return f" Make one first, as in {value.__name__}(...)."
    if inspect.isfunction(value) and str(value.__module__).startswith(("ingrape.", "optax.")):
        return f" Call it first, as in {value.__name__}(...)."
    role = role_of(value) or ("build" if callable(value) and not hasattr(value, "shape") else "")
    cure = _CURES.get((name, role))
    return f" {cure}" if cure else ""


def wrong_kind(name: str, expected: str, value: Any, cure: str = "") -> TypeError:
    """The error for an argument of the wrong kind. `cure` is used if the value suggests none of its own."""
    cure = _cure(value, name) or (cure and f" {cure}")
    return TypeError(f"`{name}` must {expected}, but got {kind_of(value)}.{cure}")


def takes_arguments(function: Any, count: int) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return True  # it does not say
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def is_function(value: Any, role: str | None = None) -> TypeGuard[Callable[..., Any]]:
    """Whether it is a function. Classes and the library's callables count only in this role."""
    return callable(value) and not isinstance(value, type) and role_of(value) in (None, "build", role)


def check_function(value: Any, name: str, *arguments: str, role: str | None = None) -> None:
    expected = f"be a function of {' and '.join(filter(None, [', '.join(arguments[:-1]), arguments[-1]]))}"
    is_users_class = isinstance(value, type) and not value.__module__.startswith("ingrape.")
    if not (is_function(value, role) or is_users_class):
        raise wrong_kind(name, expected, value)
    if not takes_arguments(value, len(arguments)):
        raise TypeError(
            f"`{name}` must {expected}, but cannot be called with {counted(len(arguments), 'argument')}."
        )


def _suits(value: Any, role: str) -> bool:
    return role_of(value) == role or (role in ("build", "problem", "objective") and is_function(value))


def explains_order(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function, so that an argument in another's place is named as the cause when a call fails."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except (TypeError, ValueError):
            parameters = inspect.signature(function).parameters
            given = dict(zip(parameters, arguments, strict=False))
            given.pop("self", None)
            for name, value in given.items():
                role = role_of(value)
                if role in given and not _suits(given[role], role):
                    order = ", ".join(given)
                    expected = f" must be {_EXPECTED[name]}, but" if name in _EXPECTED else ""
                    raise TypeError(
                        f"`{name}`{expected} got {kind_of(value)}, which belongs in `{role}`. "
                        f"The order is {function.__qualname__.removesuffix('.__init__')}({order})."
                    ) from None
            raise

    return call
