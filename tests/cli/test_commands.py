import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import START, assert_close, replayed
from oracles import SX, SY, SZ

import ingrape as ig


def test_run_then_simulate(ingrape, problem):
    path = problem()
    words = ingrape("run", path, "--out", "out").stdout
    assert all(part in words for part in ("Loss", "steps", "reached_tol", "out", "pulse.csv"))
    assert sorted(os.listdir("out")) == ["figure.png", "pulse.csv", "result.npz", "summary.json"]
    pulse = ig.load_pulse("out/pulse.csv")
    assert replayed(pulse) < 1e-10
    with np.load("out/result.npz") as file:
        assert file["problem"] == path.read_text()

    report = json.loads(ingrape("simulate", path, "out/pulse.csv", "--json").stdout)
    state = np.array(report["final_state"]["real"]) + 1j * np.array(report["final_state"]["imag"])
    assert_close(state, oracles.qubit().replay(pulse, START), 1e-13)

    kept = Path("out/result.npz").read_bytes()
    assert "--force" in ingrape("run", path, "--out", "out", code=2).stderr
    assert ingrape("run", path, "--out", "out", "--resume").stdout == words
    other = problem(("0.01", "0.02"), name="other.toml")
    assert "another problem" in ingrape("run", other, "--out", "out", "--resume", code=2).stderr
    assert Path("out/result.npz").read_bytes() == kept
    assert json.loads(ingrape("run", other, "--out", "out", "--force", "--json").stdout)["value"] < 1e-10
    assert replayed(ig.load("out/result.npz").pulse, model=oracles.qubit(gamma=0.02)) < 1e-10


def test_an_unwritable_folder_is_found_before_the_work(ingrape, problem, monkeypatch):
    monkeypatch.setattr("ingrape._cli.run_command._solve", lambda *_: pytest.fail("the work began"))
    Path("file").touch()
    assert "file" in ingrape("run", problem(), "--out", "file/out", code=2).stderr


def test_ctrl_c_keeps_the_best_result_and_resume_goes_on(ingrape, problem):
    slow = 'method = "adam"\nlearning_rate = 1e-6\nmax_steps = 100_000_000'
    command = [sys.executable, "-m", "ingrape", "run", problem(more=slow), "--out", "out", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        while child.poll() is None and not Path("out/checkpoint.npz").exists():
            time.sleep(0.002)
        child.send_signal(signal.SIGINT)
        summary = json.load(child.stdout)
    assert (child.returncode, summary["status"]) == (1, "interrupted")
    before = ig.load("out/result.npz")
    assert_close(replayed(before.pulse), summary["value"], 1e-13)

    ingrape(
        "run", problem(more=slow.replace("100_000_000", str(before.steps + 5))), "--out", "out", "--resume"
    )
    after = ig.load("out/result.npz")
    assert_close(after.history[:-5], before.history, 0)
    assert after.value < before.value


def test_the_sweep_example_has_a_row_a_lane(ingrape, root):
    ingrape("run", root / "examples/sweep.toml", "--out", "out")
    rows, result = (
        list(csv.DictReader(Path("out/summary.csv").read_text().split())),
        ig.load("out/result.npz"),
    )
    assert len({(row["gamma"], row["duration"], row["start"]) for row in rows}) == len(rows) == 60
    for lane, row in list(enumerate(rows))[::7]:
        pulse = result.lane(lane).pulse
        assert_close(pulse.duration, float(row["duration"]), 1e-13)
        assert_close(
            replayed(pulse, model=oracles.qubit(gamma=float(row["gamma"]))), float(row["value"]), 1e-12
        )


def test_the_nlevel_example(ingrape, root):
    ingrape("run", root / "examples/nlevel.toml", "--out", "out")
    a, basis = np.diag([1, 2**0.5], 1), np.eye(3)
    decays = [(2 * rate) ** 0.5 * np.outer(basis[i], basis[i + 1]) for i, rate in enumerate([1e-5, 2e-5])]
    model = oracles.Model(np.diag([0, 1, 1.7]), [0.1 * (a + a.T)], decays, [[d, d.T] for d in decays])
    assert model.replay(ig.load_pulse("out/pulse.csv"), np.diag([1, 0, 0]))[1, 1].real > 0.999


def test_the_gate_example(ingrape, root):
    summary = json.loads(ingrape("run", root / "examples/general.toml", "--out", "out", "--json").stdout)
    one, lower = np.eye(2), 0.01 * oracles.LOWER
    drives = [np.kron(SX, one), np.kron(SY, one), np.kron(one, SX), np.kron(one, SY)]
    model = oracles.Model(np.kron(SZ, SZ) / 2, drives, [np.kron(lower, one), np.kron(one, lower)])
    channel, gate = model.channel(*oracles.arrays(ig.load_pulse("out/pulse.csv"))), np.eye(4)[[0, 1, 3, 2]]
    process_fidelity = np.vdot(np.kron(gate, gate), channel).real / 16
    assert_close(summary["value"], 4 / 5 * (1 - process_fidelity), 1e-12)
    assert summary["value"] < 1e-3


def test_gradcheck(ingrape, problem):
    assert json.loads(ingrape("gradcheck", problem(), "--json").stdout)["passed"] is True


def test_paper_gives_the_recomputed_figures(ingrape):
    rows = json.loads(ingrape("paper", "--out", "out", "--json").stdout)["rows"]
    assert_close([row["initial_loss"] for row in rows[:2]], [0.8581752549968984, 0.8559053778213199], 1e-14)
    losses = {(row["steps"], f"{row['loss']:.2e}") for row in rows}
    assert losses == {
        *[(33, "3.62e-09"), (33, "4.28e-09")],
        *[(55, "1.84e-03"), (978, "6.77e-04"), (55, "2.22e-03"), (1190, "6.82e-04")],
    }
    assert sorted(os.listdir("out")) == ["figure1.png", "figure2.png", "figure3.png", "paper.json"]
    assert "--force" in ingrape("paper", "--out", "out", code=2).stderr


def test_init_does_not_overwrite(ingrape):
    Path("mine.toml").write_text("mine")
    assert "--force" in ingrape("init", "mine.toml", code=2).stderr
    assert Path("mine.toml").read_text() == "mine"
