"""Numbers that belong to a control but that no optimiser may change."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..._support.arrays import is_key, is_traced
from ..._support.recording import self_contained
from ..._transforms.operations import Arrays, Operation, Tangent, is_zero, on_floats, zero_tangent

T = TypeVar("T")


class _Static:
    """A pytree of concrete arrays, hashable by value."""

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        leaves = [np.array(leaf) if _is_plain_array(leaf) else leaf for leaf in leaves]
        self.value = jax.tree.unflatten(structure, leaves)
        self._key = structure, tuple(map(_identity, leaves))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Static) and self._key == other._key)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return _Static, (self.value,)  # hashes differ between processes


def _is_plain_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not is_key(leaf)


def _identity(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    data = leaf if _is_plain_array(leaf) else np.asarray(jax.random.key_data(leaf))
    return data.shape, data.dtype.str, data.tobytes()


def _sentinel(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    types = [leaf.dtype for leaf in jax.tree.leaves(value) if eqx.is_inexact_array(leaf)]
    return np.zeros(shape, types[0] if types else np.float32)


class _UnlessTrained(Operation):
    """Its operands are values and a `Fixed`'s sentinel. The values lose their derivative if it has one."""

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        values = self(*operands)
        return values, tangents[:-1] if is_zero(tangents[-1]) else list(map(zero_tangent, values))


@self_contained
@jax.tree_util.register_pytree_node_class
class Fixed(Generic[T]):
    """Holds concrete values outside the pytree's leaves, where even weight decay cannot reach them.

    Traced values have to be leaves. Their gradient must be 0 when the whole control is differentiated, as in
    training, and true when something that they were computed from is, such as a duration. One more leaf, a
    constant that is differentiated only in the first case, tells the two apart.

    The solvers `expose` all values as plain leaves while they work, so that new numbers reuse compiled code.
    """

    _content: Any
    _sentinel: Any

    def __init__(self, value: T) -> None:
        traced = is_traced(value)
        self._content, self._sentinel = (value, _sentinel(value, ())) if traced else (_Static(value), None)

    @classmethod
    def exposed(cls, value: T) -> "Fixed[T]":
        return cls.tree_unflatten(None, (value, None))

    @classmethod
    def per_lane(cls, value: T, lanes: tuple[int, ...]) -> "Fixed[T]":
        """For arrays whose first axes are lanes, as `vmap` would return it."""
        return cls.tree_unflatten(None, (value, _sentinel(value, lanes)))

    @property
    def raw(self) -> T:
        return self._content.value if isinstance(self._content, _Static) else self._content

    @property
    def value(self) -> T:
        if not is_traced(self._sentinel):
            return self.raw
        return on_floats(lambda arrays: _UnlessTrained(len(arrays))(*arrays, self._sentinel), self.raw)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Static | None]:
        hidden = isinstance(self._content, _Static)
        return ((), self._content) if hidden else ((self._content, self._sentinel), None)

    @classmethod
    def tree_unflatten(cls, hidden: _Static | None, children: tuple[Any, ...]) -> "Fixed[T]":
        fixed = object.__new__(cls)
        fixed._content, fixed._sentinel = children if hidden is None else (hidden, None)
        return fixed

    def __repr__(self) -> str:
        return f"Fixed({eqx.tree_pformat(self.raw)})"


def is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def expose(tree: T) -> T:
    """The same tree with the content of every `Fixed` among its leaves."""

    def opened(node: Any) -> Any:
        return Fixed.exposed(expose(node.value)) if is_fixed(node) else node

    return jax.tree.map(opened, tree, is_leaf=is_fixed)


def hide(tree: T) -> T:
    """The inverse of `expose`."""
    return jax.tree.map(
        lambda node: Fixed(hide(node.raw)) if is_fixed(node) else node, tree, is_leaf=is_fixed
    )
