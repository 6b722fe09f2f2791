"""What the contenders built on JAX share."""

from collections.abc import Callable

import jax
import numpy as np

from . import Job

jax.config.update("jax_enable_x64", True)


def gradient_job(loss: Callable[..., jax.Array], *controls: np.ndarray, batched: bool = False) -> Job:
    evaluate = jax.value_and_grad(loss, range(len(controls)))
    compiled, arrays = jax.jit(jax.vmap(evaluate) if batched else evaluate), jax.device_put(controls)
    return Job(lambda: jax.block_until_ready(compiled(*arrays)), lambda output: (output[0], *output[1]))
