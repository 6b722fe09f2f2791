import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import START, TARGET, assert_close, first_example

import ingrape as ig
from ingrape.penalties import Duration, Energy, ForbiddenLevels, Roughness, RunningCost


def test_terms_converge_to_their_integrals_at_second_order():
    """With μ = 0 and n = 0, level 1 decays as e^{−γt}."""
    penalties = [Energy(2.0), Roughness(3.0), Duration(0.5), ForbiddenLevels(4.0, [1])]
    problem = ig.Problem(ig.Qubit(1.0, 0.0, 0.3), START, ig.Distance(TARGET), penalties=penalties)
    exact = {
        "energy": 2 * 0.375 * 2,
        "roughness": 3 * np.pi**2 / 4,
        "forbidden_levels": 4 * (1 - np.exp(-0.6)) / 0.3,
    }
    errors = []
    for segments in (40, 80):
        times = 2 * np.linspace(0, 1, segments + 1) ** 1.3
        control = ig.controls.from_function(lambda t: np.sin(np.pi * t / 2) ** 2, lambda t: 0, times=times)
        terms = jax.jit(problem.terms)(control)
        assert terms["duration"] == pytest.approx(1.0)
        errors.append(np.array([abs(terms[name] / value - 1) for name, value in exact.items()]))
    assert errors[0].max() < 1e-2
    assert np.all(errors[1] < errors[0] / 3.5)


@pytest.mark.parametrize("engine", ["analytic", "wilcox", pytest.param("expm", marks=pytest.mark.slow)])
def test_running_costs_are_exact_through_every_engine(engine):
    rng, model = np.random.default_rng(0), oracles.qubit()
    pulse, change = oracles.random_pulse(rng, model, 5, 0.8), oracles.random_pulse(rng, model, 5)
    penalties = [
        RunningCost(0.7, ig.Distance(TARGET)),
        ForbiddenLevels(0.2, [0]),
        Energy([0.1], on="n"),
        lambda pulse: jnp.sum(pulse.u**3),
    ]

    def exact(h):
        u, n, dt = (x + h * dx for x, dx in zip(pulse, change, strict=True))
        edges = model.trajectory(u, n, dt, START)
        distances = np.array([oracles.distance(rho, TARGET) for rho in edges])
        running = np.trapezoid(0.7 * distances + 0.2 * edges[:, 0, 0].real, np.append(0, dt.cumsum()))
        return distances[-1] + running + 0.1 * dt @ n[:, 0] ** 2 + np.sum(u**3)

    problem = first_example(engine=engine, penalties=penalties)
    value, gradient = jax.jit(jax.value_and_grad(problem))(ig.Pulse(*pulse))
    assert_close(value, exact(0), 1e-13)
    assert_close(sum(map(np.vdot, oracles.arrays(gradient), change)), oracles.slope(exact), 1e-10)
