"""`to_torch`, against PyTorch's own finite differences."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close

import ingrape as ig

pytestmark = pytest.mark.slow
QUBIT = ig.Qubit(1.0, 0.1, 0.01)


@pytest.fixture
def torch():
    (torch := importlib.import_module("torch")).manual_seed(0)
    return torch


def mixed(z, x, *, power):
    return {
        "complex": (z * x).sum(-1) ** power * z.conj()[..., 0],
        "real": jnp.abs(z) * x,
        "count": (x > 0).sum(),
    }


def test_a_batch_of_evolutions_passes_gradcheck(torch):
    def final(u, n, omega):
        return ig.evolve(ig.Qubit(omega, 0.1, 0.01), ig.Pulse(u, n, 0.5), [0.6, 0.8j])

    inputs = [(1 + torch.rand(shape, dtype=torch.float64)).requires_grad_() for shape in ((2, 3), (2, 3), ())]
    assert torch.autograd.gradcheck(ig.to_torch(jax.jit(jax.vmap(final, (0, 0, None)))), inputs)


def test_complex_numbers_to_any_order_and_in_either_mode(torch):
    def function(z, x):
        found = ig.to_torch(mixed)(z, x, power=2)
        assert not found["count"].requires_grad
        return found["complex"], found["real"]

    inputs = [torch.randn(2, dtype=dtype, requires_grad=True) for dtype in (torch.complex128, torch.float64)]
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs)


def test_torch_transforms_it(torch):
    function, x = (
        ig.to_torch(lambda x, index: jnp.sin(x)[index] * x[0]),
        torch.randn(2, 5, dtype=torch.float64),
    )
    slopes = torch.vmap(torch.func.grad(function), (1, None))(x, torch.tensor(1))
    assert_close(slopes.numpy(), np.c_[x[1].sin(), x[1].cos() * x[0]], 1e-15)
    jacobian = torch.func.jacrev(ig.to_torch(jnp.sin))(x[0])
    assert_close(jacobian.numpy(), np.diag(x[0].cos()), 1e-15)


def test_memory_is_shared_both_ways(torch):
    seen = []

    def double(x):
        seen.extend([x, y := 2 * x])
        return y

    result = ig.to_torch(double)(tensor := torch.ones(1000))
    assert [x.unsafe_buffer_pointer() for x in seen] == [tensor.data_ptr(), result.data_ptr()]
    assert ig.to_torch(lambda x: x)(tensor).data_ptr() != tensor.data_ptr()


def test_views_are_read_as_they_show(torch):
    z = torch.randn(3, 4, dtype=torch.complex128)
    for view in (z.T, z.conj(), z[1:, ::2], z.conj().imag, z[0].expand(2, 4), z.real.flatten()[1:]):
        assert torch.equal(ig.to_torch(lambda x: 1 * x)(view), view)


def test_the_function_runs_once_for_a_gradient(torch):
    calls, x = [], torch.ones(3, requires_grad=True)
    ig.to_torch(lambda x: calls.append(1) or (x**2).sum())(x).backward()
    assert (calls, x.grad.tolist()) == ([1], [2, 2, 2])


@pytest.mark.parametrize("changed", [0, 1])
def test_a_change_in_place_cannot_spoil_a_gradient(changed, torch):
    x = torch.ones(3, requires_grad=True) + 0
    tensors = x, ig.to_torch(lambda x: jnp.exp(x) * x)(x)
    tensors[changed].add_(1)
    with pytest.raises(RuntimeError, match="inplace"):
        tensors[1].sum().backward()


def test_digits_are_not_dropped_in_silence(torch):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        ig.to_torch(jnp.sin)(torch.ones(2, dtype=torch.float64))


@pytest.mark.parametrize(
    "use",
    [
        lambda x: ig.Pulse(x, None, 1.0),
        lambda x: ig.Pulse([x[0], 1.0], None, 1.0),
        lambda x: ig.PiecewiseConstant([1.0, 2.0], duration=x[0]),
        lambda x: ig.PiecewiseConstant([1.0, 2.0], duration=1.0, u_bounds=(-x[0], x[0])),
        lambda x: ig.Qubit(x[0], 0.1, 0.01),
        lambda x: ig.System(x.diag(), [np.eye(2)]),
        lambda x: ig.System(np.eye(2), x.diag()[None]),
        lambda x: ig.evolve(QUBIT, x, [1, 0]),
        lambda x: ig.evolve(QUBIT, ig.Pulse([0], [0], 1), x / 2**0.5),
        lambda x: ig.Distance(x / 2**0.5),
        lambda x: ig.GateProblem(QUBIT, x.diag()),
        lambda x: ig.penalties.Energy(x[0]),
        lambda x: ig.from_bloch([x[0], 0, 0]),
    ],
)
def test_a_tensor_that_needs_a_gradient_is_sent_to_to_torch(use, torch):
    with pytest.raises((TypeError, ValueError), match="to_torch"):
        use(torch.ones(2, requires_grad=True))
