"""The schedule for accelerators, forced on the CPU: few waits, and the same accuracy."""

from functools import partial

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from waits import count_waits

import ingrape as ig
from ingrape._engines.exponentials import chain
from ingrape._problems.problem import engines_for
from ingrape._transforms.platforms import for_accelerator


@pytest.fixture(autouse=True)
def _forced(monkeypatch):
    monkeypatch.setenv("INGRAPE_SCHEDULE", "accelerator")


def posed(model, pure=False, system=None):
    rng, size = np.random.default_rng(0), len(model.hamiltonian)
    rho, observable = oracles.random_state(rng, size, 1 if pure else 2), oracles.random_hermitian(rng, size)
    problem = ig.Problem(system or ig.System(*model), rho, ig.Expectation(observable, maximize=False))

    def exact(pulse):
        return np.trace(model.trajectory(*pulse, rho)[-1] @ observable).real, model.gradient(
            *pulse, rho, observable
        )

    return jax.value_and_grad(problem), exact


def check(outputs, exact):
    assert_close(outputs[0], exact[0], 1e-12)
    for ours, slopes in zip(outputs[1:], exact[1], strict=True):
        assert_close(ours, slopes, 1e-11 * abs(slopes).max(initial=1))


RNG = np.random.default_rng(1)
CASES = {
    "banded": (oracles.ladder(6), False, None),
    "dense": (oracles.random_model(RNG, 3), False, None),
    "a product": (oracles.random_model(RNG, 9), False, None),
    "kets": (oracles.transmons(3)._replace(jumps=()), True, None),
    "two levels": (oracles.random_model(RNG, 2), False, None),
    "the qubit": (oracles.qubit(), False, ig.Qubit(1.0, 0.1, 0.01)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "pure", "system"), CASES.values(), ids=CASES)
def test_a_gradient_waits_at_most_30_times(model, pure, system):
    evaluate, exact = posed(model, pure, system)
    pulse = oracles.random_pulse(np.random.default_rng(2), model, 40, 0.5)
    waits, outputs = count_waits(evaluate, ig.Pulse(*pulse))
    assert 0 < waits <= 30
    check(outputs, exact(pulse))


@pytest.mark.slow
def test_states_that_are_recomputed_add_no_waits(monkeypatch):
    monkeypatch.setattr(chain, "_MOST_KEPT", 0)
    test_a_gradient_waits_at_most_30_times(oracles.random_model(RNG, 3, 1, 0, ()), True, None)


@pytest.mark.slow
def test_above_32_levels_too():
    evaluate, _ = posed(oracles.ladder(33))
    assert count_waits(evaluate, ig.Pulse(np.ones(40), np.ones(40), 0.5))[0] <= 30


@pytest.mark.slow
def test_the_count_would_show_the_waits_of_the_other_schedule(monkeypatch):
    monkeypatch.setenv("INGRAPE_SCHEDULE", "cpu")
    assert count_waits(posed(oracles.ladder(6))[0], ig.Pulse(np.ones(40), np.ones(40), 0.5))[0] > 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "pure"), [(oracles.random_model(RNG, 3), False), (oracles.Model(*oracles.ladder(5)[:2]), True)]
)
def test_every_fixed_length_and_beyond_in_a_batch(model, pure):
    evaluate, exact = posed(model, pure)
    batched, rng = jax.jit(jax.vmap(evaluate)), np.random.default_rng(3)
    for dt in np.geomspace(0.01, 300, 16):
        lanes = [oracles.random_pulse(rng, model, 3, dt * scale) for scale in (1, 0.1)]
        outputs = batched(
            jax.tree.map(lambda *leaves: np.stack(leaves), *(ig.Pulse(*lane) for lane in lanes))
        )
        for index, lane in enumerate(lanes):
            check([leaf[index] for leaf in jax.tree.leaves(outputs)], exact(lane))


def test_it_is_the_default_off_the_cpu_and_a_misspelling_is_refused(monkeypatch):
    monkeypatch.delenv("INGRAPE_SCHEDULE")
    assert not for_accelerator()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert for_accelerator()
    monkeypatch.setenv("INGRAPE_SCHEDULE", "gpu")
    with pytest.raises(
        ValueError, match="INGRAPE_SCHEDULE must be 'auto', 'cpu' or 'accelerator', but is 'gpu'"
    ):
        ig.evolve(ig.System(np.eye(3)), ig.Pulse(None, None, [1.0]), [1, 0, 0])


def test_the_schedule_follows_the_device_that_the_inputs_are_committed_to(monkeypatch):
    monkeypatch.delenv("INGRAPE_SCHEDULE")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = ig.Problem(ig.System(*oracles.ladder(6)), np.eye(6)[0], ig.Infidelity(np.eye(6)[1]))
    pulse = ig.Pulse(np.ones(4), np.ones(4), 0.5)
    (default,), (committed,) = map(
        partial(engines_for, problem), (pulse, jax.device_put(pulse, jax.devices()[0]))
    )
    assert (default.engine.accelerator, committed.engine.accelerator) == (True, False)
