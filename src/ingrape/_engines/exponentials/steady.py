"""A generator's steady state by preconditioned GMRES, with no N² × N² matrix.

The steady state is 1/N plus a traceless x with Lx = −L(1/N). On traceless matrices L is invertible, so
restarted GMRES solves that (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 856, 1986). Its form here is the
adaptive simpler one (Jiránek and Rozložník, Numer. Algorithms 53, 93, 2010), which keeps the images of its
directions orthonormal. That needs no Hessenberg matrix, and so compiles to a fraction of the code of JAX's
`gmres`. The preconditioner is the diagonal of L in the basis of energies. Derivatives come from the implicit
function theorem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._support.arrays import dagger
from ..._transforms.linalg import eigh
from ..generators.form import Segment

_RESTART, _MOST_RESTARTS = 90, 40
_PROGRESS = 0.9  # A residual that falls by less than this would hardly be a new direction.

Matrices = Float[Array, "N N S"]
Linear = Callable[[Matrices], Matrices]


def _identity(like: Matrices) -> Float[Array, "N N 1"]:
    return jnp.asarray(np.eye(len(like))[..., None], like.dtype)


def _trace(states: Matrices) -> Float[Array, "1 1 S"]:
    return (states * _identity(states)).sum((0, 1), keepdims=True)


def traceless(states: Matrices) -> Matrices:
    return states - _trace(states) * (_identity(states) / len(states))


def probes(like: Matrices, count: int) -> Matrices:
    """Fixed random traceless matrices, whose overlaps with any mode are standard normal numbers."""
    noise = np.random.default_rng(0).normal(size=(count, len(like), len(like)))
    noise -= np.trace(noise, axis1=1, axis2=2)[:, None, None] * np.eye(len(like)) / len(like)
    return jnp.asarray(np.moveaxis(noise, 0, -1), like.dtype)


class Preconditioner(NamedTuple):
    """The map that undoes each coherence's own rotation and decay, in the basis of energies."""

    basis: Complex[Array, "N N"]
    inverse_rates: Complex[Array, "N N"]

    @staticmethod
    def of(one_sided: Complex[Array, "N N"]) -> "Preconditioner":
        """From G = −iH − ½ΣL†L. It only speeds the solution up, and has no effect on it."""
        energies, basis = eigh(1j * one_sided)  # of its Hermitian part, H
        decay = -jnp.sum(basis.conj() * (one_sided @ basis), 0).real
        decay = decay + decay.mean() / 100  # a ground state may not decay at all
        rates = jax.lax.complex(-decay[:, None] - decay[None], energies[None] - energies[:, None])
        return Preconditioner(basis, 1 / rates)

    def adjoint(self) -> "Preconditioner":
        return Preconditioner(self.basis, self.inverse_rates.conj())

    def __call__(self, x: Float[Array, "N N 1"]) -> Float[Array, "N N 1"]:
        # In the coordinates of `form.py`, Φ acts as R ↦ Re Φ(R) − (Im Φ(R))ᵀ.
        rotated = dagger(self.basis) @ x[..., 0].astype(self.basis.dtype) @ self.basis
        image = self.basis @ (rotated * self.inverse_rates) @ dagger(self.basis)
        return traceless((image.real - image.imag.T)[..., None])


def _correction(
    operator: Linear, precondition: Linear, residual: Matrices, enough: Array, most: int
) -> Matrices:
    """One cycle of GMRES, for a residual of length 1, which need not fall below `enough`."""
    shape, small = residual.shape, jnp.maximum(float(np.finfo(residual.dtype).eps) ** 0.5, enough)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, pairs, x, residual, size, source = carry
        direction = precondition(source.reshape(shape))

        # Each row of `pairs` is a direction's image, and then that direction. Gram–Schmidt is done twice.
        def orthogonalised(_: Array, pair: Array) -> Array:
            return pair - (pairs @ jnp.pad(pair[: x.size], (0, x.size))) @ pairs

        pair = jax.lax.fori_loop(0, 2, orthogonalised, jnp.stack([operator(direction), direction]).ravel())
        pair /= jnp.maximum(jnp.linalg.norm(pair[: x.size]), np.finfo(pair.dtype).tiny)
        image, direction = jnp.split(pair, 2)
        step = jnp.sum(image * residual)
        residual, before = residual - step * image, size
        size = jnp.linalg.norm(residual)
        source = jnp.where(size < _PROGRESS * before, residual / size, image)
        pairs = jax.lax.dynamic_update_index_in_dim(pairs, pair, k, 0, allow_negative_indices=False)
        return k + 1, pairs, x + step * direction, residual, size, source

    residual = residual.ravel()
    pairs, size = jnp.zeros((most, 2 * residual.size), residual.dtype), jnp.ones((), residual.dtype)
    start = jnp.int32(0), pairs, jnp.zeros_like(residual), residual, size, residual
    return jax.lax.while_loop(lambda c: (c[0] < most) & (c[4] > small), iterate, start)[2].reshape(shape)


def solve(
    precondition: Linear,
    operator: Linear,
    source: Matrices,
    roundings: int = 1024,
    *,
    rounding: Float[Array, ""] | None = None,
    restart: int = _RESTART,
) -> Matrices:
    """Restart GMRES while that helps. The result is NaN if the residual stays above so many roundings."""
    eps = float(np.finfo(source.dtype).eps) if rounding is None else rounding
    whole = jnp.linalg.norm(source := traceless(source))

    def improving(carry: tuple[Array, ...]) -> Array:
        count, _, _, size, before, limit = carry
        return (count < _MOST_RESTARTS) & (size > limit / 4) & (size < 0.8 * before)

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, size, _, limit = carry
        x += size * _correction(operator, precondition, residual / size, limit / 16 / size, restart)
        residual = traceless(source - operator(x))
        return count + 1, x, residual, jnp.linalg.norm(residual), size, eps * (jnp.linalg.norm(x) + whole)

    start = jnp.int32(0), jnp.zeros_like(source), source, whole, jnp.full_like(whole, np.inf), eps * whole
    _, x, _, size, _, limit = jax.lax.while_loop(improving, cycle, start)
    return jnp.where(size <= roundings * limit, x, jnp.nan)


def _inverse(segment: Segment, precondition: Linear, source: Matrices, norm: Float[Array, ""]) -> Matrices:
    """The traceless x for which Lx is the source but for a multiple of the identity."""

    def operator(x: Matrices) -> Matrices:
        return traceless(segment(x)) / norm

    return jax.lax.custom_linear_solve(operator, source / norm, partial(solve, precondition))


def is_solvable(segment: Segment, precondition: Preconditioner, like: Matrices) -> Bool[Array, ""]:
    """Whether `settle` will converge, with room to spare. The segment must have norm 1."""
    return jnp.isfinite(
        solve(precondition, lambda x: traceless(segment(x)), probes(like, 1), roundings=8)
    ).all()


def _steady_state(segment: Segment, precondition: Linear, like: Matrices, norm: Array) -> Matrices:
    mixed = _identity(like) / len(like)
    return mixed - traceless(_inverse(segment, precondition, segment(mixed), norm))


def settle(
    segment: Segment, precondition: Preconditioner, states: Matrices, norm: Float[Array, ""]
) -> Matrices:
    """The steady state, scaled by each state's trace."""
    return _trace(states) * _steady_state(segment, precondition, states, norm)


def pull_back(
    segment: Segment,
    adjoint: Segment,
    precondition: Preconditioner,
    states: Matrices,
    costates: Matrices,
    norm: Float[Array, ""],
) -> tuple[Matrices, Matrices, Matrices]:
    """The costates before the segment, and μ and ρ for which the loss changes by ⟨μ, δL·ρ⟩.

    They follow from δρ = −L⁻¹·δL·ρ.
    """
    steady = _steady_state(segment, precondition, states, norm)
    weighted = (_trace(states) * costates).sum(-1, keepdims=True)
    left = traceless(_inverse(adjoint, precondition.adjoint(), -weighted, norm))
    earlier = (steady * costates).sum((0, 1), keepdims=True) * _identity(states)
    return earlier, left, steady
