"""Which entries of a function's result can depend on some entries of its argument, whatever those hold.

A slope of 0 proves nothing, since a saturated amplifier has one too. So the function is traced, and its
operations are run with a mask beside each value that marks the entries which may vary. This is the activity
analysis of automatic differentiation (Hascoët, Naumann and Pascual, Future Gener. Comput. Syst. 21, 1401),
entry by entry. An operation that is not listed here is taken to mix all of its entries, so an entry may be
marked needlessly, but never missed.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support.jax_internals import Literal, bind, jaxpr_and_constants

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy copy_p cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le lgamma log log1p logistic lt max min ne neg not or pow real rem round rsqrt sign
    sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)
# These move entries, or add them up. The slice picks the operands that hold entries, and not indices.
_ROUTING = dict.fromkeys(
    """
    broadcast_in_dim concatenate cumsum pad reduce_sum reshape rev slice split squeeze stack tile transpose
    unstack
    """.split(),  # noqa: SIM905
    slice(None),
) | {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(None, None, 2),
    "scatter-add": slice(None, None, 2),
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class _Marked(NamedTuple):
    value: Any
    varies: Any
    """A mask of the value's shape, or None if nothing that it was computed from varies."""

    def mask(self) -> Bool[Array, "..."]:
        return jnp.zeros(np.shape(self.value), bool) if self.varies is None else self.varies

    def may_be_nonzero(self) -> Bool[Array, "..."]:
        return self.mask() | (self.value != 0)


def _nonzero_results(equation: Any, operands: Sequence[_Marked], masks: dict[int, Array]) -> list[Array]:
    """With these masks, as ones and zeros, in place of the operands at their positions."""
    values = [
        masks[position].astype(jax.typeof(each.value).dtype) if position in masks else each.value
        for position, each in enumerate(operands)
    ]
    return [result != 0 for result in bind(equation, values)]


def _masks(equation: Any, operands: Sequence[_Marked]) -> Sequence[Array]:
    """One for each result, which it may still have to be broadcast to."""
    name, masks = equation.primitive.name, [each.mask() for each in operands]
    if name in _ELEMENTWISE:
        return [reduce(jnp.logical_or, masks)]
    if name in ("mul", "dot_general"):  # a factor that is fixed at 0 hides the other one
        left, right = operands
        pairs = (left.mask(), right.may_be_nonzero()), (left.may_be_nonzero(), right.mask())
        first, second = (_nonzero_results(equation, operands, dict(enumerate(pair)))[0] for pair in pairs)
        return [first | second]
    if name == "select_n":
        return [masks[0] | jax.lax.select_n(operands[0].value, *masks[1:])]
    routed = range(len(operands))[_ROUTING.get(name, slice(0))]
    if all(position in routed or each.varies is None for position, each in enumerate(operands)):
        return _nonzero_results(equation, operands, {position: masks[position] for position in routed})
    return [reduce(jnp.logical_or, map(jnp.any, masks))] * len(equation.outvars)


def _run(traced: Any, arguments: Sequence[_Marked]) -> list[_Marked]:
    jaxpr, constants = jaxpr_and_constants(traced)
    inputs = [*(_Marked(constant, None) for constant in constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Marked]:
        return [_Marked(atom.val, None) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if (body := equation.params.get(_CALLS.get(equation.primitive.name, ""))) is not None:
            results = _run(body, operands)
        else:
            results = [_Marked(value, None) for value in bind(equation, [each.value for each in operands])]
            if any(each.varies is not None for each in operands):
                results = [
                    _Marked(each.value, jnp.broadcast_to(mask, np.shape(each.value)))
                    for each, mask in zip(results, _masks(equation, operands), strict=True)
                ]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def may_vary(
    function: Callable[[Array], Array], point: Array, free: Bool[Array, "..."]
) -> Bool[Array, "..."]:
    """False for an entry of `function(x)` that is the same whatever x holds in place of `point[free]`."""
    (result,) = _run(jax.make_jaxpr(function)(point), [_Marked(point, free)])
    return result.mask()
