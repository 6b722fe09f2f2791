"""Pulses as people really save them."""

import numpy as np
import pytest
from cases import assert_close

import ingrape as ig

CLEAN = "t_start,t_end,u1,n1\n0,0.5,-1.25,0\n0.5,1.25,2e-3,3.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "code page": ("Impulsion été, µs\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "semicolons": SEMICOLONS.encode(),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "upper case": CLEAN.upper().encode(),
    "reordered": b"n1,T_End,u1,t_start\n0,0.5,-1.25,0\n3.5,1.25,2e-3,0.5\n",
    "savetxt": ("# " + CLEAN.replace(",", " ")).encode(),
    "title": ("Run 7, from t_start to t_end\n\n" + CLEAN).encode(),
    "comments": (CLEAN + "# the end!\n#0,1,2,3\n####\n").encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n").encode(),
    "unicode minus": CLEAN.replace("-", "−").encode(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()).encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file_does(name, tmp_path):
    (tmp_path / "pulse.csv").write_bytes(VARIANTS[name])
    pulse = ig.load_pulse(tmp_path / "pulse.csv")
    assert_close(np.c_[pulse.dt, pulse.u, pulse.n], [[0.5, -1.25, 0], [0.75, 2e-3, 3.5]], 0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5,1.25", "0.6,1.25", "line 3: there is a gap"),
        ("0.5,1.25", "0.4,1.25", "line 3: there is an overlap"),
        ("0.5,1.25", "0.5,0.5", "line 3: t_end .* later"),
        ("2e-3", "", "line 3: .*'u1' is empty"),
        (",3.5", "", "line 3: .*'n1' is empty"),
        ("3.5", "-3.5", "line 3: n must not be negative"),
        ("3.5", "nan", "line 3: .*'n1' holds 'nan'"),
        ("0.5,1.25", "#N/A,1.25", "line 3: .*'t_start' holds '#N/A'"),
        ("0.5,1.25", "#DIV/0!,1.25", "line 3: .*'t_start' holds '#DIV/0!'"),
        ("0.5,1.25", "#####,1.25", "line 3: .*'t_start' holds '#####'"),
        ("3.5", "1e999", "line 3: .*too large"),
        ("3.5", "3,5", "line 3: has 5 cells"),
        ("3.5", '"3,500"', "line 3: .*ambiguous"),
        ("n1", "u1", "line 1: .*'u1' appears twice"),
        ("n1", "nn1", "line 1: unknown column 'nn1'.*'n1'"),
        ("t_start,t_end,u1,n1\n", "", "line 1: expected a header"),
        (CLEAN, "t_start,t_end,u1\n", "no rows"),
        (CLEAN, "PK\3\4\0 a spreadsheet in its own format", "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, tmp_path):
    (tmp_path / "pulse.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(ValueError, match=rf"pulse\.csv.*{message}"):
        ig.load_pulse(tmp_path / "pulse.csv")


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "pulse.csv").open("wb") as file:
        file.truncate(257_000_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        ig.load_pulse(tmp_path / "pulse.csv")


@pytest.mark.parametrize(("drives", "baths"), [(2, 3), (0, 1), (1, 0)])
def test_a_pulse_round_trips(drives, baths, tmp_path):
    rng = np.random.default_rng(0)
    pulse = ig.Pulse(rng.normal(size=(50, drives)), rng.random((50, baths)), rng.random(50))
    ig.save_pulse(tmp_path / "pulse.csv", pulse)
    read = ig.load_pulse(tmp_path / "pulse.csv")
    assert_close(np.c_[read.u, read.n], np.c_[pulse.u, pulse.n], 0)
    assert_close(read.dt, pulse.dt, 1e-14)
    assert_close(
        np.loadtxt(tmp_path / "pulse.csv", delimiter=",", skiprows=1)[:, 1], pulse.dt.cumsum(), 1e-13
    )
