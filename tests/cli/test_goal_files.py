"""Sinks, spectators, operators, steady states and limits in problem files."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import SX, SZ

from ingrape._files.problems.problem_file import ProblemFile
from ingrape._files.text import FileError

BESIDE_A_MODE = """
[system]
kind = "general"
hamiltonian = { tensor = [{ name = "number", levels = 3 }, "sigma_z"] }
drives = [{ tensor = [{ sum = ["destroy", "create"], levels = 3 }, "identity"] }]
sinks = [{ diagonal = [0, 0, 0, 0, 0.5, 0.5] }]
[control]
duration = 1.0
segments = 3
[problem]
objective = "gate"
target = "sigma_x"
subspace = [0, 1]
into = [1, 2]
spectator = { thermal = 0.5, levels = 2 }
[[penalties]]
kind = "leakage"
weight = 2
"""
FLIP = """
[system]
kind = "general"
hamiltonian = { name = "zero", levels = 2 }
drives = [{ name = "sigma_x", scale = 0.5 }]
[control]
duration = 2.0
duration_bounds = [1, 2.5]
segments = 8
u_bounds = [-1, 1]
[problem]
objective = "infidelity"
initial = { level = 0 }
target = { level = 1 }
[[penalties]]
kind = "duration"
weight = 1
[optimizer]
at_most = { objective = 1e-3 }
"""
TO_OPERATORS = [
    ('"infidelity"', '"distance"'),
    ("{ level = 0 }", '{ operator = "sigma_z" }'),
    ("{ level = 1 }", '{ operator = { name = "sigma_z", scale = -1 } }'),
]


def written(folder, text, *replacements):
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    (folder / "goal.toml").write_text(text)
    return folder / "goal.toml"


@pytest.mark.slow
def test_a_lossy_gate_into_other_levels_beside_a_warm_mode(tmp_path):
    problem, control = ProblemFile(written(tmp_path, BESIDE_A_MODE)).build()
    (u, _, dt), a = oracles.arrays(control()), oracles.lowering(3)
    drift = np.kron(a.T @ a, SZ) - 0.5j * np.diag([0, 0, 0, 0, 0.25, 0.25])
    gate = oracles.unitary(drift, [np.kron(a + a.T, np.eye(2))], u, dt)

    def image(rho):
        whole = gate @ np.kron(np.pad(rho, (0, 1)), np.diag([0.75, 0.25])) @ gate.conj().T
        return np.einsum("isjs->ij", whole.reshape(3, 2, 3, 2))[1:, 1:]

    expected = 1 - oracles.average_fidelity(image, SX), 2 - np.trace(image(np.eye(2))).real
    assert_close(list(problem.terms(control).values()), expected, 1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_infeasible_run_says_what_it_misses_and_one_that_was_cut_short_resumes(ingrape, tmp_path):
    path = written(tmp_path, FLIP + "max_steps = 1")
    said = ingrape("run", path, "--out", "out").stdout
    assert "status infeasible" in said
    assert "Try a larger optimizer.max_steps" in said
    summary = json.loads(ingrape("run", written(tmp_path, FLIP), "--out", "out", "--resume", "--json").stdout)
    assert f"'objective' is {np.cos(1.25) ** 2:.6g}, which misses its limit of 0.001" in summary["message"]
    assert "looser optimizer.at_most" in summary["message"]
    assert not Path("out/checkpoint.npz").exists()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sweep_of_an_operator_ranks_its_lanes_by_their_limits(ingrape, tmp_path):
    path = written(tmp_path, FLIP + "[sweep]\ndrive_scale = [1, 2, 1.5]", *TO_OPERATORS)
    summary = json.loads(ingrape("run", path, "--out", "out", "--json").stdout)
    assert (summary["best_lane"], summary["statuses"]) == (1, {"infeasible": 1, "stationary": 2})
    # The distance is 8·cos²(area/2).
    assert_close(summary["lanes"][2]["terms/duration"], 2 * np.arccos((1e-3 / 8) ** 0.5) / 1.5, 1e-5)


@pytest.mark.parametrize(
    ("text", "change", "cause"),
    [
        (BESIDE_A_MODE, (", levels = 2 }", " }"), r"problem.spectator: its size is not known"),
        (BESIDE_A_MODE, ("levels = 2 }", "levels = 4 }"), r"problem.spectator: .*must divide"),
        (BESIDE_A_MODE, ("thermal = 0.5", "thermal = -1"), r"problem.spectator: 'thermal' must be"),
        (BESIDE_A_MODE, ("into = [1, 2]", "into = [1, 3]"), r"problem.into: .*`into`"),
        (BESIDE_A_MODE, ("into = [1, 2]", "into = [1]"), r"problem.into: .*as many states"),
        (BESIDE_A_MODE, ("into = [1, 2]", 'measure = "phase"'), "cannot have a `spectator`"),
        (FLIP, ("objective = 1e-3", "leakage = 1e-3"), "optimizer: .*at_most.* names 'leakage'"),
        (FLIP, ("{ objective = 1e-3 }", "1e-3"), "optimizer.at_most: should be a table"),
        (FLIP, ("[optimizer]", '[optimizer]\nmethod = "lbfgs"'), "at_most needs method"),
        (FLIP, ("{ level = 0 }", '"stedy"'), 'problem.initial: must be "steady" or a table'),
        (FLIP, ("{ level = 0 }", '"steady"'), "closed system has no unique steady state"),
        (FLIP, TO_OPERATORS[1], "problem.initial: unknown key 'operator'"),
        (FLIP, ('kind = "duration"', 'kind = "leakage"'), "leakage penalty is for a gate"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_names_its_key(tmp_path, text, change, cause):
    with pytest.raises(FileError, match=cause):
        ProblemFile(written(tmp_path, text, change))
