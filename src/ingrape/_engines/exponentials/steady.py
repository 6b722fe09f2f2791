"""A generator's steady state by preconditioned GMRES, with no N² × N² matrix.

The steady state is 1/N plus a traceless x with Lx = −L(1/N). On traceless matrices L is invertible, so
restarted GMRES solves that (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 856, 1986). The preconditioner is
the diagonal of L in the basis of energies. Derivatives come from the implicit function theorem, through
`lax.custom_linear_solve`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, Complex, Float

from ..._model.states.coordinates import from_coordinates, to_coordinates
from ..._support.arrays import dagger
from ..._transforms.linalg import eigh
from ..generators.form import Generator, Segment

_RESTART, _MOST_RESTARTS = 90, 40

StateArray = Float[Array, "S D"]
"""In this module, states are rows."""
Linear = Callable[[StateArray], StateArray]
OneSided = Complex[Array, "N N"]
"""G = −iH − ½ΣL†L. It only speeds the solution up, and has no effect on it."""


def _mixed_state(like: StateArray) -> Float[Array, "1 D"]:
    size = round(like.shape[-1] ** 0.5)
    return jnp.asarray(np.eye(size).reshape(1, -1) / size, like.dtype)


def _trace(states: StateArray) -> Float[Array, "S 1"]:
    return states[:, :: round(states.shape[-1] ** 0.5) + 1].sum(-1, keepdims=True)


def traceless(states: StateArray) -> StateArray:
    return states - _trace(states) * _mixed_state(states)


def probes(like: StateArray, count: int) -> StateArray:
    """Fixed random matrices, whose overlaps with any mode are standard normal numbers."""
    return traceless(jnp.asarray(np.random.default_rng(0).normal(size=(count, like.shape[-1])), like.dtype))


def _invertible(apply: Linear, x: StateArray) -> StateArray:
    """`apply` on traceless matrices, and −1 on the identity, which together have an inverse."""
    return traceless(apply(traceless(x))) - _trace(x) * _mixed_state(x)


def _preconditioner(one_sided: OneSided) -> Linear:
    """The map that undoes each coherence's own rotation and decay, in the basis of energies."""
    energies, basis = eigh(1j * one_sided)  # of its Hermitian part, H
    decay = -jnp.sum(basis.conj() * (one_sided @ basis), 0).real
    decay = decay + decay.mean() / 100  # a ground state may not decay at all
    rates = jax.lax.complex(-decay[:, None] - decay[None], energies[None] - energies[:, None])

    def divide(x: StateArray) -> StateArray:
        rotated = dagger(basis) @ from_coordinates(x)[0] @ basis
        return to_coordinates((basis @ (rotated / rates) @ dagger(basis))[None])

    return partial(_invertible, divide)


def _solve(one_sided: OneSided, operator: Linear, source: StateArray, roundings: int = 1024) -> StateArray:
    """Restart GMRES while that helps. The result is NaN if the residual stays above so many roundings."""
    eps, precondition = float(np.finfo(source.dtype).eps), _preconditioner(one_sided)
    options = {"tol": eps**0.5, "restart": _RESTART, "maxiter": 1, "solve_method": "incremental"}

    def limit(x: StateArray) -> Array:
        return eps * (jnp.linalg.norm(x) + jnp.linalg.norm(source))

    def improving(carry: tuple[Array, ...]) -> Array:
        count, x, residual, before = carry
        size = jnp.linalg.norm(residual)
        return (count < _MOST_RESTARTS) & (size > limit(x) / 4) & (size < 0.8 * before)

    # Each restart solves for the correction, with the residual scaled to length 1.
    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, _ = carry
        size = jnp.linalg.norm(residual)
        x += size * precondition(gmres(lambda y: operator(precondition(y)), residual / size, **options)[0])
        return count + 1, x, source - operator(x), size

    start = jnp.int32(0), jnp.zeros_like(source), source, jnp.asarray(jnp.inf, source.dtype)
    _, x, residual, _ = jax.lax.while_loop(improving, restart, start)
    return jnp.where(jnp.linalg.norm(residual) <= roundings * limit(x), x, jnp.nan)


def is_solvable(segment: Segment, one_sided: OneSided, like: StateArray) -> Bool[Array, ""]:
    """Whether `settle` will converge, with room to spare. The segment must have norm 1."""
    return jnp.all(
        jnp.isfinite(_solve(one_sided, partial(_invertible, segment.on_rows), probes(like, 1), roundings=8))
    )


def settle(segment: Segment, one_sided: OneSided, states: StateArray, norm: Float[Array, ""]) -> StateArray:
    """The steady state, scaled by each state's trace."""
    mixed, one_sided = _mixed_state(states), one_sided / norm.astype(one_sided.dtype)
    operator = partial(_invertible, lambda x: segment.on_rows(x) / norm)
    solvers = partial(_solve, one_sided), partial(_solve, dagger(one_sided))
    shift = jax.lax.custom_linear_solve(operator, -segment.on_rows(mixed) / norm, *solvers)
    return _trace(states) * (mixed + traceless(shift))


def pull_back(
    segment: Segment, one_sided: OneSided, states: StateArray, costates: StateArray, norm: Float[Array, ""]
) -> tuple[StateArray, Generator]:
    def run(states: StateArray, generator: Generator) -> StateArray:
        return settle(Segment(segment.form, generator), one_sided, states, norm)

    return jax.vjp(run, states, segment.generator)[1](costates)
