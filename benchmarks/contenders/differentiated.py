"""What the contenders built on JAX share."""

from collections.abc import Callable

import jax

from ..workloads import Workload
from . import Job

jax.config.update("jax_enable_x64", True)


def gradient_job(loss: Callable[[jax.Array, jax.Array], jax.Array], work: Workload) -> Job:
    evaluate = jax.value_and_grad(loss, (0, 1))
    compiled = jax.jit(jax.vmap(evaluate) if work.batched else evaluate)
    u, w = jax.device_put((work.u, work.w))
    return Job(lambda: jax.block_until_ready(compiled(u, w)), lambda output: (output[0], *output[1]))
