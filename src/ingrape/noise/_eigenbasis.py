"""The transform of a noise operator over segments of any length, in each one's eigenbasis.

There each entry of U†BU turns at the frequency of one transition, and its integral is a sinc function (Green,
Sastrawan, Uys and Biercuk, New J. Phys. 15, 095004, 2013; Hangleiter, Cerfontaine and Bluhm, Phys. Rev.
Research 3, 043047, 2021). Applied to d kets, that takes N²·d operations for each segment and frequency.

The derivative of an eigenvector divides by the gaps between levels. So levels that nearly meet are taken as
one cluster, as in quasi-degenerate perturbation theory (Winkler, Spin–Orbit Coupling Effects in
Two-Dimensional Electron and Hole Systems, 2003, appendix B). A change in H only rotates the clusters against
each other, by Schrieffer and Wolff's transformation. What is left of H within a cluster commutes with the
clusters' mean energies, and enters by Taylor's series. Both are written out to the order of the derivatives
that are wanted, and JAX differentiates those, but never the decomposition.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._support.arrays import dagger
from .._transforms.linalg import eigh
from ._hermitian import unpacked
from ._kernels import Angles, sinc_derivative
from ._segments import BLOCK, Inputs, Segments, from_blocks, in_blocks, map_blocks

Matrices = Complex[Array, "M N N"]
_DEGREES = 0, 2, 4  # of the series within a cluster, by the number of derivatives


class _Clusters(NamedTuple):
    """Each generator is V·(diag(means) + remainder)·V†, where V holds the `vectors`."""

    means: Float[Array, "M N"]
    remainder: Matrices
    vectors: Matrices


def _rounded(angles: Float[Array, "M N"]) -> Float[Array, "M N"]:
    """So that their differences are exact. The rounding of a wide gap would otherwise blur a narrow one."""
    exponents = (
        jnp.frexp(jnp.maximum(abs(angles).max(1, keepdims=True), 1))[1] - jnp.finfo(angles.dtype).nmant
    )
    return jnp.ldexp(jnp.round(jnp.ldexp(angles, -exponents)), exponents)


def _clusters(generators: Matrices, derivatives: int) -> _Clusters:
    values, vectors = eigh(generators)
    if not derivatives:
        return _Clusters(values, jnp.zeros_like(vectors), vectors)
    # At this gap, the division loses as many digits as the series leaves out.
    least_gap = float(np.finfo(values.dtype).eps) ** (1 / (_DEGREES[derivatives] + 1))
    values, identity = _rounded(values), jnp.eye(values.shape[1], dtype=vectors.dtype)[None]
    labels = jnp.cumsum(jnp.diff(values, axis=1, prepend=values[:, :1]) > least_gap, 1)
    together = labels[:, :, None] == labels[:, None]
    means = _rounded(jnp.mean(jnp.broadcast_to(values[:, None], together.shape), 2, where=together))
    inverse_gaps = (1 / jnp.where(together, np.inf, values[:, None] - values[:, :, None])).astype(
        vectors.dtype
    )
    diagonal, offsets = (identity * x[:, None].astype(vectors.dtype) for x in (values, values - means))

    # The change is 0, and only carries the derivatives.
    change = dagger(vectors) @ (generators - jax.lax.stop_gradient(generators)) @ vectors
    if derivatives == 2:
        angles = change * inverse_gaps
        rotation = identity + angles + angles @ angles / 2
        vectors, change = vectors @ rotation, dagger(rotation) @ (diagonal + change) @ rotation - diagonal
    # What is left between the clusters is now of the highest order that counts.
    return _Clusters(
        means, jnp.where(together, change, 0) + offsets, vectors + vectors @ (change * inverse_gaps)
    )


def _at_frequencies(
    block: Segments,
    clusters: _Clusters,
    columns: list[Float[Array, "M N N 2J"]],
    frequencies: Float[Array, " W"],
) -> Complex[Array, "N J 2 W"]:
    """`columns[p]` holds the entries (a, b) for the sinc's p-th derivative, times the kets' amplitudes on b.

    Their real parts come before their imaginary ones. The axes are in the order that needs no transposing.
    """
    signed, (count, size) = jnp.concatenate([frequencies, -frequencies]), clusters.means.shape
    gaps = Angles.of((clusters.means[:, :, None] - clusters.means[:, None])[..., None])
    angles = gaps.plus(Angles.of(block.halves[:, None, None, None] * signed[None, None, None]))
    moment, sums = 0.0, 0.0
    for power, own in enumerate(columns):
        moment = sinc_derivative(angles, power, moment)
        sums += own.mT @ moment
    real, imag = jnp.split(sums, 2, 2)
    _, cos, sin = Angles.of(block.middles[:, None, None, None] * signed[None, None, None])
    turned = [(a * real + b * imag).reshape(count * size, -1) for a, b in ((cos, -sin), (sin, cos))]
    vectors = clusters.vectors.swapaxes(0, 1).reshape(size, -1)
    first, second = (jnp.concatenate([vectors.real, vectors.imag]) @ each for each in turned)
    found = jax.lax.complex(first[:size] - second[size:], first[size:] + second[:size])
    positive, negative = jnp.unstack(found.reshape(size, -1, 2, len(frequencies)), axis=2)
    return jnp.stack([(positive + negative) / 2, (positive - negative) / 2j], 2)


def transform(inputs: Inputs, derivatives: int) -> Float[Array, "D C 2 W"]:
    """JAX may differentiate it so many times, up to two. The backward pass computes each block again."""
    segments, frequencies, kets = inputs
    size, _, operators, _ = segments.operators.shape
    own = jnp.eye(size, dtype=np.result_type(frequencies.dtype, np.complex64)) if kets is None else kets
    numbers = 2 * size * max(size, 2 * operators * len(own))
    rows = in_blocks(frequencies, BLOCK // numbers)

    @partial(jax.checkpoint, prevent_cse=False)
    def of_block(block: Segments) -> tuple[Array, None]:
        clusters = _clusters(unpacked(block.generators)[0], derivatives)
        vectors = clusters.vectors[None]
        terms = [dagger(vectors) @ unpacked(block.operators) @ vectors]
        # The nested commutators with the remainder are Hermitian and anti-Hermitian in turn.
        for power in range(1, _DEGREES[derivatives] + 1):
            half = clusters.remainder[None] @ terms[-1]
            terms.append((half - (-1) ** (power - 1) * dagger(half)) / power)
        amplitudes = jnp.einsum("mib,ji->mbj", clusters.vectors.conj(), own)
        entries = (
            jnp.moveaxis(term, 0, -1)[:, :, :, None] * amplitudes[:, None, :, :, None] for term in terms
        )
        columns = [jnp.stack([x.real, x.imag], 3).reshape(*x.shape[:3], -1) for x in entries]
        each = partial(_at_frequencies, block, clusters, columns)
        if len(rows) == 1:
            return each(rows[0])[None], None
        return jax.lax.map(jax.checkpoint(each, prevent_cse=False), rows), None

    blocks = in_blocks(segments, BLOCK // (numbers * max(rows.shape[1], size)))
    images = from_blocks(map_blocks(of_block, blocks)[0], len(frequencies)).reshape(
        size, len(own), operators, 2, -1
    )
    entries = (
        images.real + images.imag if kets is None else jnp.stack([images.real, images.imag]).swapaxes(1, 2)
    )
    return entries.reshape(-1, *entries.shape[-3:])
