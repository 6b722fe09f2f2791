"""How close a decaying qubit can come to |+⟩ and |−⟩.

This is the second example of Petruhanov and Pechen, arXiv:2307.08479, whose descent stops at 6.7e-4.
"""

import jax

import ingrape as ig

jax.config.update("jax_enable_x64", True)

system = ig.Qubit(omega=1.0, mu=0.1, gamma=0.01)
guess = ig.controls.paper_guess(duration=5.0, segments=10)
results = {}
for x in (1, -1):
    problem = ig.Problem(system, ig.from_bloch([0, 0, -1]), ig.Distance(ig.from_bloch([x, 0, 0])))
    results[x] = ig.optimize(problem, guess, max_steps=2000)
    print(f"Target ({x:+}, 0, 0): {results[x]}")
