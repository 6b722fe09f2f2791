"""Any optax transformation as a method. Its steps are projected onto the bounds and always taken."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from ..._support.arrays import is_key
from .method import Landscape, Method, Point, Verdict
from .space import Vector

# A line search that fails this many times in a row has nothing more to give.
_FAILURES = 3


class _Memory(NamedTuple):
    leaves: list[Array]
    """The optax state as plain arrays, which a checkpoint can store."""
    failures: Int[Array, ""]


def _plain_leaves(state: Any) -> list[Array]:
    return [
        jax.random.key_data(leaf) if is_key(leaf) else jnp.asarray(leaf) for leaf in jax.tree.leaves(state)
    ]


class Foreign(Method):
    transformation: optax.GradientTransformation = eqx.field(static=True)

    name = "optax"

    def _first_state(self, x: Vector, landscape: Landscape) -> Any:
        return self.transformation.init(landscape.space.trainable(x))

    def start(self, x: Vector, landscape: Landscape) -> _Memory:
        leaves = _plain_leaves(self._first_state(x, landscape))
        return _Memory([jnp.asarray(leaf, leaf.dtype) for leaf in leaves], jnp.int32(0))

    def propose(self, point: Point, memory: _Memory, landscape: Landscape) -> tuple[Vector, _Memory]:
        space, box, loss = landscape

        def value_fn(parameters: Any) -> Array:
            x = space.ravel(parameters)
            return loss(jnp.where(x < box.low, box.low, jnp.where(x > box.high, box.high, x)))

        templates, structure = jax.tree.flatten(self._first_state(point.x, landscape))
        leaves = [
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(template)) if is_key(template) else leaf
            for leaf, template in zip(memory.leaves, templates, strict=True)
        ]
        grad = space.trainable(box.project(point.x, point.grad))
        updates, state = optax.with_extra_args_support(self.transformation).update(
            grad,
            jax.tree.unflatten(structure, leaves),
            space.trainable(point.x),
            value=point.value,
            grad=grad,
            value_fn=value_fn,
        )
        leaves = [new.astype(old.dtype) for new, old in zip(_plain_leaves(state), memory.leaves, strict=True)]
        return box.clip(point.x + space.ravel(updates)), memory._replace(leaves=leaves)

    def judge(self, point: Point, trial: Point, memory: _Memory, landscape: Landscape) -> Verdict:
        searches = bool(
            optax.tree_utils.tree_get_all_with_path(self._first_state(point.x, landscape), "decrease_error")
        )
        failures = jnp.where(trial.value < point.value, 0, memory.failures + 1)
        return Verdict(
            trial.finite,
            ~trial.finite | (searches & (failures >= _FAILURES)),
            memory._replace(failures=failures),
        )
