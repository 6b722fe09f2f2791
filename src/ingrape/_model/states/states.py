"""One value for quantum states, whether they are held as density matrices or as kets.

A closed system carries a pure state as N numbers in place of N². Objectives and penalties ask `States` their
questions, and so need no second version for kets. Inside, kets are the factors ψ_r of ρ = Σ_r ψ_r ψ_r†. There
is one for a pure state, and there are d for the fully mixed state of a gate's subspace.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._support.arrays import AnyArray, complex_type, is_traced, module_of, squared_modulus
from ..._support.memory import require_device_memory
from ..._support.module import replaced
from ..._support.recording import self_contained
from ..._transforms.lanes import any_lane
from ..._transforms.operations import Arrays, Operation, Tangent, is_zero, zero_tangent
from ..operators.compact import LARGEST_ALWAYS_DENSE, Compact, in_full
from ..operators.sparse import Sparse

NEEDS_NO_MATRICES = "Whole density matrices take N² numbers each, and the built-in objectives need none."


def density_matrices(kets: AnyArray) -> AnyArray:
    return kets[..., :, None] * kets[..., None, :].conj()


def overlap(
    left: Complex[Array, "*batch N N"], right: Complex[Array, "*batch N N"]
) -> Float[Array, "*batch"]:
    """Tr AB for Hermitian matrices."""
    return jnp.sum(left.real * right.real + left.imag * right.imag, (-2, -1))


@self_contained
class States(Compact):
    """A stack of states, held as kets where that is possible, and otherwise as density matrices.

    Its questions have the same answers either way. The axes before a state's own are (S,) for final states,
    and (M + 1, S) for a trajectory. Make one with `from_kets` or `from_matrices`, which check nothing. Used
    as an array, it is the density matrices.

    Attributes:
        kets (Array | None): The kets (..., N), or `None` unless each state is held as one ket.
        kets_up_to_phase (Array | None): The same without their global phase, which is free of the rounding
            of a large phase. Use these wherever the phase does not matter.
        is_lossy (bool): Whether sinks may have taken some of their population.
        shape (tuple): That of `matrices()`, (..., N, N), without forming them. So are `ndim`, `size` and
            `dtype`.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> states = ig.extend.States.from_kets(np.array([[0.6, 0.8j]]))
        >>> print(states.populations().round(2), states.matrices().shape)
        [[0.36 0.64]] (1, 2, 2)
    """

    _matrices: Complex[Array, "*batch N N"] | None = None
    _factors: Complex[Array, "*batch R N"] | None = None
    _phase: Float[Array, "*batch"] | None = None
    is_lossy: bool = eqx.field(static=True, default=False)
    _copies: int = eqx.field(static=True, default=1)
    """How many such stacks `map` is working on at once, all of which must fit in memory."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__  # Its methods are only ever called: see `Module`.

    @staticmethod
    def from_matrices(matrices: Complex[Array, "*batch N N"]) -> "States":
        """Hermitian matrices, (..., N, N)."""
        return replaced(_NO_STATES, _matrices=matrices)

    @staticmethod
    def from_kets(kets: Complex[Array, "*batch N"], phase: Float[Array, "*batch"] | None = None) -> "States":
        """The unit kets exp(i·phase)·kets, (..., N). `phase` must have their leading shape."""
        return replaced(_NO_STATES, _factors=kets[..., None, :], _phase=phase)

    @property
    def kets_up_to_phase(self) -> Complex[Array, "*batch N"] | None:
        return None if self._factors is None or self._factors.shape[-2] > 1 else self._factors[..., 0, :]

    @property
    def kets(self) -> Complex[Array, "*batch N"] | None:
        kets, phase = self.kets_up_to_phase, self._phase
        if kets is None or phase is None:
            return kets
        return kets * jax.lax.complex(jnp.cos(phase), jnp.sin(phase))[..., None]

    def matrices(self) -> Complex[Array, "*batch N N"]:
        """The density matrices, (..., N, N). Of kets they are formed now, at N² numbers each."""
        if (factors := self._factors) is None:
            assert self._matrices is not None
            return self._matrices
        require_device_memory(
            2 * self._copies * self.size * self.dtype.itemsize,
            f"Forming density matrices of {factors.shape[-1]:,} levels",
            NEEDS_NO_MATRICES,
        )
        if factors.shape[-2] == 1:
            return density_matrices(factors[..., 0, :])
        return jnp.einsum("...ri,...rj->...ij", factors, factors.conj(), precision="highest")

    def populations(self) -> Float[Array, "*batch N"]:
        """The diagonals ρ_ii, (..., N)."""
        if self._factors is None:
            return self.matrices().diagonal(0, -2, -1).real
        return squared_modulus(self._factors).sum(-2)

    def expectation(self, operator: Any) -> Float[Array, "*batch"]:
        """Tr ρO, for one Hermitian O (N, N), one for each of the S states, or `States` in place of either."""
        if not isinstance(operator, Compact):
            operator = module_of(operator).asarray(operator)
        kind = complex_type(self.dtype)
        if self._factors is None:
            return overlap(self.matrices(), jnp.broadcast_to(in_full(operator).astype(kind), self.shape))
        factors = jnp.asarray(self._factors, kind)
        if isinstance(operator, States) and (kets := operator.kets_up_to_phase) is not None:
            bras = jnp.broadcast_to(kets.astype(kind).conj()[..., None, :], factors.shape)
            return squared_modulus(jnp.sum(factors * bras, -1)).sum(-1)
        if isinstance(operator, Sparse):
            _, rows, columns = operator.pattern.indices
            left, right = factors[..., rows].conj(), factors[..., columns]
            return (left * jnp.broadcast_to(operator.values.astype(kind), left.shape) * right).real.sum(
                (-2, -1)
            )
        pattern = "sij,...srj->...sri" if operator.ndim == 3 else "ij,...rj->...ri"
        images = jnp.einsum(pattern, in_full(operator).astype(kind), factors, precision="highest")
        return (factors.conj() * images).real.sum((-2, -1))

    def map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`jax.vmap` of `function` over the first axis, such as a trajectory's, and over any `arrays`."""
        copies = self._copies * len(self)
        return jax.vmap(lambda states, *own: function(replaced(states, _copies=copies), *own))(self, *arrays)

    def _shape(self) -> tuple[int, ...]:
        if self._factors is None:
            return self.matrices().shape
        return *self._factors.shape[:-2], *[self._factors.shape[-1]] * 2

    def _entries(self) -> Array:
        return self.matrices()


# Every call of a problem makes several, and copying this one is cheaper than equinox's constructor.
_NO_STATES = States()


def as_value(states: Any) -> States:
    """Of what `as_states` gives, which is an array unless it holds kets."""
    return states if isinstance(states, States) else States.from_matrices(states)


def indexed(states: States, index: Any) -> States:
    """`index` of the axes before a state's own."""
    return jax.tree.map(lambda array: array[index], states)


def as_stack(states: States) -> States:
    """With an axis of states, even if there is only one."""
    return indexed(states, None) if states.ndim == 2 else states


def mixture(states: States, divisor: int) -> States:
    """The sum of S states that are held as kets, over `divisor`, as a stack of one."""
    kets = states.kets_up_to_phase
    assert kets is not None
    return States(None, kets[..., None, :, :] / divisor**0.5)


def is_factored(states: States) -> bool:
    """Whether it holds kets, one or several for each state, and no matrices."""
    return states._factors is not None


def with_phase(states: States, dtype: np.dtype) -> States:
    """Kets get a phase of 0 if they have none, so that every engine's results have the same structure."""
    if states._factors is None or states._phase is not None:
        return states
    return replaced(states, _phase=jnp.zeros(states.shape[:-2], dtype))


def _kets_of_matrices(matrices: AnyArray) -> AnyArray:
    """A pure state's column of the largest population, over the root of that, is a ket for it."""
    xp = module_of(matrices)
    matrices = xp.asarray(matrices)
    populations = xp.diagonal(matrices, 0, -2, -1).real
    column = xp.take_along_axis(matrices, populations.argmax(-1)[..., None, None], -1)[..., 0]
    largest = populations.max(-1, keepdims=True)
    return column / xp.sqrt(xp.where(largest > 0, largest, 1)).astype(matrices.dtype)


def as_kets(states: States) -> States:
    """Pure states, held as kets. The ket of a matrix has its largest entry real and positive."""
    return states if is_factored(states) else States.from_kets(_kets_of_matrices(states.matrices()))


def impurity(matrices: AnyArray) -> AnyArray:
    """How far any of them is from the matrix of a unit ket, in its worst entry."""
    xp, kets = module_of(matrices), _kets_of_matrices(matrices)
    length = abs((abs(kets) ** 2).sum(-1) - 1).max()
    return xp.maximum(length, abs(xp.asarray(matrices) - density_matrices(kets)).max())


def _are_pure(matrices: AnyArray) -> AnyArray:
    return impurity(matrices) <= 16 * float(np.finfo(matrices.dtype).eps)


def purity(states: States) -> bool | None:
    """Whether they are all pure but for rounding, or None if `need_matrices` must find that at run time."""
    if is_factored(states):
        return True
    if is_traced(states):
        return None if states.shape[-1] <= LARGEST_ALWAYS_DENSE else False
    return bool(_are_pure(states.matrices()))


class _OneIfDifferentiated(Operation):
    """Its first operand, which becomes 1 under any derivative in its second."""

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        (flag,) = self(*operands) if is_zero(tangents[1]) else [jnp.ones_like(operands[0])]
        return [flag], [zero_tangent(flag)]


def need_matrices(matrices: Array) -> Bool[Array, ""]:
    """Whether any lane's state is mixed, or is being differentiated, which may be towards mixed ones."""
    (differentiated,) = _OneIfDifferentiated(1)(jnp.zeros((), matrices.real.dtype), matrices)
    return any_lane((differentiated > 0) | ~_are_pure(jax.lax.stop_gradient(matrices)))
