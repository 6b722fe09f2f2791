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
    "titles like a table": ("Optimised u\nRun 7\n" + CLEAN).encode(),
    "blanks over commas": b"# t_start t_end u1 n1\n0, 0.5, -1.25, 0\n0.5, 1.25, 2e-3, 3.5",
    "comments": (CLEAN + "# the end!\n#0,1,2,3\n####\n").encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n").encode(),
    "unicode minus": CLEAN.replace("-", "−").encode(),
    "pandas' index": b",t_start,t_end,u1,n1\n0,0,0.5,-1.25,0\n1,0.5,1.25,2e-3,3.5",
    "pandas' index, read and saved again": (
        b",Unnamed: 0,t_start,t_end,u1,n1\n0,0,0,0.5,-1.25,0\n1,1,0.5,1.25,2e-3,3.5"
    ),
    "R's write.table": b'"t_start" "t_end" "u1" "n1"\n"1" 0 0.5 -1.25 0\n"2" 0.5 1.25 2e-3 3.5',
    "remarks": b'Notes,t_start,t_end,u1,n1\n"up; fast,\n""2x""",0,0.5,-1.25,0\n7,0.5,1.25,2e-3,3.5',
    "remarks under any name": b"t_start,t_end,u1,n1,why\n0,0.5,-1.25,0,a; b, c\n0.5,1.25,2e-3,3.5",
    "remarks between blanks": b"t_start t_end u1 n1 note\n0 0.5 -1.25 0 ramp up, slowly\n0.5 1.25 2e-3 3.5",
    "an empty column": CLEAN.replace(",u1", ",,u1").replace(",-", ",,-").replace(",2e", ",,2e").encode(),
    "units": CLEAN.replace("t_start,t_end,u1,n1", "t_start (µs),t_end [us],u1 / rad/μs,n1 (1/us)").encode(),
    "units between blanks": (
        CLEAN.replace(",", " ").replace("t_start t_end u1", "t_start (ns) t_end (ns) u1 [rad / ns]").encode()
    ),
    "units as suffixes": CLEAN.replace("t_start,t_end", "t_start_ns,t_end_ns").encode(),
    "a row of units": CLEAN.replace("n1\n", "n1\nns,ns,rad/ns,1\n").encode(),
    "ends": b"t_end,u,n\n0.5,-1.25,0\n1.25,2e-3,3.5",
    "lengths": b"dt,u(t),n(t)\n0.5,-1.25,0\n0.75,2e-3,3.5",
    "starts and lengths": b"time,dt,u1,n1\n0,0.5,-1.25,0\n0.5,0.75,2e-3,3.5",
    "starts, and the end alone": b"# t in ns\nTime (ns),u1,n1\n# t, u1\n0,-1.25,0\n0.5,2e-3,3.5\n1.25,,",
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
        ("0.5,1.25", "0.5,0.25", "line 3: t_end .* later"),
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
        ("t_start,t_end,u1,n1\n", "", r'columns=\["t_start", "t_end", "u1", "u2"\]'),
        ("n1", "n2", "line 1: unknown column 'n2'.*without gaps"),
        ("u1", "amplitude", "line 1: unknown column 'amplitude'.*columns="),
        ("n1", "index", "line 1: unknown column 'index'"),
        ("t_start,", ",", "line 1: column 1 has numbers but no name"),
        ("t_start,t_end", "t_start (ns),t_end (us)", "line 1: the units disagree: 't_start' is in ns"),
        ("t_end,u1", "t_end (ns),u1 [MHz]", "line 1: the units disagree: .*'u1' is in MHz"),
        ("u1,n1", "u1 [rad/ns],u2 [GHz]", "line 1: the units disagree"),
        ("u1,n1", "u1 [V],u2 [mV]", "line 1: the units disagree"),
        ("t_start,t_end", "t_start,t", "line 1: the times are given twice"),
        (CLEAN, "t_start,t_end,dt,u1\n0,1,1,5\n1,2,2,5", "line 3: dt is 2"),
        (CLEAN, "t,u1\n0,1\n0.1,2\n0.5,3", "line 4: .*not evenly spaced.*`duration`"),
        (CLEAN, "t,u1\n0,1\n1.00,2\n2.01,3\n3.00,4", "line 5: .*not evenly spaced"),
        (CLEAN, "t,u1\n0.5,1\n1.0,2", "line 2: .*t_end or t_mid"),
        (CLEAN, "t,u1\n0,1\n1,2\n1,3", "line 4: the times must increase"),
        (CLEAN, "t,u1\n0,1", "line 2: there is only one time"),
        (CLEAN, "u1\n1\n2", "line 1: no column holds the times"),
        (CLEAN, "t,u1\n0,1\n1,2\nt,u1\n0,1\n1,2", "line 4: .*holds 't'"),
        (CLEAN, "t,u1,notes\n0,1,\n1,2,5,", "line 3: has 4 cells"),
        (CLEAN, "t,u1,uu2\n0,1,x\n1,2,y", "line 1: unknown column 'uu2'"),
        (CLEAN, "notes,t,u1\na,0,1\nb,1,2\n#3,2,2", "line 4: could be a comment"),
        (CLEAN, "t_start,t_end,u1\n0,0.1667,1\n0.1669,0.3333,1", "line 3: there is a gap"),
        (CLEAN, "t_start,t_end,u1\n0,100,1\n101,200,1", "line 3: there is a gap"),
        (CLEAN, "t_start,t_end,u1\n", "no rows"),
        (CLEAN, "PK\3\4\0 a spreadsheet in its own format", "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, tmp_path):
    (tmp_path / "pulse.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(ValueError, match=rf"pulse\.csv.*{message}"):
        ig.load_pulse(tmp_path / "pulse.csv")


U, N = np.random.default_rng(1).integers(0, 99, (2, 300)) / 8


def assert_is_the_pulse(pulse, duration=7.0, atol=1e-15):
    assert_close(np.c_[pulse.u, pulse.n], np.c_[U, N], 0)
    assert_close(pulse.dt, duration / len(U), atol)


@pytest.mark.parametrize("form", ["%.4f", "%.4g", "%14.6g", "%.3e", "%.9g"])
def test_rounded_times_give_equal_segments(form, tmp_path):
    starts, step, path = np.arange(300) * 7 / 300, 7 / 300, tmp_path / "pulse.txt"
    rounded = np.array([float(form % time) for time in (*starts, step)])
    columns = {"t": [starts], "t_mid": [starts + step / 2], "t_start t_end": [starts, rounded[:-1] + step]}
    for names, times in columns.items():
        np.savetxt(path, np.c_[*times, U, N], [form] * len(times) + ["%g"] * 2, header=f"{names} u1 n1")
        assert_is_the_pulse(ig.load_pulse(path), atol=1e-3 / 300)
        assert_is_the_pulse(ig.load_pulse(path, duration=7.0))


def test_uneven_rounded_times_keep_their_starts(tmp_path):
    (tmp_path / "pulse.csv").write_text("t_start,t_end,u1\n0,0.1112,1\n0.1111,0.7777,2\n0.7778,1,3")
    assert_close(ig.load_pulse(tmp_path / "pulse.csv").times, [0, 0.1111, 0.7778, 1], 1e-15)


@pytest.mark.parametrize(
    ("text", "columns", "duration"),
    [
        (
            "             0\t         -1.25\t             0\n           0.5\t  0.002\t   3.5\n",
            "t u1 n1",
            1.25,
        ),
        ("0;-1,25;0\n0,5;0,002;3,5\n1,25;9;9", "t,u1,n1", 1.25),
        ("Run 7\nx,0,-1.25,0.5\ny,3.5,2e-3,1.25", [None, "n", "U1", "t_end"], None),
        ("rate,1e9\nlength (ns),I [rad/ns],bath\n0.5,-1.25,0\n0.75,2e-3,3.5", ["dt", "u1", "n1"], None),
        (",0,1,2\n0,0.5,-1.25,0\n1,0.75,2e-3,3.5", ["skip", "dt", "u1", "n1"], None),
    ],
)
def test_the_user_says_which_column_is_which(text, columns, duration, tmp_path):
    (tmp_path / "pulse.txt").write_text(text)
    pulse = ig.load_pulse(tmp_path / "pulse.txt", columns=columns, duration=duration)
    assert_close(np.c_[pulse.dt, pulse.u, pulse.n], [[0.5, -1.25, 0], [0.75, 2e-3, 3.5]], 0)


@pytest.mark.parametrize(
    ("text", "columns", "duration", "message"),
    [
        ("0 1 2\n1 2 3", "t u1", None, "line 1: has 3 columns, but 2 were named"),
        ("0 1 2\n1 2 3", "t u1 m1", None, "`columns`: unknown column 'm1'"),
        ("0 1 2\n1 2 3", "t u1 u1", None, "`columns`: .*twice"),
        ("1.5 x\n1 2\n3 4", "u1 u2", 1.0, "line 1: .*'u2' holds 'x'"),
        ("1.5,2,ramp\n1,2\n3,4", "u1 u2", 1.0, "line 1: has 3 cells"),
        ("nan nan\n# later\n1 2\n3 4", "u1 u2", 1.0, "line 1: .*'u1' holds 'nan'"),
        ("1.5x\n1\n3", "u1", 1.0, "line 1: .*holds '1.5x'"),
        ("1.5\n1 2\n3 4", "u1 u2", 1.0, "line 1: .*'u2' is empty"),
        ("0,1\n0.5,2.5\n3,4", "u1 u2", 1.0, "line 1: could be values, or the numbers of the columns"),
        ("t (us),I [rad/ns]\n0,1\n1,2", "t u1", None, "the units disagree"),
        ("0 1\n1 2", "t u1", 0.5, "line 2: this row starts at 1, but `duration` is 0.5"),
        ("1 1\n2 2", "t_end u1", 3.0, "line 2: the pulse ends at 2, but `duration` is 3"),
    ],
)
def test_a_word_that_the_file_belies_is_refused(text, columns, duration, message, tmp_path):
    (tmp_path / "pulse.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        ig.load_pulse(tmp_path / "pulse.txt", columns=columns, duration=duration)


def test_a_drive_in_hertz_is_taken_as_it_stands_with_a_warning(tmp_path):
    (tmp_path / "pulse.csv").write_text("t_start [us],u1 [MHz]\n0,3\n1,4")
    with pytest.warns(UserWarning, match="2π"):
        assert_close(ig.load_pulse(tmp_path / "pulse.csv").u[:, 0], [3, 4], 0)


EDGES = np.linspace(0, 7, 301)
ARRAYS = {
    "a table": (lambda file: np.save(file, np.c_[EDGES[:-1], U, N]), {"columns": "t u1 n1"}),
    "big-endian, no times": (
        lambda file: np.save(file, np.asfortranarray(np.c_[N, U], ">f4")),
        {"columns": "n1 u1", "duration": 7},
    ),
    "one unnamed array": (lambda file: np.savez(file, np.c_[U, N]), {"columns": "u n", "duration": 7}),
    "records": (lambda file: np.save(file, np.rec.fromarrays([EDGES[1:], U, N], names="t_end,u,n")), {}),
    "edges": (lambda file: np.savez_compressed(file, tlist=EDGES, u=U[:, None], n=N, fidelity=0.9), {}),
    "one length": (lambda file: np.savez(file, dt=7 / 300, u1=U, n1=N, notes=["a"] * 300), {}),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_numpys_files(name, tmp_path):
    save, options = ARRAYS[name]
    with (tmp_path / "pulse").open("wb") as file:
        save(file)
    assert_is_the_pulse(ig.load_pulse(tmp_path / "pulse", **options))


@pytest.mark.parametrize(
    ("arrays", "columns", "message"),
    [
        ({"arr_0": np.c_[U, N]}, None, "no names.*columns="),
        ({"arr_0": np.c_[U, N].T}, "t u1", "Transpose"),
        ({"u": 1j * U, "dt": 1}, None, "'u1' must hold finite real numbers. Give I and Q"),
        ({"u": U * np.nan, "dt": 1}, None, "'u1' must hold finite"),
        ({"u": U, "nn": N, "dt": 1}, None, "unknown column 'nn'"),
        ({"u": U, "n": N[1:], "dt": 1}, None, "one entry a segment"),
        ({"u": U, "n": -N, "dt": 1}, None, "row 1: n must not be negative"),
        ({"u": np.array([{}])}, None, "Python objects"),
    ],
)
def test_a_fault_in_numpys_files_is_named(arrays, columns, message, tmp_path):
    np.savez(tmp_path / "pulse.npz", **arrays)
    with pytest.raises(ValueError, match=rf"pulse\.npz.*{message}"):
        ig.load_pulse(tmp_path / "pulse.npz", columns=columns)


def test_a_result_file_gives_its_pulse(root):
    pulse = ig.load_pulse(root / "tests/files/format-1/squared.npz")
    assert_close(np.c_[pulse.dt, pulse.n], np.c_[[0.1, 0.4, 1, 0.5], [0.25, 0.01, 4, 1]], 1e-15)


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


@pytest.mark.parametrize("dt", [[1.0, 0, 1], [0, 1.0, 0], [1e9, 1e-9, 1]])
def test_no_segment_is_too_short_to_be_saved(dt, tmp_path):
    ig.save_pulse(tmp_path / "pulse.csv", ig.Pulse([1.0, 2, 3], None, dt))
    pulse = ig.load_pulse(tmp_path / "pulse.csv")
    assert (pulse.u[:, 0].tolist(), pulse.dt.tolist()) == ([1, 2, 3], dt)


@pytest.mark.parametrize("text", ['u1\n1\n""\n3\n4\n', "u1,n1\n1,0\n,\n3,0\n", "dt;u1\n2;1\n;\n2;3\n"])
def test_an_empty_row_is_refused_where_rows_are_counted(text, tmp_path):
    (tmp_path / "pulse.csv").write_text(text)
    with pytest.raises(ValueError, match=r"line 3: the cell in column '(u1|dt)' is empty"):
        ig.load_pulse(tmp_path / "pulse.csv", duration=4.0)


@pytest.mark.parametrize(
    ("text", "segments", "message"),
    [
        ("u1\n1\n\n3\n4\n", 3, "line 3: this row is empty"),
        ("t_start,t_end,u1\n0,2.0,1\n2.0,2.0,5\n2.0,4.0,3\n", 3, "line 3: this segment lasts no time"),
        ("t,u1\n0,1\n2,3\n4,5\n", 2, "the last row is at the end of the pulse"),
    ],
)
def test_a_row_that_has_no_effect_gets_a_warning(text, segments, message, tmp_path):
    (tmp_path / "pulse.csv").write_text(text)
    with pytest.warns(UserWarning, match=message):
        assert len(ig.load_pulse(tmp_path / "pulse.csv", duration=4.0).dt) == segments


def test_a_missing_value_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "pulse.csv").write_text("u1\nN/A\n2\n3\n")
    with pytest.raises(ValueError, match="line 2: the cell in column 'u1' holds 'N/A'"):
        ig.load_pulse(tmp_path / "pulse.csv", duration=3.0)
