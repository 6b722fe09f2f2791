"""A steady state is solved for only where a segment reaches it."""

import jax
import numpy as np
import oracles
import pytest

import ingrape as ig
from ingrape._engines.exponentials import relaxation
from ingrape._engines.generators.dense import Dense


@pytest.mark.parametrize(("decay", "solves"), [(0.0, False), (1.0, True)])
def test_a_large_closed_system_compiles_no_solve(decay, solves):
    hamiltonian, drives, (jump,), _ = oracles.ladder(33)
    system = ig.System(hamiltonian, drives, [decay * jump])
    program = jax.make_jaxpr(lambda u: ig.evolve(system, ig.Pulse(u, None, 50.0), np.eye(33) / 33))(
        np.ones(1)
    )
    assert ("custom_linear_solve" in str(program)) is solves


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jump", "tests", "settles"),
    [
        (0 * oracles.LOWER, [], False),
        (1e-2 * oracles.LOWER, [], False),
        (oracles.SZ, ["_contracts", "_needed_fraction"], False),
        (oracles.LOWER, ["_contracts", "is_solvable"], True),
    ],
    ids=["closed", "weak decay", "dephasing, which keeps the populations", "strong decay"],
)
def test_at_run_time_a_solve_waits_for_proof_that_the_segment_relaxes(jump, tests, settles, monkeypatch):
    ran = []

    def watch(name):
        function = getattr(relaxation, name)
        monkeypatch.setattr(relaxation, name, lambda *arguments: ran.append(name) or function(*arguments))

    for name in ("_contracts", "_needed_fraction", "is_solvable"):
        watch(name)
    # Branches in Python, so that only the one taken is called.
    monkeypatch.setattr(jax.lax, "cond", lambda flag, yes, no, *rest: (yes if flag else no)(*rest))
    monkeypatch.setattr(jax.lax, "map", lambda function, rows: function([row[0] for row in rows]))

    lindbladian, weights = ig.System(oracles.SZ, jumps=[jump])._lindbladian(np.float64), np.array([[400.0]])
    norms = [weights @ bound for bound in (lindbladian.norms().total, lindbladian.norms().decay)]
    found, fraction = relaxation.examine(
        Dense.of(lindbladian), lindbladian.one_sided(), weights, *norms, np.zeros((4, 1))
    )
    assert (ran, found, fraction) == (tests, settles, 1)
