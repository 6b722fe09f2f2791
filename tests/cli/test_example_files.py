"""The problem files in `examples/`, with their pulses replayed by SciPy."""

import csv
import json
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import assert_close, replayed
from oracles import SX, SY, SZ

import ingrape as ig

pytestmark = pytest.mark.slow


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


@pytest.mark.exhaustive
def test_the_noise_example_beats_a_plain_pulse(ingrape, root):
    summary = json.loads(ingrape("run", root / "examples/noise.toml", "--out", "out", "--json").stdout)
    assert summary["value"] < (0.02 * np.pi) ** 2 / 6 / 4  # a plain π pulse, under the static error alone
    assert Path("out/figure.png").stat().st_size


@pytest.mark.exhaustive
def test_the_steady_state_example_needs_both_controls(ingrape, root):
    ingrape("run", root / "examples/steady_state.toml", "--out", "out")
    pulse = ig.load_pulse("out/pulse.csv")
    assert_close([abs(pulse.u[0, 0]), pulse.n[0, 0]], [0.2, 0.5], 1e-4)  # by the Bloch equations
    replay = json.loads(
        ingrape("simulate", root / "examples/steady_state.toml", "out/pulse.csv", "--json").stdout
    )
    assert_close(
        replay["bloch"],
        oracles.bloch(oracles.qubit(0.2, 1.0, 0.2).steady_state(*oracles.arrays(pulse))),
        1e-12,
    )
    assert Path("out/figure.png").stat().st_size


@pytest.mark.exhaustive
def test_the_shortest_gate_example_meets_both_limits(ingrape, root):
    summary = json.loads(
        ingrape("run", root / "examples/shortest_gate.toml", "--out", "out", "--json").stdout
    )
    (u, _, dt), a = oracles.arrays(ig.load_pulse("out/pulse.csv")), oracles.lowering(4)
    gate = oracles.unitary(np.diag([0, 0, -1.5708, -4.7124]), [(a + a.T) / 2, 0.5j * (a.T - a)], u, dt)[
        :2, :2
    ]
    assert 1 - oracles.average_fidelity(lambda rho: gate @ rho @ gate.conj().T, SX) <= 1e-4
    assert 1 - np.linalg.norm(gate) ** 2 / 2 <= 1e-5
    assert summary["at_most"] == {"objective": 1e-4, "leakage": 1e-5}
    assert dt.sum() < 5.38  # SLSQP finds 5.3789
