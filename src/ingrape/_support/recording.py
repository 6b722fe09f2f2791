"""A user's function as it behaves now, split into its numbers and its operations.

Compiled code that is cached by the function itself goes stale when a global or a closure changes. A recording
is made afresh at each call. It equals an earlier one only if the operations do, and its numbers are leaves.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .fingerprint import Fingerprint, digest_of, fingerprint
from .jax_internals import Jaxpr, Literal, Var, eval_jaxpr, jaxpr_and_constants

_OWN_MODULES = ("ingrape.", "equinox.nn._linear")


def holds_user_code(node: Any) -> bool:
    """Whether a class or a function from outside the library is anywhere in this tree, static fields too."""
    if isinstance(node, np.ndarray | jax.Array | str | int | float | np.generic | None):
        return False
    if type(node) in (tuple, list):
        return any(map(holds_user_code, node))
    if isinstance(node, jax.tree_util.Partial):
        return True
    if isinstance(node, eqx.Module):
        own = type(node).__module__.startswith(_OWN_MODULES)
        return not own or any(map(holds_user_code, vars(node).values()))
    return not getattr(node, "__module__", "").startswith(_OWN_MODULES)


@dataclass(frozen=True)
class _Operations:
    jaxpr: Jaxpr = field(compare=False)
    outputs: Any
    fingerprint: Fingerprint
    derivative: Hashable = None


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
        """Of the operations and the numbers together."""
        return digest_of(self.operations.fingerprint.digest, *self.numbers)


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, True))


def _without_numbers(closed: Any) -> tuple[Jaxpr, list[Any]]:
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


def _derivative(recording: Recording, shapes: Any) -> Hashable:
    """What the function's own derivative rules do now. They run only when it is differentiated."""

    def pulled(numbers: list[Any], arguments: Any) -> Any:
        outputs, pull = jax.vjp(Recording(numbers, recording.operations), *arguments)
        return pull(outputs)

    return fingerprint(jax.make_jaxpr(pulled)(list(map(shape_of, recording.numbers)), shapes))[:2]


def record(function: Callable[..., Any], *examples: Any, differentiated: bool = True) -> Recording:
    """`function` for arguments with the shapes and types of these."""
    shapes = jax.tree.map(shape_of, examples)
    # JAX remembers what it traced for a function that it has seen, so it gets one that it has not.
    closed, outputs = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*shapes)
    jaxpr, numbers = _without_numbers(closed)
    parts = jaxpr, jax.tree.structure(outputs), fingerprint(jaxpr)
    recording = Recording(numbers, _Operations(*parts))
    if differentiated and recording.operations.fingerprint.has_rules:
        return Recording(numbers, _Operations(*parts, _derivative(recording, shapes)))
    return recording
