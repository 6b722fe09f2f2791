"""Jitted functions in a cache of bounded size, so that a long-lived process can meet any number of shapes.

`jax.jit` keeps the code for every shape that a function has been called with. Each kernel of it holds
mappings of memory, of which Linux allows a process 65,530. So each shape gets a jitted function of its own,
and JAX frees its code once the cache here has dropped it.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax

from .._support.arrays import is_traced
from .effort import Effort

T = TypeVar("T")

_MOST_KEPT = 96  # An eager call of a problem makes three: for its pulse, its tier and its evolution.


@lru_cache(maxsize=_MOST_KEPT)
def _jitted(
    function: Callable[..., T], settings: tuple[Any, ...], options: Any, _key: Hashable
) -> Callable[..., T]:
    bound: Any = partial(function, *settings)
    bound.__name__ = function.__name__
    return jax.jit(bound, compiler_options=dict(options))


_constant = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether this runs under `jit`, where even a constant is traced and no program can run at once."""
    return is_traced(_constant())


def call_compiled(
    function: Callable[..., T], settings: tuple[Hashable, ...], *inputs: Any, effort: Effort = Effort.full
) -> T:
    """`function(*settings, *inputs)`, as compiled code. Under a transformation, JAX decides on the effort."""
    leaves, tree = jax.tree.flatten(inputs)
    options = () if is_traced(leaves) or is_staging() else tuple(effort.options().items())
    return _jitted(function, settings, options, (tree, *map(jax.typeof, leaves)))(*inputs)
