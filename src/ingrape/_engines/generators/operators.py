"""The generator stored as the operators that it is made of."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._model.systems.lindbladian import Lindbladian
from ..._support.arrays import dagger
from .form import Form, Generator, StateArray, Weights, combine, population_gain


class Operators(Form):
    """Products of N × N matrices: Gρ + ρG† + ΣJρJ†. For large N without structure."""

    one_sided: Float[Array, "C N 2N"]
    jumps: Complex[Array, "J N N"]
    rates: Float[Array, "C N N"] | None
    owners: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, lindbladian: Lindbladian) -> None:
        one_sided = lindbladian.one_sided()
        self.one_sided = jnp.concatenate([one_sided.real, one_sided.imag], -1)
        self.jumps, self.rates, self.owners = (
            lindbladian.jumps,
            lindbladian.rate_matrices(),
            lindbladian.owners,
        )

    @property
    def grid(self) -> tuple[int, ...]:
        return self.jumps.shape[1:]

    def at(self, weights: Weights) -> Generator:
        weights = weights[:, 0]
        one_sided = combine(weights, self.one_sided)
        size, real, imag = len(one_sided), self.jumps.real, self.jumps.imag
        scale = weights[np.array(self.owners, int), None, None]
        left = jnp.concatenate([scale * jnp.concatenate(pair, -1) for pair in ([real, imag], [imag, -real])])
        right = jnp.concatenate([real, imag]).mT
        rates = None if self.rates is None else combine(weights, self.rates)
        own = jnp.concatenate([one_sided[:, :size].T, -one_sided[:, size:].T])
        # Laid out for plain matrix products. The jumps stand apart, since they seldom need a cotangent.
        return one_sided, own, left.swapaxes(0, 1).reshape(-1, 2 * size), right.reshape(-1, size), rates

    def adjoint(self) -> Self:
        real, imag = jnp.split(self.one_sided, 2, -1)
        adjoint = (
            jnp.concatenate([real.mT, -imag.mT], -1),
            dagger(self.jumps),
            None if self.rates is None else self.rates.mT,
        )
        return eqx.tree_at(
            lambda form: (form.one_sided, form.jumps, form.rates), self, adjoint, is_leaf=lambda x: x is None
        )

    def apply(self, generator: Generator, states: StateArray) -> StateArray:
        one_sided, own, left, right, rates = generator
        square = jnp.moveaxis(states, -1, 0)
        stacked = jnp.concatenate([square, square.mT], 1)
        result = one_sided @ stacked + jnp.concatenate([square, square.mT], 2) @ own
        if self.owners:
            result += (left @ stacked).reshape(*square.shape[:2], -1) @ right
        result = jnp.moveaxis(result, 0, -1)
        return result if rates is None else result + population_gain(rates, states)
