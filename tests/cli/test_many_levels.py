"""Problem files whose operators only fit sparsely."""

import json

import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy import sparse

import ingrape as ig
from ingrape._files.problems.problem_file import ProblemFile

SPINS = 10
CHAIN, ENDS = oracles.spin_chain(SPINS), np.eye(2**SPINS)[[0, 2 ** (SPINS - 1)]]
FIRST_SPIN = '{ tensor = ["sigma_y", { name = "identity", levels = 512 }] }'
TEXT = f"""
[system]
kind = "general"
hamiltonian = "chain.npz"
drives = [{{ file = "field.npz", scale = 1 }}, {{ sum = [{FIRST_SPIN}, "zero"] }}]
[control]
duration = 0.5
segments = 2
[problem]
objective = "infidelity"
initial = {{ level = 0 }}
target = {{ level = 512 }}
[optimizer]
max_steps = 2
"""


@pytest.fixture
def chain(tmp_path):
    sparse.save_npz(tmp_path / "chain.npz", CHAIN.hamiltonian)
    sparse.save_npz(tmp_path / "field.npz", CHAIN.drives[0].tocoo(), compressed=False)

    def write(old="", new="", more=""):
        (tmp_path / "chain.toml").write_text(TEXT.replace(old, new) + more)
        return tmp_path / "chain.toml"

    return write


def test_operators_and_states_stay_small(chain, ingrape):
    problem, _ = ProblemFile(chain()).build()
    assert_close(problem.system.hamiltonian, CHAIN.hamiltonian.toarray(), 0)
    assert_close(problem.system.drives, [drive.toarray() for drive in CHAIN.drives], 0)
    assert "1 ket of 1,024 levels" in ingrape("explain", chain()).output


@pytest.mark.slow
def test_a_sweep_runs_and_its_pulse_is_replayed(chain, ingrape):
    path = chain(more="[sweep]\ndrive_scale = [0, 1]\ninitial = [{ level = 0 }]")
    summary = json.loads(ingrape("run", path, "--out", "out", "--json").stdout)
    u, _, dt = oracles.arrays(ig.load_pulse("out/pulse.csv"))
    assert_close(summary["value"], oracles.infidelity_and_gradient(CHAIN, u, dt, *ENDS)[0], 1e-13)
    replay = json.loads(ingrape("simulate", path, "out/pulse.csv", "--json").stdout)["final_kets"]
    assert_close(
        np.hypot(replay["real"], replay["imag"])[0],
        abs(oracles.ket_and_slopes(CHAIN, u, dt, ENDS[0])[0]),
        1e-13,
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("levels = 512", "levels = 1_000_000", r"limit of 1,048,576, but is 2,000,000.*about [\d.]+ GB"),
        ('"chain.npz"', '"chain.toml.npz"', "cannot be read"),
        ('"chain.npz"\n', '{ name = "number", levels = 500_000 }\n', "must have one shape|must have shape"),
    ],
)
def test_what_is_too_large_or_missing_is_refused(chain, old, new, words):
    with pytest.raises(ValueError, match=words):
        ProblemFile(chain(old, new))


def test_a_damaged_sparse_file_is_named(chain, tmp_path):
    whole, matrix = (tmp_path / "chain.npz").read_bytes(), sparse.csr_array(np.eye(3))
    matrix.indices[0] = 10**6
    writers = [
        lambda path: path.write_bytes(whole[:-40]),
        lambda path: np.savez(path, first=np.eye(2), second=np.eye(2)),
        lambda path: np.savetxt(path, np.eye(2)),
        lambda path: np.savez(path, np.array(matrix)),
        lambda path: sparse.save_npz(path, matrix),
    ]
    causes = [
        "is not a whole",
        "holds 2 arrays",
        "is not a NumPy file",
        "holds Python objects",
        "is not a whole",
    ]
    for write, cause in zip(writers, causes, strict=True):
        write(tmp_path / "chain.npz")
        with pytest.raises(ValueError, match=rf"system\.hamiltonian: .*chain\.npz {cause}") as caught:
            ProblemFile(chain())
        assert "BytesIO" not in str(caught.value)
