"""The abstract control, and the checks on the pulse that it produces."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import is_traced
from ..._support.text import counted, python_or_cli
from ..._support.wrong_arguments import kind_of, wrong_kind
from ..systems.system import AbstractSystem
from .fixed import is_fixed
from .limits import Region
from .parameter_bounds import as_copies
from .pulse import Pulse


class Scales(NamedTuple):
    """The change in each u and n, and the relative change in dt, that moves the final state by order 1."""

    u: Float[Array, " K"]
    n: Float[Array, " B"]
    dt: Float[Array, ""]


class Surroundings(NamedTuple):
    """What the wrappers around a control ask of it."""

    duration: Float[Array, ""] | None = None
    frozen: Any = None
    """A mask of the innermost control's entries of u, or of its amplitude, that a `Frozen` holds."""
    unlimited: bool = False
    """Whether to leave out slew limits."""


class Control(eqx.Module):
    """A trainable pulse: an equinox module that returns a `Pulse` when called.

    To write your own, subclass it and define `__call__`. Its floating-point arrays are the parameters,
    and every other field stays as it is. Define `parameter_bounds` too if they have bounds.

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
        return parameter_limits(self, 0, descend=True), parameter_limits(self, 1, descend=True)

    def _step_sizes(self, scales: Scales) -> Self | None:
        """A copy that holds each parameter's natural size, or None to have that measured."""
        return None

    def _region(self) -> Region:
        return Region()

    def _played(self, around: Surroundings) -> Pulse:
        """Its pulse within wrappers. A control that reads the time overrides this."""
        pulse = as_pulse(self)
        if around.duration is None:
            return pulse
        return Pulse(pulse.u, pulse.n, pulse.dt * (around.duration.astype(pulse.dt.dtype) / pulse.duration))

    def _direct(self) -> Self:
        """The same pulse, in the parameters that are easiest to optimise."""
        return self

    def _hides_samples(self) -> bool:
        """Whether a slew limit can leave parameters without a gradient, whichever are chosen for it."""
        return False

    def _unlimited(self) -> Pulse:
        return played(self, Surroundings(unlimited=True))

    def _can_turn(self) -> bool:
        return False

    def _turned(self) -> Self:
        """The same pulse in other parameters with the same bounds, to try where a descent has ended."""
        return self

    def _settled(self) -> Self:
        """For a stand-in, what `settled` does to the control that it stands for."""
        return self

    def _like(self, original: Any) -> Self:
        """The inverse of `original._direct`."""
        return self


def is_built_in(control: Control, method: str | None = None) -> bool:
    """Whether its class is the library's, or leaves that method as the library wrote it."""
    owner = next(kind for kind in type(control).__mro__ if method is None or method in vars(kind))
    return owner.__module__.startswith("ingrape.")


def played(control: Control, around: Surroundings) -> Pulse:
    return (control._played if is_built_in(control, "__call__") else partial(Control._played, control))(
        around
    )


def _has_users_bounds(node: Any) -> bool:
    return isinstance(node, Control) and not is_built_in(node, "parameter_bounds")


def checked_bounds(control: Control) -> tuple[Any, Any]:
    if not callable(control.parameter_bounds):  # a field that happens to have this name
        return Control.parameter_bounds(control)
    answer = control.parameter_bounds()
    return as_copies(control, answer) if _has_users_bounds(control) else answer


def check_users_bounds(control: Control) -> Control:
    """A solver's compiled code could only turn bad ones into NaN."""
    if any(map(_has_users_bounds, jax.tree.leaves(control, _has_users_bounds))) and not is_traced(control):
        with jax.ensure_compile_time_eval():
            checked_bounds(control)
    return control


def parameter_limits(tree: Any, side: int, *, descend: bool = False) -> Any:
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
    clips = isinstance(control, Control) and is_built_in(control)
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
