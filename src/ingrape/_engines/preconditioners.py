"""Approximate inverses that make GMRES find a large steady state quickly. They cannot change its result.

A sparse generator is factorised on the host, by SciPy's SuperLU (Demmel et al., SIAM J. Matrix Anal. Appl.
20, 720, 1999), after which GMRES only refines. Any other map is inverted without its jumps. That leaves ρ ↦
WρW†, for the N × N propagator W of the effective Hamiltonian, whose geometric series is summed by doubling
(Smith, SIAM J. Appl. Math. 16, 198, 1968). GMRES then works on the chain of jumps alone.
"""

import hashlib
from collections import OrderedDict
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._model.states.coordinates import from_coordinates, to_coordinates
from .._model.systems.lindbladian import Lindbladian
from .._support.arrays import dagger, squared_modulus
from .exponentials.steady import Matrices, traceless
from .generators.form import combine
from .reference import scaled_expm

# The factors are nearly full on a separator of N·bandwidth unknowns.
_LONGEST_ROW, _LARGEST_SEPARATOR = 64, 6000
_SHIFT = 1e-11  # It makes the generator, whose norm is 1, invertible.
_MOST_KEPT = 2
_LIFETIMES, _MOST_DOUBLINGS = 1e3, 50  # A dark state would sum for ever, so the series ends after so many.

_kept: OrderedDict[bytes, Any] = OrderedDict()
_lock = Lock()


def _factorised(one_sided: np.ndarray, jumps: np.ndarray, weights: np.ndarray, rates: np.ndarray) -> Any:
    """L − shift on states whose rows are joined. The shift makes its diagonal safe enough for pivots."""
    from scipy import sparse  # noqa: PLC0415 - slow to load
    from scipy.sparse.linalg import splu  # noqa: PLC0415

    size = len(one_sided)
    shifted, identity = sparse.csr_array(one_sided - _SHIFT / 2 * np.eye(size)), sparse.eye_array(size)
    matrix = sparse.kron(shifted, identity, "csr") + sparse.kron(identity, shifted.conj(), "csr")
    for weight, jump in zip(weights, map(sparse.csr_array, jumps.astype(complex)), strict=True):
        matrix += sparse.kron(weight * jump, jump.conj(), "csr")
    to, source = np.nonzero(rates)
    matrix += sparse.csr_array((rates[to, source], (to * (size + 1), source * (size + 1))), matrix.shape)
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options=options)


def _solve_on_host(transposed: bool, source: Any, *generator: Any) -> np.ndarray:
    """The factors are kept, since a value and its gradient need several solves with one generator."""
    arrays, source = list(map(np.asarray, generator)), np.asarray(source)
    key = hashlib.sha1(b"".join(x.tobytes() for x in arrays), usedforsecurity=False).digest()
    with _lock:
        factors = _kept.get(key)
    if factors is None:
        try:
            factors = _factorised(*arrays)
        except RuntimeError:  # It is singular, which the solve then shows.
            return source
        with _lock:
            _kept[key] = factors
            while len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
    found = factors.solve(source.astype(complex).ravel(), "H" if transposed else "N").reshape(source.shape)
    # The trace may be as large as one over the shift, and would take the digits of float32.
    return (found - np.trace(found) / len(found) * np.eye(len(found))).astype(source.dtype)


def _on_coordinates(function: Any, x: Matrices) -> Matrices:
    return traceless(to_coordinates(function(from_coordinates(traceless(x).ravel()))).reshape(x.shape))


class SparseFactors(NamedTuple):
    """The inverse of one generator."""

    one_sided: Complex[Array, "N N"]
    jumps: Complex[Array, "J N N"]
    weights: Float[Array, " J"]
    rates: Float[Array, "N N"]

    @staticmethod
    def of(lindbladian: Lindbladian, weights: Float[Array, "1 C"]) -> "SparseFactors":
        one_sided, rates = combine(weights[0], lindbladian.one_sided()), lindbladian.rate_matrices()
        rates = jnp.zeros_like(one_sided.real) if rates is None else combine(weights[0], rates)
        return SparseFactors(
            one_sided, lindbladian.jumps, weights[0, np.array(lindbladian.owners, int)], rates
        )

    def is_affordable(self) -> Bool[Array, ""]:
        """It goes by the numbers, so that traced operators are as sparse as they truly are."""
        size, dtype = len(self.one_sided), self.weights.dtype
        own, jumps = self.one_sided != 0, self.jumps != 0
        row = 2 * own.sum(dtype=dtype) / size + jnp.sum((jumps.sum((1, 2), dtype=dtype) / size) ** 2)
        offsets = abs(np.subtract.outer(*[np.arange(size, dtype=np.int32)] * 2))
        bandwidth = jnp.where(own | jumps.any(0), offsets, 0).max()
        return (row <= min(_LONGEST_ROW, size)) & (bandwidth * size <= _LARGEST_SEPARATOR)

    def __call__(self, x: Matrices, transposed: bool) -> Matrices:
        def solve(source: Complex[Array, "N N"]) -> Complex[Array, "N N"]:
            shape = jax.ShapeDtypeStruct(source.shape, source.dtype)
            return jax.pure_callback(partial(_solve_on_host, transposed), shape, source, *self)

        return _on_coordinates(solve, x)


class NoJumps(NamedTuple):
    """The sum of WᵏρW†ᵏ. For one generator of norm 1, W is that of one unit of time."""

    propagator: Complex[Array, "N N"]
    doublings: Float[Array, ""]

    @staticmethod
    def of(lindbladian: Lindbladian, weights: Float[Array, "M C"]) -> "NoJumps":
        table = lindbladian.one_sided()

        def segment(before: Array, own: Float[Array, " C"]) -> tuple[Array, None]:
            return scaled_expm(combine(own, table)) @ before, None

        propagator = jax.lax.scan(segment, jnp.eye(lindbladian.dimension, dtype=table.dtype), weights)[0]
        eps, lost = float(np.finfo(table.dtype).eps), 1 - squared_modulus(propagator).sum() / len(propagator)
        damping = jnp.maximum(lost / _LIFETIMES, 16 * eps)
        doublings = jnp.minimum(jnp.ceil(jnp.log2(2 / damping)), _MOST_DOUBLINGS)
        return NoJumps(propagator * (1 - damping).astype(table.dtype), doublings)

    def __call__(self, x: Matrices, transposed: bool) -> Matrices:
        def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = carry
            return total + power @ total @ dagger(power), power @ power

        first = dagger(self.propagator) if transposed else self.propagator
        count = self.doublings.astype(jnp.int32)
        return _on_coordinates(lambda source: jax.lax.fori_loop(0, count, double, (source, first))[0], x)
