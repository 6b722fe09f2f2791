"""Which method, and why."""

import re

import jax
import numpy as np
import oracles
import pytest
from cases import first_example

import ingrape as ig
from ingrape._engines.wilcox import Wilcox


def posed(model, initial=None, **options):
    ground = np.eye(len(model.hamiltonian))[0]
    return ig.Problem(
        ig.System(*model), ground if initial is None else initial, ig.Distance(ground), **options
    )


LADDER = oracles.ladder(9)
CLOSED = oracles.Model(*LADDER[:2])


@pytest.mark.parametrize(
    ("problem", "engine", "words"),
    [
        (first_example(), "analytic", "the paper's qubit"),
        (posed(oracles.qubit()), "bloch", "two levels"),
        (posed(CLOSED), "kets", "no jumps or baths.*1 ket of 9 levels.*3 diagonals"),
        (posed(CLOSED, np.eye(9) / 9), "wilcox", "'kets' needs a pure state"),
        (posed(LADDER), "wilcox", "'kets' needs a closed system.*8 diagonals"),
        (posed(CLOSED, engine="expm"), "expm", "the problem names it"),
    ],
)
def test_the_engine_and_its_reason(problem, engine, words):
    explanation = ig.explain(problem)
    assert explanation.engines == (engine,)
    assert re.search(words, str(explanation).replace("\n", " "))


def test_it_says_when_tracing_has_hidden_the_bands():
    found = []
    jax.eval_shape(lambda problem: found.append(ig.explain(problem)), posed(LADDER))
    assert "traced, so their zeros are unknown" in str(found[0])


def test_members_and_segments_are_counted():
    ensemble = ig.Ensemble([posed(oracles.Model(*oracles.ladder(20)[:2]))] * 2)
    text = str(ig.explain(ensemble, ig.Pulse(np.zeros(3), None, [1.0, 1.0, 1e6])))
    assert text.startswith("For 2 members: Engine 'kets'")
    assert "2 segments by Chebyshev's series" in text
    assert "1 segment by scaling and squaring" in text


def test_like_members_are_described_once_by_the_one_with_most_work(monkeypatch):
    described, describe = [], Wilcox.describe
    monkeypatch.setattr(Wilcox, "describe", lambda *given: described.append(given) or describe(*given))
    members = [posed(LADDER._replace(hamiltonian=k * LADDER.hamiltonian)) for k in (1, 2, 1e6, 3)]
    text = str(ig.explain(ig.Ensemble(members), ig.Pulse([0.0], [0.0], 1.0)))
    assert len(described) == 1
    assert "1 segment by scaling and squaring" in text
    assert "Those figures are for number 2" in text


def test_only_a_problem_can_be_explained():
    with pytest.raises(
        TypeError, match="`problem` must be a Problem, GateProblem or Ensemble, but got a Qubit"
    ):
        ig.explain(ig.Qubit(1.0, 0.1, 0.01))
