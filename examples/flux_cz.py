"""A CZ gate by a flux pulse: from the generator's samples, through a measured line, to a nonlinear coupler.

Times are in nanoseconds. The "measurement" of the line is simulated here, noise included.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import ingrape as ig
from ingrape import controls

jax.config.update("jax_enable_x64", True)

# An oscilloscope's trace of a step, at 20 GS/s. The line rises in 1 ns, overshoots, and then settles slowly.
times = np.arange(801) / 20
line = signal.lti([11.5, 1], np.polymul([10, 1], [0.09, 0.36, 1]))
trace = signal.step(line, T=times)[1] + 5e-4 * np.random.default_rng(0).normal(size=801) * (times > 0)

# Two transmons, detuned so that |11⟩ meets |20⟩. The coupler makes them exchange, and shifts the first.
lower = np.diag([1, 2**0.5], 1)
a, b = np.kron(lower, np.eye(3)), np.kron(np.eye(3), lower)
drift = 2 * np.pi * (0.26 * a.T @ a - 0.125 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b))
coupled, qubits = a.T @ b + b.T @ a + a.T @ a, [0, 1, 3, 4]
cz = ig.GateProblem(ig.System(drift, [coupled]), np.diag([1, 1, 1, -1]), subspace=qubits, free_phases=(2, 2))


def coupling(flux, xp=jnp):
    """g²/Δ through a coupler at 7 GHz·√cos(π·flux), less the direct coupling that cancels it at rest."""
    return 2 * np.pi * 0.15**2 * (1 / (5 - 7 * xp.sqrt(xp.cos(np.pi * flux))) + 1 / 2)


# The generator plays 60 samples of a spline at 2 GS/s. Its bounds hold there, and the line overshoots them.
shape = controls.Spline(np.full(12, 0.24), duration=30.0, segments=60, u_bounds=(0, 0.25), envelope=None)
arriving = controls.Line(controls.Held(shape), step_response=(times, trace), oversample=1, tail=6.0)
guess = controls.Mapped(arriving, lambda t, u, n: (coupling(u), None))

results = {"staircase": ig.optimize(cz, guess)}  # It warns that the real loss is far higher.
results["continuous"] = ig.optimize(cz, results["staircase"].control, accuracy=1e-8)


def infidelity_by_scipy(samples):
    """From the generator's samples and the trace alone."""
    jumps = np.zeros(601)
    jumps[::10] = np.diff(samples, prepend=0, append=0)
    flux = np.convolve(jumps, trace)[: len(times)]

    def slope(t, kets):
        hamiltonian = drift + coupling(np.interp(t, times, flux), np) * coupled
        return -1j * (hamiltonian @ kets.reshape(9, 4)).ravel()

    kets = np.eye(9, dtype=complex)[:, qubits].ravel()
    for span in pairwise(times[:721]):  # between the corners of the trace
        kets = solve_ivp(slope, span, kets, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    block = kets.reshape(9, 4)[qubits]

    def infidelity(angles):
        overlap = np.vdot(np.exp(1j * np.array([0, *angles, sum(angles) + np.pi])), np.diag(block))
        return 1 - (abs(overlap) ** 2 + np.sum(abs(block) ** 2)) / 20

    return minimize(infidelity, np.angle(np.diag(block)[1:3]), method="Nelder-Mead", tol=1e-13).fun


confirmed = {name: infidelity_by_scipy(result.control.waveform().u[:, 0]) for name, result in results.items()}
for name, result in results.items():
    reported = f"{result.value:.3e} with a sampling error of {result.sampling_error:.1e}"
    print(f"The {name} solve reports {reported}. SciPy finds {confirmed[name]:.3e}.")
