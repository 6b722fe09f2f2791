"""Run as a script: it lists the products in CUDA programs that may fall to TF32.

It needs a process of its own, since importing dynamiqs raises JAX's default precision.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import ingrape as ig
from ingrape import controls, penalties

U, N = np.array([[0.3, 0.1], [-0.7, 0.2], [0.2, 0], [0.9, 1]]), np.array([0.5, 0.1, 2.0, 1.0])
A, QUBIT = np.diag([1, 2**0.5, 3**0.5], 1), ig.Qubit(1.0, 0.1, 0.01)
DRIVES, KETS = [A + A.T, 1j * (A - A.T)], np.eye(4)
MIXED = np.diag([0.4, 0.3, 0.2, 0.1]) + 0.01 * DRIVES[1]
PULSE = ig.Pulse(U, N, 0.5)


def loose_products(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = [
        line for line in text.splitlines() if "stablehlo.dot" in line or "stablehlo.convolution" in line
    ]
    return sum(line.count("HIGHEST") < 2 for line in products)


def built_in_controls():
    piecewise = ig.PiecewiseConstant(
        U, N, times=[0, 0.4, 1, 1.5, 2], u_bounds=(0, np.outer([0, 1, 1, 0], [1, 1]))
    )
    grid, one = {"duration": 2.0, "segments": 4}, U[:, 0]
    mapped = controls.Mapped(piecewise, lambda t, u, n: (jnp.tanh(u), n))
    return [
        piecewise,
        controls.Fourier(U, N, **grid),
        controls.Spline(U, N, **grid),
        controls.Neural(QUBIT, **grid),
        controls.Parametric(lambda t, p: p * t, np.ones(2), **grid),
        controls.SlewLimited(controls.Polar(abs(one), N, duration=2.0), 0.5),
        controls.Polar(abs(one), N, duration=2.0),
        controls.Thermal(QUBIT, one, temperature=N, duration=2.0),
        controls.Spectral(QUBIT, one, heights=N, centres=[0.9], widths=[0.3], duration=2.0),
        controls.Frozen(piecewise, lambda control: control.n),
        controls.FreeDuration(piecewise),
        controls.Filtered(mapped, 9.0, on="u"),
        controls.Filtered(controls.FreeDuration(piecewise), transfer=lambda w: 1 / (1 + 0.1j * w)),
        controls.Carriers(piecewise, [[1.0]], oversample=2),
        controls.Held(mapped),
        controls.Line(piecewise, lambda w: 1 / (1 + 0.1j * w), oversample=2),
        controls.Line(
            controls.Fourier(U, N, **grid),
            lambda w: np.exp(-0.1j * w) / (1 + 0.1j * w),
            oversample=2,
            tail=0.5,
        ),
        mapped,
    ]


def in_continuous_time(control):
    drives, baths = (values.shape[1] for values in (control().u, control().n))
    device = ig.System([A.T @ A, [DRIVES[0], jnp.cos]], (DRIVES * 2)[:drives], baths=[[A]] * baths)
    costs = [penalties.Energy(0.1), penalties.Roughness(0.1), penalties.ForbiddenLevels(0.1, [3])]
    problem = ig.Problem(device, KETS[0], ig.Infidelity(KETS[1]), penalties=costs, substeps=1)
    return loose_products(gradient_of(problem), control)


def problems(scale, closed):
    """Built from a traced number, so that the constructors' own arithmetic is in the program too."""
    device = ig.System(scale * (A.T @ A), DRIVES, [0.1 * A], [[0.1 * A]])
    ket, mixed, gate = scale * KETS[1], scale * MIXED, scale * np.eye(4)[::-1]
    costs = [
        penalties.Energy(0.1),
        penalties.Roughness(0.1),
        penalties.Duration(0.1),
        penalties.ForbiddenLevels(0.1, [3]),
        penalties.RunningCost(0.1, ig.Infidelity(ket)),
    ]
    objectives = [ig.Distance(ket), ig.Distance(mixed), ig.Infidelity(ket), ig.Infidelity(mixed)]
    objectives.append(ig.Expectation(scale * DRIVES[0]))
    words = (KETS[:2] + KETS[2:]) / 2**0.5
    found = [ig.Problem(device, start, each) for each in objectives for start in (ket, mixed)] + [
        ig.Problem(device, KETS[0], objectives[0], penalties=costs),
        ig.GateProblem(device, gate, free_phases=(2, 2), penalties=[*costs, penalties.Leakage(0.1)]),
        ig.GateProblem(device, gate, measure="distance"),
        ig.GateProblem(device, gate[:2, 2:], subspace=words[..., None]),
        ig.GateProblem(device, scale * np.eye(4), subspace=[0, 1]),  # a channel
    ]
    return [each.closed() for each in found] if closed else found


def losses(scale, pulse, closed):
    posed = problems(scale, closed)
    total = sum(problem(pulse) for problem in posed) + ig.Ensemble(posed[:2], power=2)(pulse)
    return total + posed[1].residuals(pulse).sum() + posed[-4].report(pulse).fidelity


def under_noise(scale, pulse):
    """The term of a gate, a ket and a mixed state, with shared phases and drawn histories."""
    device, omega = ig.System(scale * (A.T @ A), DRIVES, baths=[[0 * A]]), scale * jnp.arange(1, 4)
    sources = [
        ig.noise.Spectrum(scale * (A.T @ A), omega, 1 / omega),
        ig.noise.Static(DRIVES[0], scale, drive=0),
    ]
    costs = [penalties.Noise(scale, sources[:1])]
    gate = ig.GateProblem(device, np.eye(2), subspace=[0, 1], free_phases=(2,), penalties=costs)
    states = [ig.Problem(device, each, ig.Infidelity(KETS[1]), penalties=costs) for each in (KETS[0], MIXED)]
    return [
        ig.Ensemble([gate, gate], power=2, shared_phases=True)(pulse),
        ig.noise.filter_function(ig.Ensemble(states), pulse, sources[1], omega),
        ig.noise.simulate(gate, pulse, sources, 0, samples=2, substeps=1),
    ]


def other_goals(scale, pulse):
    """Sinks, a spectator, the measures of a closed gate, and steady states that are small and large."""
    lossy, words = ig.System(scale * (A.T @ A), DRIVES, baths=[[0 * A]], sinks=[scale * A]), np.eye(2)[::-1]
    gates = [ig.GateProblem(lossy, KETS, measure=each) for each in ("phase", "local")]
    gates.append(ig.GateProblem(lossy, words, into=words, spectator=scale * np.diag([0.7, 0.3])))
    found = [gate.residuals(pulse) for gate in gates]
    for a in (A, np.diag(np.arange(1, 17) ** 0.5, 1)):
        cavity = ig.System(scale * (a.T @ a), [a + a.T] * 2, baths=[[a]])
        found.append(
            ig.steady_state(cavity, pulse if len(a) > 4 else ig.Pulse(pulse.u[:1], pulse.n[:1], 1.0))
        )
    return found


def engines(scale, pulse):
    one = ig.Pulse(pulse.u[:, :1], pulse.n, pulse.dt)
    two_levels = ig.System(scale * np.diag([0, 1]), [(A + A.T)[:2, :2]], baths=[[A[:2, :2]]])
    known = ig.System([A.T @ A, [scale * A, jnp.cos], [scale * A.T, jnp.cos]], DRIVES, [[A, jnp.sin]], [[A]])
    ladder = ig.NLevel(scale * jnp.arange(4), DRIVES, {(0, 1): 0.1})
    return [
        ig.to_bloch(ig.evolve(ig.Qubit(scale, 0.1, 0.01), one, ig.from_bloch(scale * jnp.ones(3) / 2))),
        ig.trajectory(two_levels, one, [1, 0]),
        ig.evolve(known, pulse, KETS[0]),
        ig.channel(ladder, pulse, engine="expm"),
        ig.Infidelity(MIXED)(scale * MIXED) + ig.Distance(MIXED)(scale * KETS[0]),
        ig.Expectation(DRIVES[0])(scale * MIXED),
        [ig.measure(scale * state, scale * np.eye(4)[None], 0)[1:] for state in (MIXED, KETS[0])],
    ]


def solvers_and_gradients(guess):
    problem = ig.Problem(QUBIT, [0, 1], ig.Distance([1, 0]))
    found = [
        ig.optimize(problem, guess, max_steps=3).value,
        ig.optimize(problem, guess, max_steps=3, at_most={"objective": 0.1}).value,
        ig.gradients.paper_jacobian(QUBIT, guess, [0, 1]),
    ]
    for method in (ig.gauss_newton(), ig.quasi_newton()):
        functions = {"value_fn": problem, "residual_fn": problem.residuals}
        found.append(method.update(guess, method.init(guess), guess, **functions))
    for name in ("diagonalized", "first_order", "unguarded"):
        found.append(getattr(ig.gradients, f"{name}_gradient")(problem, guess))
    found.append(ig.gradients.trapezoid_gradient(problem, guess, 3))
    return found, jax.jacrev(ig.gradients.diagonalized_map, 1)(QUBIT, guess.u, guess.w, 0.5)


def gradient_of(function, argnums=0):
    def total(*arguments):
        return sum(jnp.sum(jnp.real(leaf) ** 2) for leaf in jax.tree.leaves(function(*arguments)))

    return jax.value_and_grad(total, argnums)


if __name__ == "__main__":
    assert "dynamiqs" not in sys.modules
    made = built_in_controls()
    kinds = {name for name in controls.__all__ if name[0].isupper()} - {"Control", "Pulse"}
    assert {type(control).__name__ for control in made} == kinds
    scored = set(penalties.__all__) - {"Noise"}
    assert {type(each).__name__ for each in problems(1.0, closed=False)[-4].penalties} == scored
    counts = {
        "a plain product": loose_products(jnp.matmul, U.T, U),
        "controls": sum(loose_products(gradient_of(lambda each: each()), control) for control in made),
        "substeps": sum(map(in_continuous_time, made[-3:-1])),
        "open": loose_products(gradient_of(lambda *both: losses(*both, False), (0, 1)), 1.0, PULSE),
        "closed": loose_products(gradient_of(lambda *both: losses(*both, True), (0, 1)), 1.0, PULSE),
        "noise": loose_products(gradient_of(under_noise, (0, 1)), 1.0, PULSE),
        "goals": loose_products(gradient_of(other_goals, (0, 1)), 1.0, PULSE),
        "engines": loose_products(gradient_of(engines, (0, 1)), 1.0, PULSE),
        "solvers": loose_products(solvers_and_gradients, controls.paper_guess(duration=5.0, segments=4)),
        "Hessian": loose_products(jax.hessian(lambda scale: ig.Infidelity(MIXED)(scale * MIXED)), 1.0),
    }
    print(json.dumps(counts))
