"""Every derivative of a function whose gradient is written by hand.

An engine has a forward pass and a backward pass, whose loops have lengths that are found at run time.
`with_custom_gradient` makes a JAX function of them, in three layers:

- A `jax.custom_vjp` holds the two fast passes. It is all that `jax.grad` runs.
- JAX cannot run a `custom_vjp` forwards. So a `jax.custom_jvp` around it gives the tangent as one linear
  operation. Reverse mode transposes that operation, which calls the `custom_vjp`. Forward mode evaluates it,
  by `jax.jvp` of a plain copy of the forward pass. JAX itself builds reverse mode from linearisation and
  transposition in this way (Radul, Paszke, Frostig, Johnson and Maclaurin, arXiv:2204.10923).
- Higher derivatives need only forward mode through the plain passes, because a Hessian is symmetric: the
  pull-back of a gradient is a forward derivative of that gradient (Pearlmutter, Neural Comput. 6, 147, 1994).
  `_Rule` does this bookkeeping. None of it is traced for a gradient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._support.jax_internals import ad
from .operations import (
    Arrays,
    Axes,
    Operation,
    Tangent,
    is_zero,
    lane_count,
    lanes_first,
    lowered,
    zero_tangent,
)

T = TypeVar("T")
Mask = tuple[bool, ...]
PullBack = Callable[[Arrays, Arrays], Arrays]


class Passes(NamedTuple):
    """A function of a pytree, and its hand-written gradient."""

    forward: Callable[[Any], tuple[Array, Any]]
    """`forward(inputs)` gives the output, and what is saved for the backward pass."""
    backward: Callable[[Any, Any, Array, Any], Any]
    """`backward(inputs, saved, cotangent, wanted)` gives the inputs' cotangents, in a tree like theirs.

    `wanted` is such a tree of bools. Where it is false, the result may hold None.
    """


def _picked(mask: Sequence[bool], entries: Sequence[Any]) -> list[Any]:
    return [entry for flag, entry in zip(mask, entries, strict=True) if flag]


def _placed(mask: Sequence[bool], new: Sequence[Any], old: Sequence[Any]) -> list[Any]:
    supply = iter(new)
    return [next(supply) if flag else entry for flag, entry in zip(mask, old, strict=True)]


def _directional_derivative(
    function: Callable[[Arrays], Arrays], inputs: Arrays, moved: Mask, change: Arrays
) -> list[Array]:
    def of_moved(*some: Array) -> list[Array]:
        return list(function(_placed(moved, some, inputs)))

    return jax.jvp(of_moved, _picked(moved, inputs), list(change))[1]


def _batched_pull(
    pull: PullBack, axes: Axes, result_axes: Axes, inputs: Arrays, cotangents: Arrays
) -> Arrays:
    """`pull` in each lane. An input that the lanes share gets the sum of their cotangents."""
    each = jax.vmap(lambda x, c: list(pull(x, c)), (list(axes), 0))(list(inputs), list(cotangents))
    return [
        part.sum(0) if axis is None else jnp.moveaxis(part, 0, axis)
        for part, axis in zip(each, result_axes, strict=True)
    ]


class _Rule(NamedTuple):
    """A function of a list of arrays, and its pull-back. JAX must be able to differentiate both forwards."""

    value: Callable[[Arrays], Arrays]
    pull: Callable[[Mask, Arrays, Arrays], Arrays]
    """`pull(wanted, inputs, cotangents)` gives the cotangents of the wanted inputs."""

    def _curvature(
        self, wanted: Mask, inputs: Arrays, weights: Arrays, moved: Mask, change: Arrays
    ) -> Arrays:
        """The Hessian of weights·value, applied to a change in the `moved` inputs."""
        return (
            _directional_derivative(lambda x: self.pull(wanted, x, weights), inputs, moved, change)
            if any(wanted)
            else []
        )

    def tangent(self, moved: Mask) -> "_Rule":
        """The rule that takes the inputs and the changes in the `moved` ones to the change in the value."""
        size = len(moved)

        def pull(wanted: Mask, inputs: Arrays, cotangents: Arrays) -> Arrays:
            point, asked = inputs[:size], tuple(_placed(moved, wanted[size:], moved))
            linear = self.pull(asked, point, cotangents) if any(asked) else []
            return [*self._curvature(wanted[:size], point, cotangents, moved, inputs[size:]), *linear]

        return _Rule(
            lambda inputs: _directional_derivative(self.value, inputs[:size], moved, inputs[size:]), pull
        )

    def adjoint(self, asked: Mask) -> "_Rule":
        """The rule that takes the inputs and the value's cotangents to those of the `asked` inputs."""
        size = len(asked)

        def pull(wanted: Mask, inputs: Arrays, change: Arrays) -> Arrays:
            point, linear = inputs[:size], []
            if any(wanted[size:]):
                linear = _picked(wanted[size:], _directional_derivative(self.value, point, asked, change))
            return [*self._curvature(wanted[:size], point, inputs[size:], asked, change), *linear]

        return _Rule(lambda inputs: self.pull(asked, inputs[:size], inputs[size:]), pull)

    def batched(self, axes: Axes, lanes: int) -> "_Rule":
        """The rule under `vmap`. Every value has its lanes first."""

        def pull(wanted: Mask, inputs: Arrays, cotangents: Arrays) -> Arrays:
            return _batched_pull(partial(self.pull, wanted), axes, _picked(wanted, axes), inputs, cotangents)

        value = jax.vmap(lambda x: list(self.value(x)), (list(axes),), axis_size=lanes)
        return _Rule(lambda inputs: value(list(inputs)), pull)


@dataclass(frozen=True)
class _Computed(Operation):
    """A value that is already computed, with a rule's derivatives. The other operands are its inputs."""

    rule: _Rule

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        lanes, inputs = lane_count(operands, axes), operands[self.count :]
        values = [lanes_first(x, axis, lanes) for x, axis in zip(operands[: self.count], axes, strict=False)]
        batched = type(self)(self.count, self.rule.batched(axes[self.count :], lanes))
        return batched(*values, *inputs), [0] * self.count

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        values, changes = self(*operands), tangents[self.count :]
        moved = tuple(not is_zero(change) for change in changes)
        if not any(moved):
            return values, list(map(zero_tangent, values))
        change = _Tangent(self.count, self.rule.tangent(moved))
        return values, change(*operands, *_picked(moved, changes))


@dataclass(frozen=True)
class _Tangent(_Computed):
    """Computes a tangent rule. Its first operands give only the types."""

    def run(self, operands: Arrays) -> Arrays:
        with jax.default_matmul_precision("highest"):
            return self.rule.value(operands[self.count :])

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        return lowered(self.run, context, operands)

    def transpose(self, cotangents: Sequence[Tangent], operands: Sequence[Any]) -> Sequence[Tangent | None]:
        asked = tuple(map(ad.is_undefined_primal, operands[self.count :]))
        # It is linear in the unknown operands, so zeros can stand for them.
        inputs = [
            jnp.zeros(x.aval.shape, x.aval.dtype) if unknown else x
            for x, unknown in zip(operands[self.count :], asked, strict=True)
        ]
        inputs += map(ad.instantiate_zeros, cotangents)
        adjoint = self.rule.adjoint(asked)
        with jax.default_matmul_precision("highest"):
            pulled = _with_derivatives(adjoint.value(jax.lax.stop_gradient(inputs)), adjoint, inputs)
        return [None] * self.count + _placed(asked, pulled, [None] * len(asked))


def _with_derivatives(value: T, rule: _Rule, inputs: Any) -> T:
    """`value`, which must be `rule.value` of the leaves of `inputs`, with the rule's derivatives."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(value))
    return jax.tree.unflatten(structure, _Computed(len(leaves), rule)(*leaves, *jax.tree.leaves(inputs)))


@dataclass(frozen=True)
class _FirstTangent(Operation):
    """The tangent of a `custom_vjp`, whose transpose is that function's own backward pass.

    The operands are those of `tangent`, followed by the `num_saved` residuals that `pull_back` takes.
    """

    tangent: _Tangent
    pull_back: PullBack
    num_moved: int
    num_saved: int

    def _split(self, operands: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
        cut = len(operands) - self.num_saved
        return operands[:cut], operands[cut:]

    def run(self, operands: Arrays) -> Arrays:
        return self.tangent.run(self._split(operands)[0])

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        return lowered(self.run, context, operands)

    def jvp(self, operands: Arrays, tangents: Sequence[Tangent]) -> tuple[Arrays, Sequence[Tangent]]:
        return self.tangent.jvp(self._split(operands)[0], self._split(tangents)[0])

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        lanes, (own_axes, saved_axes) = lane_count(operands, axes), self._split(axes)
        tangent = _Tangent(1, self.tangent.rule.batched(own_axes[1:], lanes))
        pull_back = partial(_batched_pull, self.pull_back, saved_axes, own_axes[-self.num_moved :])
        batched = _FirstTangent(1, tangent, pull_back, self.num_moved, self.num_saved)
        return batched(lanes_first(operands[0], axes[0], lanes), *operands[1:]), [0]

    def transpose(self, cotangents: Sequence[Tangent], operands: Sequence[Any]) -> Sequence[Tangent | None]:
        if is_zero(cotangents[0]):
            return [None] * len(operands)
        own, saved = self._split(operands)
        with jax.default_matmul_precision("highest"):
            pulled = zip(own[-self.num_moved :], self.pull_back(saved, cotangents), strict=True)
        linear = [part if ad.is_undefined_primal(change) else None for change, part in pulled]
        return [None] * (len(own) - self.num_moved) + linear + [None] * len(saved)


class _Function(NamedTuple):
    """`Passes` on the leaves of their inputs."""

    fast: Passes
    plain: Passes
    structure: Any
    variables: Mask
    """Which leaves can have a derivative."""

    def forward(self, passes: Passes, leaves: Arrays) -> tuple[Array, Any]:
        return passes.forward(self.structure.unflatten(leaves))

    def backward(self, passes: Passes, wanted: Mask, leaves: Arrays, saved: Any, cotangent: Array) -> Arrays:
        inputs, mask = map(self.structure.unflatten, (leaves, wanted))
        return _picked(wanted, self.structure.flatten_up_to(passes.backward(inputs, saved, cotangent, mask)))

    def rule(self) -> _Rule:
        def pull(wanted: Mask, leaves: Arrays, cotangents: Arrays) -> Arrays:
            return self.backward(self.plain, wanted, leaves, self.forward(self.plain, leaves)[1], *cotangents)

        return _Rule(lambda leaves: self.forward(self.plain, leaves)[:1], pull)


def _vjp_forward(function: _Function, _wanted: Mask, leaves: Arrays) -> tuple[Array, Any]:
    output, saved = function.forward(function.fast, jax.lax.stop_gradient(leaves))
    return _with_derivatives(output, function.rule(), leaves), (leaves, saved)


def _vjp_backward(function: _Function, wanted: Mask, kept: Any, cotangent: Array) -> tuple[Any]:
    leaves, saved = kept
    pulled = function.backward(function.fast, wanted, *jax.lax.stop_gradient((leaves, saved, cotangent)))
    pulled = _with_derivatives(pulled, function.rule().adjoint(wanted), (leaves, cotangent))
    return (_placed(wanted, pulled, [None] * len(wanted)),)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _in_reverse_mode(function: _Function, wanted: Mask, leaves: Arrays) -> Array:
    return _vjp_forward(function, wanted, leaves)[0]


_in_reverse_mode.defvjp(_vjp_forward, _vjp_backward)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_both_modes(function: _Function, leaves: Arrays) -> Array:
    return _in_reverse_mode(function, function.variables, leaves)


@partial(_in_both_modes.defjvp, symbolic_zeros=True)
def _jvp(function: _Function, primals: tuple[Arrays], tangents: tuple[Sequence[Any]]) -> Any:
    (leaves,), (changes,) = primals, tangents
    moved = tuple(
        is_variable and not isinstance(change, SymbolicZero)
        for is_variable, change in zip(function.variables, changes, strict=True)
    )
    if not any(moved):
        output = _in_both_modes(function, leaves)
        return output, jnp.zeros_like(output)
    output, pull_back = jax.vjp(
        lambda *some: _in_reverse_mode(function, moved, _placed(moved, some, leaves)), *_picked(moved, leaves)
    )
    saved, structure = jax.tree.flatten(pull_back)
    tangent = _FirstTangent(
        1,
        _Tangent(1, function.rule().tangent(moved)),
        lambda saved, cotangents: structure.unflatten(saved)(*cotangents),
        sum(moved),
        len(saved),
    )
    return output, tangent(output, *leaves, *_picked(moved, changes), *saved)[0]


def with_custom_gradient(fast: Passes, plain: Passes, inputs: Any, constants: Any = ()) -> Array:
    """The output of `fast.forward(inputs)`, with derivatives of every order in both modes.

    Args:
        fast: The passes for the value and the gradient. JAX never differentiates them.
        plain: The same passes, in code that JAX can differentiate forwards.
        inputs: A pytree that holds every traced value that the passes read.
        constants: The last part of `inputs`, if that is to have no derivative.
    """
    leaves, structure = jax.tree.flatten(inputs)
    leaves, first_constant = list(map(jnp.asarray, leaves)), len(leaves) - len(jax.tree.leaves(constants))
    variables = tuple(k < first_constant and eqx.is_inexact_array(leaf) for k, leaf in enumerate(leaves))
    return _in_both_modes(_Function(fast, plain, structure, variables), leaves)
