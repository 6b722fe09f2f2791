import subprocess
import sys

import pytest


@pytest.mark.slow
def test_a_large_batch_of_fidelities_finishes():
    """Two large batches of `eigh` at once can hang jaxlib on two cores, so a child process does the work."""
    program = """
import jax, numpy as np, ingrape as ig
p, q = np.random.default_rng(0).dirichlet(5 * np.ones(8), (2, 2000))
losses = jax.jit(jax.vmap(jax.value_and_grad(lambda rho, sigma: ig.Infidelity(sigma)(rho))))
for _ in range(10):
    values, _ = losses(p[..., None] * np.eye(8), q[..., None] * np.eye(8))
print(abs(values - (1 - np.sqrt(p * q).sum(1) ** 2)).max())"""
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, timeout=300)
    assert float(child.stdout) < 1e-5
