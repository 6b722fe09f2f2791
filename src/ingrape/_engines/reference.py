"""The reference: `lax.scan` over segments with `jax.scipy.linalg.expm`, differentiated by JAX.

It works on complex, column-stacked states and shares no arithmetic with the other engines.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Complex, Float

from .._model.operators.compact import in_full
from .._model.pulses.pulse import Pulse
from .._model.states.states import States
from .._model.systems.lindbladian import Lindbladian
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem, check_system
from .._support.arrays import complex_type, hermitian_part
from .._support.recording import self_contained
from .._transforms.lanes import fill_where
from .engine import Cost, Engine
from .generators.costs import product_time

_MAX_SQUARINGS = 72
_SAFE_NORM = 2.0
_QUADRATURE_NORM = 1 / 64  # Boole's rule is then exact to rounding, and so is its derivative

Superoperator = Complex[Array, "D D"]
Exponential = Callable[[Superoperator], Superoperator]


def superoperators(lindbladian: Lindbladian) -> Complex[Array, "C D D"]:
    """L_c on column-stacked states, for the weights (1, u, n)."""
    size, jumps = lindbladian.dimension, lindbladian.jumps
    eye = jnp.eye(size, dtype=jumps.dtype)
    table = jax.vmap(lambda g: jnp.kron(eye, g) + jnp.kron(g.conj(), eye))(lindbladian.one_sided())
    for jump, owner in zip(jumps, lindbladian.owners, strict=True):
        table = table.at[owner].add(jnp.kron(jump.conj(), jump))
    if lindbladian.owners:
        own = -lindbladian.own_decay().reshape(-1, 1, size**2)
        table = jax.lax.complex(jnp.where(jnp.eye(size**2, dtype=bool)[None], own, table.real), table.imag)
    if (rates := lindbladian.rate_matrices()) is not None:
        table = table.at[:, :: size + 1, :: size + 1].add(rates.astype(table.dtype))
    return table


def liouvillians(system: AbstractSystem, dtype: Any = float) -> Complex[Array, "1+K+B N*N N*N"]:
    """A system's superoperators L_c, such that a segment's generator is L_0 + Σ u_k·L_k + Σ n_b·L_{K+b}.

    Args:
        system: A `System`, `Qubit` or `NLevel` with no known terms, such as the one that an engine gets.
        dtype: The real type of their precision, such as `pulse.dt.dtype`.

    Returns:
        One matrix for each of (1, u, n), which acts on column-stacked states: (1 + K + B, N², N²).

    Examples:
        >>> import ingrape as ig
        >>> ig.extend.liouvillians(ig.Qubit(1.0, 0.1, 0.01)).shape
        (3, 4, 4)
    """
    if check_system(system)._known_terms is not None:
        raise ValueError("`system` has known terms, so its superoperators depend on time.")
    return superoperators(system._lindbladian(jax.dtypes.canonicalize_dtype(dtype)))


def _scaled(generator: Superoperator, safe_norm: float) -> tuple[Superoperator, Array]:
    """The generator, halved until its norm is safe, and the number of halvings."""
    norm = jnp.linalg.norm(jax.lax.stop_gradient(generator), 1)
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / safe_norm, 1)))
    scale = jnp.ldexp(jnp.ones_like(norm), -squarings.astype(int))
    scale = jnp.where(squarings > _MAX_SQUARINGS, jnp.nan, scale)
    return generator * scale.astype(generator.dtype), squarings


def _repeated(square: Exponential, start: Superoperator, squarings: Array) -> Superoperator:
    """Apply `square` so many times, in a loop of fixed length that reverse mode can differentiate."""

    def step(matrix: Superoperator, count: Array) -> tuple[Superoperator, None]:
        return fill_where(count < squarings, lambda: square(matrix), matrix), None

    return jax.lax.scan(step, start, jnp.arange(_MAX_SQUARINGS, dtype=squarings.dtype))[0]


def scaled_expm(generator: Superoperator) -> Superoperator:
    """JAX's `expm` squares once too few and gives NaN above a norm of 7e5, so the scaling is done here."""
    small, squarings = _scaled(generator, _SAFE_NORM)
    root = expm(small, max_squarings=1)
    return fill_where(squarings > 0, lambda: _repeated(lambda x: x @ x, root, squarings), root)


@self_contained
def guarded_expm(generator: Superoperator) -> Superoperator:
    """The exponential of a superoperator. A long segment squares e^A − 1, or a slow rate would be lost."""
    long = jnp.linalg.norm(jax.lax.stop_gradient(generator), 1) > _SAFE_NORM
    small, squarings = _scaled(generator, _QUADRATURE_NORM)
    root = expm(jnp.where(long, small / 4, generator), max_squarings=1)
    identity, step = jnp.eye(len(root), dtype=root.dtype), round(len(root) ** 0.5) + 1

    def square(change: Superoperator) -> Superoperator:
        """Each squaring would double the rounding in the trace. The entries that caused it give it back."""
        change = 2 * change + change @ change
        shares = jax.lax.stop_gradient(jnp.abs(change[::step]))
        shares = shares / jnp.maximum(shares.sum(0, keepdims=True), np.finfo(shares.dtype).tiny)
        return change.at[::step].add(-shares.astype(change.dtype) * change[::step].sum(0, keepdims=True))

    def by_squaring() -> Superoperator:
        mean = 7 * identity  # Boole's rule for ∫₀¹ e^{αA} dα, which is (e^A − 1)/A
        for weight in (32, 12, 32, 7):
            mean = weight * identity + root @ mean
        return identity + _repeated(square, small @ mean / 90, squarings)

    return fill_where(long, by_squaring, root)


def _scan(
    exponential: Exponential,
    table: Complex[Array, "C D D"],
    weights: Float[Array, "M C"],
    initial: Complex[Array, "S D"],
    keep_edges: bool,
) -> Complex[Array, "*edges S D"]:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def segment(vectors: Complex[Array, "S D"], weights: Array) -> tuple[Array, Array | None]:
        propagator = exponential(jnp.tensordot(weights.astype(table.dtype), table, 1))
        return vectors @ propagator.T, vectors if keep_edges else None

    final, starts = jax.lax.scan(segment, initial, weights)
    return final if starts is None else jnp.concatenate([starts, final[None]])


def _cost(structure: Structure, size: int, segments: int, dtype: np.dtype) -> Cost:
    """For vectors of this size."""
    matrices = 2 * _MAX_SQUARINGS + 40 + structure.num_weights
    numbers = 2 * (matrices * size**2 + 2 * segments * structure.num_states * size)
    microseconds = segments * (50 + 150 * product_time(size, size, size))
    return Cost(np.dtype(dtype).itemsize * numbers, microseconds, advice="Use engine='auto'.")


@self_contained
class Reference(Engine):
    """The gradient laboratory puts other exponentials in the same scan."""

    exponential: Exponential = eqx.field(static=True, default=guarded_expm)

    name = "expm"
    takes_sinks = True

    def unmet_need(self, structure: Structure) -> str | None:
        is_plain = self.exponential is guarded_expm or not structure.has_sinks
        return None if is_plain else "a system without sinks"

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        return _cost(self.structure, self.structure.dimension**2, segments, dtype)

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        table, initial = liouvillians(system, pulse.dt.dtype), states.matrices()
        exponential = self.exponential if system._sinks is None else scaled_expm  # which keeps no trace
        vectors = _scan(
            exponential, table, pulse._weights(), initial.mT.reshape(len(initial), -1), keep_edges
        )
        return States.from_matrices(vectors.reshape(*vectors.shape[:-1], *initial.shape[1:]).mT)


@self_contained
class ReferenceOnKets(Engine):
    """The same scan over exp(−iHΔt), for where the results must be kets."""

    name = "expm"
    takes_kets = takes_sinks = True

    def unmet_need(self, structure: Structure) -> str | None:
        return None if structure.needs_kets else "kets=True"

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        return _cost(self.structure, self.structure.dimension, segments, dtype)

    def propagate(self, system: AbstractSystem, pulse: Pulse, states: States, keep_edges: bool) -> States:
        assert states.kets is not None
        drift, drives = (
            in_full(each).astype(complex_type(pulse.dt.dtype)) for each in system._hamiltonians()
        )
        table = -1j * hermitian_part(jnp.concatenate([drift[None], drives]))
        if (losses := system._loss_rates()) is not None:
            table = table.at[:1].add(-in_full(losses).astype(table.dtype) / 2)
        return States.from_kets(
            _scan(scaled_expm, table, pulse._weights()[:, : len(table)], states.kets, keep_edges)
        )
