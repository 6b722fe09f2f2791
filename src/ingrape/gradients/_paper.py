"""The paper's formulas taken literally: S e^Λ S⁻¹, and the Jacobian by the recursion for R_j."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._engines.analytic import Analytic
from .._engines.reference import scaled_expm
from .._model.inputs import ArrayInput, as_nonnegative, as_real
from .._model.pulses.control import Control, as_pulse, check_controls
from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import bloch_to_matrix, matrix_to_bloch
from .._model.states.inputs import as_states
from .._model.states.states import States
from .._model.systems.levels import Qubit
from .._model.systems.system import AbstractSystem
from .._support.arrays import in_full_precision
from .._support.recording import self_contained
from .._support.wrong_arguments import kind_of
from .._transforms.linalg import inv
from ..controls._piecewise import PiecewiseConstant
from ..qubit import bloch_equation, jordan_form, scaled_controls, segment_map

Matrix = Float[Array, "3 3"]
Affine = tuple[Float[Array, "... 3 3"], Float[Array, "... 3"]]


def _require_qubit(system: Any, name: str = "problem.system") -> Qubit:
    if not isinstance(system, Qubit):
        raise TypeError(f"the paper's closed forms need a Qubit, but `{name}` is {kind_of(system)}.")
    return system


@jax.custom_jvp
@in_full_precision
def _through_eigenbasis(
    generator: Matrix, vectors: Complex[Array, "3 3"], jordan: Complex[Array, "3 3"]
) -> Matrix:
    """e^generator, given generator = S·jordan·S⁻¹."""
    nilpotent = jnp.triu(jordan, 1)
    blocks = jnp.exp(jnp.diagonal(jordan))[:, None] * (
        jnp.eye(3, dtype=jordan.dtype) + nilpotent + nilpotent @ nilpotent / 2
    )
    return (vectors @ blocks @ inv(vectors)).real


@_through_eigenbasis.defjvp
@in_full_precision
def _wilcox_in_eigenbasis(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
    """The integral itself is exact, so that every lost digit is due to S."""
    _, vectors, jordan = primals
    inverse = inv(vectors)
    direction = inverse @ tangents[0].astype(vectors.dtype) @ vectors
    integral = jnp.tensordot(jax.jacfwd(scaled_expm, holomorphic=True)(jordan), direction)
    return _through_eigenbasis(*primals), (vectors @ integral @ inverse).real


def diagonalized_map(qubit: Qubit, u: ArrayInput, n: ArrayInput, dt: ArrayInput) -> Affine:
    """`qubit.segment_map` as the paper prints it, which loses digits near double and triple roots.

        exp(AΔt) = S·exp(ΛωΔt)·S⁻¹,   g = (exp(AΔt) − 1)A⁻¹b

    Args:
        qubit: A `Qubit`.
        u: Values of the coherent control, of any shape.
        n: Values of the incoherent control, none negative. The shapes broadcast.
        dt: The segments' lengths Δt.

    Returns:
        exp(AΔt), of shape (..., 3, 3), and g, of shape (..., 3).

    Examples:
        >>> import ingrape as ig
        >>> exponential, shift = ig.gradients.diagonalized_map(ig.Qubit(1.0, 0.1, 0.5), u=0.0, n=0.0, dt=2.0)
        >>> print(f"{exponential[2, 2]:.4f} {shift[2]:.4f}")  # exp(−γΔt), and one minus that
        0.3679 0.6321
    """

    @in_full_precision
    def one(u: Array, n: Array, dt: Array) -> Affine:
        matrix, pump = bloch_equation(qubit, u, n)
        vectors, jordan = jordan_form(*jax.lax.stop_gradient(scaled_controls(qubit, u, n)))
        exponential = _through_eigenbasis(
            matrix * dt, vectors, jordan * (qubit.omega * dt).astype(jordan.dtype)
        )
        identity = jnp.eye(3, dtype=matrix.dtype)
        return exponential, (exponential - identity) @ jnp.linalg.solve(
            jnp.where(qubit.gamma == 0, identity, matrix), pump
        )

    scaled_controls(_require_qubit(qubit, "qubit"), u, n)  # refuses ω = 0 while it is still concrete
    return jnp.vectorize(one, signature="(),(),()->(3,3),(3)")(
        as_real(u, "u"), as_real(n, "n"), as_nonnegative(dt, "dt")
    )


@in_full_precision
def _edges(maps: Affine, initial: Float[Array, "3"], trace: Any = 1) -> Float[Array, "M+1 3"]:
    def step(r: Array, affine: Affine) -> tuple[Array, Array]:
        return affine[0] @ r + trace * affine[1], r

    final, starts = jax.lax.scan(step, initial.astype(maps[1].dtype), maps)
    return jnp.concatenate([starts, final[None]])


@self_contained
class Diagonalized(Analytic):
    """`diagonalized_map` as an engine, which only the laboratory uses."""

    name = "diagonalized"

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        maps = diagonalized_map(_require_qubit(system), pulse.u[:, 0], pulse.n[:, 0], pulse.dt)

        def evolve(state: Array) -> Array:
            trace = jnp.trace(state).real
            return bloch_to_matrix(_edges(maps, matrix_to_bloch(state), trace), trace)

        edges = jax.vmap(evolve, out_axes=1)(states.matrices())
        return States.from_matrices(edges if keep_edges else edges[-1])


def paper_jacobian(
    qubit: Qubit, control: Control | Pulse, initial: ArrayInput
) -> tuple[Float[Array, "M 3"], Float[Array, "M 3"]]:
    """The final Bloch vector's derivatives in each segment's controls, by the paper's recursion.

        ∂r_T = R_j(∂exp(A_jΔt_j)·r_{j−1} + ∂g_j),   R_M = 1,   R_{j−1} = R_j·exp(A_jΔt_j)

    Args:
        qubit: A `Qubit`.
        control: A `Control` or a `Pulse`, of M segments. w is its own if it has one, and √n otherwise.
        initial: A ket (2,) or a density matrix (2, 2).

    Returns:
        ∂r_T/∂u_j and ∂r_T/∂w_j, each of shape (M, 3).

    Examples:
        >>> import ingrape as ig
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> by_u, by_w = ig.gradients.paper_jacobian(ig.Qubit(omega=0.0, mu=0.1, gamma=0.0), rest, [1, 0])
        >>> print(f"{by_u[0, 1]:.4f}")  # a drive tips level 0 towards −y, by 2μΔt
        -0.1000
    """
    pulse, state = as_pulse(control), as_states(initial, "initial", 2)
    check_controls(_require_qubit(qubit, "qubit"), pulse)
    if state.ndim != 2:
        raise ValueError(f"`initial` must be one state, but has shape {state.shape}.")
    w = control.w if isinstance(control, PiecewiseConstant) and control.w is not None else jnp.sqrt(pulse.n)
    return _jacobian(qubit, pulse, w[:, 0], state)


@eqx.filter_jit
@in_full_precision
def _jacobian(
    qubit: Qubit, pulse: Pulse, w: Float[Array, " M"], state: Complex[Array, "2 2"]
) -> tuple[Float[Array, "M 3"], Float[Array, "M 3"]]:
    u, n, dt = pulse.u[:, 0], pulse.n[:, 0], pulse.dt
    maps = segment_map(qubit, u, n, dt)

    def image(u: Array, n: Array, dt: Array, r: Array) -> Array:
        exponential, shift = segment_map(qubit, u, n, dt)
        return exponential @ r + shift

    by_u, by_n = jax.vmap(jax.jacrev(image, (0, 1)))(u, n, dt, _edges(maps, matrix_to_bloch(state))[:-1])
    _, later = jax.lax.scan(
        lambda product, factor: (product @ factor, product), jnp.eye(3, dtype=u.dtype), maps[0], reverse=True
    )
    return jnp.einsum("jab,jb->ja", later, by_u), jnp.einsum("jab,jb->ja", later, 2 * w[:, None] * by_n)
