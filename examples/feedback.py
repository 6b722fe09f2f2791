"""A recurrent policy sees the outcomes of weak measurements, and learns pulses that purify a qubit sooner.

The outcomes are random, and their chances depend on the policy. So the gradient of the mean loss has two
parts: that of the state for the outcomes that came, and the loss times that of their log-probability.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import ingrape as ig

jax.config.update("jax_enable_x64", True)

ROUNDS, STRENGTH, MEMORY, STEPS, BATCH = 5, 0.6, 8, 400, 128
KRAUS = jnp.array([np.diag([1 + s, 1 - s]) / 2 for s in (STRENGTH, -STRENGTH)]) ** 0.5
qubit = ig.System(np.zeros((2, 2)), drives=[[[0, 0.5], [0.5, 0]]])


class Policy(eqx.Module):
    cell: eqx.nn.GRUCell
    head: eqx.nn.Linear

    def __call__(self, memory, outcome):
        """The new memory, and the drive to play next."""
        memory = self.cell(jnp.array([2.0 * outcome - 1]), memory)
        return memory, np.pi * self.head(memory)


def episode(policy, key):
    """The final impurity, the log-probability of the outcomes, and the outcomes."""

    def measure_and_act(carry, key):
        rho, memory = carry
        outcome, rho, probability = ig.measure(rho, KRAUS, key)
        memory, u = policy(memory, outcome)
        return (ig.evolve(qubit, ig.Pulse(u, None, 1.0), rho), memory), (jnp.log(probability), outcome)

    start = jnp.eye(2, dtype=complex) / 2, jnp.zeros(MEMORY)
    (rho, _), (logarithms, outcomes) = jax.lax.scan(measure_and_act, start, jax.random.split(key, ROUNDS))
    return 1 - jnp.vdot(rho, rho).real, logarithms.sum(), outcomes


def surrogate(policy, baseline, key):
    """Its gradient is an unbiased estimate, for any baseline that does not depend on this episode."""
    loss, log_probability, outcomes = episode(policy, key)
    return loss + jax.lax.stop_gradient(loss - baseline) * log_probability, (loss, outcomes)


@jax.jit
def train(policy, state, baseline, key):
    def batch_mean(policy):
        values, (losses, _) = jax.vmap(surrogate, (None, None, 0))(
            policy, baseline, jax.random.split(key, BATCH)
        )
        return values.mean(), losses.mean()

    gradient, loss = jax.grad(batch_mean, has_aux=True)(policy)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(policy, updates), state, loss


first, second, *keys = jax.random.split(jax.random.key(0), STEPS + 2)
policy = untrained = Policy(eqx.nn.GRUCell(1, MEMORY, key=first), eqx.nn.Linear(MEMORY, 1, key=second))
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
state, losses = optimizer.init(policy), [np.float64(0)]
for key in keys:
    policy, state, loss = train(policy, state, np.float64(losses[-1]), key)  # The last batch is the baseline.
    losses.append(loss)

# The best policy turns the Bloch vector across the measurement's axis each time (Jacobs, 2003).
print(f"Mean impurity: {losses[1]:.4f} before training, and {np.mean(losses[-20:]):.4f} after.")
print(f"The best possible is {(1 - STRENGTH**2) ** ROUNDS / 2:.4f}.")
