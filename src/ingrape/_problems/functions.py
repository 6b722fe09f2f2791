"""A user's function of a state, as an objective."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching.devices import varying_axes
from .._engines.engine import Stack
from .._model.sampling import tracing_function
from .._support.arrays import is_traced
from .._support.slips import check_function, is_function, kind_of, wrong_kind
from .objectives import Objective


class StateFunction(Objective):
    """A user's function of one density matrix."""

    function: Callable[[Array], Any]

    def _check(self, shape: tuple[int, ...]) -> None:
        pass  # `as_objective` has tried it

    def _losses(self, states: Stack) -> Float[Array, " S"]:
        return jax.vmap(self.function)(states).astype(states.real.dtype)

    def _floor(self) -> float:
        return np.nan


class _Closure(eqx.Module):
    """A function that captured traced values, which are leaves here so that they can leave their trace."""

    converted: Callable[[Array], Any]
    dtype: np.dtype = eqx.field(static=True)

    def __call__(self, rho: Array) -> Any:
        return self.converted(rho.astype(self.dtype))


def as_objective(objective: Any, name: str, shape: tuple[int, ...]) -> Objective:
    """`objective`, ready for stacks of states of this shape."""
    if isinstance(objective, Objective) and type(objective).__call__ is Objective.__call__:
        objective._check(shape)
        return objective
    if not is_function(objective, "objective") or hasattr(objective, "dims"):
        is_state = hasattr(objective, "shape") or isinstance(objective, list)
        raise wrong_kind(
            name,
            "be Distance(...), Infidelity(...), Expectation(...) or a function of ρ",
            objective,
            "For a target state, pass Distance(target) or Infidelity(target)." if is_state else "",
        )
    check_function(objective, name, "ρ", role="objective")
    example = jax.ShapeDtypeStruct(shape[1:], jax.dtypes.canonicalize_dtype(complex))
    with tracing_function(f"`{name}`"):
        traced, output = jax.make_jaxpr(lambda rho: objective(rho), return_shape=True)(example)
    if getattr(output, "shape", None) != () or jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise ValueError(
            f"`{name}` must return one real number (take `.real` of a trace), but returns "
            f"{'a complex one' if getattr(output, 'shape', None) == () else kind_of(output)}."
        )
    if is_traced(traced.consts) and not is_traced(objective) and not varying_axes(traced.consts):
        objective = _Closure(eqx.filter_closure_convert(objective, example), example.dtype)
    elif jax.tree_util.all_leaves([objective]):
        objective = jax.tree_util.Partial(objective)  # or a problem could not be passed to `jax.jit`
    return StateFunction(objective)
