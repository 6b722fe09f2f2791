"""Both kinds of control, where the radiation that sets n also shifts the upper level.

The target is mixed and has a coherence. u alone cannot mix the state in time, and n alone makes no coherence.
"""

import jax
import jax.numpy as jnp
import numpy as np

import ingrape as ig

jax.config.update("jax_enable_x64", True)

SHIFT = 0.02  # of the upper level, for each unit of n
lower, upper = np.array([[0, 1], [0, 0]]), np.diag([0, 1])
atom = ig.System(
    upper, [0.1 * (lower + lower.T), upper], jumps=[0.1 * lower], baths=[[0.1 * lower, 0.1 * lower.T]]
)
problem = ig.Problem(atom, [1, 0], ig.Distance(ig.from_bloch([0.3, 0, -0.3])))


def lit(knobs, shift=SHIFT):
    """The system's second drive is no knob of its own: it follows n."""
    return ig.controls.Mapped(knobs, lambda t, u, n: (jnp.concatenate([u, shift * n]), n))


def knobs(u_bounds=(-5, 5), n_bounds=(0, 20)):
    return ig.controls.paper_guess(duration=5.0, segments=20, u_bounds=u_bounds, n_bounds=n_bounds)


results = {
    "u and n": ig.optimize(problem, lit(knobs())),
    "u alone": ig.optimize(problem, lit(knobs(n_bounds=(0, 0)))),
    "n alone": ig.optimize(problem, lit(knobs(u_bounds=(0, 0)))),
}
for name, result in results.items():
    print(f"Distance with {name}: {result.value:.1e}")

unaware = ig.optimize(problem, lit(knobs(), shift=0.0)).control.control
print(f"Distance of a pulse that was designed without the shift: {problem(lit(unaware)):.1e}")
