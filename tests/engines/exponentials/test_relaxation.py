"""A steady state is solved for only where a segment reaches it."""

import jax
import numpy as np
import oracles
import pytest

import ingrape as ig
from ingrape._engines.exponentials import relaxation, steady
from ingrape._engines.generators.operators import Operators


@pytest.mark.parametrize(("decay", "solves"), [(0.0, False), pytest.param(1.0, True, marks=pytest.mark.slow)])
def test_a_large_closed_system_compiles_no_solve(decay, solves, monkeypatch):
    traced, solve = [], steady.solve
    monkeypatch.setattr(
        steady, "solve", lambda *given, **named: traced.append(True) or solve(*given, **named)
    )
    hamiltonian, drives, (jump,), _ = oracles.ladder(33)
    system = ig.System(hamiltonian, drives, [decay * jump])
    jax.jit(lambda u: ig.evolve(system, ig.Pulse(u, None, np.full(7, 50.0)), np.eye(33) / 33)).lower(
        np.ones(7)
    )
    assert bool(traced) is solves


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jump", "tests", "settles"),
    [
        (0 * oracles.LOWER, set(), False),
        (1e-2 * oracles.LOWER, set(), False),
        (oracles.SZ, {"_contracts"}, False),
        (oracles.LOWER, {"_contracts", "is_solvable"}, True),
    ],
    ids=["closed", "weak decay", "dephasing, which keeps the populations", "strong decay"],
)
def test_at_run_time_a_solve_waits_for_proof_that_the_segment_relaxes(jump, tests, settles, monkeypatch):
    ran = set()

    def watch(name):
        function = getattr(relaxation, name)
        monkeypatch.setattr(
            relaxation,
            name,
            lambda *arguments: jax.debug.callback(lambda: ran.add(name)) or function(*arguments),
        )

    for name in ("_contracts", "is_solvable"):
        watch(name)
    lindbladian, weights = ig.System(oracles.SZ, jumps=[jump])._lindbladian(np.float64), np.array([[400.0]])
    norms = jax.tree.map(lambda bound: weights @ bound, lindbladian.norms())
    found, fraction = relaxation.examine(Operators(lindbladian), lindbladian.one_sided(), weights, norms, 1.0)
    jax.effects_barrier()
    assert (found, fraction, ran) == (settles, 1, tests)
