import json
import os
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import START, assert_close, replayed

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


@pytest.mark.slow
def test_a_pulse_without_a_header_is_replayed_and_is_a_guess(ingrape, problem):
    u, n = np.sin(np.arange(10)).round(4), np.arange(10) / 8
    np.savetxt("amplitudes.txt", np.c_[np.arange(10) / 2, u, n], "%14.6g", "\t")  # as qutip-qtrl does
    np.save("bare.npy", np.c_[n, u])
    loss = replayed(ig.Pulse(u, n, 0.5))
    assert "--columns t,u1,u2" in ingrape("simulate", problem(), "amplitudes.txt", code=2).stderr
    for arguments in (["amplitudes.txt", "--columns", "t,u1,n1"], ["bare.npy", "--columns", "n1,u1"]):
        assert_close(
            json.loads(ingrape("simulate", problem(), *arguments, "--json").stdout)["value"], loss, 1e-13
        )
    longer = ingrape("simulate", problem(), "bare.npy", "--columns", "n1,u1", "--duration", 7, "--json")
    assert_close(json.loads(longer.stdout)["value"], replayed(ig.Pulse(u, n, 0.7)), 1e-13)

    Path("own.csv").write_text("t_start,t_end,u1,n1\n0,2.51,0,0\n2.51,5.01,0,0")
    assert "at time 5.01." in ingrape("simulate", problem(), "own.csv").stdout

    guess = 'segments = 10\nguess = "amplitudes.txt"'
    assert "control.guess_columns" in ingrape("explain", problem(("segments = 10", guess)), code=2).stderr
    ingrape("run", problem(("segments = 10", guess + '\nguess_columns = ["t", "u1", "n1"]')), "--out", "out")
    assert_close(ig.load("out/result.npz").history[0], loss, 1e-13)
