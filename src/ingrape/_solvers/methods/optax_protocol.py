"""The library's methods as optax transformations, for `optimize` and for a user's own loop."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._problems.loss import Evaluation
from ..._support.arrays import in_full_precision
from ..._transforms.lanes import select
from .method import Landscape, Method, Point, Verdict, with_gradient, with_jacobian
from .optax_method import OptaxMethod
from .space import GROUPS, Box, Space, Vector, length

if TYPE_CHECKING:
    import optax


class SearchState(NamedTuple):
    memory: Any
    scale: Vector
    stalled: Bool[Array, ""]
    """Whether the last update found no lower point, and so was zero."""


def _box(space: Space, scale: Vector) -> Box:
    """The box of any pytree. Nothing is known of it but its arrays, so each of those is a group."""
    groups = np.repeat(np.arange(len(space.sizes)) % GROUPS, space.sizes)
    return space.box()._replace(scale=scale, groups=jnp.asarray(groups, jnp.int32))


class _Init(eqx.Module):
    method: Method

    def __call__(self, params: Any) -> SearchState:
        space = Space(params)
        x = space.ravel(params)
        norms = jnp.concatenate([jnp.full_like(part, length(part)) for part in space.split(x) if part.size])
        box = _box(space, jnp.where(norms > 0, norms, 1))
        return SearchState(self.method.start(x, Landscape(space, box, jnp.sum)), box.scale, jnp.array(False))


class _Update(eqx.Module):
    method: Method

    @in_full_precision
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

        def evaluation(x: Vector) -> Evaluation:
            output = function(space.unravel(x))
            if not method.least_squares:
                return Evaluation({"objective": output}, None)
            residuals = Space(output).ravel(output)
            return Evaluation({"objective": residuals @ residuals}, residuals)

        def loss(x: Vector) -> Array:
            return evaluation(x).total

        def evaluate(x: Vector) -> Point:
            return (with_jacobian if method.least_squares else with_gradient)(
                lambda x, _: evaluation(x), x, None
            )[0]

        x, landscape = space.ravel(params), Landscape(space, _box(space, state.scale), loss)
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


def as_transformation(method: Method) -> "optax.GradientTransformationExtraArgs":
    import optax  # noqa: PLC0415 - slow to load, and the default optimiser does without it

    return optax.GradientTransformationExtraArgs(_Init(method), _Update(method))  # pyright: ignore[reportArgumentType]


def method_of(optimizer: "optax.GradientTransformation") -> Method:
    return optimizer.update.method if isinstance(optimizer.update, _Update) else OptaxMethod(optimizer)
