"""Drive a nuclear spin to the fully mixed state with a bounded field, and find the least time for it.

The problem is the saturation example of MedicalResonanceImaging.jl, which reports a minimum time of 42.7137.
"""

import jax
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

field = 2 * np.pi * 32.3  # the largest Rabi frequency, which is the unit of every rate
longitudinal, transverse = 1 / (1.35 * field), 1 / (0.05 * field)
system = ig.System(
    np.zeros((2, 2)),
    drives=[np.array([[0, 1], [1, 0]]) / 2],
    jumps=[
        np.sqrt(longitudinal) * np.array([[0, 1], [0, 0]]),
        np.sqrt((transverse - longitudinal / 2) / 2) * np.diag([1, -1]),
    ],
)
mixed = ig.Distance(np.eye(2) / 2)
problem = ig.Problem(system, [1, 0], mixed)


def guess(duration):
    return ig.PiecewiseConstant(np.full(200, 0.1), duration=duration, u_bounds=(-1, 1))


long_enough, too_short = (ig.optimize(problem, guess(duration), tol=1e-10) for duration in (43.2, 42.0))
print(f"T = 43.2: {long_enough}\nT = 42.0: {too_short}")

# A price on time trades a little distance for a shorter pulse. The lower the price, the smaller that bias.
timed = ig.Problem(system, [1, 0], mixed, penalties=[ig.penalties.Duration(1e-6)])
fastest = ig.optimize(timed, ig.controls.FreeDuration(guess(50.0)), max_steps=5000)
print(f"Minimum time {fastest.pulse.duration:.4f}, at a distance of {fastest.terms['objective']:.1e}")
