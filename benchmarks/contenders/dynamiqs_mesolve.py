"""dynamiqs: `mesolve` with `pwc` operators, Tsit5 at a tolerance of 1e-8, and `jax.grad`."""

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np

from ..workloads import Workload
from . import Job
from .differentiated import gradient_job


def prepare(work: Workload) -> Job:
    dq.set_precision("double")
    dq.set_progress_meter(False)
    layout = dq.dia if work.banded else dq.dense
    operators = work.hamiltonian, work.drive, work.lowering, work.lowering.conj().T
    hamiltonian, drive, down, up = (dq.asqarray(x.astype(complex), layout=layout) for x in operators)
    times, initial = np.linspace(0, work.duration, work.segments + 1), dq.asqarray(work.initial + 0j)

    def loss(u: jax.Array, w: jax.Array) -> jax.Array:
        jumps = [dq.pwc(times, jnp.sqrt(1 + w**2), down), dq.pwc(times, w, up)]
        method = dq.method.Tsit5(rtol=1e-8, atol=1e-8)
        solution = dq.mesolve(
            hamiltonian + dq.pwc(times, u, drive), jumps, initial, times[[0, -1]], method=method
        )
        residual = solution.final_state.to_jax() - work.target
        return jnp.vdot(residual, residual).real

    return gradient_job(loss, work)
