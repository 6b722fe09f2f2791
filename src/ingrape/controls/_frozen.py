"""A control with some of its parameters held still."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.pulses.control import ChangeOfVariables, Control, Scales, check_control, checked_bounds
from .._model.pulses.fixed import Fixed, is_fixed
from .._model.pulses.limits import Limits
from .._model.pulses.pulse import Pulse
from .._model.pulses.shape import Shape
from .._support.recording import runs_declared_code, self_contained
from .._support.wrong_arguments import check_function
from ._wrapper import Context, Wrapper, stored_control, with_stored_control


@self_contained
class _Held(eqx.Module):
    """Stands where a frozen parameter was."""

    fixed: Fixed[Any]


@self_contained
class _PartlyHeld(eqx.Module):
    """Stands where a parameter was. `fixed` holds a mask, and the values that stay where it is set."""

    free: Array
    fixed: Fixed[Any]


def _stands_alone(node: Any) -> bool:
    return isinstance(node, _Held | _PartlyHeld) or is_fixed(node)


def _restored(node: Any) -> Any:
    if isinstance(node, _PartlyHeld):
        mask, held = node.fixed.value
        return jnp.where(mask, held, _restored(node.free))
    return jnp.asarray(node.fixed.value) if isinstance(node, _Held) else node


def _picked_entries(control: Control, where: Callable[[Any], Any]) -> list[np.ndarray]:
    """A mask for each parameter. `where` is shown labels in place of values, in two ways that must agree."""
    leaves, tree = jax.tree.flatten(control, is_leaf=is_fixed)
    parameters = list(filter(eqx.is_inexact_array, leaves))
    ends = np.cumsum([0, *(leaf.size for leaf in parameters)])

    def split(flat: np.ndarray) -> list[np.ndarray]:
        return [
            flat[end - x.size : end].reshape(x.shape) for x, end in zip(parameters, ends[1:], strict=True)
        ]

    def picked(labels: np.ndarray) -> np.ndarray:
        supply = iter(split(labels.astype(float)))
        labelled = jax.tree.unflatten(tree, [next(supply) if eqx.is_inexact_array(x) else x for x in leaves])
        with jax.ensure_compile_time_eval():
            parts = jax.tree.leaves(where(labelled), is_leaf=is_fixed)
        return np.concatenate([np.zeros(0), *map(np.ravel, filter(eqx.is_inexact_array, parts))])

    # A function that only picks entries gives back labels, and the same places for any labelling.
    order, shuffled = np.arange(ends[-1]), ends[-1] + np.random.default_rng(0).permutation(ends[-1])
    places = picked(order)
    if not np.isin(places, order).all() or not np.array_equal(picked(shuffled), shuffled[places.astype(int)]):
        raise ValueError("it computes new values")
    return split(np.isin(order, places))


@self_contained
class Frozen(Wrapper):
    """Any control with some parameters held fixed, for every optimiser and in a user's own loop.

    Args:
        control: The control.
        where: Picks what to freeze: an array, as `lambda c: c.n` does, entries such as `c.u[[0, -1]]`, or a
            tuple of those.

    Attributes:
        control (Control): The control with its frozen parts back in place.

    Examples:
        >>> import jax
        >>> import ingrape as ig
        >>> guess = ig.controls.paper_guess(duration=5.0, segments=10)
        >>> coherent_only = ig.controls.Frozen(guess, lambda control: control.w)
        >>> len(jax.tree.leaves(guess)), len(jax.tree.leaves(coherent_only))
        (2, 1)
    """

    _remainder: Control

    keeps_grid = keeps_steps = True

    def __init__(self, control: Control, where: Callable[[Any], Any]) -> None:
        check_control(control)
        check_function(where, "where", "the control")
        try:
            masks = _picked_entries(control, where)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"`where` must pick parts of the control, as `lambda c: c.u[0]` does: {error}"
            ) from error
        if not any(mask.any() for mask in masks):
            raise ValueError("`where` picks no floating-point array, so nothing would be frozen.")
        supply = iter(masks)

        def hold(leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf) or not (mask := next(supply)).any():
                return leaf
            return _Held(Fixed(leaf)) if mask.all() else _PartlyHeld(leaf, Fixed((mask, leaf)))

        self._remainder = jax.tree.map(hold, control, is_leaf=is_fixed)

    @property
    def control(self) -> Control:
        """The control with its frozen parts back in place."""
        return jax.tree.map(_restored, self._remainder, is_leaf=_stands_alone)

    def inner_context(self, context: Context) -> Context:
        return context._replace(frozen=frozen_entries(self, context))

    def transform_pulse(self, pulse: Pulse, context: Context) -> Pulse:
        return pulse

    def transform_shape(self, shape: Shape, context: Context) -> Shape:
        return shape

    def pulse_limits(self) -> Limits:
        return self.control.pulse_limits()

    def _trained_part(self, whole: Control) -> Self:
        def pick(own: Any, other: Any) -> Any:
            if isinstance(own, _PartlyHeld):
                return _PartlyHeld(other, own.fixed)
            return own if _stands_alone(own) else other

        return with_stored_control(self, jax.tree.map(pick, self._remainder, whole, is_leaf=_stands_alone))

    def parameter_bounds(self) -> tuple[Self, Self]:
        low, high = checked_bounds(self.control)
        return self._trained_part(low), self._trained_part(high)

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        sizes = self.control.natural_step_sizes(scales)
        return None if sizes is None else self._trained_part(sizes)

    def change_of_variables(self) -> ChangeOfVariables | None:
        """The control inside has stand-ins for its frozen arrays, which only a declared class must expect."""
        return super().change_of_variables() if runs_declared_code(type(innermost(self))) else None


def _mask(node: Any) -> Any:
    if isinstance(node, _PartlyHeld):
        inner = _mask(node.free)
        return node.fixed.raw[0] if inner is None else node.fixed.raw[0] | inner
    return np.ones(np.shape(node.fixed.raw), bool) if isinstance(node, _Held) else None


def innermost(control: Control) -> Any:
    """The control within all wrappers, with stand-ins for its frozen arrays."""
    return innermost(stored_control(control)) if isinstance(control, Wrapper) else control


def frozen_entries(control: Control, context: Context) -> Any:
    """`Context.frozen`, with what any `Frozen` in this control adds to it."""
    leaf = innermost(control)
    own = _mask(getattr(leaf, "amplitude" if hasattr(leaf, "amplitude") else "u", None))
    return context.frozen if own is None else own if context.frozen is None else own | context.frozen
