"""The library's methods as optax transformations, for `optimize` and for a user's own loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from ..._batching.lanes import select
from .evaluation import with_gradient, with_jacobian
from .foreign import Foreign
from .method import Landscape, Method, Point, Verdict
from .space import Space, Vector


class SearchState(NamedTuple):
    memory: Any
    scale: Vector
    stalled: Bool[Array, ""]
    """Whether the last update found no lower point, and so was zero."""


class _Init(eqx.Module):
    method: Method

    def __call__(self, params: Any) -> SearchState:
        space = Space(params)
        box = space.box()
        return SearchState(
            self.method.start(space.ravel(params), Landscape(space, box, jnp.sum)),
            box.scale,
            jnp.array(False),
        )


class _Update(eqx.Module):
    method: Method

    def __call__(
        self,
        updates: Any,
        state: SearchState,
        params: Any = None,
        *,
        value: Array | None = None,
        value_fn: Callable[[Any], Array] | None = None,
        residual_fn: Callable[[Any], Any] | None = None,
        **_others: Any,
    ) -> tuple[Any, SearchState]:
        """One accepted step, after as many trials as it takes."""
        method = self.method
        function, needed = (residual_fn, "residual_fn") if method.least_squares else (value_fn, "value_fn")
        if params is None or function is None:
            raise TypeError(f"{method.name} tries its steps out, so `update` needs `params` and `{needed}=`.")
        space = Space(params)

        def residuals_and_loss(x: Vector) -> tuple[Array, Array]:
            residuals = function(space.unravel(x))
            residuals = Space(residuals).ravel(residuals)
            return residuals, residuals @ residuals

        def loss(x: Vector) -> Array:
            return residuals_and_loss(x)[1] if method.least_squares else function(space.unravel(x))

        def evaluate(x: Vector) -> Point:
            return with_jacobian(residuals_and_loss, x) if method.least_squares else with_gradient(loss, x)

        x, landscape = space.ravel(params), Landscape(space, space.box()._replace(scale=state.scale), loss)
        if method.least_squares:
            point = evaluate(x)
        else:
            point = Point(x, jnp.asarray(loss(x) if value is None else value, x.dtype), space.ravel(updates))

        def attempt(carry: tuple[Array, Vector, Verdict]) -> tuple[Array, Vector, Verdict]:
            proposal, memory = method.propose(point, carry[2].memory, landscape)
            return carry[0] + 1, proposal, method.judge(point, evaluate(proposal), memory, landscape)

        def undecided(carry: tuple[Array, Vector, Verdict]) -> Array:
            return ~carry[2].accepted & ~carry[2].stuck & (carry[0] < method.most_rejections())

        _, proposal, verdict = jax.lax.while_loop(
            undecided, attempt, (jnp.int32(0), x, Verdict(jnp.array(False), ~point.finite, state.memory))
        )
        step = Space(updates).unravel(jnp.where(verdict.accepted, proposal - x, 0))
        return step, SearchState(
            select(verdict.accepted, verdict.memory, state.memory), state.scale, ~verdict.accepted
        )


def as_transformation(method: Method) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(_Init(method), _Update(method))  # pyright: ignore[reportArgumentType]


def method_of(optimizer: optax.GradientTransformation) -> Method:
    return optimizer.update.method if isinstance(optimizer.update, _Update) else Foreign(optimizer)
