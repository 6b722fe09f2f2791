"""Whether an operator is Hermitian but for rounding.

A decay of 1e6 beside an energy of 1e15 is far below any tolerance that the largest entry would set. So each
defect is measured against the entries whose rounding could have caused it. Those may be gone: a Hamiltonian
in a rotating frame keeps the rounding of the large energy that was taken off. Hence there are three outcomes.
A defect that the matrix itself shows to be rounding passes. One that no rounding could explain is refused.
Anything between is left out with a warning that names it, so that a doubt never ends a training run.
"""

from dataclasses import dataclass
from math import isqrt
from typing import TypeVar

import jax
import numpy as np

from ..._support.arrays import AnyArray, dagger, hermitian_part, is_traced, module_of
from ..._transforms.guards import guard
from ..inputs import ArrayInput, as_operator, require
from .sparse import Pattern, Sparse, gathered

T = TypeVar("T")

_LOOSEST = 1e-6  # wide enough for operators computed in float32
# In roundings: of one operation, of a product of matrices, and of a product less a far larger diagonal.
_ONE_OPERATION, _PRODUCTS, _CANCELLATION = 4, 64, 4096


def _defects(operators: AnyArray) -> AnyArray:
    """|A − A†|, with 0 wherever the entry's own size explains it as rounding."""
    xp, excess = module_of(operators), abs(operators - dagger(operators))
    diagonal = _ONE_OPERATION * np.finfo(excess.dtype).eps
    relative = np.where(np.eye(operators.shape[-1]), diagonal, _LOOSEST).astype(excess.dtype)
    return xp.where(excess > xp.broadcast_to(relative, excess.shape) * abs(operators), excess, 0)


def _precision(operator: np.ndarray) -> float:
    """The operator's rounding. It is float32's if the couplings have exactly float32's digits."""
    parts = np.stack([np.real(operator), np.imag(operator)])
    digits = np.ldexp(np.frexp(parts.astype(float))[0], 24)
    single = np.all(digits % 1 == 0) and np.any(np.triu(digits, 1) % 16)
    return float(np.finfo(np.float32 if single else parts.dtype).eps)


def _refused_above(eps: float) -> float:
    """The largest defect over the largest entry. In float32 it allows for 5 GHz taken off beside 1 MHz."""
    return max(_LOOSEST, _CANCELLATION * eps)


def _cancelled(operator: np.ndarray) -> np.ndarray:
    """For each level, the rounding that a subtraction from the diagonal has left in it.

    A difference of two large numbers is a multiple of their last digit, so it ends in zeros. A typed number
    such as 0.5 ends in far more zeros than that, and shows nothing.
    """
    diagonal = abs(np.real(np.diagonal(operator))).astype(float)
    fractions, exponents = np.frexp(diagonal)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    last = np.where(diagonal > 0, np.ldexp((digits & -digits).astype(float), exponents - 53), np.inf)
    last, size = np.minimum.outer(last, last), np.maximum.outer(diagonal, diagonal)
    noise = np.where(last <= _CANCELLATION * _precision(operator) * size, _ONE_OPERATION * last, 0)
    # A product leaves its mark on the couplings too, which a plain decay does not.
    marked = (operator != dagger(operator)) | ((operator != 0) & (abs(operator) <= noise))
    return np.where(marked & ~np.eye(len(operator), dtype=bool), noise, 0).max(1)


def _unexplained(operator: np.ndarray) -> np.ndarray:
    """The defects that are larger than the rounding of the entries which could have caused them."""
    excess, sizes = abs(operator - dagger(operator)), abs(operator)
    dense = bool(sizes.all())
    # Products of matrices leave noise on both sides, and carry it from large entries to the levels near them.
    noisy = dense or np.any(np.triu((excess > 0) & (sizes > 0) & (sizes.T > 0), 1))
    # Each level's scale is the largest entry that a chain of defects links it to.
    linked, scales = dense | (excess > 0), np.maximum(sizes, sizes.T).max(1)
    while np.any((nearby := np.where(linked, scales, 0).max(1)) > scales):
        scales = np.maximum(scales, nearby)
    roundings = _PRODUCTS * len(operator) ** 0.5 if noisy else _ONE_OPERATION
    defects, allowed = _defects(operator), roundings * _precision(operator) * scales
    return np.where(defects > np.maximum(allowed, _cancelled(operator))[:, None], defects, 0)


def _hidden_term(name: str, i: int, j: int, entry: complex, defect: float) -> str:
    term = (
        f"the imaginary part {entry.imag:.6g} of entry {i, i}"
        if i == j
        else f"the difference {defect:.6g} between entries {i, j} and {j, i}"
    )
    return (
        f"`{name}` is not Hermitian: {term} is more than rounding, and is left out. "
        "Decay belongs in `jumps`, and a coupling needs its conjugate."
    )


@dataclass(frozen=True)
class _HiddenTerm:
    name: str

    def __call__(self, operators: np.ndarray) -> str | None:
        for operator in operators.reshape(-1, *operators.shape[-2:]):
            if (defects := _unexplained(operator)).any():
                i, j = (int(level) for level in np.unravel_index(defects.argmax(), defects.shape))
                return _hidden_term(self.name, i, j, operator[i, i], defects[i, j])
        return None


def _expected(name: str) -> str:
    hint = ", with any decay in `jumps`" if name == "hamiltonian" else ""
    return f"`{name}` must be Hermitian{hint}: |A − A†| should be 0"


def _liouvillian_cure(operators: AnyArray, refused: AnyArray) -> str:
    """A hint for a refused matrix that keeps the trace and the Hermiticity of what it acts on."""
    size = isqrt(operators.shape[-1])
    if is_traced(operators) or operators.shape != (size**2, size**2) or size < 2 or not refused.any():
        return ""
    entries = operators.reshape((size,) * 4)
    defects = operators[:: size + 1].sum(0), entries - entries.transpose(1, 0, 3, 2).conj()
    if max(abs(defect).max() for defect in defects) > _LOOSEST * abs(operators).max():
        return ""
    return f"It looks like a Liouvillian: give the ({size}, {size}) Hamiltonian and jumps that it is made of."


@dataclass(frozen=True)
class _SparseDefect:
    """The check of a sparse operator, in which each defect is measured against the two rows that it joins."""

    name: str
    pattern: Pattern
    fatal: bool

    def __call__(self, values: np.ndarray) -> str | None:
        (operators, rows, columns), size = self.pattern.indices, self.pattern.shape[-1]
        for lane in values.reshape(-1, values.shape[-1]):
            excess, scales = (
                abs(lane - gathered(lane, self.pattern.mirrored).conj()),
                np.zeros((operators[-1] + 1, size)),
            )
            np.maximum.at(scales, (operators, rows), abs(lane))
            nearby = np.maximum(scales[operators, rows], scales[operators, columns])
            limit = (
                _refused_above(float(np.finfo(lane.dtype).eps)) * scales.max(1)[operators]
                if self.fatal
                else _PRODUCTS * np.finfo(lane.dtype).eps * nearby
            )
            bad = (excess > limit) & ((rows == columns) | (excess > _LOOSEST * abs(lane)))
            if bad.any():
                worst = np.where(bad, excess, 0).argmax()
                i, j = int(rows[worst]), int(columns[worst])
                if self.fatal:
                    return f"{_expected(self.name)}, but got {excess[worst]:.6g} at index {i, j}."
                return _hidden_term(self.name, i, j, lane[worst], excess[worst])
        return None


def _check_sparse(value: T, operators: Sparse, name: str) -> T:
    operators = jax.lax.stop_gradient(operators) if is_traced(operators) else operators
    values = module_of(operators).asarray(operators.values)
    excess = abs(values - operators.mirrored())
    rounding = _ONE_OPERATION * float(np.finfo(excess.dtype).eps) * abs(values)
    for fatal in (True, False):
        value = guard(
            value,
            (excess > rounding).any(),
            _SparseDefect(name, operators.pattern, fatal),
            values,
            fatal=fatal,
        )
    return value


def check_hermitian(value: T, operators: AnyArray, name: str) -> T:
    """`value`, once the operators (..., N, N) have been checked."""
    if not operators.size:
        return value
    if isinstance(operators, Sparse):
        return _check_sparse(value, operators, name)
    operators = jax.lax.stop_gradient(operators) if is_traced(operators) else np.asarray(operators)
    excess, sizes = abs(operators - dagger(operators)), abs(operators)
    if not is_traced(excess) and not excess.any():
        return value
    largest = sizes.max((-2, -1), keepdims=True)
    eps = float(np.finfo(operators.dtype).eps) if is_traced(operators) else _precision(operators)
    # A defect beyond any rounding is refused. A smaller one is examined further, and may be warned of.
    refused = excess > _refused_above(eps) * largest
    if is_traced(operators):
        # In its own frame a Hamiltonian is nothing but rounding. Energies near 1 are the only scale left.
        refused &= excess > _CANCELLATION * eps
    value = require(value, refused, _expected(name), excess, _liouvillian_cure(operators, refused))
    noise = _PRODUCTS * float(np.finfo(excess.dtype).eps) * largest
    allowed = module_of(noise).where((sizes > 0).all((-2, -1), keepdims=True), noise, 0)
    suspect = (_defects(operators) > allowed).any() & ~refused.any()
    return guard(value, suspect, _HiddenTerm(name), operators, fatal=False)


def as_hermitian(value: ArrayInput, name: str, dimension: int | None = None) -> AnyArray:
    operator = as_operator(value, name, dimension)
    if isinstance(operator, Sparse):
        operator = operator.with_mirror_places()
        operator = check_hermitian(operator, operator, name)
        return operator.holding((operator.values + operator.mirrored()) / 2)
    return hermitian_part(check_hermitian(operator, operator, name))
