"""The reference: `lax.scan` over segments with `jax.scipy.linalg.expm`, differentiated by JAX.

It works on complex, column-stacked states and shares no arithmetic with the other engines.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Complex

from .._batching.lanes import any_lane, fill_where
from .._model.lindbladian import Lindbladian
from .._model.pulse import Pulse
from .._model.systems import AbstractSystem
from .engine import Cost, Engine, Evolved, Stack
from .generators.costs import product_time

_MAX_SQUARINGS = 64
_SAFE_NORM = 2.0

Superoperator = Complex[Array, "D D"]
Exponential = Callable[[Superoperator], Superoperator]


def superoperators(lindbladian: Lindbladian) -> Complex[Array, "C D D"]:
    """L_c on column-stacked states, for the weights (1, u, n)."""
    size, jumps = lindbladian.dimension, lindbladian.jumps
    eye = jnp.eye(size, dtype=jumps.dtype)
    table = jax.vmap(lambda g: jnp.kron(eye, g) + jnp.kron(g.conj(), eye))(lindbladian.one_sided())
    for jump, owner in zip(jumps, lindbladian.owners, strict=True):
        table = table.at[owner].add(jnp.kron(jump.conj(), jump))
    if (rates := lindbladian.rate_matrices()) is not None:
        table = table.at[:, :: size + 1, :: size + 1].add(rates.astype(table.dtype))
    return table


def scaled_expm(
    generator: Superoperator, mend: Callable[[Superoperator], Superoperator] = lambda product: product
) -> Superoperator:
    """JAX's `expm` squares once too few and gives NaN above a norm of 7e5, so the scaling is done here."""
    norm = jnp.linalg.norm(jax.lax.stop_gradient(generator), 1)
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / _SAFE_NORM, 1)))
    scale = jnp.ldexp(jnp.ones_like(norm), -squarings.astype(int))
    scale = jnp.where(squarings > _MAX_SQUARINGS, jnp.nan, scale)
    root = expm(generator * scale.astype(generator.dtype), max_squarings=1)

    def square(matrix: Superoperator, count: Array) -> tuple[Superoperator, None]:
        return fill_where(count < squarings, lambda: mend(matrix @ matrix), matrix), None

    counts = jnp.arange(_MAX_SQUARINGS, dtype=norm.dtype)
    return jax.lax.cond(any_lane(squarings > 0), lambda: jax.lax.scan(square, root, counts)[0], lambda: root)


def guarded_expm(generator: Superoperator) -> Superoperator:
    """The trace is restored after each squaring, which would otherwise double its rounding."""
    size = round(len(generator) ** 0.5)
    trace = jnp.eye(size, dtype=generator.dtype).reshape(1, -1)
    return scaled_expm(generator, lambda product: product + trace.T * (trace - trace @ product) / size)


@dataclass(frozen=True)
class Reference(Engine):
    """The gradient laboratory puts other exponentials in the same scan."""

    exponential: Exponential = guarded_expm

    name = "expm"
    if_too_large = "Use engine='auto'."

    def cost(self, segments: int, dtype: np.dtype) -> Cost:
        entries, matrices = self.structure.dimension**2, 2 * _MAX_SQUARINGS + 40 + self.structure.num_weights
        numbers = 2 * (matrices * entries**2 + 2 * segments * self.num_states * entries)
        microseconds = segments * (50 + 150 * product_time(entries, entries, entries))
        return Cost(np.dtype(dtype).itemsize * numbers, microseconds)

    def carry(self, system: AbstractSystem, pulse: Pulse, states: Stack, keep_edges: bool) -> Evolved:
        table = superoperators(system._lindbladian(pulse.dt.dtype))

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def segment(vectors: Complex[Array, "S D"], weights: Array) -> tuple[Array, Array | None]:
            propagator = self.exponential(jnp.tensordot(weights.astype(table.dtype), table, 1))
            return vectors @ propagator.T, vectors if keep_edges else None

        final, starts = jax.lax.scan(segment, states.mT.reshape(len(states), -1), pulse._weights())
        vectors = final if starts is None else jnp.concatenate([starts, final[None]])
        return vectors.reshape(*vectors.shape[:-1], *states.shape[1:]).mT
