"""Noise and shared phases in problem files, beside closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from cases import assert_close
from scipy.integrate import quad

import ingrape as ig
from ingrape._files.problems.noise_table import read_spectrum
from ingrape._files.problems.problem_file import ProblemFile

IDLE = """
[system]
kind = "general"
hamiltonian = { name = "zero", levels = 2 }
drives = [{ name = "sigma_x", scale = 0.5 }]
[control]
duration = 1.0
segments = 1
[problem]
objective = "gate"
target = "identity"
"""
SOURCE = '[[noise]]\noperator = { name = "sigma_z", scale = 0.5 }\n'
GRID = "frequencies = { start = 0, stop = 400, count = 4001 }\n"
HERTZ, ONE_SIDED = np.array([1e3, 1e5, 1e7]), np.array([4.0, 9.0, 1.0])


@pytest.fixture
def write(tmp_path):
    def written(more):
        (tmp_path / "idle.toml").write_text(IDLE + more)
        return tmp_path / "idle.toml"

    return written


def as_text(header, *columns):
    return "\n".join([header, *(",".join(f"{x:.17g}" for x in row) for row in zip(*columns, strict=True))])


def test_a_power_law_and_static_noise_in_a_drive(write):
    law = 'kind = "power_law"\namplitude = 3\nexponent = 0.8\n'
    grid = 'frequencies = { start = 0.01, stop = 10, count = 4, spacing = "log" }\n'
    file = ProblemFile(write(f'{SOURCE}{law}{grid}{SOURCE}kind = "static"\nsigma = 0.02\ndrive = 0'))
    (penalty,) = file.build()[0].penalties
    spectrum, static = penalty.sources
    assert_close(spectrum.density, 3 / np.array([0.01, 0.1, 1, 10]) ** 0.8, 1e-12)
    assert (penalty.weight, static.sigma, static.drive, spectrum.drive) == (1, 0.02, 0, None)


@pytest.mark.parametrize("centre", [0, 7])
def test_a_lorentzian_is_the_transform_of_its_correlation(write, centre):
    keys = f'kind = "lorentzian"\nsigma = 0.3\nwidth = 2\ncentre = {centre}\nfrequencies = [0, 1, 7]'
    (source,) = ProblemFile(write(SOURCE + keys)).noise

    def density(omega):
        return 2 * quad(lambda t: 0.09 * np.exp(-2 * t) * np.cos(centre * t) * np.cos(omega * t), 0, 20)[0]

    assert_close(source.density, list(map(density, [0, 1, 7])), 1e-9)


@pytest.mark.parametrize(
    ("text", "columns", "sides"),
    [
        (as_text("Frequency (Hz),PSD (V^2/Hz)", HERTZ, ONE_SIDED), None, 1),
        (as_text("f,density", HERTZ, ONE_SIDED / 2), None, 2),
        (as_text("Frequency [Hz],Spectrum [V/√Hz]", HERTZ, ONE_SIDED**0.5), None, 1),
        (as_text("omega,S", 2 * np.pi * HERTZ, ONE_SIDED / 2), None, None),
        (as_text("# an analyser", ONE_SIDED**0.5, HERTZ, HERTZ), ["asd", "skip", "f"], 1),
    ],
)
def test_a_table_keeps_its_variance_in_any_form(text, columns, sides):
    omega, density = read_spectrum(Path("s.csv"), text.encode(), columns, 1e-9, sides)
    assert_close(omega, 2e-9 * np.pi * HERTZ, 1e-16)
    assert_close(np.trapezoid(density, omega) / np.pi / np.trapezoid(ONE_SIDED, HERTZ), 1, 1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f,density\n1,1\n2,1\n", "one-sided or two-sided"),
        ("frequency,density\n1,1\n2,1\n", "angular or in cycles"),
        ("f,PSD (dBc/Hz)\n1,3\n2,1\n", "Decibels must be converted"),
        ("omega,density\n1,1\n2,-80\n", "line 3: 'density' is negative"),
        ("omega,density\n-1,1\n2,1\n", "line 2: 'omega' is negative"),
        ("omega,density\n2,1\n1,1\n", "line 3: 'omega' must increase"),
        ("1,1\n2,1\n", "expected a header"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_spectrum(Path("s.csv"), text.encode(), None, 1.0, None)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (f'{SOURCE}kind = "power_law"\namplitude = 1\n{GRID}', r"noise\[0\]: .*infinite at ω = 0"),
        (f'{SOURCE}kind = "power_law"\namplitude = 1\nfrequencies = [2, 1]', "must be sorted"),
        (f'{SOURCE}kind = "power_law"\namplitude = -1\nfrequencies = [1, 2]', r"noise\[0\].amplitude"),
        (f'{SOURCE}kind = "lorentzian"\nsigma = 1\n{GRID}', "width"),
        (f'{SOURCE}kind = "static"\nsigma = 1\nexponent = 2', "exponent"),
        (f'{SOURCE}kind = "static"\nsigma = 1\ndrive = 1', "has 1 drive, counted from 0"),
        (f'{SOURCE}kind = "table"\nfile = "none.csv"', "none.csv"),
        ('[[noise]]\nkind = "static"\nsigma = 1\noperator = "destroy"', "Hermitian"),
        ('[[penalties]]\nkind = "noise"\nweight = 1', r"needs a \[\[noise\]\] table"),
        ("[ensemble]\ndrive_scale = [1, 2]\nshared_phases = true", "needs gates with the same `free_phases`"),
    ],
)
def test_bad_keys_are_named(write, more, message):
    with pytest.raises(ValueError, match=message):
        ProblemFile(write(more)).build()


@pytest.mark.slow
def test_white_noise_from_a_table_with_a_weight(write, ingrape):
    omega = np.linspace(0, 400, 4001)
    Path("white.csv").write_text(as_text("omega,density", omega, 1e-3 + 0 * omega))
    path = write(f'{SOURCE}kind = "table"\nfile = "white.csv"\n[[penalties]]\nkind = "noise"\nweight = 2')
    ig.save_pulse("rest.csv", ig.Pulse([0.0], None, 1.0))
    value = json.loads(ingrape("simulate", path, "rest.csv", "--json").stdout)["value"]
    # The phase has the variance S·T, of which a gate loses a sixth. The band misses 0.2% of that.
    assert_close(value / (2 * 1e-3 / 6), 1 - 2 / np.pi / 400, 1e-5)


@pytest.mark.slow
def test_shared_phases_are_in_the_loss_and_in_the_report(write, ingrape):
    members = 'detuning = [0.7, 1.3]\ndetuning_operator = "number"\nshared_phases = true'
    path = write(f"free_phases = [2]\n[ensemble]\n{members}")
    ig.save_pulse("rest.csv", ig.Pulse([0.0], None, 1.0))
    summary = json.loads(ingrape("simulate", path, "rest.csv", "--json").stdout)
    assert_close([summary["value"], 1 - summary["gate"]["fidelity"]], 2 / 3 * np.sin(0.15) ** 2, 1e-14)
