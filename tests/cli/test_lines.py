"""Continuous time and measured lines in problem files, replayed by SciPy."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import assert_close
from oracles import SX, SZ

import ingrape as ig
from ingrape._files.problems.line_file import read_line

OMEGA, TIMES = np.linspace(0, 50, 11), np.linspace(0, 5, 11)
H = np.exp(-0.05j * OMEGA) / (1 + 0.1j * OMEGA)
PROBLEM = """
[system]
kind = "general"
hamiltonian = { name = "sigma_z", scale = 0.5 }
drives = ["sigma_x"]

[problem]
objective = "infidelity"
initial = { level = 0 }
target = { level = 1 }

[control]
kind = "spline"
terms = 5
duration = 4.0
segments = 8
held = true
u_bounds = [-1, 1]
line = { file = "line.csv", oversample = 1, tail = 1.0 }

[optimizer]
accuracy = 1e-7
"""


def as_text(header, *columns, delimiter=",", row="\n"):
    rows = (delimiter.join(f"{x:.17g}" for x in each) for each in zip(*columns, strict=True))
    return row.join([header, *rows]) + row


DECIBELS, DEGREES = 20 * np.log10(abs(H)), np.degrees(np.angle(H))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (as_text("omega,real,imag", OMEGA, H.real, H.imag), None),
        (
            as_text("Port 2\n# Im; Re; Frequency (rad/ns)", H.imag, H.real, OMEGA, delimiter=";").replace(
                ".", ","
            ),
            None,
        ),
        (
            as_text(
                "Freq [GHz]\tMagnitude (dB)\tPhase (deg)",
                OMEGA / 2 / np.pi,
                DECIBELS,
                DEGREES,
                delimiter="\t",
                row="\r\n",
            ),
            None,
        ),
        (as_text("frequency,gain,phase\nGHz,dB,deg", OMEGA / 2 / np.pi, DECIBELS, DEGREES), None),
        (
            as_text("index,f,magnitude,phase", range(11), OMEGA / 2 / np.pi, abs(H), np.angle(H), row="\n\n"),
            None,
        ),
        (
            as_text("! A VNA\n# GHz S DB R 50", OMEGA / 2 / np.pi, TIMES, DECIBELS, DEGREES, delimiter=" "),
            ["f", "skip", "db", "degrees"],
        ),
    ],
)
def test_a_frequency_response_is_read_in_any_form(text, columns):
    is_step, frequencies, values = read_line(Path("line.csv"), text.encode("utf-16"), columns, 2.0)
    assert not is_step
    assert_close(frequencies, 2 * OMEGA, 1e-13)
    assert_close(values, H, 1e-14)


def test_numpy_files_are_read(tmp_path):
    np.savez(tmp_path / "named.npz", t=TIMES, step=OMEGA)
    np.save(tmp_path / "plain.npy", np.c_[OMEGA, TIMES])
    for name, columns in (("named.npz", None), ("plain.npy", ["step", "time"])):
        is_step, *table = read_line(tmp_path / name, (tmp_path / name).read_bytes(), columns, 1.0)
        assert is_step
        assert_close(table, [TIMES, OMEGA], 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,1\n", "expected a header.*control.line.columns"),
        ("frequency,real,imag\n0,1,0\n1,1,0\n", "angular or in cycles"),
        ("omega (GHz),real,imag\n0,1,0\n1,1,0\n", "angular or in cycles"),
        ("omega,magnitude\n0,1\n1,1\n", "has the columns magnitude, omega"),
        ("omega,real,imga\n0,1,0\n1,1,0\n", "unknown column 'imga'. Did you mean 'imag'"),
        ("omega,magnitude,phase\n0,0,0\n1,-3,0\n", "call it db"),
        ("t,step\n0,0\n2,1\n1,1\n", "line 4: 't' must increase"),
        ("t,step\n0,0\n1,nan\n2,1\n", "line 3: the cell in column 'step'"),
        ("t,step\n0,0\n1,1\n2,\n", "line 4: the columns must be equally long"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_line(Path("line.csv"), text.encode(), None, 1.0)


@pytest.fixture
def files(tmp_path):
    """The line overshoots by a half, and falls back to 1 along a straight line."""
    (tmp_path / "line.csv").write_text("t,step\n0,1.5\n2,1\n9,1\n")
    (tmp_path / "problem.toml").write_text(PROBLEM)


@pytest.mark.slow
def test_run_writes_the_waveform_and_reports_the_loss_through_the_line(ingrape, files):
    printed = ingrape("run", "problem.toml", "--out", "out").stdout
    summary, waveform = json.loads(Path("out/summary.json").read_text()), ig.load_pulse("out/waveform.csv")
    jumps = np.diff(waveform.u[:, 0], prepend=0, append=0)

    def arriving(t):
        return [jumps @ np.interp(t - np.arange(9) / 2, [0, 2], [1.5, 1], left=0)]

    truth = (
        oracles.Model(SZ / 2, [SX]).integrated(arriving, np.arange(11) / 2, np.diag([1, 0]))[-1, 0, 0].real
    )
    assert_close(summary["value"], truth, 1e-7)
    assert (
        f"sampling error, against the loss in continuous time, is about {summary['sampling_error']:.2g}"
        in printed
    )
    assert abs(waveform.u).max() <= 1
    assert "waveform.csv" in summary["files"]
    result = ig.load("out/result.npz")
    assert (result.sampling_error, result.substeps) == (summary["sampling_error"], summary["substeps"])
    assert_close(result.control.waveform().u, waveform.u, 1e-14)
    assert_close(result.control().u, ig.load_pulse("out/pulse.csv").u, 1e-14)
    replay = ingrape("simulate", "problem.toml", "out/waveform.csv", "--waveform", "--json")
    assert_close(json.loads(replay.stdout)["value"], truth, 1e-7)
    assert "add --waveform" in ingrape("simulate", "problem.toml", "out/pulse.csv").stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_substeps_in_a_sweep_of_a_gate(ingrape, files):
    text = PROBLEM.replace("accuracy = 1e-7", "max_steps = 3\n[sweep]\nstarts = 2").replace("held = true", "")
    goal = 'objective = "gate"\ntarget = "sigma_x"\nsubsteps = 2\n[control]'
    Path("problem.toml").write_text(text[: text.index("objective")] + goal + text.partition("[control]")[2])
    summary = json.loads(ingrape("run", "problem.toml", "--out", "out", "--json").stdout)
    assert summary["substeps"] == 2
    assert_close(1 - summary["gate"]["fidelity"], summary["value"], 1e-13)
    assert all(0 < lane["sampling_error"] < 1e-5 for lane in summary["lanes"])
    assert np.load("out/result.npz")["waveform/u"].shape == (2, 8, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"line.csv"',
            '["line.csv", "line.csv"]',
            "control.line: must name one file, or one for each of 1 drive",
        ),
        ("tail = 1.0", "tail = 1e9", "past the limit"),
        ("held = true", "oversample = 2", "'line' has an 'oversample' of its own"),
        (
            "accuracy = 1e-7",
            "[sweep]\nduration = [3, 4]",
            "control.line.tail: cannot be used with sweep.duration",
        ),
        ("1e-7", "0", "optimizer.accuracy: should be greater than 0"),
    ],
)
def test_bad_keys_are_named(ingrape, files, old, new, message):
    Path("problem.toml").write_text(PROBLEM.replace(old, new))
    assert message in ingrape("explain", "problem.toml", code=2).stderr
