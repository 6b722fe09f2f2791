"""The one context in which a solver's code is traced."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from .guards import as_nan


@contextmanager
def as_solver() -> Iterator[None]:
    """Bad values become NaN, and products keep their digits on a GPU.

    JAX traces a jitted function again in each new context, which for an engine takes tenths of a second. It
    counts a mesh that is unset and one that is empty as two, so the mesh is set too.
    """
    mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with as_nan(), jax.default_matmul_precision("highest"), mesh:
        yield
