"""Operators, alone and in stacks, whether they are held in full or sparsely."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import (
    AnyArray,
    as_complex,
    complex_type,
    dagger,
    hermitian_part,
    is_traced,
    module_of,
    product,
)
from .compact import in_full
from .outlines import with_outline
from .sparse import Pattern, Sparse, added_up, gathered, is_sparse


def stored(operator: AnyArray) -> Any:
    """An operator as a system holds it: complex and on the device, whether it is an array or sparse."""
    return with_outline(jax.tree.map(as_complex, operator), [operator], lambda outline: outline)


def stays_sparse(operators: list[AnyArray], wanted: bool = False) -> bool:
    """Whether a stack of them is sparse. It is if any of them is, unless a full one is traced."""
    full = [operator for operator in operators if not is_sparse(operator)]
    return (wanted or len(full) < len(operators)) and not is_traced(full)


def _all_sparse(operators: list[AnyArray]) -> list[Sparse]:
    return [x if is_sparse(x) else Sparse.of_array(x) for x in operators]


def stack_operators(operators: list[AnyArray], dimension: int, sparse: bool = False) -> Any:
    """The operators as one stack (K, N, N), which may be empty."""
    if not operators:
        return as_complex(np.zeros((0, dimension, dimension)))
    if stays_sparse(operators, sparse):
        stack = stored(Sparse.stack(_all_sparse(operators)))
    elif is_traced(operators):
        stack = jnp.stack([as_complex(in_full(operator)).astype(complex) for operator in operators])
    else:
        return as_complex(np.stack(operators))
    return with_outline(stack, operators, lambda *outlines: stack_operators(list(outlines), dimension))


def joined(first: Any, second: Any) -> Any:
    """Two stacks as one."""
    if not (len(first) and len(second)):
        return first if len(first) else second
    kind = np.result_type(first.dtype, second.dtype)
    if not (is_sparse(first) and is_sparse(second)):
        parts = [in_full(stack).astype(kind) for stack in (first, second)]
        return module_of(parts).concatenate(parts)
    places = np.concatenate([first.pattern.places, second.pattern.places + prod(first.shape)])
    parts = [stack.values.astype(kind) for stack in (first, second)]
    pattern = Pattern((len(first) + len(second), *first.shape[1:]), places)
    return Sparse(module_of(parts).concatenate(parts), pattern)


def entries(operator: Any) -> AnyArray:
    return operator.values if is_sparse(operator) else operator


def is_zero(operator: Any) -> bool:
    """Whether it is known to be 0. A traced array could hold anything."""
    values = entries(operator)
    return not values.size or not (is_traced(values) or np.asarray(values).any())


def scaled(factor: AnyArray, operator: Any) -> Any:
    if not is_traced((factor, operator)):
        return jax.tree.map(lambda values: values * np.asarray(factor)[()], operator)
    result = jax.tree.map(
        lambda values: as_complex(values).astype(complex) * jnp.asarray(factor, complex), operator
    )

    def turned(values: np.ndarray) -> np.ndarray:
        return (1 + 1j) * (values != 0) if jnp.iscomplexobj(factor) else values

    return with_outline(result, [operator], lambda outline: jax.tree.map(turned, outline))


def zero_like(operator: Any) -> Any:
    """A zero operator that is concrete, so that its zeros are known."""
    if not is_sparse(operator):
        return np.zeros(operator.shape, operator.dtype)
    return Sparse(np.zeros(1, operator.dtype), Pattern(operator.shape, np.zeros(1, int)))


def summed(operators: list[AnyArray]) -> Any:
    if len(operators) == 1:
        return operators[0]
    if stays_sparse(operators):
        stack = Sparse.stack(_all_sparse(operators))
        total = Sparse.of_entries(stack.shape[1:], *stack.pattern.indices[1:], stack.values)
    else:
        total = stack_operators(operators, 0).sum(0) if is_traced(operators) else np.sum(operators, 0)
    return with_outline(total, operators, lambda *outlines: summed(list(outlines)))


def summed_squares(stack: Any) -> Any:
    """ΣL†L, as a stack of one, for any leading axes of lanes. A sparse stack with short rows stays sparse."""
    xp, size = module_of(entries(stack)), stack.shape[-1]
    if is_sparse(stack):
        rows = stack.pattern.places // size
        starts, lengths = np.searchsorted(rows, rows), np.bincount(rows)[rows]
        if lengths.sum() <= size**2:  # Each entry meets every one in its own row.
            left = np.repeat(np.arange(len(rows)), lengths)
            right = np.arange(len(left)) + np.repeat(starts + lengths - np.cumsum(lengths), lengths)
            columns, values = stack.pattern.indices[2], xp.asarray(stack.values)
            places, groups = np.unique(columns[left] * size + columns[right], return_inverse=True)
            products = gathered(values, left).conj() * gathered(values, right)
            return Sparse(added_up(products, groups, len(places)), Pattern((1, size, size), places))
        stack = stack.to_array()
    rows = xp.asarray(stack).reshape(*stack.shape[:-3], 1, -1, size)
    return product(dagger(rows), rows)


def hermitian_parts(operator: Any) -> tuple[Any, Any]:
    """The Hermitian A and B for which the operator is A + iB."""
    if not is_sparse(operator):
        operator = operator.astype(complex_type(operator.dtype))
        return hermitian_part(operator), (operator - dagger(operator)) / 2j
    operator = operator.with_mirror_places()
    operator = operator.holding(operator.values.astype(complex_type(operator.dtype)))
    values, mirrored = operator.values, operator.mirrored()
    return operator.holding((values + mirrored) / 2), operator.holding((values - mirrored) / 2j)
