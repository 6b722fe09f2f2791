"""A Mølmer–Sørensen gate on two ions, through a mode of motion that is warm.

In the Lamb–Dicke limit a constant force with one loop in phase space gives the gate at any temperature
(Sørensen and Mølmer, Phys. Rev. A 62, 022311, 2000). If the mode's frequency drifts, the loop stays open, and
a warm mode remembers the ions. Shaping the force closes it for a range of drifts. The detuning is 1.
"""

import jax
import numpy as np
from scipy.linalg import expm

import ingrape as ig

jax.config.update("jax_enable_x64", True)

levels, occupation = 14, 0.3
a, x = np.diag(np.arange(1, levels) ** 0.5, 1), np.array([[0, 1], [1, 0]])
spin = (np.kron(x, np.eye(2)) + np.kron(np.eye(2), x)) / 2
populations = (occupation / (1 + occupation)) ** np.arange(levels)
thermal = np.diag(populations / populations.sum())


def gate(drift):
    ions = ig.System((1 + drift) * np.kron(np.eye(4), a.T @ a), drives=[np.kron(spin, a + a.T)])
    return ig.GateProblem(ions, expm(0.25j * np.pi * np.kron(x, x)), spectator=thermal)


drifting = ig.Ensemble([gate(drift) for drift in (-0.01, 0, 0.01)])
constant = ig.PiecewiseConstant(np.full(16, 8**-0.5), duration=4 * np.pi, u_bounds=(-0.7, 0.7))
result = ig.optimize(drifting, constant, max_steps=40)

print(f"The mean infidelity falls from {drifting(constant):.1e} to {result.value:.1e}.")
print(ig.explain(gate(0)))
