"""The public functions that simulate a pulse: states, channels, propagators and steady states."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.inputs import ArrayInput, as_array, require, require_finite
from .._model.operators.stacks import entries, is_zero
from .._model.operators.tensor_dims import common_dims
from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._model.pulses.sampling import Sampling, as_substeps, pulse_for
from .._model.states.coordinates import from_coordinates
from .._model.states.inputs import as_states
from .._model.states.states import States, as_kets, as_value, impurity, indexed, is_factored
from .._model.states.subspace import Subspace
from .._model.systems.structure import dissipators
from .._model.systems.system import AbstractSystem, check_system
from .._support.arrays import is_traced
from .._support.placement import on_device_of
from .._support.wrong_arguments import explains_order, wrong_kind
from .choice import check_values, choose
from .engine import Engine, Propagate, propagate, propagate_once
from .evolution import Evolution, check_fit, run, structure_for


def _pulse(system: AbstractSystem, control: Control | Pulse, substeps: Any) -> Pulse:
    return pulse_for(control, Sampling.of(as_substeps(substeps), [system]))


def _checked_engine(evolution: Evolution, pulse: Pulse, returned: float) -> tuple[Engine, Pulse]:
    """The engine, and the pulse to give it. The caller will hold `returned` complex numbers."""
    with on_device_of(evolution.system, pulse):
        structure = structure_for(evolution)
        # A traced matrix may be any Hermitian one, so it is not worth compiling kets for it too.
        choice = choose(
            evolution.engine,
            structure._replace(num_kets=0, maybe_mixed=False) if structure.maybe_mixed else structure,
        )
        check_fit(evolution, choice, pulse, returned)
    return choice.engine, check_values([evolution.system], pulse)


def _as_closed(system: AbstractSystem, pulse: Pulse, subject: str, cure: str) -> tuple[AbstractSystem, Pulse]:
    """Refuse a system that dissipates. If its rates are traced, the pulse carries that check to run time."""
    if not (arrays := [entries(each) for each in dissipators(system) if not is_zero(each)]):
        return system, pulse
    if not all(map(is_traced, arrays)):
        raise ValueError(
            f"{subject} needs a closed system, but `system` is open: it has jumps or baths. {cure}"
        )
    largest = jnp.stack(
        [abs(each).max().astype(pulse.dt.dtype) for each in jax.lax.stop_gradient(arrays)]
    ).max()
    expected = f"{subject} needs a closed system, so its rates and jumps should be 0"
    return system._without_jumps(), pulse._after(lambda dt: require(dt, largest > 0, expected, largest, cure))


def _as_pure(initial: ArrayInput, size: int) -> States:
    """Kets, from anything that `evolve` takes, or from the rows that it returns."""
    array = as_array(
        initial.kets if isinstance(initial, States) and initial.kets is not None else initial, "initial"
    )
    are_rows = array.ndim == 2 and len(array) != array.shape[1] == size > 1
    states = as_value(
        as_states(array[..., None] if are_rows else array, "initial", size, linear=True, kets_above=0)
    )
    if is_factored(states):
        return states
    matrices = states.matrices()
    distance = impurity(jax.lax.stop_gradient(matrices) if is_traced(matrices) else matrices)
    expected = "`kets=True` needs a pure state, but `initial` is mixed: its distance from one should be 0"
    is_mixed = distance > float(np.finfo(matrices.dtype).eps) ** 0.5
    cure = "Leave out `kets` for a density matrix. Give a stack of N kets the shape (N, N, 1)."
    return as_kets(States.from_matrices(require(matrices, is_mixed, expected, distance, cure)))


def _evolved(
    system: AbstractSystem,
    pulse: Pulse,
    states: States,
    engine: str | Engine,
    keep_edges: bool,
    *,
    kets: bool = False,
    as_matrices: bool = False,
    propagate: Propagate = propagate,
) -> States:
    """With as many leading axes as `states` has, and one more for the edges."""
    evolution = Evolution(system, states, engine=engine, trajectory=keep_edges, kets=kets)
    returned = (1 + keep_edges * len(pulse.dt)) * states.size if as_matrices else 0
    chosen, pulse = _checked_engine(evolution, pulse, returned)
    final, edges, *_ = run(evolution, chosen, pulse, propagate)
    evolved, rows = final if edges is None else edges, len(pulse.dt) // len(pulse._segments)
    evolved = indexed(evolved, slice(None, None, rows)) if keep_edges and rows > 1 else evolved
    evolved = evolved if states.ndim == 3 else indexed(evolved, (slice(None),) * keep_edges + (0,))
    return jax.tree.map(lambda array: require_finite(array, "the evolved state"), evolved)


def _evolve(
    system: AbstractSystem,
    control: Control | Pulse,
    initial: ArrayInput,
    engine: str | Engine,
    kets: Any,
    substeps: Any,
    keep_edges: bool,
) -> Any:
    size, pulse = check_system(system).dimension, _pulse(system, control, substeps)
    if not isinstance(kets, bool | np.bool_):
        raise wrong_kind("kets", "be True or False", kets)
    if kets:
        system, pulse = _as_closed(system, pulse, "`kets=True`", "Leave out `kets` for density matrices.")
        states = _as_pure(initial, size)
    else:
        states = as_value(as_states(initial, "initial", size, linear=True, kets_above=2))
    common_dims(system=system._dims, initial=initial)
    evolved = _evolved(system, pulse, states, engine, keep_edges, kets=bool(kets), as_matrices=not kets)
    return evolved.kets if kets else evolved.matrices()


def to_draw(system: AbstractSystem, control: Control | Pulse, initial: ArrayInput) -> States:
    """A trajectory that is wanted only once, on the host."""
    size = check_system(system).dimension
    with on_device_of(system, pulse := _pulse(system, control, None)):
        states = as_value(as_states(initial, "initial", size, kets_above=2))
        common_dims(system=system._dims, initial=initial)
        return jax.device_get(_evolved(system, pulse, states, "auto", True, propagate=propagate_once))


def mean_populations(system: AbstractSystem, control: Control | Pulse, initial: ArrayInput) -> np.ndarray:
    """At each edge, (M + 1, N), over a stack of states."""
    each = np.asarray(to_draw(system, control, initial).populations())
    return each.reshape(len(each), -1, system.dimension).mean(1)


@explains_order
def evolve(
    system: AbstractSystem,
    control: Control | Pulse,
    initial: ArrayInput,
    *,
    engine: str | Engine = "auto",
    kets: bool = False,
    substeps: int | None = None,
) -> Complex[Array, "*S N N"]:
    """The density matrix at the end of a pulse.

    With L_j the system's generator under the controls of segment j,

        ρ(T) = exp(L_M Δt_M) ⋯ exp(L_1 Δt_1) ρ(0)

    It has derivatives of any order, in forward and in reverse mode, with every engine.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        initial: A ket (N,) or (N, 1), a density matrix (N, N), or a stack (S, N, N) or (S, N, 1). A ket is
            normalised. Any Hermitian matrix is evolved linearly, such as one branch of a measurement.
        engine: `"auto"`, an engine's name (see `explain`), or an `extend.Engine`.
        kets: Return kets, with their true global phase. The states must be pure, and only sinks may decay.
            The ket of a density matrix starts with its largest entry positive. `initial` may then also be
            kets as rows, (S, N), unless S = N, which is read as one matrix.
        substeps: Integrate the control's true shape and the known terms in continuous time, in so many steps
            of fourth order to a segment. `None` plays the staircase of midpoints.

    Returns:
        The final state, (N, N), or (S, N, N) for a stack. With `kets`, it is (N,) or (S, N).

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> qubit = ig.Qubit(omega=0.0, mu=0.5, gamma=0.0)
        >>> quarter_turn = ig.Pulse(u=np.ones(10), n=np.zeros(10), dt=np.pi / 20)
        >>> print(f"{ig.evolve(qubit, quarter_turn, [1, 0])[1, 1].real:.4f}")  # sin²(μuT)
        0.5000
    """
    return _evolve(system, control, initial, engine, kets, substeps, keep_edges=False)


@explains_order
def trajectory(
    system: AbstractSystem,
    control: Control | Pulse,
    initial: ArrayInput,
    *,
    engine: str | Engine = "auto",
    kets: bool = False,
    substeps: int | None = None,
) -> Complex[Array, "M+1 *S N N"]:
    """The density matrices at all M + 1 edges of a pulse, as `evolve` gives the last.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        initial: A state or a stack of states, as for `evolve`.
        engine: `"auto"`, an engine's name (see `explain`), or an `extend.Engine`.
        kets: Return kets, as for `evolve`.
        substeps: Steps of continuous time to a segment, as for `evolve`. The edges stay the same.

    Returns:
        The states with time first: (M + 1, N, N), or (M + 1, S, N, N) for a stack. With `kets`, they are
            (M + 1, N) or (M + 1, S, N).

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> states = ig.trajectory(ig.Qubit(1.0, 0.1, 0.01), rest, [0, 1])
        >>> states.shape, np.allclose(states[:, 1, 1], np.exp(-0.01 * rest.times))
        ((11, 2, 2), True)
    """
    return _evolve(system, control, initial, engine, kets, substeps, keep_edges=True)


@explains_order
def channel(
    system: AbstractSystem,
    control: Control | Pulse,
    *,
    engine: str | Engine = "auto",
    substeps: int | None = None,
) -> Complex[Array, "N*N N*N"]:
    """The superoperator S of a whole pulse, with vec ρ(T) = S vec ρ(0).

    vec stacks a matrix's columns, as QuTiP does.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        engine: `"auto"`, an engine's name (see `explain`), or an `extend.Engine`.
        substeps: Steps of continuous time to a segment, as for `evolve`.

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
    evolution = Evolution(system, Subspace(None, size), engine=engine)
    chosen, pulse = _checked_engine(evolution, _pulse(system, control, substeps), size**4)
    if chosen.takes_kets:
        rows: Any = run(evolution, chosen, pulse).final.kets_up_to_phase
        return require_finite(jnp.kron(rows.T.conj(), rows.T), "the channel")
    basis = States.from_matrices(from_coordinates(jnp.eye(size**2, dtype=pulse.dt.dtype)))
    images = propagate(chosen, system, pulse, basis).matrices().reshape((size,) * 4)
    # |k⟩⟨l| = ((1 − i)E_kl + (1 + i)E_lk)/2 in that Hermitian basis E.
    images = ((1 - 1j) * images + (1 + 1j) * images.swapaxes(0, 1)) / 2
    return require_finite(images.transpose(3, 2, 1, 0).reshape(size**2, size**2), "the channel")


@explains_order
def propagator(
    system: AbstractSystem,
    control: Control | Pulse,
    *,
    subspace: Sequence[int] | ArrayInput | None = None,
    engine: str | Engine = "auto",
    substeps: int | None = None,
) -> Complex[Array, "d d"]:
    """The unitary of a closed system over a whole pulse, with its true global phase.

        U = exp(−iH_M Δt_M) ⋯ exp(−iH_1 Δt_1)

    Args:
        system: A `System`, `Qubit` or `NLevel` with no jumps or baths. With sinks, U is not unitary.
        control: A `Control` or a `Pulse`, of M segments.
        subspace: d level numbers, or d orthonormal kets, as for `GateProblem`. Only d kets are then carried.
        engine: `"auto"`, `"kets"`, `"expm"`, or an `extend.Engine` that takes kets.
        substeps: Steps of continuous time to a segment, as for `evolve`.

    Returns:
        U, of shape (N, N), or its block ⟨i|U|j⟩ on the subspace, (d, d).

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> spin = ig.System(np.zeros((2, 2)), drives=[[[0, 0.5], [0.5, 0]]])
        >>> whole_turn = ig.Pulse(u=[1.0], n=None, dt=2 * np.pi)
        >>> print(f"{ig.propagator(spin, whole_turn)[0, 0].real:.4f}")  # a spin ½ changes its sign
        -1.0000
    """
    states = Subspace(subspace, check_system(system).dimension)
    common_dims(system=system._dims, subspace=subspace)
    pulse = _pulse(system, control, substeps)
    system, pulse = _as_closed(system, pulse, "`propagator`", "Use `channel` for an open one.")
    evolution = Evolution(system, states, engine=engine, kets=True)
    rows: Any = run(evolution, *_checked_engine(evolution, pulse, 0)).final.kets
    return require_finite(states.kraus(rows)[0], "the propagator")


@explains_order
def steady_state(
    system: AbstractSystem,
    control: Control | Pulse,
    *,
    engine: str | Engine = "auto",
    substeps: int | None = None,
) -> Complex[Array, "N N"]:
    """The state to which repeating a pulse leads, as it is at the start of each repeat.

    For one segment that is the steady state of its generator, Lρ = 0, whatever its length. Its derivatives
    come from the implicit function theorem, in forward and in reverse mode. Above 16 levels, no dense
    N² × N² matrix is formed.

    Args:
        system: A `System`, `Qubit` or `NLevel` with jumps or baths, and without sinks.
        control: A `Control` or a `Pulse`, of M segments.
        engine: It plays a pulse of several segments, as for `evolve`.
        substeps: Steps of continuous time to a segment, as for `evolve`.

    Returns:
        The density matrix, (N, N). `trajectory` from it gives the whole cycle.

    Raises:
        ValueError: If it is not unique, or relaxes too slowly for this precision to tell.

    Examples:
        >>> import ingrape as ig
        >>> warm = ig.Pulse(u=[0], n=[1], dt=1.0)
        >>> print(f"{ig.steady_state(ig.Qubit(1.0, 0.1, 0.01), warm)[1, 1].real:.4f}")  # n/(2n + 1)
        0.3333
    """
    evolution = Evolution(check_system(system), "steady", engine=engine)
    chosen, pulse = _checked_engine(evolution, _pulse(system, control, substeps), 0)
    return run(evolution, chosen, pulse).final.matrices()[0]
