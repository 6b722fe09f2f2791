"""States and channels after a pulse."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.inputs import ArrayInput, require_finite
from .._model.operators.compact import in_full
from .._model.operators.tensor_dims import common_dims
from .._model.pulses.control import Control, as_pulse
from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import from_coordinates
from .._model.states.inputs import as_states
from .._model.states.states import Pure, density_matrices, kets_of, purity
from .._model.systems.structure import Structure, structure_of
from .._model.systems.system import AbstractSystem, check_system
from .._support.placement import on_device_of
from .._support.wrong_arguments import explains_order
from .choice import check_fit, check_values, choose
from .engine import Engine, propagate, propagate_once


def _fitting(
    name: str, system: AbstractSystem, pulse: Pulse, structure: Structure, num_states: int, returned: float
) -> tuple[Engine, Pulse]:
    with on_device_of(system, pulse):
        engine = choose(name, structure, num_states)
        check_fit(engine, system, pulse, returned)
    return engine, check_values([system], pulse)


def carried(
    system: AbstractSystem,
    pulse: Pulse,
    initial: ArrayInput,
    engine: str,
    keep_edges: bool,
    *,
    whole: bool,
    linear: bool = False,
    carry: Callable[..., Array] = propagate,
) -> Array | Pure:
    """The evolved states, which stay kets if they can, unless they are wanted `whole`."""
    size = check_system(system).dimension
    states = as_states(initial, "initial", size, linear=linear, kets_above=2)
    common_dims(system=system._dims, initial=initial)
    count, structure = len(states) if states.ndim == 3 else 1, structure_of(system)
    structure = structure.with_kets(count, structure.closed and bool(purity(states)))
    each = size**2 if whole or not structure.num_kets else size
    chosen, pulse = _fitting(
        engine, system, pulse, structure, count, (1 + keep_edges * len(pulse.dt)) * count * each
    )
    given = kets_of(states) if chosen.takes_kets else in_full(states)
    evolved = carry(chosen, system, pulse, given if states.ndim == 3 else given[None], keep_edges)
    evolved = require_finite(
        evolved if states.ndim == 3 else evolved.squeeze(int(keep_edges)), "the evolved state"
    )
    if not chosen.takes_kets:
        return evolved
    return density_matrices(evolved) if whole else Pure(evolved)


def _evolve(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, engine: str, keep_edges: bool
) -> Array:
    check_system(system)
    return in_full(carried(system, as_pulse(control), initial, engine, keep_edges, whole=True, linear=True))


def to_draw(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, whole: bool
) -> Array | Pure:
    """A trajectory that is wanted only once."""
    check_system(system)
    with on_device_of(system, pulse := as_pulse(control)):
        return carried(system, pulse, initial, "auto", True, whole=whole, carry=propagate_once)


def mean_populations(system: AbstractSystem, control: Control | Pulse, initial: ArrayInput) -> np.ndarray:
    """At each edge, (M + 1, N), over a stack of states."""
    states = to_draw(system, control, initial, whole=False)
    each = (
        abs(np.asarray(states.kets)) ** 2
        if isinstance(states, Pure)
        else np.diagonal(np.real(states), 0, -2, -1)
    )
    return each.reshape(len(each), -1, system.dimension).mean(1)


@explains_order
def evolve(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, *, engine: str = "auto"
) -> Complex[Array, "*S N N"]:
    """The density matrix at the end of a pulse.

    With L_j the system's generator under the controls of segment j,

        ρ(T) = exp(L_M Δt_M) ⋯ exp(L_1 Δt_1) ρ(0)

    `jax.grad`, `jax.jacrev` and `jax.hessian` work with every engine, to any order. `jax.jvp` and
    `jax.jacfwd` need `engine="expm"`, because the others define a `custom_vjp`.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        initial: A ket (N,) or (N, 1), a density matrix (N, N), or a stack (S, N, N) or (S, N, 1). A ket is
            normalised. Any Hermitian matrix is evolved linearly, such as one branch of a measurement.
        engine: `"auto"`, or an engine's name (see `explain`).

    Returns:
        The final state, (N, N), or (S, N, N) for a stack.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> qubit = ig.Qubit(omega=0.0, mu=0.5, gamma=0.0)
        >>> quarter_turn = ig.Pulse(u=np.ones(10), n=np.zeros(10), dt=np.pi / 20)
        >>> print(f"{ig.evolve(qubit, quarter_turn, [1, 0])[1, 1].real:.4f}")  # sin²(μuT)
        0.5000
    """
    return _evolve(system, control, initial, engine, keep_edges=False)


@explains_order
def trajectory(
    system: AbstractSystem, control: Control | Pulse, initial: ArrayInput, *, engine: str = "auto"
) -> Complex[Array, "M+1 *S N N"]:
    """The density matrices at all M + 1 edges of a pulse, as `evolve` gives the last.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        initial: A state or a stack of states, as for `evolve`.
        engine: `"auto"`, or an engine's name (see `explain`). Forward mode (`jax.jvp`) needs `"expm"`.

    Returns:
        The states with time first: (M + 1, N, N), or (M + 1, S, N, N) for a stack.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> states = ig.trajectory(ig.Qubit(1.0, 0.1, 0.01), rest, [0, 1])
        >>> states.shape, np.allclose(states[:, 1, 1], np.exp(-0.01 * rest.times))
        ((11, 2, 2), True)
    """
    return _evolve(system, control, initial, engine, keep_edges=True)


@explains_order
def channel(
    system: AbstractSystem, control: Control | Pulse, *, engine: str = "auto"
) -> Complex[Array, "N*N N*N"]:
    """The superoperator S of a whole pulse, with vec ρ(T) = S vec ρ(0).

    vec stacks a matrix's columns, as QuTiP does.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        engine: `"auto"`, or an engine's name (see `explain`). Forward mode (`jax.jvp`) needs `"expm"`.

    Returns:
        S, of shape (N², N²).

    Examples:
        >>> import ingrape as ig
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> decay = ig.channel(ig.Qubit(1.0, 0.1, 0.01), rest)
        >>> print(f"{decay[0, 3].real:.4f}")  # from ρ₁₁ to ρ₀₀: 1 − exp(−γT)
        0.0488
    """
    size = check_system(system).dimension
    structure = structure_of(system).with_kets(size, True)
    chosen, pulse = _fitting(engine, system, as_pulse(control), structure, size**2, size**4)
    if chosen.takes_kets:
        unitary = propagate(chosen, system, pulse, jnp.eye(size, dtype=pulse.dt.dtype)).T
        return require_finite(jnp.kron(unitary.conj(), unitary), "the channel")
    basis = from_coordinates(jnp.eye(size**2, dtype=pulse.dt.dtype))
    images = propagate(chosen, system, pulse, basis).reshape((size,) * 4)
    # |k⟩⟨l| = ((1 − i)E_kl + (1 + i)E_lk)/2 in that Hermitian basis E.
    images = ((1 - 1j) * images + (1 + 1j) * images.swapaxes(0, 1)) / 2
    return require_finite(images.transpose(3, 2, 1, 0).reshape(size**2, size**2), "the channel")
