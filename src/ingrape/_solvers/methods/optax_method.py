"""Any optax transformation as a method. Its steps are projected onto the bounds and always taken."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._model.pulses.fixed import is_fixed
from ..._support.arrays import is_key, is_traced
from ..._support.recording import Recording, record
from .method import Landscape, Method, Point, Verdict
from .space import Space, Vector, parameters_of

if TYPE_CHECKING:
    import optax

# A line search that fails this many times in a row has nothing more to give.
_FAILURES = 3


class OptaxMemory(NamedTuple):
    leaves: list[Array]
    """The optax state as plain arrays, which a checkpoint can store."""
    failures: Int[Array, ""]


def _plain_leaves(state: Any) -> list[Array]:
    return [
        jax.random.key_data(leaf) if is_key(leaf) else jnp.asarray(leaf) for leaf in jax.tree.leaves(state)
    ]


def _entries(state: Any, name: str) -> list[Any]:
    import optax  # noqa: PLC0415 - slow to load, and the default optimiser does without it

    return [entry for _, entry in optax.tree_utils.tree_get_all_with_path(state, name)]


def _takes_extras(transformation: Any) -> bool:
    """Whether `update` takes extra arguments, as that of `optax.MultiSteps` does without saying so."""
    import optax  # noqa: PLC0415 - as above

    if isinstance(transformation, optax.GradientTransformationExtraArgs):
        return True
    arguments = inspect.signature(transformation.update).parameters.values()
    return any(argument.kind is argument.VAR_KEYWORD for argument in arguments)


@dataclass(frozen=True)
class _Optimiser:
    """A transformation, and the pytree that it would see in the user's own loop. Its methods take lists."""

    transformation: Any
    tree: Any

    def init(self, parameters: list[Array]) -> Any:
        return self.transformation.init(jax.tree.unflatten(self.tree, parameters))

    def update(
        self, grad: list[Array], state: Any, parameters: list[Array], value: Array, loss: Callable[..., Array]
    ) -> tuple[list[Array], Any]:
        slopes, point = (jax.tree.unflatten(self.tree, leaves) for leaves in (grad, parameters))
        extras = {"value": value, "grad": slopes, "value_fn": lambda point: loss(parameters_of(point))}
        extras = extras if _takes_extras(self.transformation) else {}
        updates, state = self.transformation.update(slopes, state, point, **extras)
        pairs = zip(self.tree.flatten_up_to(updates), parameters, strict=True)
        return [jnp.zeros_like(x) if update is None else update for update, x in pairs], state

    def trial(self, parameters: list[Array], count: Int[Array, ""]) -> tuple[list[Array], list[Array]]:
        """One update on a quadratic loss, with every counter in the state moved on by `count`."""
        space = Space(parameters)

        def loss(parameters: list[Array]) -> Array:
            return jnp.sum(space.ravel(parameters) ** 2) / 2

        def later(leaf: Any) -> Any:
            counts = eqx.is_array(leaf) and not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)
            return leaf + count.astype(leaf.dtype) if counts else leaf

        state = jax.tree.map(later, self.init(parameters))
        updates, state = self.update(parameters, state, parameters, loss(parameters), loss)
        return updates, _plain_leaves(state)


@dataclass(frozen=True)
class _Bound:
    """An optimiser bound to one control. Two are equal if they do the same now, whatever they hold."""

    optimiser: _Optimiser = field(compare=False)
    trial: Recording = field(compare=False)
    parameters: list[jax.ShapeDtypeStruct] = field(compare=False)
    identity: Hashable


class OptaxMethod(Method):
    transformation: "optax.GradientTransformation | None" = eqx.field(static=True)
    _bound: _Bound | None = eqx.field(static=True, default=None)

    name = "optax"

    def bound_to(self, control: Any) -> "OptaxMethod":
        """The method, ready for this control. A mask made by `equinox.filter` of its arrays will fit."""

        def trained(node: Any) -> Any:
            return node if eqx.is_inexact_array(node) else jax.tree.map(lambda _: None, node)

        tree = jax.tree.structure(jax.tree.map(trained, control, is_leaf=is_fixed))
        optimiser = _Optimiser(self.transformation, tree)
        parameters = Space(control).shapes()
        try:
            trial = record(optimiser.trial, parameters, np.int32(0), differentiated=False)
        except (AttributeError, TypeError, ValueError) as error:
            error.add_note(
                "`optimizer` gets equinox.filter(control, equinox.is_inexact_array) as its parameters, and "
                "`value`, `grad` and `value_fn` as extra arguments. A mask must be made from a control with "
                "the same grid and bounds, or be a function of the parameters."
            )
            raise
        return OptaxMethod(None, _Bound(optimiser, trial, parameters, (trial.digest(), trial.operations)))

    @property
    def bound(self) -> _Bound:
        assert self._bound is not None
        return self._bound

    def _first_state(self, x: Vector, landscape: Landscape) -> Any:
        return self.bound.optimiser.init(landscape.space.arrays(x))

    def _state(self, point: Point, memory: OptaxMemory, landscape: Landscape) -> Any:
        templates, structure = jax.tree.flatten(self._first_state(point.x, landscape))
        leaves = [
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(template)) if is_key(template) else leaf
            for leaf, template in zip(memory.leaves, templates, strict=True)
        ]
        return jax.tree.unflatten(structure, leaves)

    def own_evaluations(self, point: Point, memory: OptaxMemory, landscape: Landscape) -> Any:
        counts = _entries(self._state(point, memory, landscape), "num_linesearch_steps")
        return sum(count.astype(jnp.int32) for count in counts)

    def start(self, x: Vector, landscape: Landscape) -> OptaxMemory:
        """optax's first state, in the types that an update gives it, since a loop's types cannot change."""
        leaves = jax.lax.stop_gradient(_plain_leaves(self._first_state(x, landscape)))
        pairs = zip(leaves, self.bound.trial.shapes[1], strict=True)
        return OptaxMemory(
            [jnp.broadcast_to(x.astype(later.dtype), later.shape) for x, later in pairs], jnp.int32(0)
        )

    def propose(self, point: Point, memory: OptaxMemory, landscape: Landscape) -> tuple[Vector, OptaxMemory]:
        space, box, loss = landscape[:3]

        def bounded_loss(parameters: list[Array]) -> Array:
            x = space.ravel(parameters)
            return loss(jnp.where(x < box.low, box.low, jnp.where(x > box.high, box.high, x)))

        updates, state = self.bound.optimiser.update(
            space.arrays(box.project(point.x, point.grad)),
            self._state(point, memory, landscape),
            space.arrays(point.x),
            point.value,
            bounded_loss,
        )
        leaves = [new.astype(old.dtype) for new, old in zip(_plain_leaves(state), memory.leaves, strict=True)]
        # The least loss does not depend on a learning rate that the caller differentiates.
        return jax.lax.stop_gradient(
            (box.clip(point.x + space.ravel(updates)), memory._replace(leaves=leaves))
        )

    def judge(self, point: Point, trial: Point, memory: OptaxMemory, landscape: Landscape) -> Verdict:
        state = self._first_state(point.x, landscape)
        searches = bool(_entries(state, "decrease_error"))
        # Only trials that move count, since a wrapper such as `MultiSteps` waits between its steps.
        waits = bool(_entries(state, "mini_step")) & jnp.all(trial.x == point.x)
        failures = jnp.where(trial.value < point.value, 0, memory.failures + (~waits).astype(jnp.int32))
        return Verdict(
            trial.finite,
            ~trial.finite | (searches & (failures >= _FAILURES)),
            memory._replace(failures=failures),
        )


def captures_tracers(method: Method | None) -> bool:
    """Whether an optax transformation reads a traced value, such as a learning rate under `vmap`."""
    return isinstance(method, OptaxMethod) and is_traced(method.bound.trial)
