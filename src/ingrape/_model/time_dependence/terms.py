"""Terms with a known dependence on time, as drives and baths whose values no one trains.

With A and B Hermitian, the Hermitian part of f·(A + iB) is Re f·A − Im f·B. A jump f·J is a bath at |f|².
"""

from itertools import combinations
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, as_complex, complex_type, is_traced, module_of, to_device
from ..._support.module import replaced
from ..._support.recording import self_contained
from ..._support.text import counted
from ..operators.sparse import is_sparse
from ..operators.stacks import (
    entries,
    hermitian_parts,
    is_zero,
    scaled,
    stack_operators,
    stays_sparse,
    summed,
)
from .coefficients import Coefficient, HostFunction, Sampled
from .list_form import Term

_PROBES = 3
Times = Float[Array, "M P"]


def _probed(operator: Any) -> AnyArray:
    """xᵀAy for a few fixed random x and y. A sum of operators is 0 only if the sum of these is."""
    xp = module_of(operator)
    dtype = complex_type(operator.dtype)
    left, right = np.exp(2j * np.pi * np.random.default_rng(0).random((2, _PROBES, len(operator)))).astype(
        dtype
    )
    if not is_sparse(operator):
        return (xp.asarray(operator)[None] * left[:, :, None] * right[:, None]).sum((1, 2))
    _, rows, columns = operator.pattern.indices
    return (xp.asarray(operator.values)[None] * left[:, rows] * right[:, columns]).sum(1)


def _values(coefficient: Coefficient | None, times: Times, dt: Float[Array, " M"]) -> Complex[Array, "M P"]:
    values = jnp.ones_like(times) if coefficient is None else coefficient.at(times, dt)
    return values.astype(complex_type(dt.dtype))


@self_contained
class _Jump(eqx.Module):
    """One jump Σ f_k·J_k. The cross terms of each pair are made of D[J_k + J_l] and D[J_k + iJ_l]."""

    baths: tuple[Complex[Array, "1 N N"], ...]
    """Each J_k over its size, and then those two sums for each pair."""
    sizes: Float[Array, " T"]
    coefficients: tuple[Coefficient | None, ...]

    def __init__(self, terms: list[Term], dimension: int) -> None:
        xp = module_of([term.operator for term in terms])
        sizes = xp.stack([abs(entries(term.operator)).max(initial=0).astype(float) for term in terms])
        sizes = np.ones(1) if len(terms) == 1 else xp.where(sizes > 0, sizes, 1)
        sizes = jax.lax.stop_gradient(sizes) if is_traced(sizes) else sizes
        self.sizes = to_device(sizes)
        units = [scaled(1 / size, term.operator) for size, term in zip(sizes, terms, strict=True)]
        sums = [summed([a, scaled(turn, b)]) for a, b in combinations(units, 2) for turn in (1, 1j)]
        self.baths = tuple(stack_operators([operator], dimension) for operator in (*units, *sums))
        self.coefficients = tuple(term.coefficient for term in terms)

    def values(self, times: Times, dt: Float[Array, " M"]) -> list[Complex[Array, "M P"]]:
        sizes = self.sizes.astype(complex_type(dt.dtype))
        return [sizes[k] * _values(each, times, dt) for k, each in enumerate(self.coefficients)]

    def weights(self, times: Times, dt: Float[Array, " M"]) -> list[Float[Array, "M P"]]:
        values = self.values(times, dt)
        own, crossed = [value.real**2 + value.imag**2 for value in values], []
        # D[J_k + J_l] and D[J_k + iJ_l] also hold D[J_k] and D[J_l], which are taken off those weights.
        for first, second in combinations(range(len(values)), 2):
            product = values[first] * values[second].conj()
            crossed += [product.real, -product.imag]
            for k in (first, second):
                own[k] -= product.real - product.imag
        return own + crossed


@self_contained
class KnownTerms(eqx.Module):
    """All of a system's terms with a known f(t), as the drives and baths that stand for them."""

    drives: Complex[Array, "D N N"]
    coefficients: tuple[Coefficient, ...]
    probes: Complex[Array, "T 2 _"] | None
    """Random probes of each term's A and B, or None if the sum is Hermitian whatever the coefficients."""
    jumps: tuple[_Jump, ...]
    parts: tuple[tuple[int, bool], ...] = eqx.field(static=True)
    """Each drive's term, and whether it is that term's B."""

    def __init__(self, terms: list[Term], jumps: list[list[Term]], others: list[Any], dimension: int) -> None:
        """`others` are the system's own drives, which these will join."""
        self.coefficients = tuple(term.coefficient for term in terms if term.coefficient is not None)
        halves = [hermitian_parts(term.operator) for term in terms]
        self.parts = tuple(
            (index, imaginary)
            for index, pair in enumerate(halves)
            for imaginary in (False, True)
            if not is_zero(pair[imaginary]) and (self.coefficients[index].is_complex or not imaginary)
        )
        drives = [halves[index][imaginary] for index, imaginary in self.parts]
        self.drives = stack_operators(drives, dimension, stays_sparse([*others, *drives]))
        certain = all(
            is_zero(b) and not each.is_complex for (_, b), each in zip(halves, self.coefficients, strict=True)
        )
        probes = [[_probed(half) for half in pair] for pair in halves]
        self.probes = None if certain else as_complex(module_of(probes).asarray(probes))
        self.jumps = tuple(_Jump(each, dimension) for each in jumps)

    @property
    def baths(self) -> tuple[Complex[Array, "1 N N"], ...]:
        return tuple(bath for jump in self.jumps for bath in jump.baths)

    @property
    def count(self) -> int:
        return len(self.coefficients) + len(self.jumps)

    @property
    def _every_coefficient(self) -> list[Coefficient | None]:
        return [*self.coefficients, *(each for jump in self.jumps for each in jump.coefficients)]

    @property
    def varies(self) -> bool:
        """Whether any term is a function of time, and not an array of steps."""
        return not all(isinstance(each, Sampled | None) for each in self._every_coefficient)

    def without_jumps(self) -> Self | None:
        return replaced(self, jumps=()) if self.coefficients else None

    def values(self, times: Times, dt: Float[Array, " M"]) -> list[Complex[Array, "M P"]]:
        """The coefficients of the Hamiltonian's terms at these times."""
        return [_values(coefficient, times, dt) for coefficient in self.coefficients]

    def rates(self, times: Times, dt: Float[Array, " M"]) -> list[Float[Array, "M P"]]:
        return [weight for jump in self.jumps for weight in jump.weights(times, dt)]

    def weights(self, times: Times, dt: Float[Array, " M"]) -> list[Float[Array, "M P _"]]:
        """The u of its drives, and the n of its baths."""
        values = self.values(times, dt)
        u = [-values[index].imag if imaginary else values[index].real for index, imaginary in self.parts]
        return [
            jnp.stack(each, 2) if each else times[..., None][..., :0] for each in (u, self.rates(times, dt))
        ]

    def jump_operators(self) -> list[list[Any]]:
        """For each jump, the operators of its parts."""
        return [[bath[0] for bath in jump.baths[: len(jump.coefficients)]] for jump in self.jumps]

    def jump_values(self, times: Times, dt: Float[Array, " M"]) -> list[Complex[Array, "M P"]]:
        """The coefficients of all those parts."""
        return [value for jump in self.jumps for value in jump.values(times, dt)]

    def in_steps(self, dt: Float[Array, " M"], pieces: int) -> Self:
        """The same samples, for a grid with each segment in so many pieces."""

        def step(node: Any) -> Any:
            if not isinstance(node, Coefficient):
                return node
            return Sampled(node.name, jnp.repeat(node.at_midpoints(dt), pieces))

        return jax.tree.map(step, self, is_leaf=lambda node: isinstance(node, Coefficient))

    def in_words(self) -> str:
        text = (
            f"Known terms are sampled with the controls, and run as {counted(len(self.parts), 'more drive')} "
            f"and {counted(len(self.baths), 'more bath')}."
        )
        every = self._every_coefficient
        names = dict.fromkeys(f"`{each.name}`" for each in every if isinstance(each, HostFunction))
        slow = (
            f" Python samples {', '.join(names)} at each evaluation; with jax.numpy they would be compiled."
        )
        return text + slow * bool(names)
