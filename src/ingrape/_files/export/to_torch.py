"""A JAX function for PyTorch, which is loaded only when it is asked for."""

from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import Any

from ..._support.wrong_arguments import wrong_kind


def to_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function of arrays, as a differentiable function of PyTorch tensors.

    Tensors and arrays share their memory through DLPack, on any device that both libraries see. Derivatives
    of any order work, of complex numbers too, as does `torch.vmap`. Wrap `function` in `jax.jit` first for
    speed.

    Args:
        function: It takes and returns arrays, or lists, tuples and dicts of them. An argument that is not a
            tensor reaches it unchanged.

    Returns:
        The same function of tensors. Those of 64 bits need `jax_enable_x64`.

    Examples:
        >>> import torch
        >>> import ingrape as ig
        >>> flip = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), [1, 0], ig.Infidelity([0, 1]))
        >>> loss = ig.to_torch(lambda u: flip(ig.Pulse(u, 0 * u, 1.0)))  # cos²(u/2)
        >>> u = torch.tensor([torch.pi / 2], requires_grad=True)
        >>> loss(u).backward()
        >>> u.grad
        tensor([-0.5000])
    """
    if not callable(function) or isinstance(function, type):
        raise wrong_kind("function", "be a JAX function of arrays", function)
    if find_spec("torch") is None:
        raise ImportError("`to_torch` needs PyTorch. Install ingrape with its extra `torch`.")
    from .torch_function import call_with_tensors  # noqa: PLC0415 - it loads PyTorch

    @wraps(function, updated=())
    def call(*arguments: Any, **options: Any) -> Any:
        return call_with_tensors(function, arguments, options)

    return call
