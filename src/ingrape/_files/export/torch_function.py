"""JAX's transformations as the rules of a `torch.autograd.Function`.

Each rule is itself a JAX function that is called in the same way, so derivatives of any order and batches
compose. For complex numbers, PyTorch's gradient is the conjugate of JAX's cotangent.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import torch  # pyright: ignore[reportMissingImports]
from jaxtyping import Array

from ..._support.wrong_arguments import kind_of

Flat = Callable[..., Sequence[Array]]
"""From some arrays to a list of arrays."""


def _as_array(tensor: Any) -> Array:
    if tensor.dtype in (torch.float64, torch.complex128) and not jax.config.values["jax_enable_x64"]:
        raise ValueError(
            f"a tensor is {tensor.dtype}, which JAX would round to 32 bits. Call "
            'jax.config.update("jax_enable_x64", True) first, or convert the tensor.'
        )
    # DLPack knows nothing of lazy conjugates, and JAX nothing of strides. A plain tensor is not copied.
    return jnp.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())


def _is_inexact(tensor: Any) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _of_some(function: Flat, arrays: Sequence[Array], chosen: Sequence[bool]) -> tuple[Flat, list[Array]]:
    """The function of the chosen arguments alone, with those."""

    def partly(*some: Array) -> Sequence[Array]:
        supply = iter(some)
        return function(*(next(supply) if own else array for array, own in zip(arrays, chosen, strict=True)))

    return partly, [array for array, own in zip(arrays, chosen, strict=True) if own]


def _linearized(
    function: Flat, arrays: Sequence[Array], chosen: Sequence[bool]
) -> tuple[Sequence[Array], Flat]:
    """The outputs, and the map from the gradients of the inexact ones to those of the chosen arguments."""
    partly, some = _of_some(function, arrays, chosen)

    def inexact(*some: Array) -> tuple[list[Array], Sequence[Array]]:
        return list(filter(eqx.is_inexact_array, outputs := partly(*some))), outputs

    _, pull, outputs = jax.vjp(inexact, *some, has_aux=True)
    return outputs, lambda *gradients: list(map(jnp.conj, pull(list(map(jnp.conj, gradients)))))


class _Call:
    """One call, which keeps its pull-back, so that a first derivative does not run the function again."""

    def __init__(self, function: Flat, tensors: Sequence[Any]) -> None:
        self.function = function
        self.chosen = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
        self.pull: Flat | None = None


def _apply(function: Flat, tensors: Sequence[Any]) -> tuple[Any, ...]:
    return _Function.apply(_Call(function, tensors), *tensors)  # pyright: ignore[reportReturnType]


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Any) -> tuple[Any, ...]:
        arrays = list(map(_as_array, tensors))
        if any(call.chosen):
            outputs, call.pull = _linearized(call.function, arrays, call.chosen)
        else:
            outputs = call.function(*arrays)
        jax.block_until_ready((outputs, call.pull))  # From here on, the caller may change the tensors.
        taken, results = {tensor.data_ptr() for tensor in tensors}, []
        for tensor in map(torch.from_dlpack, outputs):  # pyright: ignore[reportPrivateImportUsage]
            results.append(tensor.clone() if tensor.data_ptr() in taken else tensor)
            taken.add(tensor.data_ptr())
        return tuple(results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call, *tensors = inputs
        ctx.inexact = list(map(_is_inexact, output))
        ctx.mark_non_differentiable(*(tensor for tensor in output if not _is_inexact(tensor)))
        # The pull-back may share memory with any of these. Saved, they make PyTorch refuse a change in place.
        ctx.save_for_backward(*tensors, *output)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Any) -> tuple[Any, ...]:
        call, chosen = ctx.call, list(ctx.needs_input_grad[1:])
        tensors, count = ctx.saved_tensors[: len(chosen)], len(chosen)
        gradients = [each for each, is_inexact in zip(grad_outputs, ctx.inexact, strict=True) if is_inexact]

        def pulled(*arrays: Array) -> Sequence[Array]:
            return _linearized(call.function, arrays[:count], chosen)[1](*arrays[count:])

        if call.pull is not None and call.chosen == chosen and not torch.is_grad_enabled():
            found = iter(_apply(call.pull, gradients))
        else:
            found = iter(_apply(pulled, [*tensors, *gradients]))
        return None, *(next(found) if own else None for own in chosen)

    @staticmethod
    def jvp(ctx: Any, *grad_inputs: Any) -> tuple[Any, ...]:
        tensors, function = ctx.saved_tensors, ctx.call.function
        chosen = [x is not None and _is_inexact(own) for x, own in zip(grad_inputs[1:], tensors, strict=True)]

        def pushed(*arrays: Array) -> Sequence[Array]:
            partly, some = _of_some(function, arrays[: len(chosen)], chosen)
            return list(filter(eqx.is_inexact_array, jax.jvp(partly, some, list(arrays[len(chosen) :]))[1]))

        found = iter(
            _apply(pushed, [*tensors, *(x for x, own in zip(grad_inputs[1:], chosen, strict=True) if own)])
        )
        return tuple(next(found) if is_inexact else None for is_inexact in ctx.inexact)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, int]:
        call, *tensors = args
        return _apply(jax.vmap(call.function, in_dims[1:]), tensors), 0


def call_with_tensors(function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    leaves, inputs = jax.tree.flatten((arguments, options))
    is_tensor, structures = [isinstance(leaf, torch.Tensor) for leaf in leaves], []

    def flat(*leaves: Any) -> list[Array]:
        arguments, options = jax.tree.unflatten(inputs, leaves)
        outputs, structure = jax.tree.flatten(returned := function(*arguments, **options))
        if not outputs or not all(map(eqx.is_array_like, outputs)):
            raise TypeError(f"`function` must return arrays, but returned {kind_of(returned)}.")
        structures.append(structure)
        return list(map(jnp.asarray, outputs))

    results = _apply(*_of_some(flat, leaves, is_tensor))
    return jax.tree.unflatten(structures[0], results)
