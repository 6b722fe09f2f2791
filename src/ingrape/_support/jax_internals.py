"""All that ingrape takes from JAX and equinox beyond their stable interfaces.

These names can move or change in any release, so no other module may import them: `make lint` sees to that.
After an upgrade, `tests/support/test_jax_internals.py` tries each one, and says which has changed. The one
exception is `forks.py`, which must not import JAX, and whose use of it is tried there too.
"""

from typing import Any

from equinox.internal import unvmap_any
from jax.core import ShapedArray, Tracer, eval_jaxpr  # pyright: ignore[reportAttributeAccessIssue]
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

__all__ = [
    "CALLBACK_LOGGER",
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "ad",
    "as_small_call",
    "batching",
    "bind",
    "can_call_python",
    "count_devices",
    "distributed_state",
    "eval_jaxpr",
    "jaxpr_and_constants",
    "jaxprs_in_params",
    "mlir",
    "reset_cache",
    "unvmap_any",
]

CALLBACK_LOGGER = "jax._src.callback"
"""The logger on which JAX reports that a Python callback has raised."""


def jaxpr_and_constants(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """A traced program and the values of its `constvars`: two objects before JAX 0.11, and one since."""
    jaxpr = traced if isinstance(traced, Jaxpr) else traced.jaxpr
    return jaxpr, list(getattr(traced, "consts", ()))


def bind(equation: Any, operands: Any) -> list[Any]:
    """The results of one equation of a jaxpr, for these operands."""
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return results if equation.primitive.multiple_results else [results]


def as_small_call(output: Any) -> Any:
    """Mark the jitted call that gave this output as XLA marks the loops that it compiles as one kernel."""
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")


def can_call_python(context: Any) -> bool:
    """For a lowering rule. An exported program cannot, nor can a `shard_map` over only some of its axes."""
    module = context.module_context
    manual = getattr(module.axis_context, "manual_axes", None)
    partly = bool(manual) and manual != frozenset(module.axis_context.mesh.axis_names)
    return not (partly or module.lowering_parameters.for_export)


def count_devices(context: Any) -> int:
    """For a lowering rule: on how many devices the program will run."""
    devices = context.module_context.axis_context
    return getattr(devices, "num_devices", None) or devices.mesh.size


def distributed_state() -> Any:
    """The state of `jax.distributed`, whose `client` is a store of keys that every process can reach."""
    from jax._src.distributed import global_state  # noqa: PLC0415 - so that a change here breaks nothing else

    return global_state
