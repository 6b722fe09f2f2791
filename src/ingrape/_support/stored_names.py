"""The names under which a pytree's arrays are stored in a file.

An array is named by its path, such as `run/steps`. If that path were made of attribute names, renaming a
private field would make users' files unreadable. So each file format has a table that gives, for every class
that it stores, the name of each field in the file. Dicts, sequences and users' classes keep their own names.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax

# For each class, the name in a file of each of its fields.
FieldNames = Mapping[type, Mapping[str, str]]


def stored_as(unchanged: str = "", **renamed: str) -> dict[str, str]:
    """One row of a table: the fields that have their own names in a file, and then those that do not."""
    return {name: name for name in unchanged.split()} | renamed


def _stored_name(node: Any, key: Any, table: FieldNames) -> str:
    name = jax.tree_util.keystr((key,), simple=True)
    if type(node) in table:
        return table[type(node)][name]
    # A user's subclass inherits the names of its parent's fields.
    return next((table[kind][name] for kind in type(node).__mro__ if name in table.get(kind, ())), name)


def map_with_names(
    function: Callable[[str, Any], Any],
    tree: Any,
    table: FieldNames,
    is_leaf: Callable[[Any], bool] = lambda _: False,
) -> Any:
    """`jax.tree.map_with_path`, with each leaf's stored name in place of its path."""

    def visit(path: tuple[str, ...], node: Any) -> Any:
        if is_leaf(node) or jax.tree_util.all_leaves([node]):
            return function("/".join(path), node)
        children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        return structure.unflatten(
            visit((*path, _stored_name(node, key, table)), child) for (key,), child in children
        )

    return visit((), tree)


def named_leaves(
    tree: Any, table: FieldNames, is_leaf: Callable[[Any], bool] = lambda _: False
) -> dict[str, Any]:
    """The leaves by their stored names, in the order of `jax.tree.leaves`."""
    found: dict[str, Any] = {}
    map_with_names(found.__setitem__, tree, table, is_leaf)
    return found
