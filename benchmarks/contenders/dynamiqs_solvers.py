"""dynamiqs: `mesolve`, or `sesolve` for kets, with `pwc` operators, a tolerance of 1e-8, and `jax.grad`."""

from collections.abc import Callable

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np

from ..applications import Application, linear_loss
from ..continuous import Continuous
from ..workloads import Workload
from . import Job
from .differentiated import gradient_job

dq.set_precision("double")
dq.set_progress_meter(False)

# Tolerances, for work to a stated error.
SETTINGS = [10 ** (-k / 2) for k in range(2, 26)]


def _method(work: Workload | Application) -> dq.method.Method:
    """Dopri8 is the faster on the closed cavity, and level with Tsit5 on the open one.

    More checkpoints of the gradient than the default seldom help.
    """
    return (dq.method.Dopri8 if work.levels == 60 else dq.method.Tsit5)(rtol=1e-8, atol=1e-8)


def _application(work: Application) -> Job:
    def banded(operator: np.ndarray) -> dq.QArray:
        full = operator.toarray() if hasattr(operator, "toarray") else operator
        return dq.asqarray(full.astype(complex), layout=dq.dia)

    drift, drives, jumps = (
        banded(work.hamiltonian),
        list(map(banded, work.drives)),
        list(map(banded, work.jumps)),
    )
    times, method = np.linspace(0, work.duration, work.segments + 1), _method(work)

    def loss(u: jax.Array) -> jax.Array:
        hamiltonian = sum((dq.pwc(times, u[:, k], drive) for k, drive in enumerate(drives)), drift)
        if work.on_kets:
            initial = dq.asqarray(work.initial[:, None] + 0j)
            final = dq.sesolve(hamiltonian, initial, times[[0, -1]], method=method).final_state.to_jax()
            return 1 - jnp.abs(jnp.vdot(work.target, final)) ** 2
        basis, observables = linear_loss(work)
        finals = dq.mesolve(
            hamiltonian, jumps, dq.asqarray(basis + 0j), times[[0, -1]], method=method
        ).final_state
        return 1 - jnp.vdot(observables, finals.to_jax()).real

    return gradient_job(loss, work.u)


def population(work: Continuous) -> Callable[[jax.Array], jax.Array]:
    """With Dopri8. Dense operators are the faster on five levels, and diagonals on ten."""
    layout = dq.dense if len(work.hamiltonian) < 8 else dq.dia
    drift, *drives = (dq.asqarray(x + 0j, layout=layout) for x in (work.hamiltonian, *work.drives))
    method, initial = (
        dq.method.Dopri8(rtol=work.setting, atol=work.setting),
        dq.fock(len(work.hamiltonian), 0),
    )

    def final(amplitudes: jax.Array) -> jax.Array:
        terms = (
            dq.modulated(lambda t, k=k: amplitudes[k] * work.shapes(jnp, t)[k], drive)
            for k, drive in enumerate(drives)
        )
        ket = dq.sesolve(sum(terms, drift), initial, np.array([0, work.duration]), method=method).final_state
        return jnp.abs(ket.to_jax()[1, 0]) ** 2

    return jax.jit(final)


def prepare(work: Workload | Application | Continuous) -> Job:
    if isinstance(work, Continuous):
        return gradient_job(population(work), work.amplitudes)
    if isinstance(work, Application):
        return _application(work)
    layout = dq.dia if work.banded else dq.dense
    operators = work.hamiltonian, work.drive, work.lowering, work.lowering.conj().T
    hamiltonian, drive, down, up = (dq.asqarray(x.astype(complex), layout=layout) for x in operators)
    times, initial = np.linspace(0, work.duration, work.segments + 1), dq.asqarray(work.initial + 0j)

    def loss(u: jax.Array, w: jax.Array) -> jax.Array:
        jumps = [dq.pwc(times, jnp.sqrt(1 + w**2), down), dq.pwc(times, w, up)]
        solution = dq.mesolve(
            hamiltonian + dq.pwc(times, u, drive), jumps, initial, times[[0, -1]], method=_method(work)
        )
        residual = solution.final_state.to_jax() - work.target
        return jnp.vdot(residual, residual).real

    return gradient_job(loss, work.u, work.w, batched=work.batched)
