"""Controls that are built around another one."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.control import Control, Scales, as_pulse, check_control
from .._model.fixed import Fixed, is_fixed
from .._model.inputs import as_positive
from .._model.pulse import Pulse
from ._grid import Bounds, BoundsInput, as_bounds, clip, filled, rounded_inwards


class Wrapper(Control):
    """Passes the solvers' questions on to the control inside."""

    control: Control

    def _around(self, control: Control) -> Self:
        return (
            self if control is self.control else eqx.tree_at(lambda wrapper: wrapper.control, self, control)
        )

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = self.control._step_sizes(scales) if type(self).__module__.startswith("ingrape.") else None
        return None if sizes is None else self._around(sizes)

    def _clip(self, pulse: Pulse) -> Pulse:
        return self.control._clip(pulse)

    def _direct(self) -> Self:
        return self._around(self.control._direct())

    def _like(self, original: Any) -> Self:
        return self._around(self.control._like(original.control))


class FreeDuration(Wrapper):
    """Any control with its grid stretched to a trainable total time, which starts at its own.

    Args:
        control: The control whose values and relative segment lengths are kept.
        bounds: `(shortest, longest)`. The default allows anything above a millionth of the start.

    Attributes:
        duration (Array): The total time T, a number.

    Examples:
        >>> import equinox as eqx
        >>> import ingrape as ig
        >>> free = ig.controls.FreeDuration(ig.PiecewiseConstant([1, 2], times=[0, 1, 4]), bounds=(2, 8))
        >>> print(eqx.tree_at(lambda c: c.duration, free, free.duration * 1.5)().dt)
        [1.5 4.5]
    """

    duration: Float[Array, ""]
    _bounds: Bounds

    def __init__(self, control: Control, *, bounds: BoundsInput = None) -> None:
        self.control = check_control(control)
        start = as_positive(as_pulse(control).duration, "control's duration")
        self.duration = jnp.asarray(start)
        shortest, longest = as_bounds(bounds, "bounds", 1, floor=0).raw
        self._bounds = Fixed((shortest + (shortest == 0) * 1e-6 * start, longest))

    def __call__(self) -> Pulse:
        pulse = as_pulse(self.control)
        duration = clip(self.duration.astype(pulse.dt.dtype), self._bounds)[0, 0]
        return Pulse(pulse.u, pulse.n, pulse.dt * (duration / pulse.duration))

    def _limits(self) -> tuple[Self, Self]:
        shortest, longest = rounded_inwards(self._bounds, self.duration.dtype)
        low, high = super()._limits()
        return filled(low, duration=shortest[0, 0]), filled(high, duration=longest[0, 0])

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = super()._step_sizes(scales)
        return None if sizes is None else filled(sizes, duration=scales.dt * self.duration)


class _Held(eqx.Module):
    """Stands where a frozen parameter was."""

    fixed: Fixed[Any]


def _is_held(node: Any) -> bool:
    return isinstance(node, _Held)


def _stands_alone(node: Any) -> bool:
    return _is_held(node) or is_fixed(node)


class Frozen(Control):
    """Any control with some parameters held fixed, for every optimiser and in a user's own loop.

    Args:
        control: The control.
        where: Picks the parts to freeze, as for `equinox.tree_at`: `lambda c: c.n`, or a tuple of parts.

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

    def __init__(self, control: Control, where: Callable[[Any], Any]) -> None:
        held = []

        def hold(leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf):
                return leaf
            held.append(leaf)
            return _Held(Fixed(leaf))

        def freeze(part: Any) -> Any:
            return jax.tree.map(hold, part, is_leaf=_stands_alone)

        check_control(control)
        try:
            self._remainder = eqx.tree_at(
                where, control, replace_fn=freeze, is_leaf=lambda node: node is None
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"`where` must pick parts of the control, as `lambda c: c.u` does: {error}"
            ) from error
        if not held:
            raise ValueError("`where` picks no floating-point array, so nothing would be frozen.")

    @property
    def control(self) -> Control:
        """The control with its frozen parts back in place."""
        return jax.tree.map(
            lambda node: jnp.asarray(node.fixed.value) if _is_held(node) else node,
            self._remainder,
            is_leaf=_stands_alone,
        )

    def __call__(self) -> Pulse:
        return as_pulse(self.control)

    def _around(self, remainder: Control) -> Self:
        return (
            self
            if remainder is self._remainder
            else eqx.tree_at(lambda frozen: frozen._remainder, self, remainder)
        )

    def _trained_part(self, whole: Control) -> Self:
        def pick(own: Any, other: Any) -> Any:
            return own if _stands_alone(own) else other

        return self._around(jax.tree.map(pick, self._remainder, whole, is_leaf=_stands_alone))

    def _limits(self) -> tuple[Self, Self]:
        low, high = self.control._limits()
        return self._trained_part(low), self._trained_part(high)

    def _step_sizes(self, scales: Scales) -> Self | None:
        sizes = self.control._step_sizes(scales)
        return None if sizes is None else self._trained_part(sizes)

    def _clip(self, pulse: Pulse) -> Pulse:
        return self.control._clip(pulse)

    def _direct(self) -> Self:
        return self._around(self._remainder._direct())

    def _like(self, original: Any) -> Self:
        return self._around(self._remainder._like(original._remainder))
