"""What a user would write: `lax.scan`, `expm` and `jax.grad`, with `optax.lbfgs` to solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import expm

from ..workloads import TOL, Workload
from . import Job
from .differentiated import gradient_job


def prepare(work: Workload) -> Job:
    drift, drive, bath = (x.toarray() * work.duration / work.segments for x in work.superoperators())

    def loss(u: jax.Array, w: jax.Array) -> jax.Array:
        def segment(state: jax.Array, controls: Any) -> tuple[jax.Array, None]:
            return expm(drift + controls[0] * drive + controls[1] ** 2 * bath) @ state, None

        final, _ = jax.lax.scan(segment, jnp.asarray(work.initial.ravel("F"), complex), (u, w))
        residual = final - work.target.ravel("F")
        return jnp.vdot(residual, residual).real

    if not work.solve:
        return gradient_job(loss, work.u, work.w, batched=work.batched)
    optimizer, guess = optax.lbfgs(), jnp.asarray(np.array([work.u, work.w]))

    def objective(x: jax.Array) -> jax.Array:
        return loss(*x)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        return x + updates, state

    def unsolved(carry: Any) -> jax.Array:
        return (optax.tree.get(carry[1], "value") >= TOL) & (optax.tree.get(carry[1], "count") < 1000)

    solve = jax.jit(lambda x: jax.lax.while_loop(unsolved, step, (x, optimizer.init(x)))[0])
    return Job(lambda: solve(guess).block_until_ready(), lambda x: (objective(x), x[0], x[1] ** 2))
