"""A traced program and its constants, which JAX holds as two objects before 0.11 and as one since."""

from typing import Any

from jax.extend.core import Jaxpr


def jaxpr_and_constants(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """Of whatever `make_jaxpr` returns, or an equation holds. The constants are those of its `constvars`."""
    jaxpr = traced if isinstance(traced, Jaxpr) else traced.jaxpr
    return jaxpr, list(getattr(traced, "consts", ()))
