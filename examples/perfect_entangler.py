"""The shortest gate of any kind that can turn some product state into a Bell state.

Such a perfect entangler is known by its spectrum in the magic basis: 0 lies in the convex hull of the four
eigenvalues of UᵀU (Zhang, Vala, Sastry and Whaley, Phys. Rev. A 67, 042313, 2003). Watts and others wrote
that as a polynomial in Makhlin's invariants (Phys. Rev. A 91, 062306, 2015), which is 0 on the edge of the
set. Under an exchange J(XX + YY)/2 no gate gets there sooner than √iSWAP, at JT = π/4.
"""

import jax
import jax.numpy as jnp
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
magic = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / 2**0.5


def distance_from_entanglers(gate, _target):
    gate = magic.conj().T @ gate @ magic
    square, determinant = gate.T @ gate, jnp.linalg.det(gate)
    first = jnp.trace(square) ** 2 / (16 * determinant)
    second = (jnp.trace(square) ** 2 - jnp.trace(square @ square)) / (4 * determinant)
    return second.real * abs(first) - first.real


exchange = (np.kron(x, x) + np.kron(y, y)) / 2
qubits = ig.System(exchange + np.kron(z, np.eye(2)), drives=[np.kron(z, np.eye(2)), np.kron(x, np.eye(2))])
time = [ig.penalties.Duration(1.0)]
problem = ig.GateProblem(qubits, np.eye(4), measure=distance_from_entanglers, penalties=time)
guess = ig.controls.FreeDuration(ig.PiecewiseConstant(np.zeros((10, 2)), duration=0.5, u_bounds=(-2, 2)))
result = ig.optimize(problem, guess, at_most={"objective": 1e-8})

print(f"JT = {result.pulse.duration:.4f}, beside π/4 = {np.pi / 4:.4f}")
