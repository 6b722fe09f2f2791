"""The keys of a problem file that state an experiment's limits, and the reports of gates."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import SX, SY, SZ

import ingrape as ig
from ingrape._files.problems.problem_file import ProblemFile

TEXT = """
[system]
kind = "general"
hamiltonian = {{ name = "sigma_z", scale = 0.1 }}
drives = ["sigma_x", "sigma_y"]
[control]
duration = 2.0
segments = 8
{control}
[problem]
objective = "gate"
target = "sigma_x"
{problem}
"""
PULSE = ig.Pulse(np.linspace([0, 1], [1, -1], 8), None, 0.25)


@pytest.fixture
def write(tmp_path):
    def written(control="", problem=""):
        (tmp_path / "gate.toml").write_text(TEXT.format(control=control, problem=problem))
        return tmp_path / "gate.toml"

    return written


def test_a_polar_control_with_pinned_ends_and_a_slew_rate(write):
    keys = 'kind = "polar"\namplitude_bounds = [0, 0.3]\nends = 0\nslew_rate = 1.2'
    u = np.asarray(ProblemFile(write(keys)).build()[1]().u)
    assert_close(
        [np.hypot(*u.T).max(), np.hypot(*np.diff(u, axis=0).T).max(), *u[0], *u[-1]],
        [0.3, 0.3, 0, 0, 0, 0],
        1e-15,
    )


def test_carriers_have_a_pair_of_envelopes_each(write):
    keys = 'carriers = [[1, -2]]\noversample = 2\nguess = "zero"\nends = [[1, 0, 0, 0], [0, 0, 0, 1]]'
    u, t = np.asarray(ProblemFile(write(keys)).build()[1]().u), (np.arange(16) + 0.5) / 8
    assert_close(u @ [1, 1j], np.r_[np.exp(1j * t[:2]), np.zeros(12), 1j * np.exp(-2j * t[-2:])], 1e-15)


@pytest.mark.parametrize("subspace", ['[[0.7071, 0.7071], { ket = ["0.7071", -0.7071] }]', '"words.npy"'])
@pytest.mark.slow
def test_code_words_and_free_phases_are_reported(subspace, write, ingrape):
    np.save("words.npy", hadamard := (SX + SZ) / 2**0.5)
    ig.save_pulse("pulse.csv", PULSE)
    path = write(problem=f"subspace = {subspace}\nfree_phases = [2]")
    gate = json.loads(ingrape("simulate", path, "pulse.csv", "--json").stdout)["gate"]
    model = oracles.Model(0.1 * SZ, [SX, SY])
    flipped = oracles.apply(model.channel(*oracles.arrays(PULSE)), np.outer(hadamard[0], hadamard[0]))
    assert_close(gate["fidelity"], (2 * (hadamard[1] @ flipped @ hadamard[1]).real + 1) / 3, 1e-13)
    assert (
        f"Free Z rotations, in radians: {gate['angles'][0]:.6f}."
        in ingrape("simulate", path, "pulse.csv").stdout
    )


@pytest.mark.slow
def test_an_ensemble_has_every_combination_and_a_power(write):
    keys = (
        '[ensemble]\ndrive_scale = [0.9, 1.1]\ndetuning = [0, 0.2]\ndetuning_operator = "sigma_z"\npower = 3'
    )
    models = [oracles.Model(z * SZ, [x * SX, x * SY]) for x in (0.9, 1.1) for z in (0.1, 0.3)]
    losses = np.array([oracles.gate_infidelity(model, oracles.arrays(PULSE), SX, [0, 1]) for model in models])
    assert_close(ProblemFile(write(problem=keys)).build()[0](PULSE), np.mean(losses**3) ** (1 / 3), 1e-13)


@pytest.mark.parametrize(
    ("control", "problem", "message"),
    [
        ('kind = "polar"\nu_bounds = [-1, 1]', "", "control.u_bounds: would have no effect"),
        ("amplitude_bounds = [0, 1]", "", "does not apply"),
        ('kind = "polar"\nends = 1', "", "control.ends: must be 0"),
        ("ends = true", "", "'ends' must be a number"),
        ("ends = 2\nu_bounds = [-1, 1]", "", "within 'u_bounds'"),
        ("ends = [[0, 0], [9, 0]]\nslew_rate = 1", "", "too low for the bounds"),
        ('slew_rate = "fast"', "", "'slew_rate' must be a number"),
        ("carriers = [[1], [2]]", "", "has 2 for 2 drives"),
        ("", "subspace = [[1, 0], [1, 0]]", "problem.subspace: .*orthonormal"),
        ("", "subspace = [[1, 0, 0], { level = 1 }]", "problem.subspace: each ket must have 2 entries"),
        ("", "free_phases = [2, 2]", "size of the subspace, 2"),
        ("", "[ensemble]\npower = inf", "ensemble: give at least one list"),
        ("", "[ensemble]\ndetuning = [1]", "need each other"),
        (
            "",
            "[ensemble]\ndrive_scale = [1, 2]\nweights = [1]",
            r"ensemble: `weights` must have shape \(2,\)",
        ),
    ],
)
def test_a_bad_key_is_named(control, problem, message, write):
    with pytest.raises(ValueError, match=message):
        ProblemFile(write(control, problem))


@pytest.mark.slow
def test_the_transmon_example_prints_its_gate(ingrape, root):
    printed = ingrape("run", root / "examples/transmon.toml", "--out", "out").stdout
    summary, (u, n, dt) = (
        json.loads(Path("out/summary.json").read_text()),
        oracles.arrays(ig.load_pulse("out/pulse.csv")),
    )
    b = oracles.lowering(3)
    models = [
        oracles.Model(np.diag([0, x, 2 * x - 1.5]), [(b + b.T) / 2, 0.5j * (b.T - b)])
        for x in (-0.02, 0, 0.02)
    ]
    losses = [oracles.gate_infidelity(model, (u, n, dt), SX, [0, 1]) for model in models]
    assert_close([1 - member["fidelity"] for member in summary["members"]], losses, 1e-12)
    assert_close(summary["value"], max(losses), 1e-12)
    assert max(losses) < 1e-4
    assert f"For the worst of 3 members:\nGate fidelity {1 - max(losses):.7f}"[:-1] in printed
