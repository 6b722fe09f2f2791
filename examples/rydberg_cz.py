"""The fastest CZ gate on two Rydberg atoms under one laser, whose phase alone is shaped.

Jandura and Pupillo (arXiv:2202.00903) found TΩ = 7.612 for a perfect blockade. Here Ω = 1.
"""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

# Each atom has the levels 0, 1 and r. The blockade forbids |rr⟩, the last of the nine states.
excite = np.outer([0, 0, 1], [0, 1, 0])
both = (np.kron(excite, np.eye(3)) + np.kron(np.eye(3), excite))[:8, :8]
atoms = ig.System(np.zeros((8, 8)), drives=[(both + both.T) / 2, 1j * (both - both.T) / 2])
time = [ig.penalties.Duration(1.0)]
cz = ig.GateProblem(atoms, np.diag([1, 1, 1, -1]), subspace=[0, 1, 3, 4], free_phases=(2, 2), penalties=time)

phases = np.random.default_rng(0).uniform(-1, 1, 100)
guess = ig.controls.FreeDuration(ig.controls.Polar(1.0, phases, duration=8.0, amplitude_bounds=(1, 1)))
result = ig.optimize(cz, guess, at_most={"objective": 1e-9})

report = cz.report(result.pulse)
print(f"TΩ = {result.pulse.duration:.4f}\n{report}")
