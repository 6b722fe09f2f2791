"""Work for child processes: `python job.py KIND OUTPUT [ARGUMENT ...]`, perhaps as RANK of HOSTS."""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ingrape as ig
from ingrape._solvers.drivers.distributed import hosts

jax.config.update("jax_enable_x64", True)


def build(z):
    target = ig.Distance(ig.from_bloch(jnp.array([0, 0, z])))
    return ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], target), ig.controls.paper_guess(
        duration=5.0, segments=10
    )


HEIGHTS = np.linspace(-0.5, 0.5, 7)
SLOW, FAST = optax.adam(2e-5), optax.adam(0.05)
STEPS = 50_000


def spread():
    return ig.sweep(build, HEIGHTS, ig.quasi_newton())


def late(seconds):
    """The second host begins late. Then comes a sweep with fewer lanes than hosts."""
    time.sleep(float(seconds) * jax.process_index())
    result = spread()
    assert ig.sweep(build, HEIGHTS[:1], ig.quasi_newton()).steps == result.steps[0]
    check_closures()
    return result


def check_closures():
    """Each host has one lane, so neither sees that the controls' functions differ."""

    def build(value):
        k = int(value)
        shape = ig.controls.Parametric(lambda t, p: p * jnp.exp(k * t), 1.0, duration=1.0, segments=2)
        return lambda control: (control().u[1, 0] - 3) ** 2, shape

    result = ig.sweep(build, np.array([1.0, 2.0]))
    assert abs(result.lane(1).control().u[0, 0] - 3 / np.e) < 1e-6


def bad_last_lane():
    return ig.sweep(build, np.append(HEIGHTS, 2), SLOW, max_steps=10**9)


def long_optimize(checkpoint=None, z=0.5):
    return ig.optimize(*build(z), SLOW, max_steps=STEPS, checkpoint=checkpoint)


def long_sweep(checkpoint=None, z=0.5):
    return ig.sweep(build, HEIGHTS * z, SLOW, max_steps=STEPS // 10, chunk_size=2, checkpoint=checkpoint)


def limited(checkpoint=None, steps=10**9):
    """Nothing else ends it, and its steps are long enough to show any moment that was lost."""
    return ig.sweep(build, HEIGHTS, FAST, tol=0, gtol=0, max_steps=int(steps), checkpoint=checkpoint)


if __name__ == "__main__":
    kind, output, *arguments = sys.argv[1:]
    hosts._SECONDS_OF_SILENCE = 8.0
    if address := os.environ.get("ADDRESS"):
        count, rank = int(os.environ["HOSTS"]), int(os.environ["RANK"])
        jax.distributed.initialize(address, count, rank, coordinator_bind_address=address)
    try:
        ig.save(output, globals().get(kind, spread)(*arguments))
    except ig.Interrupted as interruption:
        ig.save(output, interruption.result)
        if isinstance(interruption, RuntimeError):
            raise
    print(jax.device_count())
