"""A function as it behaves now, split into its numbers and its operations.

`jax.jit` caches compiled code by the function itself, and so goes stale when a global or a closure changes. A
solver avoids that by tracing the function afresh at each call. The `Recording` that this gives equals an
earlier one only if their operations do, and its numbers are leaves, so new numbers compile nothing. This is
closure conversion, with the jaxpr compared by value. It is the one way in which users' code is kept.

Tracing takes milliseconds, which is as long as a small solve. So a class may declare itself `self_contained`,
and is then taken as it is.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, is_dataclass
from types import FunctionType
from typing import Any, TypeVar
from weakref import WeakSet

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .fingerprint import Fingerprint, digest_of, fingerprint
from .jax_internals import Jaxpr, Literal, Var, eval_jaxpr, jaxpr_and_constants
from .wrong_arguments import wrong_kind

D = TypeVar("D", bound=Callable[..., Any])

_declared: WeakSet[Any] = WeakSet([eqx.nn.Linear])


def self_contained(definition: D) -> D:
    """Declare that a class's methods read nothing but its fields, and return only valid values.

    A solver otherwise traces those methods at each call, in case a global has changed, and checks the pulse
    and the bounds that a control gives. With this it skips both, which saves a few milliseconds a call. A
    subclass that overrides anything must declare it again.

    Args:
        definition: A class, or a function that such a class holds in a field.

    Returns:
        The same class or function.

    Examples:
        >>> import ingrape as ig
        >>> @ig.extend.self_contained
        ... class Excited(ig.extend.Objective):
        ...     def state_losses(self, states):
        ...         return states.populations()[:, 1]
        >>> print(Excited()([0, 1]))
        1.0
    """
    if not callable(definition):
        raise wrong_kind("definition", "be a class or a function", definition)
    _declared.add(definition)
    return definition


def runs_declared_code(kind: type) -> bool:
    """Whether the class is declared self-contained, or overrides nothing of one that is."""
    if kind in _declared:
        return True
    parent = next((each for each in kind.__mro__ if each in _declared), None)
    added = (
        name for each in kind.__mro__ if each not in getattr(parent, "__mro__", ()) for name in vars(each)
    )
    methods = (name for name in added if name == "__call__" or not name.startswith(("__", "_abc_")))
    return parent is not None and not any(hasattr(parent, name) for name in methods)


def is_self_contained(node: Any) -> bool:
    """Whether every class and function in this tree is declared so, static fields included."""
    if isinstance(node, tuple | list):
        return all(map(is_self_contained, node))
    if isinstance(node, eqx.Module):
        return runs_declared_code(type(node)) and all(map(is_self_contained, vars(node).values()))
    if isinstance(node, np.ndarray | jax.Array | str | int | float | np.generic | np.dtype | None):
        return True
    if is_dataclass(node) and not jax.tree_util.all_leaves([node]):  # a pytree, like a module
        values = (getattr(node, each.name) for each in fields(node))
        return runs_declared_code(type(node)) and all(map(is_self_contained, values))
    return type(node) in _declared or (isinstance(node, FunctionType) and node in _declared)


@self_contained
@dataclass(frozen=True)
class _Operations:
    jaxpr: Jaxpr = field(compare=False)
    outputs: Any
    fingerprint: Fingerprint
    derivative: Hashable = None


@self_contained
class Recording(eqx.Module):
    numbers: list[Any]
    """Every array and floating-point number that the function read, apart from its arguments."""
    operations: _Operations = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        inputs = [*self.numbers, *jax.tree.leaves(arguments)]
        outputs = eval_jaxpr(self.operations.jaxpr, [], *inputs)
        return jax.tree.unflatten(self.operations.outputs, outputs)

    @property
    def shapes(self) -> Any:
        avals = (atom.aval for atom in self.operations.jaxpr.outvars)
        return jax.tree.unflatten(self.operations.outputs, [shape_of(aval) for aval in avals])

    def digest(self) -> str:
        """A hash of the operations and the numbers together."""
        return digest_of(self.operations.fingerprint.digest, *self.numbers)


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, True))


def _without_numbers(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr with its constants and floating-point literals as its first arguments, and their values."""
    jaxpr, numbers = jaxpr_and_constants(closed)
    variables = list(jaxpr.constvars)

    def lifted(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", bool)
        if not isinstance(atom, Literal) or not jnp.issubdtype(dtype, jnp.inexact):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val, dtype))
        return variables[-1]

    equations = [equation.replace(invars=list(map(lifted, equation.invars))) for equation in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    opened = jaxpr.replace(constvars=[], invars=[*variables, *jaxpr.invars], eqns=equations, outvars=outputs)
    # A copy, or the user could change it while a solver runs.
    return opened, [number if isinstance(number, jax.Array) else np.array(number) for number in numbers]


def reads_first_argument(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether any of the function's operations takes it, or it is itself a result."""
    jaxpr, _ = jaxpr_and_constants(jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples))
    used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return any(atom is jaxpr.invars[0] for atom in used)


def _derivative(recording: Recording, shapes: Any) -> Hashable:
    """What the function's own derivative rules do now. They run only when it is differentiated."""

    def pulled(numbers: list[Any], arguments: Any) -> Any:
        outputs, pull = jax.vjp(Recording(numbers, recording.operations), *arguments)
        return pull(outputs)

    return fingerprint(jax.make_jaxpr(pulled)(list(map(shape_of, recording.numbers)), shapes))[:2]


def record(function: Callable[..., Any], *examples: Any, differentiated: bool = True) -> Recording:
    """Record `function` for arguments with the shapes and types of these examples.

    Unless it will be `differentiated`, its own derivative rules are not looked at.
    """
    shapes = jax.tree.map(shape_of, examples)
    # JAX remembers what it traced for a function that it has seen, so it gets one that it has not.
    closed, outputs = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*shapes)
    jaxpr, numbers = _without_numbers(closed)
    parts = jaxpr, jax.tree.structure(outputs), fingerprint(jaxpr)
    recording = Recording(numbers, _Operations(*parts))
    if differentiated and recording.operations.fingerprint.has_rules:
        return Recording(numbers, _Operations(*parts, _derivative(recording, shapes)))
    return recording
