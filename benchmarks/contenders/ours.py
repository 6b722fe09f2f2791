"""ingrape, through its public interface and with its defaults."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ingrape as ig

from ..applications import Application
from ..continuous import Continuous
from ..jacobians import Jacobian
from ..noise import Noisy
from ..scenarios import Descent, Forward, Minibatch
from ..workloads import TOL, Workload
from . import Job
from .differentiated import gradient_job

# Segments of one step each, for work to a stated error.
SETTINGS = sorted({round(4 * 1.05**k) for k in range(150)})


def problem_of(work: Application) -> ig.Problem | ig.GateProblem:
    system = ig.System(work.hamiltonian, work.drives, work.jumps)
    if work.observable is not None:
        return ig.Problem(system, work.initial, ig.Expectation(work.observable, maximize=False))
    if work.gate is None:
        return ig.Problem(system, work.initial, ig.Infidelity(work.target))
    return ig.GateProblem(system, work.gate, subspace=work.subspace)


def _application(work: Application) -> Job:
    problem = problem_of(work)
    return gradient_job(lambda u: problem(ig.PiecewiseConstant(u, duration=work.duration)), work.u)


def population(work: Continuous) -> Callable[[jax.Array], jax.Array]:
    kets = np.eye(len(work.hamiltonian))
    problem = ig.Problem(
        ig.System(work.hamiltonian, work.drives), kets[0], ig.Infidelity(kets[1]), substeps=1
    )

    def shape(t: jax.Array, amplitudes: jax.Array) -> jax.Array:
        return amplitudes * jnp.stack(work.shapes(jnp, t))

    return jax.jit(
        lambda amplitudes: (
            1
            - problem(
                ig.controls.Parametric(shape, amplitudes, duration=work.duration, segments=work.setting)
            )
        )
    )


def _noise_term(work: Noisy) -> Job:
    sources = [ig.noise.Spectrum(operator, work.frequencies, work.density) for operator in work.operators]
    system, penalties = ig.System(work.hamiltonian, work.drives), [ig.penalties.Noise(1, sources)]
    problem = ig.GateProblem(system, np.eye(system.dimension), penalties=penalties)
    return gradient_job(lambda u: problem.terms(ig.Pulse(u, None, work.dt))["noise"], work.u)


def _minibatch(work: Minibatch) -> Job:
    base = work.base
    problem = problem_of(replace(base, drives=[*base.drives, *[work.shift] * work.as_drive]))

    def loss(u: jax.Array, detuning: jax.Array | None = None) -> jax.Array:
        if work.as_drive:
            return problem(ig.Pulse(jnp.c_[u, jnp.full(len(u), detuning)], None, base.duration / len(u)))
        listed = replace(base, hamiltonian=[base.hamiltonian, [work.shift, detuning]])
        return (problem if detuning is None else problem_of(listed))(
            ig.Pulse(u, None, base.duration / len(u))
        )

    arrays = jax.device_put((work.u, work.detunings))
    compiled = jax.jit(jax.vmap(jax.value_and_grad(loss, range(1 + work.learns_detunings))))
    return Job(lambda: jax.block_until_ready(compiled(*arrays)), lambda output: (output[0], output[1][0]))


def _descent(work: Descent) -> Job:
    first, *others = problems = list(map(problem_of, work.members))
    problem, base = ig.Ensemble(problems) if others else first, work.members[0]
    guess = ig.PiecewiseConstant(base.u, duration=base.duration)
    return Job(
        lambda: jax.block_until_ready(ig.optimize(problem, guess, max_steps=work.steps)),
        lambda result: (result.value, result.pulse.u, result.steps),
    )


def _forward(work: Application) -> Job:
    def evolve() -> jax.Array:
        system = ig.System(work.hamiltonian, work.drives, work.jumps)
        pulse = ig.Pulse(work.u, None, work.duration / work.segments)
        return jax.block_until_ready(ig.evolve(system, pulse, work.initial))

    return Job(evolve, lambda state: (state,))


def jacobian_job(work: Jacobian, engine: str = "auto") -> Job:
    def populations(parameters: jax.Array, u: jax.Array) -> jax.Array:
        system, start = ig.System(*work.operators(parameters)), np.eye(work.levels)[0]
        return ig.trajectory(system, ig.Pulse(u, None, work.dt), start, engine=engine).diagonal(0, 1, 2).real

    compiled = jax.jit(jax.jacfwd(jax.vmap(populations, (None, 0))))
    arrays = jax.device_put((work.parameters, work.u))
    return Job(lambda: jax.block_until_ready(compiled(*arrays)), lambda output: (output,))


def prepare(
    work: Workload | Application | Jacobian | Minibatch | Descent | Forward | Continuous | Noisy,
) -> Job:
    if isinstance(work, Noisy):
        return _noise_term(work)
    if isinstance(work, Continuous):
        return gradient_job(population(work), work.amplitudes)
    if isinstance(work, Minibatch):
        return _minibatch(work)
    if isinstance(work, Descent):
        return _descent(work)
    if isinstance(work, Forward):
        return _forward(work.base)
    if isinstance(work, Jacobian):
        return jacobian_job(work)
    if isinstance(work, Application):
        return _application(work)
    a, drives, jumps = work.lowering, [work.drive, *work.more_drives], [work.lowering, *work.more_jumps]
    general = ig.System(work.hamiltonian, drives, jumps, [[a, a.conj().T]])
    system = ig.Qubit(1.0, 0.1, 0.01) if work.levels == 2 and len(drives) == 1 else general
    problem = ig.Problem(system, work.initial, ig.Distance(work.target))

    def control(u: Any, w: Any) -> ig.Control:
        return ig.PiecewiseConstant(u, w=w, duration=work.duration)

    if not work.solve:
        return gradient_job(lambda u, w: problem(control(u, w)), work.u, work.w, batched=work.batched)

    def build(lane: Any) -> tuple[ig.Problem, ig.Control]:
        return problem, control(*lane)

    guess = None if work.batched else control(work.u, work.w)

    def solve() -> ig.Result:
        result = ig.optimize(problem, guess, tol=TOL) if guess else ig.sweep(build, (work.u, work.w), tol=TOL)
        jax.block_until_ready(result.value)
        return result

    return Job(solve, lambda result: (result.value, result.pulse.u[..., 0], result.pulse.n[..., 0]))
