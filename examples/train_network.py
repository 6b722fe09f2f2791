"""Train a network that maps any initial Bloch vector to a pulse which steers it to one target."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import ingrape as ig

SEGMENTS, STEPS = 10, 1000
system = ig.Qubit(omega=1.0, mu=0.1, gamma=0.01)
objective = ig.Distance(ig.from_bloch([0, 0, 0.5]))


def pulse_for(network, r):
    u, n = network(r).reshape(2, SEGMENTS)
    return ig.Pulse(5 * u, 5 * jax.nn.softplus(n), 0.5)


@eqx.filter_jit
def mean_loss(network, vectors):
    def loss(r):
        return ig.Problem(system, ig.from_bloch(r), objective)(pulse_for(network, r))

    return jnp.mean(jax.vmap(loss)(vectors))


@eqx.filter_jit
def train(network, state, key):
    gradient = eqx.filter_grad(mean_loss)(network, jax.random.ball(key, 3, shape=(64,)))
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, updates), state


first, held_out, *keys = jax.random.split(jax.random.key(0), STEPS + 2)
network = untrained = eqx.nn.MLP(3, 2 * SEGMENTS, width_size=64, depth=2, activation=jnp.tanh, key=first)
optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, STEPS))
state = optimizer.init(eqx.filter(network, eqx.is_array))
for key in keys:
    network, state = train(network, state, key)

unseen = jax.random.ball(held_out, 3, shape=(256,))
print(f"Mean loss on unseen states: {mean_loss(untrained, unseen):.1e} before training")
print(f"and {mean_loss(network, unseen):.1e} after.")
