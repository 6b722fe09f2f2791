"""Work for child processes: `python job.py KIND OUTPUT [ARGUMENT]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ingrape as ig

jax.config.update("jax_enable_x64", True)


def build(z):
    target = ig.Distance(ig.from_bloch(jnp.array([0, 0, z])))
    return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), ig.controls.paper_guess(
        duration=5.0, segments=10
    )


HEIGHTS = np.linspace(-0.5, 0.5, 7)
SLOW = optax.adam(2e-5)
STEPS = 50_000


def spread():
    return ig.sweep(build, HEIGHTS, ig.quasi_newton())


def long_optimize(checkpoint=None, z=0.5):
    return ig.optimize(*build(z), SLOW, max_steps=STEPS, checkpoint=checkpoint)


def long_sweep(checkpoint=None, z=0.5):
    return ig.sweep(build, HEIGHTS * z, SLOW, max_steps=STEPS // 10, chunk_size=2, checkpoint=checkpoint)


if __name__ == "__main__":
    kind, output, *arguments = sys.argv[1:]
    if kind == "host":
        address = "127.0.0.1:29500"
        jax.distributed.initialize(address, 2, int(arguments.pop()), coordinator_bind_address=address)
    try:
        result = globals().get(kind, spread)(*arguments)
    except ig.Interrupted as interruption:
        result = interruption.result
    ig.save(output, result)
    print(jax.device_count())
