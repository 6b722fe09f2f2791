"""States and channels after a pulse."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._model.control import Control, as_pulse
from .._model.coordinates import from_coordinates
from .._model.inputs import ArrayInput, require_finite
from .._model.pulse import Pulse
from .._model.states import as_states
from .._model.structure import structure_of
from .._model.systems import AbstractSystem, check_system
from .choice import check_fit, choose
from .engine import Engine, propagate


def _fitting(name: str, system: AbstractSystem, pulse: Pulse, num_states: int) -> Engine:
    engine = choose(name, structure_of(system), num_states)
    check_fit(engine, system, pulse)
    return engine


def _evolve(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, engine: str, keep_edges: bool
) -> Array:
    states = as_states(initial, "initial", check_system(system).dimension)
    stack = states if states.ndim == 3 else states[None]
    pulse = as_pulse(control)
    evolved = propagate(_fitting(engine, system, pulse, len(stack)), system, pulse, stack, keep_edges)
    return require_finite(evolved if states.ndim == 3 else evolved.squeeze(-3), "the evolved state")


def evolve(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, *, engine: str = "auto"
) -> Complex[Array, "*S N N"]:
    """The density matrix at the end of the pulse.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`.
        initial: A ket (N,) or (N, 1), a density matrix (N, N), or a stack (S, N, N).
        engine: `"auto"`, `"analytic"`, `"wilcox"` or `"expm"`.

    `jax.grad`, `jax.jacrev` and `jax.hessian` work with every engine. `jax.jvp` and `jax.jacfwd` need
    `engine="expm"`, because the others define a `custom_vjp`.
    """
    return _evolve(system, control, initial, engine, keep_edges=False)


def trajectory(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, *, engine: str = "auto"
) -> Complex[Array, "M+1 *S N N"]:
    """The density matrices at all M + 1 edges, time first. The arguments are those of `evolve`."""
    return _evolve(system, control, initial, engine, keep_edges=True)


def channel(
    system: AbstractSystem, control: Control | Pulse, *, engine: str = "auto"
) -> Complex[Array, "N*N N*N"]:
    """The superoperator of the whole pulse. It acts on column-stacked states, as QuTiP's do."""
    size, pulse = check_system(system).dimension, as_pulse(control)
    chosen = _fitting(engine, system, pulse, size**2)
    basis = from_coordinates(jnp.eye(size**2, dtype=pulse.dt.dtype))
    images = propagate(chosen, system, pulse, basis).reshape((size,) * 4)
    # |k⟩⟨l| = ((1 − i)E_kl + (1 + i)E_lk)/2 in that Hermitian basis E.
    images = ((1 - 1j) * images + (1 + 1j) * images.swapaxes(0, 1)) / 2
    return require_finite(images.transpose(3, 2, 1, 0).reshape(size**2, size**2), "the channel")
