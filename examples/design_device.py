"""Design a transmon and its pulse together, by the gradient of the best loss that each design allows.

A stronger coupling to the drive line gives a faster flip within the generator's range, but the qubit decays
into that line. A larger anharmonicity leaks less, but is more sensitive to charge noise. Times are in ns.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ingrape as ig

jax.config.update("jax_enable_x64", True)

LOWER, NUMBER = np.diag([1, 2**0.5], 1), np.diag([0.0, 1, 2])
BOUNDS = [(-1, 1), (-1, 1)]  # the generator's range, for I and for Q


def transmon(coupling, anharmonicity):
    drives = [coupling * (LOWER + LOWER.T) / 2, 0.5j * coupling * (LOWER.T - LOWER)]
    jumps = [0.05 * coupling * LOWER, 0.01 * anharmonicity**2 * NUMBER]
    return ig.System(anharmonicity * np.diag([0, 0, -1]), drives, jumps)


def best_pulse(design):
    problem = ig.Problem(
        transmon(*design), [1, 0, 0], ig.Infidelity([0, 1, 0]), penalties=[ig.penalties.Energy(1e-4)]
    )
    return ig.optimize(problem, ig.PiecewiseConstant(np.full((8, 2), 0.5), duration=6.0, u_bounds=BOUNDS))


@jax.jit
def loss_and_slope(design):
    return jax.value_and_grad(lambda design: best_pulse(design).value)(design)


first = np.array([0.35, 2.0])
first_loss, slope = loss_and_slope(first)
differences = [(best_pulse(first + h).value - best_pulse(first - h).value) / 2e-5 for h in 1e-5 * np.eye(2)]
print(f"envelope theorem {slope}, differences of whole solves {np.array(differences)}")

design, optimizer = jnp.asarray(first), optax.adam(optax.cosine_decay_schedule(0.1, 60))
state = optimizer.init(design)
for _ in range(60):
    loss, gradient = loss_and_slope(design)
    step, state = optimizer.update(gradient * design / loss, state)  # of log loss in log design
    design *= jnp.exp(step)

result = best_pulse(design)
print(
    f"coupling {design[0]:.3f}, anharmonicity {design[1]:.3f}: loss {result.value:.2e}, from {first_loss:.2e}"
)
