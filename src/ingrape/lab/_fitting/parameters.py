"""Any pytree of parameters as one real vector, with a name and bounds for each entry."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._model.inputs import as_array
from ..._model.pulses.fixed import is_fixed
from ..._solvers.methods.space import Space
from ..._support.wrong_arguments import kind_of, wrong_kind

Values = Float[np.ndarray, " P"]


def _as_floats(tree: Any, integers: bool = True) -> Any:
    """A guess of 1 means 1.0, except in a module, where an integer is a size."""

    def is_whole(node: Any) -> bool:
        return is_fixed(node) or (integers and isinstance(node, eqx.Module))

    def convert(leaf: Any) -> Any:
        if is_fixed(leaf) or isinstance(leaf, eqx.Module):
            return leaf if is_fixed(leaf) else _as_floats(leaf, integers=False)
        if not eqx.is_array_like(leaf):
            return leaf
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
        is_number = jnp.issubdtype(dtype, jnp.number if integers else jnp.inexact)
        return jnp.asarray(as_array(leaf, "parameters")) if is_number else leaf

    return jax.tree.map(convert, tree, is_leaf=is_whole)


def _is_plain(node: Any) -> bool:
    return node is None or is_fixed(node)


class Parameters:
    """Its `names` are those of the vector's entries, as one would write them in Python."""

    def __init__(self, tree: Any) -> None:
        self._tree = tree = _as_floats(tree)
        pairs = jax.tree.leaves_with_path(tree, is_leaf=is_fixed)
        self._leaves = [(path, leaf) for path, leaf in pairs if eqx.is_inexact_array(leaf)]
        if not sum(leaf.size for _, leaf in self._leaves):
            raise wrong_kind("parameters", "hold the numbers to fit, such as {'omega': 1.0}", tree)
        self.space = Space(tree)
        self.guess: Values = np.asarray(self.space.ravel(tree), float)
        self.names = [name for path, leaf in self._leaves for name in _names_of(path, leaf)]

    def tree_of(self, values: Values) -> Any:
        return self.space.unravel(jnp.asarray(values, self.space.dtype))

    def _side(self, given: Any, infinity: float) -> Values:
        """A number or None holds for all that is below it, and a dict may leave out keys."""

        def entries(node: Any, bound: Any) -> list[np.ndarray]:
            if eqx.is_inexact_array(node):
                bound = np.broadcast_to(infinity if bound is None else np.array(bound, object), node.shape)
                bound = np.where(np.equal(bound, None), infinity, bound).astype(complex).ravel()  # pyright: ignore
                parts = [bound.real, bound.imag if bound.imag.any() else bound.real]
                return parts[: 1 + jnp.iscomplexobj(node)]
            if _is_plain(node) or jax.tree_util.all_leaves([node]):
                return []
            children, structure = eqx.tree_flatten_one_level(node)
            if isinstance(node, dict) and isinstance(bound, Mapping):
                bound = structure.unflatten([None] * len(children)) | dict(bound)
            if (
                isinstance(node, list | tuple)
                and np.ndim(np.array(bound, object))
                and len(bound) == len(node)
            ):
                own = list(bound)
            elif bound is None or np.isscalar(bound) or getattr(bound, "shape", None) == ():
                own = [bound] * len(children)
            else:
                own = structure.flatten_up_to(bound)
            return [part for pair in zip(children, own, strict=True) for part in entries(*pair)]

        try:
            return np.concatenate(entries(self._tree, given))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"each side of `bounds` must be a number, None, or have the form of `parameters`, but got "
                f"{kind_of(given)}: {str(error).splitlines()[0]:.200}"
            ) from None

    def bounds(self, bounds: Any) -> tuple[Values, Values]:
        """From `(low, high)`, or from a dict of such pairs."""
        pairs = bounds.values() if isinstance(bounds, Mapping) else [bounds]
        if bounds is not None and not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
        ):
            raise wrong_kind(
                "bounds", "be a pair (low, high), or a dict with such a pair for some keys", bounds
            )
        if isinstance(bounds, Mapping):
            bounds = [{key: pair[side] for key, pair in bounds.items()} for side in (0, 1)]
        low, high = map(self._side, bounds or (None, None), (-np.inf, np.inf))
        for index in np.flatnonzero(~(low <= high))[:1]:
            raise ValueError(
                f"`bounds` must be (low, high) with low ≤ high, but are {low[index]:g} and {high[index]:g} "
                f"for {self.names[index]}."
            )
        return low, high


def _names_of(path: tuple[Any, ...], leaf: Any) -> list[str]:
    first = getattr(path[0], "key", getattr(path[0], "name", None)) if path else None
    stem = (
        f"{first}{jax.tree_util.keystr(path[1:])}"
        if isinstance(first, str)
        else f"parameters{jax.tree_util.keystr(path)}"
    )
    names = [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return (
        [f"{name}.{part}" for part in ("real", "imag") for name in names] if jnp.iscomplexobj(leaf) else names
    )
