"""The transform of a noise operator over short segments, by Filon's method on Taylor's series.

About the middle of a segment, U†BU is Σ_p τ^p·B_p, where B_p = i[G, B_{p−1}]/p and τ goes from −1 to 1. Each
power is integrated against exp(iωt) in closed form, so the frequency may be as high as it likes (Filon, Proc.
R. Soc. Edinburgh 49, 38, 1930). The sum over the segments is then one product of matrices for each power. On
an even grid the segments share their moments, and pair up about the centre, which halves that product.

The number of powers is found at run time, from a bound on the spread of the energies. So the backward pass is
written by hand, as the adjoint of the same recurrence.
"""

from collections.abc import Callable
from functools import partial
from math import factorial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._transforms.lanes import any_lane, most_of_any_lane
from ._hermitian import Packed, anticommutator, commutator
from ._kernels import MOST_ORDER, Angles, cos_and_sin, quarter_turns, sinc_derivative
from ._segments import BLOCK, Inputs, Segments, applied, from_blocks, in_blocks, map_blocks

T = TypeVar("T")
Parts = tuple[Float[Array, "DC W"], Float[Array, "DC W"]]
"""The cosine and the sine part of a transform."""
_MOST_POWERS = MOST_ORDER  # The gradient in time needs one more moment than there are powers.


def spreads(generators: Float[Array, "N N 1 M"]) -> Float[Array, " M"]:
    """Bounds on the angle by which any transition turns in half a segment. The generators must be traceless.

    The p-norm of the eigenvalues bounds their spread by 2^(1 − 1/p) times itself. This takes p = 4.
    """
    generators = jax.lax.stop_gradient(generators)
    return (2 * jnp.sum(anticommutator(generators, generators) ** 2, (0, 1, 2))) ** 0.25


def count_powers(
    generators: Float[Array, "N N 1 M"], derivatives: int
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """How many powers any lane of a batch needs for so many derivatives, and whether the series will do.

    With p + 1 powers, a gradient lacks about spread^p/(p + 1)!, and the value far less. Past the longest
    spread, the terms would grow too large for their sum to keep its digits.
    """
    spread = most_of_any_lane(spreads(generators).max())
    longest, tolerance = (4.0, 3e-10) if spread.dtype == np.float64 else (2.0, 1e-6)
    reach = np.array([(tolerance * factorial(p + 1)) ** (1 / p) for p in range(1, _MOST_POWERS - 2)])
    count = 1 + derivatives + jnp.sum(spread > reach.astype(spread.dtype), dtype=jnp.int32)
    return count, ~(spread > longest)


def _written(tape: Array, power: Any, term: Packed) -> Array:
    return jax.lax.dynamic_update_index_in_dim(tape, term, power, 0)


def _taylor_terms(block: Segments, count: Int[Array, ""]) -> Float[Array, "powers N N C M"]:
    def step(power: Array, state: tuple[Array, Packed]) -> tuple[Array, Packed]:
        term = commutator(block.generators, state[1]) * (1 / power.astype(state[1].dtype))
        return _written(state[0], power, term), term

    blank = jnp.zeros((_MOST_POWERS, *block.operators.shape), block.operators.dtype)
    start = _written(blank, 0, block.operators), block.operators
    return jax.lax.fori_loop(jnp.int32(1), count, step, start)[0]


def _pulled_back(
    block: Segments, terms: Array, cotangents: Array, count: Int[Array, ""]
) -> tuple[Packed, Packed]:
    """The cotangents of the generators and of the operators, from those of `_taylor_terms`."""

    def step(done: Array, state: tuple[Packed, Packed]) -> tuple[Packed, Packed]:
        power = count - 1 - done
        share = 1 / power.astype(terms.dtype)
        of_generators = state[0] + share * commutator(terms[power - 1], state[1])
        return of_generators, cotangents[power - 1] - share * commutator(block.generators, state[1])

    start = jnp.zeros_like(block.operators), cotangents[count - 1]
    of_generators, of_operators = jax.lax.fori_loop(jnp.int32(0), count - 1, step, start)
    return of_generators.sum(2, keepdims=True), of_operators


def _turned(parts: Parts, cos: Array, sin: Array) -> Parts:
    """The product of complex numbers, of which the second has only the axis of frequencies."""
    (real, imag), cos, sin = parts, cos.reshape(1, -1), sin.reshape(1, -1)
    return cos * real - sin * imag, cos * imag + sin * real


class _AnyGrid(NamedTuple):
    """Each frequency's angle over half of each segment, (M, W), and its cosine and sine in the middle."""

    half: Angles
    cos: Float[Array, "M W"]
    sin: Float[Array, "M W"]

    @staticmethod
    def of(block: Segments, frequencies: Float[Array, " W"]) -> "_AnyGrid":
        half, middle = (times[:, None] * frequencies[None] for times in (block.halves, block.middles))
        return _AnyGrid(Angles.of(half), *cos_and_sin(middle))

    def integral(self, power: Array, moment: Float[Array, "M W"], columns: Float[Array, "DC M"]) -> Parts:
        sums = columns @ (self.cos * moment), columns @ (self.sin * moment)
        return _turned(sums, *quarter_turns(-power, moment.dtype))


class _EvenGrid(NamedTuple):
    """The same about the block's centre, for the first half of its segments."""

    half: Angles
    centre: Angles
    cos: Float[Array, "M/2 W"]
    sin: Float[Array, "M/2 W"]

    @staticmethod
    def of(block: Segments, frequencies: Float[Array, " W"]) -> "_EvenGrid":
        half, count = block.halves[0], len(block.halves)
        offsets = np.arange(1 - count, 1, 2, dtype=half.dtype)[:, None]
        cos, sin = cos_and_sin((half * frequencies)[None] * offsets)
        centre = Angles.of((block.middles[0] + (count - 1) * half) * frequencies)
        shares = np.where(offsets, 1, 0.5).astype(half.dtype)  # A segment at the centre is its own partner.
        return _EvenGrid(Angles.of(half * frequencies), centre, cos * shares, sin)

    def integral(self, power: Array, moment: Float[Array, " W"], columns: Float[Array, "DC M"]) -> Parts:
        first, last = columns[:, : len(self.cos)], columns[:, ::-1][:, : len(self.cos)]
        _, cos, sin = self.centre.plus(Angles(moment[0], *quarter_turns(-power, moment.dtype)))
        return _turned(((first + last) @ self.cos, (first - last) @ self.sin), moment * cos, moment * sin)


def _integral(power: Array, grid: Any, moment: Array, term: Packed, kets: Any) -> Parts:
    """One power's share in the transform."""
    return grid.integral(power, moment, applied(term, kets).reshape(-1, term.shape[-1]))


def _is_even(segments: Segments) -> Bool[Array, ""]:
    """In every lane, but for the rounding of the times."""
    drift = jnp.cumsum(segments.halves - segments.halves[0])
    return ~any_lane(abs(drift) > 4 * float(np.finfo(drift.dtype).eps) * segments.middles[-1])


def _on_grid(work: Callable[[Any], T], inputs: Inputs, block: Segments, in_time: bool) -> T:
    def on(kind: type[_AnyGrid | _EvenGrid]) -> T:
        return work(kind.of(block, inputs.frequencies))

    if in_time:
        return on(_AnyGrid)
    return jax.lax.cond(_is_even(inputs.segments), partial(on, _EvenGrid), partial(on, _AnyGrid))


def _blocks(inputs: Inputs) -> Segments:
    numbers = max(len(inputs.frequencies), inputs.segments.operators[..., 0].size)
    return in_blocks(inputs.segments, BLOCK // (4 * numbers))


def forward(inputs: Inputs, count: Int[Array, ""], in_time: bool) -> Float[Array, "D C 2 W"]:
    """With `in_time`, JAX may differentiate it forwards in the times too."""
    entries, operators, _ = jax.eval_shape(applied, inputs.segments.operators, inputs.kets).shape
    zeros = jnp.zeros((entries * operators, len(inputs.frequencies)), inputs.frequencies.dtype)

    def of_block(block: Segments) -> tuple[Parts, None]:
        terms = _taylor_terms(block, count)

        def summed(grid: _AnyGrid | _EvenGrid) -> Parts:
            def add(power: Array, state: tuple[Array, Parts]) -> tuple[Array, Parts]:
                moment = sinc_derivative(grid.half, power, state[0])
                part = _integral(power, grid, moment, terms[power], inputs.kets)
                return moment, jax.tree.map(jnp.add, state[1], part)

            return jax.lax.fori_loop(
                jnp.int32(0), count, add, (jnp.zeros_like(grid.half.value), (zeros, zeros))
            )[1]

        return _on_grid(summed, inputs, block, in_time), None

    return jnp.stack(map_blocks(of_block, _blocks(inputs))[0], 1).reshape(entries, operators, 2, -1)


class _Cotangents(NamedTuple):
    terms: Array
    kets: Any
    angles: Float[Array, "2 M W"] | None
    """Of each frequency's angle over half of a segment, and up to its middle."""


def _of_integrals(
    inputs: Inputs, terms: Array, count: Int[Array, ""], cotangent: Parts, in_time: bool, grid: Any
) -> _Cotangents:
    """The cotangents of all that `_integral` takes."""

    def add(power: Array, state: tuple[Array, _Cotangents]) -> tuple[Array, _Cotangents]:
        moment, (of_terms, of_kets, of_angles) = state
        pull_back = jax.vjp(partial(_integral, power), grid, moment, terms[power], inputs.kets)[1]
        of_grid, of_moment, of_term, own = pull_back(cotangent)
        following = sinc_derivative(grid.half, power + 1, moment)  # It is also this moment's derivative.
        if of_angles is not None:
            of_angles += jnp.stack([of_moment * following, of_grid.sin * grid.cos - of_grid.cos * grid.sin])
        return following, _Cotangents(
            _written(of_terms, power, of_term), jax.tree.map(jnp.add, of_kets, own), of_angles
        )

    of_angles = jnp.zeros((2, *grid.cos.shape), terms.dtype) if in_time else None
    blank = _Cotangents(jnp.zeros_like(terms), jax.tree.map(jnp.zeros_like, inputs.kets), of_angles)
    return jax.lax.fori_loop(jnp.int32(0), count, add, (sinc_derivative(grid.half, 0, 0.0), blank))[1]


def backward(
    inputs: Inputs, count: Int[Array, ""], cotangent: Float[Array, "D C 2 W"], in_time: bool
) -> Inputs:
    """The cotangents of the times and of the frequencies are left at 0, unless `in_time`."""
    frequencies = inputs.frequencies
    real, imag = jnp.unstack(cotangent.reshape(-1, 2, len(frequencies)), axis=1)

    def of_block(block: Segments) -> tuple[tuple[Array, Any], Segments]:
        terms, times = _taylor_terms(block, count), jnp.stack([block.halves, block.middles])
        found = _on_grid(
            partial(_of_integrals, inputs, terms, count, (real, imag), in_time), inputs, block, in_time
        )
        of_times, of_frequencies = jnp.zeros_like(times), jnp.zeros_like(frequencies)
        if found.angles is not None:
            of_times, of_frequencies = (
                found.angles @ frequencies,
                jnp.einsum("smw,sm->w", found.angles, times),
            )
        return (of_frequencies, found.kets), Segments(
            *_pulled_back(block, terms, found.terms, count), *of_times
        )

    shared, blocks = map_blocks(of_block, _blocks(inputs))
    return Inputs(from_blocks(blocks, len(inputs.segments.halves)), *shared)
