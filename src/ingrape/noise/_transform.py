"""The Fourier transform of noise operators in the toggling frame, A(ω) = ∫exp(iωt)·U†(t)·B(t)·U(t) dt.

It is kept as its cosine and its sine part, each of which is Hermitian. The propagator U in the middle of each
segment comes from an engine, as N kets. The integral within the segments is then exact for any ω. It is taken
by `_series.py`, which is many times as fast, unless a segment is so long that it needs `_eigenbasis.py`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._engines.engine import Cost
from .._support.arrays import in_full_precision, is_traced
from .._transforms.compiled_calls import call_compiled, is_staging
from .._transforms.custom_gradients import Passes, with_custom_gradient
from .._transforms.effort import Effort
from .._transforms.undefined_derivatives import without_derivative
from . import _eigenbasis, _series
from ._segments import BLOCK, Inputs, Segments

T = TypeVar("T")
_NO_THIRD = "the noise term has first and second derivatives, but no third. Take finite differences of those."


def _with_derivatives_below(order: int, value: Array, inputs: Inputs) -> Array:
    """The value. A derivative of this order in the generators would be wrong, and so is refused."""
    return value + without_derivative(
        jnp.zeros((), value.dtype), inputs.segments.generators, _NO_THIRD, order=order
    )


class _Method(NamedTuple):
    """The two passes, of which JAX differentiates forwards only those that are right to two derivatives."""

    derivatives: int
    is_short: bool | None
    """Whether the series will do, if that is known before the code is compiled."""

    def _either(self, inputs: Inputs, series: Callable[[Array], T], eigenbasis: Callable[[], T]) -> T:
        count, is_short = _series.count_powers(inputs.segments.generators, self.derivatives)
        if self.is_short is None:
            return jax.lax.cond(is_short, lambda: series(count), eigenbasis)
        return series(count) if self.is_short else eigenbasis()

    @in_full_precision
    def forward(self, inputs: Inputs) -> tuple[Array, None]:
        is_plain = self.derivatives > 1
        found = self._either(
            inputs,
            lambda count: _series.forward(inputs, count, in_time=is_plain),
            lambda: _eigenbasis.transform(inputs, self.derivatives if is_plain else 0),
        )
        return _with_derivatives_below(3, found, inputs) if is_plain else found, None

    @in_full_precision
    def backward(self, inputs: Inputs, _saved: None, cotangent: Array, wanted: Inputs) -> Inputs:
        is_plain, (moved, others) = self.derivatives > 1, eqx.partition(inputs, wanted)
        in_time = is_plain or any((wanted.segments.halves, wanted.segments.middles, wanted.frequencies))
        # This pass is itself one derivative.
        cotangent = _with_derivatives_below(2, cotangent, inputs) if is_plain else cotangent

        def in_eigenbasis(moved: Inputs) -> Array:
            return _eigenbasis.transform(eqx.combine(moved, others), self.derivatives)

        return self._either(
            inputs,
            lambda count: eqx.filter(_series.backward(inputs, count, cotangent, in_time), wanted),
            lambda: jax.vjp(in_eigenbasis, moved)[1](cotangent)[0],
        )


def _transform(is_short: bool | None, inputs: Inputs) -> Array:
    fast, plain = (
        Passes(each.forward, each.backward) for each in (_Method(1, is_short), _Method(2, is_short))
    )
    return with_custom_gradient(fast, plain, inputs)


def _is_short(generators: Array) -> Array:
    return _series.count_powers(generators, 1)[1]


def transform(
    segments: Segments, frequencies: Float[Array, " W"], kets: Complex[Array, "d N"] | None
) -> Float[Array, "D C 2 W"]:
    """Its first axis is that of `applied`. Where the numbers can be read, only one method is compiled."""
    is_short = (
        None
        if is_staging()
        else call_compiled(_is_short, (), jax.lax.stop_gradient(segments.generators), effort=Effort.least)
    )
    known = None if is_short is None or is_traced(is_short) else bool(is_short)
    return call_compiled(_transform, (known,), Inputs(segments, frequencies, kets))


def transform_cost(size: int, entries: int, segments: int, frequencies: int, dtype: np.dtype) -> Cost:
    """For one operator of so many levels, of which so many real entries are wanted, on short segments."""
    numbers = 24 * segments * size**2 + 16 * frequencies * entries + 64 * max(BLOCK // 4, size**2)
    products = 10 * segments * (4 * frequencies * (entries + 8) + 40 * size**3)
    return Cost(np.dtype(dtype).itemsize * numbers, 300 + 1e-4 * products)
