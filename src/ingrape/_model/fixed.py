"""Numbers that belong to a control but that no optimiser may change."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._support.arrays import is_key, is_traced

T = TypeVar("T")


class _Hidden:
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
        return self is other or (isinstance(other, _Hidden) and self._key == other._key)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return _Hidden, (self.value,)  # hashes differ between processes


def _is_plain_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not is_key(leaf)


def _identity(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    data = leaf if _is_plain_array(leaf) else np.asarray(jax.random.key_data(leaf))
    return data.shape, data.dtype.str, data.tobytes()


@jax.tree_util.register_pytree_node_class
class Fixed(Generic[T]):
    """Holds concrete values outside the pytree's leaves, where even weight decay cannot reach them.

    Traced values have to be leaves, and are shielded by `stop_gradient` instead. The solvers `expose` all
    of them as leaves while they work, so that new numbers reuse the compiled loop.
    """

    _content: Any

    def __init__(self, value: T) -> None:
        self._content = value if is_traced(value) else _Hidden(value)

    @property
    def raw(self) -> T:
        return self._content.value if isinstance(self._content, _Hidden) else self._content

    @property
    def value(self) -> T:
        return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, self.raw)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Hidden | None]:
        return ((), self._content) if isinstance(self._content, _Hidden) else ((self._content,), None)

    @classmethod
    def tree_unflatten(cls, hidden: _Hidden | None, children: tuple[Any, ...]) -> "Fixed[T]":
        fixed = object.__new__(cls)
        fixed._content = children[0] if hidden is None else hidden
        return fixed

    def __repr__(self) -> str:
        return f"Fixed({eqx.tree_pformat(self.raw)})"


def is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def expose(tree: T) -> T:
    """The same tree with the content of every `Fixed` among its leaves."""

    def opened(node: Any) -> Any:
        return Fixed.tree_unflatten(None, (expose(node.raw),)) if is_fixed(node) else node

    return jax.tree.map(opened, tree, is_leaf=is_fixed)


def hide(tree: T) -> T:
    """The inverse of `expose`."""
    return jax.tree.map(
        lambda node: Fixed(hide(node.raw)) if is_fixed(node) else node, tree, is_leaf=is_fixed
    )
