"""The base class of controls, and the checks on the pulses and bounds that they give."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import is_traced
from ..._support.recording import runs_declared_code
from ..._support.text import counted, python_or_cli
from ..._support.wrong_arguments import kind_of, wrong_kind
from ..systems.system import AbstractSystem
from .bounds import as_copies
from .fixed import is_fixed
from .limits import Limits
from .pulse import Pulse
from .shape import Shape


class Scales(NamedTuple):
    """The changes in a pulse that move the final state by about 1. The default optimiser steps by these.

    Attributes:
        u (Array): For each drive, the change over the whole pulse, (K,).
        n (Array): For each bath, (B,).
        dt (Array): The relative change in the duration, a number.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> scales = ig.extend.Scales(u=np.array([2.0]), n=np.zeros(0), dt=np.array(0.5))
        >>> print(ig.PiecewiseConstant([0.0] * 4, duration=1.0).natural_step_sizes(scales).u[:, 0])
        [4. 4. 4. 4.]
    """

    u: Float[Array, " K"]
    n: Float[Array, " B"]
    dt: Float[Array, ""]


class ChangeOfVariables(NamedTuple):
    """The same pulse in other parameters, on which the library's optimisers descend more easily.

    Attributes:
        control (Control): The control in the new parameters.
        restore (Callable): Takes such a control, once it has been trained, back to the user's parameters.

    Examples:
        >>> import ingrape as ig
        >>> change = ig.PiecewiseConstant(w=[-2.0], duration=1.0).change_of_variables()
        >>> isinstance(change, ig.extend.ChangeOfVariables)
        True
        >>> print(change.control.n, change.restore(change.control).w)
        [[4.]] [[-2.]]
    """

    control: Any
    restore: Callable[[Any], Any]


class UnlessField:
    """A method that a subclass may still declare as a field, where it would otherwise be the default."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None and self._method.__name__ in inspect.get_annotations(owner):
            raise AttributeError(self._method.__name__)
        return self._method.__get__(instance, owner)


class Control(eqx.Module):
    """A trainable pulse: an equinox module that returns a `Pulse` when called.

    To write your own, subclass it and define `__call__`. Its floating-point arrays are the parameters,
    and every other field stays as it is. Define `parameter_bounds` too if they have bounds, and
    `continuous_shape` if the pulse is only a sample of something smooth.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import ingrape as ig
        >>> class Ramp(ig.Control):
        ...     slope: jax.Array
        ...
        ...     def __call__(self):
        ...         return ig.Pulse(u=self.slope * jnp.arange(4), n=None, dt=0.5)
        >>> print(Ramp(jnp.array(2.0))().u[:, 0])
        [0. 2. 4. 6.]
    """

    @abstractmethod
    def __call__(self) -> Pulse:
        """Sample the control."""

    def parameter_bounds(self) -> tuple[Self, Self]:
        """The bounds within which every optimiser keeps the parameters. A guess outside starts on them.

        Override it in a subclass. By default there are none, except those of any controls inside this one.

        Returns:
            `(low, high)`, two copies of the control with a bound in place of each parameter: an array of its
                shape, a number, or `None`. Equal bounds hold a parameter still.

        Examples:
            >>> import jax
            >>> import jax.numpy as jnp
            >>> import ingrape as ig
            >>> class Level(ig.Control):
            ...     height: jax.Array
            ...
            ...     def __call__(self):
            ...         return ig.Pulse(u=self.height * jnp.ones(4), n=None, dt=0.5)
            ...
            ...     def parameter_bounds(self):
            ...         return Level(-1.0), Level(2.0)
            >>> print(ig.optimize(lambda c: -c().u.sum(), Level(jnp.array(0.5))).control.height)
            2.0
        """
        return bounds_in(self, 0, descend=True), bounds_in(self, 1, descend=True)

    def continuous_shape(self) -> Shape:
        """The control as an `extend.Shape`, for `substeps`. By default, its staircase is the truth."""
        parts = (part for part in _controls_in(self) if may_be_smooth(part))
        return as_steps(self, None if (part := next(parts, None)) is None else type(part).__name__)

    def waveform(self) -> Pulse:
        """What the generator must play, which a line or a mixer may turn into another pulse.

        Returns:
            The pulse of the outermost `Held`, or else the one that enters the innermost `Line` or `Mapped`,
                or else the control's own.

        Examples:
            >>> import ingrape as ig
            >>> knob = ig.PiecewiseConstant([3.0], duration=1.0)
            >>> squared = ig.controls.Mapped(knob, lambda t, u, n: (u**2, n))
            >>> print(squared.waveform().u, squared().u)
            [[3.]] [[9.]]
        """
        return as_pulse(self)

    if not TYPE_CHECKING:
        waveform = UnlessField(waveform)

    def pulse_limits(self) -> Limits:
        """The `extend.Limits` that its pulse always keeps, for wrappers and plots. By default, none."""
        return Limits()

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        """A copy that holds, in place of each parameter, the change in it that moves the pulse by `scales`.

        The default is `None`, and a solver then measures these, which takes a little longer to compile.
        """
        return None

    def change_of_variables(self) -> ChangeOfVariables | None:
        """Other parameters for the library's optimisers to work on. By default, `None`.

        A subclass that overrides `parameter_bounds` must override this too, or it is not used.
        """
        return None


def is_outdated(control: Control, method: str, by: str) -> bool:
    """Whether a subclass has overridden the method `by`, which the inherited `method` knows nothing of."""
    return method not in vars(next(kind for kind in type(control).__mro__ if {method, by} & {*vars(kind)}))


def variables_of(control: Control) -> ChangeOfVariables | None:
    """Its change of variables, unless a subclass has since stated bounds, which are on its own parameters."""
    is_stale = is_outdated(control, "change_of_variables", by="parameter_bounds")
    return None if is_stale else control.change_of_variables()


def _controls_in(control: Control) -> list[Control]:
    nodes = jax.tree.leaves(control, is_leaf=lambda node: isinstance(node, Control) and node is not control)
    return [node for node in nodes if isinstance(node, Control)]


def may_be_smooth(control: Any) -> bool:
    """False if its classes show that it is a true staircase."""
    if not isinstance(control, Control):
        return False
    has_shape = type(control).continuous_shape is not Control.continuous_shape
    is_smooth = has_shape and not getattr(control, "keeps_steps", False)
    return is_smooth or any(map(may_be_smooth, _controls_in(control)))


def hides_shape(control: Control, inner: str, method: str = "continuous_shape") -> str:
    name = type(control).__name__
    return (
        f"{name} gives only samples of a {inner}. Define `{name}.{method}`, or wrap it in `Held` if those "
        "samples are what is played."
    )


def as_steps(control: Control, hidden: str | None) -> Shape:
    """Its staircase, which is not the truth if it stands for a `hidden` kind of smooth control."""
    return Shape(as_pulse(control), unknown=hidden and hides_shape(control, hidden))


def shape_of(control: Any) -> Shape:
    if not isinstance(control, Control):
        return Shape(as_pulse(control))
    if is_outdated(control, "continuous_shape", by="__call__"):
        owner = next(kind for kind in type(control).__mro__ if "continuous_shape" in vars(kind))
        if owner is not Control:
            return as_steps(control, "smooth control" if may_be_smooth(control) else None)
    if not isinstance(shape := control.continuous_shape(), Shape):
        raise TypeError(
            f"`{type(control).__name__}.continuous_shape` must return a Shape, but returned {kind_of(shape)}."
        )
    return shape._replace(pulse=checked_pulse(shape.pulse, control))


def _has_unchecked_bounds(node: Any) -> bool:
    if not isinstance(node, Control) or runs_declared_code(type(node)):
        return False
    return type(node).parameter_bounds is not Control.parameter_bounds


def checked_bounds(control: Control) -> tuple[Any, Any]:
    if not callable(control.parameter_bounds):  # a field that happens to have this name
        return Control.parameter_bounds(control)
    answer = control.parameter_bounds()
    return as_copies(control, answer) if _has_unchecked_bounds(control) else answer


def check_bounds(control: Control) -> Control:
    """Refuse bad bounds now, since a solver's compiled code could only turn them into NaN."""
    if any(map(_has_unchecked_bounds, jax.tree.leaves(control, _has_unchecked_bounds))) and not is_traced(
        control
    ):
        with jax.ensure_compile_time_eval():
            checked_bounds(control)
    return control


def bounds_in(tree: Any, side: int, *, descend: bool = False) -> Any:
    """`tree` with its parameters at their lower (0) or upper (1) limit, as the controls in it set them."""

    def is_whole(node: Any) -> bool:
        return is_fixed(node) or (isinstance(node, Control) and not (descend and node is tree))

    def limit(node: Any) -> Any:
        if isinstance(node, Control):
            return checked_bounds(node)[side]
        if not eqx.is_inexact_array(node):
            return node
        infinity = np.inf if side else -np.inf
        return jnp.full_like(node, complex(infinity, infinity) if jnp.iscomplexobj(node) else infinity)

    return jax.tree.map(limit, tree, is_leaf=is_whole)


def check_control(control: Any, name: str = "control") -> Control:
    if not isinstance(control, Control):
        has_values = isinstance(control, Pulse) or hasattr(control, "shape") or isinstance(control, list)
        cure = "Wrap its values in PiecewiseConstant to train them." if has_values else ""
        raise wrong_kind(name, "be a Control", control, cure)
    return control


def as_pulse(control: Any) -> Pulse:
    if isinstance(control, Pulse):
        pulse = control
    elif isinstance(control, Control):
        try:
            pulse = control()
        except ValueError as error:
            raise ValueError(f"`control` ({type(control).__name__}) gives a bad pulse: {error}") from error
    else:
        raise wrong_kind("control", "be a Control or a Pulse", control, "Make one with Pulse(u, n, dt).")
    return checked_pulse(pulse, control)


def checked_pulse(pulse: Any, control: Control | Pulse) -> Pulse:
    """What this control returned. Unless its class vouches for the values, they are checked when known."""
    if not isinstance(pulse, Pulse):
        raise TypeError(
            f"`control` ({type(control).__name__}) must return a Pulse, but returned {kind_of(pulse)}."
        )
    if pulse.dt.ndim != 1 or any(
        values.ndim != 2 or len(values) != len(pulse.dt) for values in (pulse.u, pulse.n)
    ):
        raise ValueError(
            f"`control` must give u (M, K), n (M, B) and dt (M,), but gives {pulse.u.shape}, {pulse.n.shape} "
            f"and {pulse.dt.shape}. For a batch, use `jax.vmap`."
        )
    clips = isinstance(control, Control) and runs_declared_code(type(control))
    return pulse if clips else pulse._after(pulse._check)


def check_controls(system: AbstractSystem, pulse: Pulse) -> None:
    for name, values, count, noun in (
        ("u", pulse.u, system.num_drives, "drive"),
        ("n", pulse.n, system.num_baths, "controlled bath"),
    ):
        if values.shape[1] != count:
            in_python = (
                f"`control` has the wrong number of controls: its `{name}` has shape {values.shape}, but the "
                f"system has {counted(count, noun)}. {_shape_cure(name, values.shape, count)}"
            )
            columns = ", ".join(f"{name}{k + 1}" for k in range(min(count, 9))) or f"no column {name}"
            in_a_file = (
                f"the pulse has {counted(values.shape[1], 'column')} of {name}, but the system has "
                f"{counted(count, noun)}, and so needs {columns}."
            )
            raise ValueError(python_or_cli(in_python, in_a_file))


def _shape_cure(name: str, shape: tuple[int, ...], count: int) -> str:
    if not count:
        return f"Leave `{name}` out, or start from controls.random_guess(system, ...)."
    if shape[0] == count and shape[1]:
        return "Transpose it, so that each row is a segment."
    return f"Give it shape {(shape[0], count)}, or start from controls.random_guess(system, ...)."
