"""How fast each operator can change the states that a problem starts from. Solvers size their steps by it.

An operator's norm would not do, since it grows with a cut-off that the states may never come near. Instead
the operator is applied to the states twice, and its size is read from the moments that this gives, as in two
steps of Lanczos's method. If an operator does not act on the states at all, the others first move them a
little, and it is tried again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._support.arrays import module_of
from ..operators.sparse import Sparse
from .hamiltonians import stack_bounds
from .lindbladian import without_energy_offset

Factor = Complex[Array, "N r"]
"""The state FF†, up to its trace."""

# An operator that leaves the states alone is measured again after the others have turned them a little.
_MOST_TURNS, _ANGLE = 8, 0.5


class _Stack(NamedTuple):
    """C operators of one kind, each divided by the bound on its norm, so that no power overflows."""

    operators: Any
    bounds: Float[Array, " C"]
    hermitian: bool

    @staticmethod
    def of(operators: Any, hermitian: bool, kind: np.dtype) -> "_Stack":
        if not isinstance(operators, Sparse):
            operators = module_of(operators).asarray(operators).reshape(-1, *operators.shape[-2:])
            operators = without_energy_offset(operators) if hermitian else operators
        bounds = jnp.asarray(stack_bounds(operators)[0])
        divisors = jnp.where(bounds > 0, bounds, 1).astype(operators.dtype)
        if isinstance(operators, Sparse):
            values = operators.values / divisors[operators.pattern.indices[0]]
            scaled = operators.holding(values.astype(kind))
        else:
            scaled = (jnp.asarray(operators) / divisors[:, None, None]).astype(kind)
        return _Stack(scaled, bounds.astype(np.finfo(kind).dtype), hermitian)

    def times(self, factors: Complex[Array, "C N r"], *, adjoint: bool = False) -> Complex[Array, "C N r"]:
        if not isinstance(self.operators, Sparse):
            return (self.operators.conj().mT if adjoint else self.operators) @ factors
        (owners, rows, columns), values = self.operators.pattern.indices, self.operators.values
        rows, columns, values = (columns, rows, values.conj()) if adjoint else (rows, columns, values)
        return jnp.zeros_like(factors).at[owners, rows].add(values[:, None] * factors[owners, columns])


def _inner(left: Complex[Array, "C N r"], right: Complex[Array, "C N r"]) -> Float[Array, " C"]:
    return jnp.sum(left.real * right.real + left.imag * right.imag, (1, 2))


def _each(numbers: Float[Array, " C"], factors: Complex[Array, "C N r"]) -> Complex[Array, "C N r"]:
    return numbers.astype(factors.dtype)[:, None, None] * factors


def _measure(stack: _Stack, factor: Factor) -> tuple[Float[Array, " C"], Bool[Array, " C"], Factor]:
    """Each operator's size where it acts, whether it acts at all, and the change that they make.

    The sizes are ratios of moments, and so do not shrink with the share of the state that is acted on. A
    Hermitian operator's is the gap between its eigenvalues, if the state spans only two of them.
    """
    copies = jnp.broadcast_to(factor, (len(stack.bounds), *factor.shape))
    once = stack.times(copies)
    means = _inner(copies, once) * float(stack.hermitian)
    once -= _each(means, copies)
    twice = stack.times(once, adjoint=not stack.hermitian) - _each(means, once)
    second = _inner(once, once)
    acts = second > (100 * float(np.finfo(second.dtype).eps)) ** 1.5
    third, fourth = (_inner(x, twice) / jnp.where(acts, second, 1) for x in (once, twice))
    # For two eigenvalues a gap apart, these central moments give that gap exactly.
    sizes = jnp.sqrt(4 * fourth - 3 * third**2 if stack.hermitian else fourth)
    change = _each(jnp.where(acts, _ANGLE / jnp.where(acts, sizes, 1), 0), once).sum(0)
    return sizes, acts, -1j * change if stack.hermitian else change


def operator_strengths(
    factor: Factor, hamiltonians: list[Any], jumps: list[Any]
) -> tuple[list[Float[Array, " _"]], list[Float[Array, " _"]]]:
    """For each stack, the sizes of its operators. One that never acts has the bound on its norm."""
    given = [(x, True) for x in hamiltonians] + [(x, False) for x in jumps]
    stacks = [_Stack.of(operators, hermitian, factor.dtype) for operators, hermitian in given]
    bounds = jnp.concatenate([stack.bounds for stack in stacks])

    def turn(carry: tuple[Factor, Array, Array, Array]) -> tuple[Factor, Array, Array, Array]:
        factor, sizes, known, count = carry
        factor = factor / jnp.sqrt(_inner(factor[None], factor[None])[0]).astype(factor.dtype)
        found, acts, changes = zip(*(_measure(s, factor) for s in stacks if len(s.bounds)), strict=True)
        acts = jnp.concatenate(acts)
        sizes = jnp.where(acts & ~known, jnp.concatenate(found), sizes)
        return sum(changes, factor), sizes, known | acts, count + 1

    _, sizes, _, _ = jax.lax.while_loop(
        lambda carry: ~jnp.all(carry[2]) & (carry[3] < _MOST_TURNS),
        turn,
        (factor, jnp.ones_like(bounds), bounds == 0, jnp.int32(0)),
    )
    parts = jnp.split(sizes * bounds, np.cumsum([len(stack.bounds) for stack in stacks])[:-1])
    return parts[: len(hamiltonians)], parts[len(hamiltonians) :]
