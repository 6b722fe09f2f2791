"""Problem files: what they can say, how people save them, and what is refused."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import START, TARGET, assert_close, replayed

import ingrape as ig
from ingrape._files.problems.problem_file import ProblemFile

PULSE = ig.Pulse(np.linspace(-1, 2, 10), np.linspace(0, 3, 10), 0.5)
QUBIT = 'kind = "qubit"\nomega = 1.0\nmu = 0.1\ngamma = 0.01'
OBJECTIVE = 'target = { matrix = [[0.75, 0], [0, 0.25]] }\nobjective = "distance"'


@pytest.fixture
def loss(ingrape):
    ig.save_pulse("pulse.csv", PULSE)
    return lambda path: json.loads(ingrape("simulate", path, "pulse.csv", "--json").stdout)["value"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows(encoding, problem, loss):
    path = problem(('"qubit"', '"Qubit"'), ('"distance"', '"DISTANCE"'), ("1.0", "1"), ("= 10\n", "= 10.0\n"))
    path.write_bytes(f"# été, µs\n{path.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert_close(loss(path), replayed(PULSE), 1e-14)


@pytest.mark.parametrize(
    "system",
    [
        'kind = "nlevel"\nenergies = [0, 1]\ndrives = [[[0, 0.1], [0.1, 0]]]\neinstein = { "0,1" = 0.005 }',
        """kind = "general"
        hamiltonian = { diagonal = [0, 1] }
        drives = [{ file = "drive.npy" }]
        jumps = [{ matrix = [[0, "0.06+0.08j"], [0, 0]] }]
        baths = [[{ name = "Destroy", scale = 0.1 }, { name = "create", scale = 0.1 }]]""",
    ],
    ids=["nlevel", "general"],
)
def test_the_qubit_as_another_kind_of_system_with_paths_relative_to_the_file(system, problem, loss):
    path = problem((QUBIT, system), name="elsewhere/problem.toml")
    np.save(path.with_name("drive.npy"), 0.1 * oracles.SX)
    assert_close(loss(path), replayed(PULSE), 1e-14)


def test_an_expectation_with_penalties(problem, loss):
    path = problem(
        (OBJECTIVE, 'objective = "expectation"\nobservable = "sigma_y"\nmaximize = false'),
        more='[[penalties]]\nkind = "energy"\nweight = 0.5\non = "n"',
    )
    mean = np.trace(oracles.qubit().replay(PULSE, START) @ oracles.SY).real
    assert_close(loss(path), mean + 0.5 * np.sum(0.5 * PULSE.n**2), 1e-13)


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ('kind = "fourier"', "Fourier"),
        ('kind = "spline"\nbandwidth = 3', "Filtered"),
        ('kind = "neural"\nwidth = 4', "Neural"),
        ('kind = "thermal"\ntemperature = 2', "Thermal"),
        ('kind = "spectral"\ncentres = [1]\nwidths = [0.5]', "Spectral"),
        ('freeze = ["n"]', "Frozen"),
        ("duration_bounds = [1, 9]", "FreeDuration"),
    ],
)
def test_each_built_in_control(keys, kind, problem):
    _, control = ProblemFile(problem(("n_bounds = [0, 50]", keys))).build()
    assert type(control).__name__ == kind
    assert_close(control().duration, 5, 1e-13)


def test_a_sweep_over_states_is_a_grid(problem):
    lists = """[sweep]
    initial = [{ level = 0 }, { level = 1 }]
    target = [{ level = 0 }, { populations = [0.75, 0.25] }]"""
    file = ProblemFile(problem(more=lists))
    posed, _ = file.build(file.axes.at({name: index[3] for name, index in file.axes.indices().items()}))
    assert file.axes.count == 4
    assert_close(posed(PULSE), replayed(PULSE, TARGET), 1e-14)


@pytest.mark.parametrize("kind", ["qubit", "nlevel", "general"])
def test_init_writes_a_file_that_reads(kind, ingrape):
    ingrape("init", "new.toml", "--kind", kind)
    assert ProblemFile(Path("new.toml")).document.system.kind == kind


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("gamma", "gama", ["system", "'gama'", "'gamma'"]),
        ("[optimizer]", "[optimiser]", ["'optimiser'", "'optimizer'"]),
        ("mu = 0.1", "", ["'mu' is missing"]),
        ("mu = 0.1", "mu = 0,1", ["line 6"]),
        ("mu = 0.1", "mu = true", ["system.mu"]),
        ("mu = 0.1", "mu = nan", ["system.mu", "finite"]),
        ("mu = 0.1", "mu = 0.1\njumps = []", ["'jumps' does not apply"]),
        ("[problem]", '[problem]\nengine = "fast"', ["problem.engine", "'wilcox'", "'fast'"]),
        ("0.01", "-0.01", ["system.gamma"]),
        ("0.75", "0.85", ["problem.target", "trace"]),
        ("0.75", "\"__import__('pathlib').Path('evaluated').touch()\"", ["problem.target"]),
        ("[0, 0, -1]", "[0, 1, -1]", ["problem.initial"]),
        ("[0, 50]", "[-1, 50]", ["control", "n_bounds"]),
        ("n_bounds = [0, 50]", "seed = 3", ["control.seed", "no effect"]),
        ("n_bounds = [0, 50]", 'guess = "absent.csv"', ["absent.csv"]),
        ("segments = 10", "segments = 2_000_000", ["control.segments", "limit"]),
        ("tol = 1e-10", "[sweep]\nstarts = 900_000\nmu = [1, 2]", ["sweep", "limit"]),
        (QUBIT, 'kind = "general"\nhamiltonian = { name = "number", levels = 9_999_999 }', ["limit"]),
        (QUBIT, 'kind = "general"\nhamiltonian = "sigma_xx"', ["system.hamiltonian", "'sigma_x'"]),
        (QUBIT, 'kind = "general"\nhamiltonian = [[0, 1], [0, 0]]', ["Hermitian"]),
    ],
)
def test_a_fault_gets_one_message_with_the_file_the_key_and_the_cause(old, new, parts, ingrape, problem):
    result = ingrape("run", problem((old, new)), "--out", "out", "--json", code=2)
    (message,) = result.stderr.splitlines()
    assert all(part in message for part in ["problem.toml", *parts]), message
    assert result.stdout == ""
    assert [path.name for path in Path().iterdir()] == ["problem.toml"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("segments = 10", "segments = 10\nslew_rate = -1", "control.slew_rate: `slew_rate` must be positive"),
        (
            "segments = 10",
            "segments = 10\nduration_bounds = [9, 1]",
            "`duration_bounds` must have low ≤ high",
        ),
        ("bloch = [0, 0, -1]", "ket = [0, 0, 1]", "{ bloch = [x, y, z] }"),
        ("bloch = [0, 0, -1]", "bloch = [1, 1, 1]", "problem.initial: `bloch` must lie in the ball"),
        ("omega = 1.0", 'omega = "5 GHz"', "no quotes and no unit"),
        ("segments = 10", 'guess = "two.csv"', "the pulse has 2 columns of u, but the system has 1 drive"),
    ],
)
def test_a_message_speaks_of_keys(ingrape, problem, old, new, words):
    Path("two.csv").write_text("t,u1,u2\n0,1,1\n1,1,1")
    assert words in ingrape("explain", problem((old, new)), code=2).stderr
